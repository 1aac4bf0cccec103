"""Things that happen to a grid, from a scenario or on `plant/command`."""

from typing import Annotated, Literal, Self

from pydantic import AliasChoices, ConfigDict, Field, model_validator

from gridconsensus.grid.fields import Id, NonNegative, Number, one_of
from gridconsensus.protocol.wire import Message, Text

Kind = Literal[
    "scale-load",
    "set-load",
    "stop-agent",
    "start-agent",
    "trip-unit",
    "restore-unit",
    "open-line",
    "close-line",
    "cut-link",
    "heal-link",
]

_ARGUMENTS = ("factor", "of", "bus", "load_mw", "load_mvar", "unit", "between")
_REQUIRED_AND_OPTIONAL: dict[str, tuple[set[str], set[str]]] = {
    "scale-load": ({"factor"}, {"of", "bus"}),
    "set-load": ({"bus", "load_mw"}, {"load_mvar"}),
    **dict.fromkeys(("stop-agent", "start-agent"), ({"bus"}, set())),
    **dict.fromkeys(("trip-unit", "restore-unit"), ({"unit"}, set())),
    **dict.fromkeys(("open-line", "close-line", "cut-link", "heal-link"), ({"between"}, set())),
}


class Event(Message):
    """One event. People write these, so an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    do: Kind
    at: Annotated[Literal["settled", "same"] | NonNegative, one_of('"settled", "same" or a number of seconds')] = (
        "settled"
    )
    """When the phase before has ended, together with the event before, or seconds from the start. Ignored live."""
    factor: Annotated[NonNegative, Field(le=1000)] | None = None
    """scale-load: multiplies active and reactive load."""
    of: Literal["present", "base"] | None = None
    """scale-load: which load to multiply; by default the present one."""
    bus: Id | None = None
    """set-load, stop-agent, start-agent; with scale-load, only this bus."""
    load_mw: Number | None = Field(default=None, validation_alias=AliasChoices("load_mw", "p_mw"))
    """set-load."""
    load_mvar: Number | None = None
    """set-load; by default the power factor is kept."""
    unit: Id | None = None
    """trip-unit, restore-unit."""
    between: tuple[Id, Id] | None = None
    """open-line, close-line (all lines between these buses), cut-link, heal-link."""
    id: Text | None = None
    """Live only: comes back in the answer on `plant/event`, and a repeat of it is ignored."""

    @model_validator(mode="after")
    def _has_the_keys_of_its_kind(self) -> Self:
        required, optional = _REQUIRED_AND_OPTIONAL[self.do]
        given = {key for key in _ARGUMENTS if getattr(self, key) is not None}
        if missing := required - given:
            raise ValueError(f"{self.do} needs {' and '.join(sorted(missing))}")
        if extra := given - required - optional:
            raise ValueError(f"{self.do} takes no {' or '.join(sorted(extra))}")
        return self

    def __str__(self) -> str:
        if self.do == "scale-load":
            place = f" at bus {self.bus}" if self.bus else ""
            return f"{'base ' * (self.of == 'base')}load ×{self.factor:g}{place}"
        if self.do == "set-load":
            return f"load {self.load_mw:g} MW at bus {self.bus}"
        return f"{self.do.replace('-', ' ')} {self.bus or self.unit or '-'.join(self.between or ())}"
