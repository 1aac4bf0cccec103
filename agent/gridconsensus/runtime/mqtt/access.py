"""Where the brokers are and how to log in."""

import os
import re
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from gridconsensus.errors import InputError
from gridconsensus.grid.fields import checked_id
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.readers.text import read_text
from gridconsensus.runtime.mqtt.tls import client_context

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_USUAL_WEBSOCKET_PATH = "/mqtt"


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool = False
    websocket_path: str | None = None
    """None for MQTT straight over TCP."""

    @classmethod
    def parse(cls, url: str) -> "Broker":
        if "@" in url or "?" in url:  # not echoed, since it may hold a password or a token
            raise InputError(
                "a broker URL must not hold credentials or a query: set GRIDCONSENSUS_USERNAME, and "
                "GRIDCONSENSUS_PASSWORD or GRIDCONSENSUS_PASSWORD_FILE"
            )
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            path = (parts.path or _USUAL_WEBSOCKET_PATH) if parts.scheme in ("ws", "wss") else None
            if (
                parts.scheme in _DEFAULT_PORTS
                and parts.hostname
                and re.fullmatch("[!-~]*" if path else "/?", parts.path)
            ):
                parts.hostname.encode("idna")
                port = parts.port or _DEFAULT_PORTS[parts.scheme]
                return cls(parts.hostname, port, parts.scheme in ("mqtts", "wss"), path)
        except ValueError:
            pass
        raise InputError(
            f"{url!r} is not a broker URL: write mqtt://host:port or ws://host:port/path, or mqtts:// or wss:// for TLS"
        )

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __str__(self) -> str:
        scheme = ("ws" if self.websocket_path else "mqtt") + "s" * self.tls
        return f"{scheme}://{self.address}{self.websocket_path or ''}"


@dataclass(frozen=True)
class Access:
    """Every message goes to all the brokers, so the grid runs while any one of them does."""

    brokers: tuple[Broker, ...]
    grid: str = DEFAULT_GRID
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def from_environment(cls, urls: Sequence[str] = (), grid: str = DEFAULT_GRID, role: str = "") -> "Access":
        """Credentials come only from the environment or a file, never from a command line that `ps` would show.

        `role` picks another set of variables, such as GRIDCONSENSUS_DEVICE_USERNAME for "DEVICE_".
        """
        listed = [url.strip() for group in urls or [DEFAULT_BROKER] for url in group.split(",")]
        brokers = tuple(dict.fromkeys(map(Broker.parse, listed)))
        username, password = _setting(f"{role}USERNAME"), _setting(f"{role}PASSWORD")
        if not password and (password_file := _setting(f"{role}PASSWORD_FILE")):
            password = read_text(Path(password_file), 4096).rstrip("\n")
        if password and not username:
            raise InputError(f"a password is set, but GRIDCONSENSUS_{role}USERNAME is not")
        tls = None
        if any(broker.tls for broker in brokers):
            tls = client_context(_setting(f"{role}CA_FILE"), _setting(f"{role}CERT_FILE"), _setting(f"{role}KEY_FILE"))
        return cls(brokers, checked_grid_name(grid), username, password, tls)


def checked_grid_name(name: str) -> str:
    try:
        return checked_id(name)
    except ValueError as error:
        raise InputError(f"the grid's name: {error}") from None


def _setting(name: str) -> str | None:
    return os.environ.get(f"GRIDCONSENSUS_{name}") or None
