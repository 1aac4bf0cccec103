"""Writes a recording's files, so that whenever the process is killed they hold only whole rows and whole documents."""

import csv
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from pydantic import BaseModel

from gridconsensus.errors import InputError, RunError
from gridconsensus.observe.recording.format import FILES, MANIFEST, TABLES, Cell, Manifest, Table, as_cell


class Folder:
    def __init__(self, path: Path, manifest: Manifest, goes_on: bool = False) -> None:
        """If it `goes_on`, it adds to a recording that is there."""
        self.path = path
        self._files: dict[Table, IO[bytes]] = {}
        self._pending = {table: io.StringIO() for table in TABLES}
        self._writers = {table: csv.writer(text, lineterminator="\n") for table, text in self._pending.items()}
        self._is_new = not os.path.lexists(path)
        if taken := [name for name in FILES if os.path.lexists(path / name) and not goes_on]:
            what = "a recording" if MANIFEST in taken else f"{taken[0]}, which a recording would replace"
            raise InputError(f"{path}: this folder already holds {what}; choose another, or delete it first")
        try:
            path.mkdir(parents=True, exist_ok=True)
            for table in TABLES:
                # Of two recorders that begin anew, only one gets past this.
                self._files[table] = file = (path / table.file).open("a+b" if goes_on else "xb")
                if not _cut_to_whole_rows(file):
                    self._writers[table].writerow(table.columns)
        except OSError as error:
            self.close()
            cause = "it is a file, not a folder" if path.is_file() else error.strerror
            raise InputError(f"{path}: cannot record there: {cause}") from None
        self.flush()
        self.put(MANIFEST, manifest)

    def add(self, table: Table, *row: Cell) -> None:
        self._writers[table].writerow(map(_spelt, row))

    def flush(self) -> None:
        for table, pending in self._pending.items():
            if text := pending.getvalue():
                pending.seek(0)
                pending.truncate()
                with self._writing(table.file):
                    self._files[table].write(text.encode())
                    self._files[table].flush()

    def put(self, name: str, document: BaseModel) -> None:
        draft = self.path / f".{name}.part"
        with self._writing(name):
            draft.write_text(document.model_dump_json(indent=1) + "\n", encoding="utf-8")
            draft.replace(self.path / name)

    def close(self) -> None:
        for file in self._files.values():
            with suppress(OSError):  # `flush` has reported it
                file.close()

    def discard(self) -> None:
        with suppress(OSError):
            for name in FILES:
                (self.path / name).unlink(missing_ok=True)
            if self._is_new:
                self.path.rmdir()

    @contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"{self.path / name}: cannot be written: {error.strerror}") from None


def _spelt(cell: Cell) -> Cell:
    if isinstance(cell, float):
        return f"{cell + 0.0:.12g}"
    if isinstance(cell, str):
        return cell if cell.isalnum() else as_cell(cell)
    return int(cell) if isinstance(cell, bool) else cell


def _cut_to_whole_rows(file: IO[bytes]) -> int:
    """A power cut may have left part of one. Return the size."""
    size = file.seek(0, os.SEEK_END)
    while size:
        start = file.seek(max(size - 4096, 0))
        if (size := start + file.read(size - start).rfind(b"\n") + 1) > start:
            break
    return file.truncate(size)
