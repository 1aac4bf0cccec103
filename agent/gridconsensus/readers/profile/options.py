"""The keys with which a scenario says how to read a profile that it has not written itself."""

from datetime import date, datetime
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, StrictInt, StrictStr, model_validator

from gridconsensus.grid.fields import NonNegative, Number, Positive, Record, one_of


def _as_text(value: object) -> object:
    return str(value) if type(value) is int else value


def _as_tuple(value: object) -> object:
    return value if isinstance(value, list | tuple) else (value,)


def _as_moment(value: object) -> object:
    """A date alone stays one, since it stands for a whole day."""
    if isinstance(value, str):
        return date.fromisoformat(value) if len(value) <= len("2025-01-31") else datetime.fromisoformat(value)
    return value


Heading = Annotated[str, BeforeValidator(_as_text)]
Headings = Annotated[
    tuple[Heading, ...], Field(min_length=1), BeforeValidator(_as_tuple, json_schema_input_type=str | list[str])
]
Place = Annotated[StrictStr | StrictInt, one_of("a column's heading, or its position from 1")]
Places = Annotated[
    tuple[Place, ...],
    Field(min_length=1),
    BeforeValidator(_as_tuple, json_schema_input_type=str | int | list[str | int]),
]
Moment = Annotated[
    NonNegative | Annotated[datetime, Field(strict=True)] | Annotated[date, Field(strict=True)],
    BeforeValidator(_as_moment),
    one_of("a date such as 2025-01-31, a date and time, or a number of seconds"),
]


class Taken(Record):
    """Where one quantity comes from."""

    column: Places
    """A heading, or a position from 1. Several are added up; "*" stands for every column of numbers."""
    scale: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _headings_alone_will_do(cls, keys: object) -> object:
        return keys if isinstance(keys, dict | Taken) else {"column": keys}


class ProfileKeys(Record):
    """A table of loads or of units' settings against time. The name of its file alone will often do."""

    file: str
    """CSV or `.xlsx`, relative to the scenario."""
    sheet: Heading | None = None
    encoding: str | None = None
    """Such as "shift_jis", for text that is neither Unicode nor Western."""
    decimal: Literal[".", ","] | None = None
    time: Places | None = None
    """The column, or columns, that give the time."""
    step_s: Positive | None = None
    """The length of a numbered period, or of a row if there is no time column."""
    dates: Literal["day-first", "month-first"] | None = None
    time_zone: str | None = None
    """Such as "Europe/Berlin": whose clock changes the file's local times follow."""
    start: Moment | None = None
    """The first time to keep, on the file's own clock."""
    end: Moment | None = None
    """Rows from this time on are left out. A date alone is the last day to keep."""
    gaps: Literal["refuse", "hold", "interpolate"] = "refuse"
    """What becomes of a missing row or value."""
    where: dict[str, Headings] = {}
    """Keeps the rows that have one of these texts in each of these columns."""
    names: Place | None = None
    """In long form, the column that says which series a row belongs to."""
    values: Place | None = None
    """In long form, the column with the numbers."""
    columns: dict[str, Taken] = {}
    """By what they set: "total", "factor", "bus 3" or "unit pv p_max_mw". Other columns are then left out."""
    running_totals: bool | None = None
    """Whether columns of energy are a meter's readings, rather than the energy in each row."""
    scale: Positive = 1.0
    """Multiplies the loads."""
    peak_mw: Positive | None = None
    """Scales the loads so that, in the rows that are kept, their sum peaks at this."""
