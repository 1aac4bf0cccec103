"""A scenario's `[[attacks]]`, which become events."""

from collections.abc import Container, Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gridconsensus.errors import InputError
from gridconsensus.grid.fields import NonNegative, one_of
from gridconsensus.protocol.attacks import Attack
from gridconsensus.protocol.events import Event

When = Annotated[Literal["settled"] | NonNegative, one_of('"settled" or a number of seconds')]


class TimedAttack(Attack):
    start: When = Field(default=0.0, alias="from")
    until: When | None = None

    @model_validator(mode="after")
    def _ends_after_it_begins(self) -> Self:
        if isinstance(self.until, float) and (isinstance(self.start, str) or self.until <= self.start):
            raise ValueError('until must come after from; after from = "settled" it can only be "settled"')
        return self


def with_attacks(
    events: Sequence[Event], attacks: Sequence[TimedAttack], buses: Container[str], has_profile: bool
) -> tuple[Event, ...]:
    """One at 0 s goes first, any other before the first event with a later time, and one without a time last."""
    merged = list(events)
    for number, attack in enumerate(attacks, 1):
        if attack.bus not in buses:
            raise InputError(f"attacks[{number}].bus: there is no bus {attack.bus}")
        if has_profile and "settled" in (attack.start, attack.until):
            raise InputError(f"attacks[{number}]: beside a profile, give times in seconds")
        own = [Event(do="start-attack", at=attack.start, bus=attack.bus, kind=attack.kind, size=attack.size)]
        own += (
            [] if attack.until is None else [Event(do="stop-attack", at=attack.until, bus=attack.bus, kind=attack.kind)]
        )
        for event in own:
            merged.insert(_place_of(event.at, merged), event)
    return tuple(merged)


def _place_of(at: str | float, events: Sequence[Event]) -> int:
    if isinstance(at, str):
        return len(events)
    is_later = (
        event.at != "same" and (at == 0 != event.at or (event.at != "settled" and event.at > at)) for event in events
    )
    return next((place for place, later in enumerate(is_later) if later), len(events))
