"""The tables of a MATPOWER `.m` file."""

from pathlib import Path

from gridconsensus.errors import InputError
from gridconsensus.readers.cases import limits
from gridconsensus.readers.cases.faults import UnevaluableError, UnreadableError
from gridconsensus.readers.cases.script import Script
from gridconsensus.readers.cases.tables import NEEDED_FIELDS, VERSION_1_OUTPUTS, Tables
from gridconsensus.readers.cases.tokens import without_block_comments
from gridconsensus.readers.notices import warn_of
from gridconsensus.readers.text import read_text


def read_m_file(path: Path) -> Tables:
    text = read_text(path, limits.FILE_BYTES)

    def line_at(position: int | None) -> int:
        return text.count("\n", 0, position) + 1

    try:
        script = Script(without_block_comments(text))
        script.run()
        names = _variable_names(script)
        fields = _fields(script, names)
    except (UnreadableError, UnevaluableError) as error:
        message = f"{path}, line {line_at(error.position)}: {error}"
        if isinstance(error, UnevaluableError) and error.origin:
            message += f" (line {line_at(error.origin.position)}: {error.origin})"
        raise InputError(message) from None

    def line_of(table: str, row: int) -> int | None:
        positions = script.row_positions.get(names[table])
        return line_at(positions[row]) if positions else None

    warn_of(path, "did not run its calls to", list(script.calls))
    return Tables(str(path), fields, line_of)


def _variable_names(script: Script) -> dict[str, str]:
    """The variable that holds each field of the case."""
    if len(script.outputs) > 1:
        return dict(zip(VERSION_1_OUTPUTS, script.outputs, strict=False))
    if script.outputs:
        prefix = f"{script.outputs[0]}."
    elif "bus" in script.variables and not any(name.partition(".")[0] == "mpc" for name in script.variables):
        return {field: field for field in (*NEEDED_FIELDS, "bus_name")}
    else:
        prefix = "mpc."
    given = [name.removeprefix(prefix).partition(".")[0] for name in script.variables if name.startswith(prefix)]
    return {field: prefix + field for field in (*NEEDED_FIELDS, *given)}


def _fields(script: Script, names: dict[str, str]) -> dict[str, object]:
    needed = [name for field, name in names.items() if field in NEEDED_FIELDS]
    values = [script.variables.get(name) for full in needed for name in (full.rpartition(".")[0], full)]
    if unknown := [value for value in values if isinstance(value, UnevaluableError)]:
        raise min(unknown, key=lambda error: error.position or 0)
    present = {*script.variables, *(".".join(name.split(".")[:2]) for name in script.variables)}
    found = {field: script.variables.get(name) for field, name in names.items() if name in present}
    return {field: None if isinstance(value, UnevaluableError) else value for field, value in found.items()}
