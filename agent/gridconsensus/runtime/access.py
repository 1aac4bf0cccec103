"""Where the brokers are and how to log in."""

import os
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from gridconsensus.errors import InputError
from gridconsensus.grid.fields import checked_id
from gridconsensus.grid.readers.text import read_text
from gridconsensus.protocol.topics import DEFAULT_GRID

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool = False

    @classmethod
    def parse(cls, url: str) -> "Broker":
        if "@" in url:  # not echoed, since it may hold a password
            raise InputError(
                "a broker URL must not hold credentials: set GRIDCONSENSUS_USERNAME, and "
                "GRIDCONSENSUS_PASSWORD or GRIDCONSENSUS_PASSWORD_FILE"
            )
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            if parts.scheme in _DEFAULT_PORTS and parts.hostname and parts.path in ("", "/"):
                parts.hostname.encode("idna")
                return cls(parts.hostname, parts.port or _DEFAULT_PORTS[parts.scheme], parts.scheme == "mqtts")
        except ValueError:
            pass
        raise InputError(f"{url!r} is not a broker URL: write mqtt://host:port, or mqtts://host:port for TLS")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"mqtt{'s' * self.tls}://{host}:{self.port}"


@dataclass(frozen=True)
class Access:
    """Every message goes to all the brokers, so the grid runs while any one of them does."""

    brokers: tuple[Broker, ...]
    grid: str = DEFAULT_GRID
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def from_environment(cls, urls: Sequence[str] = (), grid: str = DEFAULT_GRID) -> "Access":
        """Credentials come only from the environment or a file, never from a command line that `ps` would show."""
        listed = [url.strip() for group in urls or [DEFAULT_BROKER] for url in group.split(",")]
        brokers = tuple(dict.fromkeys(map(Broker.parse, listed)))
        username, password = _setting("USERNAME"), _setting("PASSWORD")
        if not password and (password_file := _setting("PASSWORD_FILE")):
            password = read_text(Path(password_file), 4096).rstrip("\n")
        if password and not username:
            raise InputError("a password is set, but GRIDCONSENSUS_USERNAME is not")
        tls = _verifying_context() if any(broker.tls for broker in brokers) else None
        return cls(brokers, checked_grid_name(grid), username, password, tls)


def checked_grid_name(name: str) -> str:
    try:
        return checked_id(name)
    except ValueError as error:
        raise InputError(f"the grid's name: {error}") from None


def _setting(name: str) -> str | None:
    return os.environ.get(f"GRIDCONSENSUS_{name}") or None


def _verifying_context() -> ssl.SSLContext:
    ca_file = _setting("CA_FILE")
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"{ca_file}: cannot read it as a CA certificate: {error.strerror or error}") from None
