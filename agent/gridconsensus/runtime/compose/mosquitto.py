"""Mosquitto's configuration, access list and password file."""

import base64
import hashlib
import re
import secrets
from collections.abc import Iterable, Mapping, Sequence

from gridconsensus.protocol import topics
from gridconsensus.runtime.mqtt.brokers import MOSQUITTO_TUNING

# A bus's user name is its id. No id starts with an underscore, so no bus can be mistaken for these.
PLANT_USER, OPERATOR_USER, OBSERVER_USER = "_plant", "_operator", "_observer"
IMAGE = "eclipse-mosquitto:2"
_PRIVATE_FOLDER = "/tmp"
_WRITTEN_BY_A_BUS = ("state", "setpoint", "status", "report", "plan")
_READ_BY_A_BUS = ("measurement", "lines", "command", "feed")
_HASH_ITERATIONS = 101  # Mosquitto's own; the passwords are random, so stretching them further adds nothing


def equipment_user(bus: str) -> str:
    return f"_equipment-{bus}"


def agent_user(buses: Sequence[str]) -> str:
    """Agents in one process share a connection, and so a login."""
    return buses[0] if len(buses) == 1 else f"_buses-{buses[0]}"


def guarded_command(given_folder: str, config_folder: str) -> list[str]:
    """Mosquitto drops its privileges before it reads the access list and passwords, and wants them to itself."""
    copy = f"install -o mosquitto -g mosquitto -m 600 {given_folder}/acl {given_folder}/passwords {_PRIVATE_FOLDER}"
    return ["sh", "-c", f"{copy} && exec mosquitto -c {config_folder}/mosquitto.conf"]


def configuration(secure: bool) -> str:
    guarded = f"allow_anonymous false\npassword_file {_PRIVATE_FOLDER}/passwords\nacl_file {_PRIVATE_FOLDER}/acl"
    return (
        "# This listens on the containers' network. The compose or stack file says where else it is published.\n"
        f"listener 1883\n{guarded if secure else 'allow_anonymous true'}\n\n{MOSQUITTO_TUNING}"
    )


def access_list(grid: str, equipment: Iterable[str] = (), groups: Iterable[Sequence[str]] = ()) -> str:
    root = topics.prefix(grid)
    plant_topics = ("state", "status", "event", "conditions", "phase")
    sections = [
        ["# A bus logs in under its id. It may read any state and status, since it links around dead neighbours."]
        + [f"pattern write {root}bus/%u/{kind}" for kind in _WRITTEN_BY_A_BUS]
        + [f"pattern read {root}bus/%u/{kind}" for kind in _READ_BY_A_BUS]
        + [f"pattern read {root}bus/+/{kind}" for kind in ("state", "status")],
        [f"user {PLANT_USER}", f"topic read {root}#"]
        + [f"topic write {root}bus/+/{kind}" for kind in _READ_BY_A_BUS]
        + [f"topic write {root}plant/{kind}" for kind in plant_topics],
        [
            f"user {OPERATOR_USER}",
            f"topic read {root}#",
            f"topic write {root}{topics.PLANT_COMMAND}",
            f"topic write {root}bus/+/feed",
        ],
        [f"user {OBSERVER_USER}", f"topic read {root}#"],
        *(
            [
                f"user {equipment_user(bus)}",
                f"topic read {root}bus/{bus}/setpoint",
                f"topic write {root}bus/{bus}/measurement",
            ]
            for bus in equipment
        ),
        *(
            [f"user {agent_user(group)}"]
            + [f"topic write {root}bus/{bus}/{kind}" for bus in group for kind in _WRITTEN_BY_A_BUS]
            + [f"topic read {root}bus/{bus}/{kind}" for bus in group for kind in _READ_BY_A_BUS]
            for group in groups
            if len(group) > 1
        ),
    ]
    return "\n\n".join("\n".join(section) for section in sections) + "\n"


def password_hashes(passwords: Mapping[str, str], earlier: str = "") -> str:
    """In the format of `mosquitto_passwd` 2.0: PBKDF2 with SHA-512. Salts are kept from the earlier file."""
    salts, lines = dict(re.findall(r"^(.+):\$7\$\d+\$([A-Za-z0-9+/]{16})\$", earlier, re.MULTILINE)), []
    for user, password in passwords.items():
        salt = base64.b64decode(salts[user]) if user in salts else secrets.token_bytes(12)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ITERATIONS)
        lines.append(
            f"{user}:$7${_HASH_ITERATIONS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}\n"
        )
    return "".join(lines)
