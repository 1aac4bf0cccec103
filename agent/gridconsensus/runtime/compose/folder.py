"""Puts a deployment's files on disk."""

import secrets
from pathlib import Path

from gridconsensus.errors import InputError
from gridconsensus.grid.outcome import listed
from gridconsensus.readers.text import read_text
from gridconsensus.runtime.compose import mosquitto
from gridconsensus.runtime.compose.deployment import SCENARIO_FILE, Deployment, agents_file, bridge_file, password_file
from gridconsensus.runtime.compose.image import image_files
from gridconsensus.runtime.compose.services import compose_file
from gridconsensus.runtime.compose.stack import stack_file

_PASSWORDS = "secrets/passwords"


def write_folder(deployment: Deployment, folder: Path, overwrite: bool = False) -> Path:
    """Return the compose or stack file. Nothing is written if a file would change, unless `overwrite` is set."""
    texts = {
        "broker/mosquitto.conf": mosquitto.configuration(deployment.secure),
        "broker/acl": mosquitto.access_list(deployment.grid, deployment.scenario.external.equipment, deployment.groups),
        **{bridge_file(bus): text for bus, text in deployment.bridges.items()},
    }
    if deployment.scenario.no_plant or not deployment.named:
        texts[SCENARIO_FILE] = deployment.scenario.model_dump_json()
    files = {name: text.encode() for name, text in texts.items()} | image_files()
    try:
        if deployment.secure:
            files |= _credentials(deployment, folder)
        if deployment.swarm or deployment.scenario.no_plant:
            files |= {agents_file(client): client.agents.encode() for client in deployment.clients() if client.agents}
        if deployment.swarm:
            files[main := "stack.yml"] = stack_file(deployment, deployment.swarm, files).encode()
        else:
            files[main := "docker-compose.yml"] = compose_file(deployment, files).encode()
        stale = {name: data for name, data in files.items() if _content(folder / name) != data}
        if not overwrite and (changed := [name for name in stale if (folder / name).exists() and name != _PASSWORDS]):
            raise InputError(f"{folder}: this would change {listed(changed, 3)}; choose another --out, or give --force")
        if deployment.secure:
            # The folder keeps other users out. Its files must be readable by whichever user a container runs as.
            (folder / "secrets").mkdir(mode=0o700, parents=True, exist_ok=True)
            (folder / "secrets").chmod(0o700)
        for name, data in stale.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)
        for name in files:
            (folder / name).chmod(0o644)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot write there: {error.strerror}") from None
    return folder / main


def _credentials(deployment: Deployment, folder: Path) -> dict[str, bytes]:
    """A password that the folder already has is kept."""
    files, passwords = {"secrets/.gitignore": b"*\n"}, {}
    for user in deployment.users():
        kept = _content(path := folder / password_file(user))
        passwords[user] = secrets.token_hex(24) if kept is None else read_text(path, 4096).rstrip("\n")
        files[password_file(user)] = passwords[user].encode() if kept is None else kept
    earlier = (_content(folder / _PASSWORDS) or b"").decode(errors="replace")
    return files | {_PASSWORDS: mosquitto.password_hashes(passwords, earlier).encode()}


def _content(path: Path) -> bytes | None:
    return path.read_bytes() if path.exists() else None
