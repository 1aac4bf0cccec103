"""What a machine needs of its host beside messages: a file for its memory, and the time of day."""

import asyncio
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from pydantic import BaseModel, ValidationError

from gridconsensus.errors import InputError, explain
from gridconsensus.runtime.mqtt.host import Host

M = TypeVar("M", bound=BaseModel)

_LOOK_S = 10.0


class Remembering(Protocol):
    @property
    def memory(self) -> BaseModel: ...

    def note_saved(self, error: str | None) -> None: ...


class Clocked(Protocol):
    def set_wall_clock(self, now: float, unix_s: float) -> None: ...


class StateFile(Generic[M]):
    """It is replaced in one step, so a power cut leaves the old or the new."""

    def __init__(self, folder: Path, name: str, model: type[M]) -> None:
        self.path, self._model = folder / f"{name}.json", model
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"{folder}: cannot keep state there: {error.strerror}") from None

    def read(self) -> M | None:
        try:
            return self._model.model_validate_json(self.path.read_bytes())
        except FileNotFoundError:
            return None
        except (OSError, ValidationError) as error:
            cause = error.strerror if isinstance(error, OSError) else explain(error)
            raise InputError(f"{self.path}: this state file is cut off or corrupt ({cause})") from None

    def write(self, memory: BaseModel) -> str | None:
        """Return why it has failed, if it has."""
        draft = self.path.with_suffix(".part")
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(memory.model_dump_json(exclude_none=True) + "\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
            with suppress(OSError):  # Windows cannot open a folder
                os.fsync(folder := os.open(self.path.parent, os.O_RDONLY))
                os.close(folder)
        except OSError as error:
            return f"{self.path}: {error.strerror}"
        return None


def saver(files: Mapping[Remembering, StateFile[M]]) -> Callable[[], None]:
    """Saves each memory that has been replaced. One that failed is tried again with the next."""
    saved = {machine: machine.memory for machine in files}

    def save() -> None:
        for machine, file in files.items():
            if machine.memory is not saved[machine]:
                saved[machine] = machine.memory
                machine.note_saved(file.write(machine.memory))

    return save


async def run_by_the_clock(host: Host, machines: Iterable[Clocked]) -> None:
    """A small computer may start with any date, and learn the true one minutes later."""

    async def look() -> None:
        while True:
            for machine in machines:
                machine.set_wall_clock(host.now(), time.time())
            await asyncio.sleep(_LOOK_S)

    looking = asyncio.create_task(look())
    try:
        await host.run()
    finally:
        looking.cancel()
