"""Puts a deployment's files on disk."""

import secrets
from pathlib import Path

from gridconsensus.errors import InputError
from gridconsensus.grid.outcome import listed
from gridconsensus.runtime.compose import mosquitto
from gridconsensus.runtime.compose.image import image_files
from gridconsensus.runtime.compose.services import SCENARIO_FILE, Deployment, compose_file


def write_folder(deployment: Deployment, folder: Path, overwrite: bool = False) -> None:
    """Nothing is written if a file would change, unless `overwrite` is set. Existing passwords are always kept."""
    texts = {
        "docker-compose.yml": compose_file(deployment),
        "broker/mosquitto.conf": mosquitto.configuration(deployment.secure),
        "broker/acl": mosquitto.access_list(deployment.grid, deployment.scenario.external.equipment),
    }
    if not deployment.named:
        texts[SCENARIO_FILE] = deployment.scenario.model_dump_json()
    files = {name: text.encode() for name, text in texts.items()} | image_files()
    try:
        changed = [
            name for name, data in files.items() if (folder / name).exists() and (folder / name).read_bytes() != data
        ]
        if changed and not overwrite:
            raise InputError(f"{folder}: this would change {listed(changed, 3)}; choose another --out, or give --force")
        for name, data in files.items():
            _write_readable(folder / name, data)
        if deployment.secure:
            _write_secrets(deployment, folder / "secrets")
    except OSError as error:
        raise InputError(f"{error.filename}: cannot write there: {error.strerror}") from None


def _write_secrets(deployment: Deployment, folder: Path) -> None:
    # The folder keeps other users out. Its files must be readable by whichever user a container runs as.
    folder.mkdir(mode=0o700, exist_ok=True)
    folder.chmod(0o700)
    _write_readable(folder / ".gitignore", b"*\n")
    users = [mosquitto.PLANT_USER, mosquitto.OPERATOR_USER, mosquitto.OBSERVER_USER, *deployment.spare_buses]
    users += [bus.id for bus in deployment.scenario.grid.buses]
    users += map(mosquitto.equipment_user, deployment.scenario.external.equipment)
    passwords = {}
    for user in users:
        if not (path := folder / f"{user}.password").exists():
            _write_readable(path, secrets.token_hex(24).encode())
        passwords[user] = path.read_text().rstrip("\n")
    _write_readable(folder / "passwords", mosquitto.password_file(passwords).encode())


def _write_readable(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    path.chmod(0o644)
