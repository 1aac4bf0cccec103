"""Certificates: loading them, and saying what to do when one is refused."""

import ssl
from typing import NoReturn

from gridconsensus.errors import InputError

_REMAKE = (
    "Python 3.13 and later hold certificates to RFC 5280. Make the authority again with `-addext "
    "keyUsage=critical,keyCertSign,cRLSign`, and the broker's certificate with it, as docs/brokers.md shows"
)
_ADVICE = {
    "key usage extension": _REMAKE,
    "key identifier": _REMAKE,
    "not marked critical": _REMAKE,
    "self-signed certificate": "Set GRIDCONSENSUS_CA_FILE to the certificate of the broker's authority",
    "local issuer certificate": "Set GRIDCONSENSUS_CA_FILE to the certificate of the broker's authority",
    "mismatch": "Name the broker as its certificate does, in subjectAltName",
    "wrong version number": "That port may not speak TLS",
    "before the login": "If it asks for a client certificate, check GRIDCONSENSUS_CERT_FILE and GRIDCONSENSUS_KEY_FILE",
}


def client_context(ca_file: str | None, cert_file: str | None, key_file: str | None) -> ssl.SSLContext:
    """It always verifies the broker. Without `key_file`, the key is looked for in `cert_file`."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"{ca_file}: cannot read it as a CA certificate: {error.strerror or error}") from None
    if key_file and not cert_file:
        raise InputError("GRIDCONSENSUS_KEY_FILE is set, but GRIDCONSENSUS_CERT_FILE is not")

    def refuse_to_prompt() -> NoReturn:
        raise InputError(
            f"{key_file or cert_file}: the key is encrypted; `openssl pkey` writes it without a passphrase"
        )

    try:
        if cert_file:
            context.load_cert_chain(cert_file, key_file, refuse_to_prompt)
    except OSError as error:
        files = f"{cert_file} and {key_file}" if key_file else cert_file
        raise InputError(f"{files}: not a client certificate with its key, in PEM: {error.strerror or error}") from None
    return context


def with_advice(problem: str) -> str:
    """Why a TLS connection failed, and the usual remedy if there is one."""
    advice = next((advice for sign, advice in _ADVICE.items() if sign in problem.lower()), None)
    return f"{problem.rstrip('.')}. {advice}" if advice else problem
