"""The files of a recording, and their columns. The writer and the reader both follow this."""

from typing import Literal, NamedTuple

from pydantic import BaseModel

FORMAT_VERSION = 1
MANIFEST, SCENARIO, SUMMARY = "recording.json", "scenario.json", "summary.json"
LAST_STATE = "state.json"
"""In a site's day: the last `plant/state`, which has the day's totals."""

Mode = Literal["run", "simulate", "record"]
Cell = str | float | None

_FORMULA_STARTS = ("=", "+", "-", "@", "'")


class Manifest(BaseModel):
    format: Literal["gridconsensus-recording"]
    version: int
    written_by: str
    mode: Mode
    seed: int | None
    """None under `record`, which cannot know it."""
    started: str
    complete: bool = False
    """False while it is being written, and for good if it was cut short."""
    date: str | None = None
    """Of a site's day, whose times count from its local midnight."""


class Table(NamedTuple):
    file: str
    columns: tuple[str, ...]


PLANT = Table(
    "plant.csv",
    (
        "time_s",
        "phase",
        "demand_mw",
        "losses_mw",
        "generation_mw",
        "mismatch_mw",
        "cost",
        "frequency_hz",
        "curtailed_mw",
    ),
)
UNITS = Table("units.csv", ("time_s", "unit", "bus", "running", "p_mw"))
STORAGE = Table("storage.csv", ("time_s", "unit", "energy_mwh"))
BUSES = Table(
    "buses.csv",
    ("time_s", "bus", "online", "lambda", "mismatch_mw", "bus_count", "rounds", "messages", "warning", "nodal_price"),
)
EVENTS = Table("events.csv", ("time_s", "do", "label", "error", "of_profile"))
PHASES = Table(
    "phases.csv",
    (
        *("start_s", "phase", "label", "status", "lambda", "cost", "demand_mw", "losses_mw", "mismatch_mw"),
        *("rounds", "seconds", "messages", "bytes", "warnings"),
    ),
)
PHASE_BUSES = Table("phase_buses.csv", ("phase", "bus", "price", "v_pu", "v_price"))
PHASE_UNITS = Table("phase_units.csv", ("phase", "unit", "bus", "p_mw", "q_mvar"))
PHASE_LINES = Table("phase_lines.csv", ("phase", "line", "from_bus", "to_bus", "mva", "rating_mva", "price"))
ALARMS = Table("alarms.csv", ("time_s", "key", "open", "text"))
TABLES = (PLANT, UNITS, STORAGE, BUSES, EVENTS, PHASES, PHASE_BUSES, PHASE_UNITS, PHASE_LINES, ALARMS)
FILES = (MANIFEST, SCENARIO, SUMMARY, *(table.file for table in TABLES))


def as_cell(text: str) -> str:
    """One line, which no spreadsheet takes for a formula."""
    line = " ".join("".join(character if character.isprintable() else " " for character in text).split())
    return f"'{line}" if line.startswith(_FORMULA_STARTS) else line


def from_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell
