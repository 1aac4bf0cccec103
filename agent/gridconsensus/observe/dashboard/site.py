"""Where the dashboard listens, and whom it lets in."""

import ipaddress
import os
import secrets
import socket
from urllib.parse import urlsplit

from aiohttp import web

from gridconsensus.errors import InputError

TOKEN_VARIABLE = "GRIDCONSENSUS_DASHBOARD_TOKEN"


class Site:
    def __init__(self, host: str, port: int, read_only: bool = False) -> None:
        self.read_only, self._host = read_only, host.strip("[]").lower()
        try:
            choices = socket.getaddrinfo(self._host, port, type=socket.SOCK_STREAM)
            family, *_, address = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
            self.socket = socket.create_server(address, family=family)
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else error
            raise InputError(f"the dashboard cannot listen on {host} port {port}: {cause}") from None
        self._address = ipaddress.ip_address(address[0])
        self._given_token = os.environ.get(TOKEN_VARIABLE, "").strip()
        self._token = self._given_token or ("" if self._address.is_loopback else secrets.token_urlsafe(24))

    @property
    def announcement(self) -> str:
        """The URL to open. A token that the user chose is kept out of logs."""
        host = self._host
        if self._address.is_unspecified:
            host = "127.0.0.1" if self._address.version == 4 else "::1"
        url = f"http://{f'[{host}]' if ':' in host else host}:{self.socket.getsockname()[1]}/"
        if self._given_token:
            return f"dashboard: {url} (it asks for the token in {TOKEN_VARIABLE})"
        return f"dashboard: {url}{f'?token={self._token}' * bool(self._token)}"

    def has_token(self, request: web.Request) -> bool:
        offered = request.query.get("token") or request.headers.get("Authorization", "").removeprefix("Bearer ")
        return not self._token or secrets.compare_digest(_bytes(offered), _bytes(self._token))

    def refusal(self, request: web.Request) -> str | None:
        """Why a request may come from a page other than ours, if it may."""
        # A foreign name that resolves to loopback makes a foreign page same-origin. It still cannot know a token.
        if not (self._token or self._is_own_name(request.host)):
            return f"this dashboard answers only to localhost; to use another name, set {TOKEN_VARIABLE}"
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower().partition("://")[2] != request.host.lower():
            return "requests from other origins are refused; a reverse proxy must pass the Host header on"
        return None

    def _is_own_name(self, authority: str) -> bool:
        """Any port passes, since a tunnel may change it."""
        try:
            name = urlsplit(f"//{authority}").hostname or ""
            return name in ("localhost", self._host) or ipaddress.ip_address(name).is_loopback
        except ValueError:
            return False


def _bytes(text: str) -> bytes:
    return text.encode(errors="backslashreplace")
