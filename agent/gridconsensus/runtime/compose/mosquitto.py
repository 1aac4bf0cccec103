"""Mosquitto's configuration, access list and password file."""

import base64
import hashlib
import secrets
from collections.abc import Iterable, Mapping

from gridconsensus.protocol import topics
from gridconsensus.runtime.brokers import MOSQUITTO_TUNING

# A bus's user name is its id. No id starts with an underscore, so no bus can be mistaken for these.
PLANT_USER, OPERATOR_USER, OBSERVER_USER = "_plant", "_operator", "_observer"
PRIVATE_FOLDER = "/tmp"
_HASH_ITERATIONS = 101  # Mosquitto's own; the passwords are random, so stretching them further adds nothing


def equipment_user(bus: str) -> str:
    return f"_equipment-{bus}"


def configuration(secure: bool) -> str:
    guarded = f"allow_anonymous false\npassword_file {PRIVATE_FOLDER}/passwords\nacl_file {PRIVATE_FOLDER}/acl"
    return (
        "# This listens on the containers' network. The compose file publishes it on the host's loopback only.\n"
        f"listener 1883\n{guarded if secure else 'allow_anonymous true'}\n\n{MOSQUITTO_TUNING}"
    )


def access_list(grid: str, equipment: Iterable[str] = ()) -> str:
    root = topics.prefix(grid)
    plant_topics = ("state", "status", "event", "conditions", "phase")
    sections = [
        ["# A bus logs in under its id. It may read any state and status, since it links around dead neighbours."]
        + [f"pattern write {root}bus/%u/{kind}" for kind in ("state", "setpoint", "status", "report")]
        + [f"pattern read {root}bus/%u/{kind}" for kind in ("measurement", "lines")]
        + [f"pattern read {root}bus/+/{kind}" for kind in ("state", "status")],
        [f"user {PLANT_USER}", f"topic read {root}#"]
        + [f"topic write {root}bus/+/{kind}" for kind in ("measurement", "lines")]
        + [f"topic write {root}plant/{kind}" for kind in plant_topics],
        [f"user {OPERATOR_USER}", f"topic read {root}#", f"topic write {root}{topics.PLANT_COMMAND}"],
        [f"user {OBSERVER_USER}", f"topic read {root}#"],
        *(
            [
                f"user {equipment_user(bus)}",
                f"topic read {root}bus/{bus}/setpoint",
                f"topic write {root}bus/{bus}/measurement",
            ]
            for bus in equipment
        ),
    ]
    return "\n\n".join("\n".join(section) for section in sections) + "\n"


def password_file(passwords: Mapping[str, str]) -> str:
    """In the format of `mosquitto_passwd` 2.0: PBKDF2 with SHA-512."""
    lines = []
    for user, password in passwords.items():
        salt = secrets.token_bytes(12)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ITERATIONS)
        lines.append(
            f"{user}:$7${_HASH_ITERATIONS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}\n"
        )
    return "".join(lines)
