"""Things that happen to a grid, from a scenario or on `plant/command`."""

from typing import Annotated, Literal, Self

from pydantic import AliasChoices, ConfigDict, Field, model_validator

from gridconsensus.errors import InputError
from gridconsensus.grid.equipment import Behaviour, GainError, Lag
from gridconsensus.grid.fields import Id, NonNegative, Number, Positive, accept_kilo, one_of
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.grid.units import UnitSettings
from gridconsensus.protocol.attacks import UNSIZED, Attack, AttackKind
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
    "set-unit",
    "set-rating",
    "set-equipment",
    "freeze-meter",
    "restore-meter",
    "start-attack",
    "stop-attack",
    "clear-overrides",
]

_MAY_END = ("trip-unit", "restore-unit", "set-unit", "set-rating")
_COMMON_KEYS = {"v", "do", "at", "id", "expires_s", "until_s", "for_s"}
_REQUIRED_AND_OPTIONAL: dict[str, tuple[set[str], set[str]]] = {
    "scale-load": ({"factor"}, {"of", "bus"}),
    "set-load": ({"bus", "load_mw"}, {"load_mvar"}),
    **dict.fromkeys(("stop-agent", "start-agent", "freeze-meter", "restore-meter"), ({"bus"}, set())),
    **dict.fromkeys(("trip-unit", "restore-unit"), ({"unit"}, set())),
    **dict.fromkeys(("open-line", "close-line", "cut-link", "heal-link"), ({"between"}, set())),
    "set-unit": ({"unit"}, set(UnitSettings.model_fields)),
    "start-attack": ({"bus", "kind"}, {"size"}),
    "stop-attack": ({"bus", "kind"}, set()),
    "set-rating": ({"between", "rating_mva"}, set()),
    "clear-overrides": (set(), {"unit", "between"}),
    "set-equipment": ({"unit"}, set(Behaviour.model_fields)),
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
    """set-load, stop-agent, start-agent, freeze-meter, restore-meter; with scale-load, only this bus."""
    load_mw: Number | None = Field(default=None, validation_alias=AliasChoices("load_mw", "p_mw"))
    """set-load."""
    load_mvar: Number | None = None
    """set-load; by default the power factor is kept."""
    unit: Id | None = None
    """trip-unit, restore-unit, set-unit, set-equipment."""
    between: tuple[Id, Id] | None = None
    """open-line, close-line, set-rating (all lines between these buses), cut-link, heal-link."""
    p_min_mw: Number | None = None
    """set-unit, as are the next three."""
    p_max_mw: Number | None = None
    c1: Number | None = None
    sell_price: Number | None = None
    rating_mva: Positive | None = None
    """set-rating."""
    cap_mw: Number | None = None
    """set-equipment, as are the next two: how the plant's model of the unit behaves. Its agent is not told."""
    gain_error: GainError | None = None
    lag_s: Lag | None = None
    kind: AttackKind | None = None
    """start-attack, stop-attack."""
    size: Number | None = None
    """start-attack."""
    id: Text | None = None
    """Live only: comes back in the answer on `plant/event`, and a repeat of it is ignored."""
    expires_s: NonNegative | None = None
    """Live only: it is refused once the `clock_s` of `plant/status` has passed this."""

    until_s: NonNegative | None = None
    """Live only, in Unix time: an override ends then."""
    for_s: Positive | None = None
    """Or after this long."""

    @model_validator(mode="before")
    @classmethod
    def _takes_kilo(cls, keys: object) -> object:
        return accept_kilo(keys)

    @model_validator(mode="after")
    def _has_the_keys_of_its_kind(self) -> Self:
        required, optional = _REQUIRED_AND_OPTIONAL[self.do]
        given = {key for key, value in self if value is not None} - _COMMON_KEYS
        if missing := required - given:
            raise ValueError(f"{self.do} needs {' and '.join(sorted(missing))}")
        if extra := given - required - optional:
            raise ValueError(f"{self.do} takes no {' or '.join(sorted(extra))}")
        if "unit" in required and optional and not given & optional:
            raise ValueError(f"{self.do} needs {' or '.join(sorted(optional))}")
        if self.do == "start-attack" and self.size is None and self.kind not in UNSIZED:
            raise ValueError(f"{self.kind} needs a size")
        if self.do == "clear-overrides" and len(given) != 1:
            raise ValueError("clear-overrides needs unit or between")
        if self.has_end and self.do not in _MAY_END:
            raise ValueError(f"only {', '.join(_MAY_END)} can have an end")
        if self.until_s is not None and self.for_s is not None:
            raise ValueError("give until_s or for_s, not both")
        return self

    @property
    def attack(self) -> Attack:
        return Attack.model_validate({"bus": self.bus, "kind": self.kind, "size": self.size})

    @property
    def has_end(self) -> bool:
        return self.until_s is not None or self.for_s is not None

    @property
    def settings(self) -> dict[str, float]:
        """The optional keys that are given."""
        return {key: value for key, value in self if key in _REQUIRED_AND_OPTIONAL[self.do][1] and value is not None}

    def check_expiry(self, clock_s: float) -> None:
        if self.expires_s is not None and clock_s > self.expires_s:
            raise InputError(f"it came {clock_s - self.expires_s:.1f} s after it had expired")

    def __str__(self) -> str:
        if self.do == "scale-load":
            place = f" at bus {self.bus}" if self.bus else ""
            return f"{'base ' * (self.of == 'base')}load ×{self.factor:g}{place}"
        if self.do.endswith("-attack"):
            return str(self.attack) if self.do == "start-attack" else f"end of {self.kind} at bus {self.bus}"
        if self.do == "set-load":
            return f"load {_power(self.load_mw)} at bus {self.bus}"
        if self.do == "set-rating":
            return f"line {'-'.join(self.between or ())} rated {_power(self.rating_mva, 'VA')}"
        if self.do in ("set-unit", "set-equipment"):
            words = (
                f"{key.removesuffix('_mw')} {_power(value)}" if key.endswith("_mw") else f"{key} {value:g}"
                for key, value in self.settings.items()
            )
            return f"unit {self.unit}: {', '.join(words)}"
        return f"{self.do.replace('-', ' ')} {self.bus or self.unit or '-'.join(self.between or ())}"


def _power(value_mw: float | None, quantity: str = "W") -> str:
    scale = PowerScale.suited_to(value_mw or 0.0)
    return f"{scale.of(value_mw or 0.0):g} {scale.prefix}{quantity}"
