"""Hands an override to the agents that own its unit or line, and calls it applied only once they have confirmed it."""

import math
from collections.abc import Container
from dataclasses import dataclass

from gridconsensus.errors import InputError
from gridconsensus.grid.outcome import listed
from gridconsensus.protocol import changes, overrides, topics
from gridconsensus.protocol.bus_messages import Report, Setpoint, Status
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.plant_messages import Conditions

_VALID_S, _ANSWER_S = 2.5, 4.0
"""An agent takes it within the first, and its answer is awaited for the second, which is less than `inject` waits."""

Answer = tuple[Event, str | None]
"""The event as it came, and why it was refused, if it was."""


@dataclass
class _Pending:
    event: Event
    awaited: set[str]
    until: float


class Relay:
    def __init__(self, real: Container[str], incarnation: int) -> None:
        """The `real` buses have equipment that only their agents can command."""
        self._real, self._incarnation, self._count = real, incarnation, 0
        self.ahead_s: dict[str, float] = {}
        """How far each agent's clock is ahead of ours. A command goes by its clock, so the two need not agree."""
        self._able: set[str] = set()
        self._pending: dict[str, _Pending] = {}

    @property
    def deadline(self) -> float:
        return min((each.until for each in self._pending.values()), default=math.inf)

    def hear_status(self, bus: str, status: Status) -> None:
        (self._able.add if status.takes_overrides else self._able.discard)(bus)

    def hear_setpoint(self, unix_s: float, bus: str, setpoint: Setpoint) -> None:
        if setpoint.clock_s is not None:
            self.ahead_s[bus] = setpoint.clock_s - unix_s

    def is_for_agents(self, event: Event, conditions: Conditions, is_live: bool) -> bool:
        """A script's settings and ratings reach agents in the plant's readings, as any do that reach an older agent."""
        if event.has_end or event.do == "clear-overrides":
            return True
        if event.do not in overrides.KINDS or not (owners := _owners(event, conditions)):
            return False
        kept = (each for bus in owners for each in conditions.overrides.get(bus, ()))
        if is_live and any(overrides.subject_of(each) == overrides.subject_of(event) for each in kept):
            return True  # or it would be hidden under them
        is_real = any(bus in self._real for bus in owners)
        return is_real and (not event.do.startswith("set-") or (is_live and self._able.issuperset(owners)))

    def forward(self, now: float, unix_s: float, event: Event, conditions: Conditions) -> list[Publish]:
        """Raises InputError if no agent could take it."""
        # Only whether it names something. The agent alone knows which settings its unit can take.
        changes.apply(
            conditions,
            Event(do="restore-unit" if event.unit else "close-line", unit=event.unit, between=event.between),
            (),
        )
        owners = _owners(event, conditions)
        if event.until_s is not None and event.until_s <= unix_s:
            raise InputError("its end has passed already")
        if away := [bus for bus in owners if bus in conditions.offline or bus not in self._able]:
            raise InputError(f"bus {listed(away)} has no live agent that takes overrides")
        self._count += 1
        key = f"{self._incarnation}/{self._count}"
        self._pending[key] = _Pending(event, set(owners), now + _ANSWER_S)
        commands = []
        for bus in owners:
            theirs_s = unix_s + self.ahead_s.get(bus, 0.0)
            until_s = round(theirs_s + event.for_s, 3) if event.for_s else event.until_s
            keys = {"id": key, "at": "settled", "until_s": until_s, "for_s": None, "expires_s": theirs_s + _VALID_S}
            commands.append(Publish(topics.of_bus(bus, "command"), event.model_copy(update=keys)))
        return commands

    def hear_report(self, bus: str, report: Report) -> list[Answer]:
        answers = []
        for key, refusal in (report.answers or {}).items():
            if pending := self._pending.get(key):
                pending.awaited.discard(bus)
                if refusal or not pending.awaited:
                    answers.append((self._pending.pop(key).event, refusal and f"bus {bus}: {refusal}"))
        return answers

    def give_up(self, now: float) -> list[Answer]:
        late = [self._pending.pop(key) for key, each in list(self._pending.items()) if each.until <= now]
        return [(each.event, f"the agent of bus {listed(sorted(each.awaited))} has not confirmed it") for each in late]


def with_overrides_of(conditions: Conditions, bus: str, report: Report) -> Conditions:
    """The same object if nothing has changed."""
    if report.overrides == conditions.overrides.get(bus, ()):
        return conditions
    listing = {name: kept for name, kept in (conditions.overrides | {bus: report.overrides}).items() if kept}
    return conditions.model_copy(update={"overrides": listing})


def _owners(event: Event, conditions: Conditions) -> list[str]:
    return list(event.between or [unit.bus for unit in conditions.grid.units if unit.id == event.unit])
