"""What a bus tells observers. No agent reads it, and no dispatch depends on it."""

import math
from collections.abc import Mapping

from gridconsensus.bus.cycle import Cycle
from gridconsensus.bus.links.rounds import Rounds
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import MOST_ANSWERS, MOST_FAULTS, Report
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.forecasts import WholePlan
from gridconsensus.protocol.guards import Rejections
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import PeerError, sendable, trusted


class Reporter:
    def __init__(self, identity: Identity, timing: Timing) -> None:
        self.due_at = math.inf
        self.rejections = Rejections(f"bus {identity.bus}")
        self._identity, self._timing = identity, timing
        self._count, self._plans, self._sent_at = 0, 0, -math.inf
        self._last: Mapping[str, object] = {}
        self._faults: list[str] = []
        self._plan: object = None
        """The last that was published."""
        self._unsaved: list[str] = []
        self._answers: dict[str, str | None] = {}
        self.refusals: dict[str, str] = {}
        """Why each neighbour's last bad message was dropped."""

    def note_change(self) -> None:
        self.due_at = min(self.due_at, self._sent_at + self._timing.report_s)

    def note_round(self, cycle: Cycle, rounds: Rounds, is_traced: bool) -> None:
        last, steady = self._last, _is_steady(cycle, rounds)
        has_flipped = steady != last.get("steady", False)
        if has_flipped and cycle.equipment.units:  # a phase ends when all units are steady
            self.due_at = 0.0
        elif is_traced or has_flipped or not rounds.pacer.has_work or rounds.neighbours.lost != last.get("lost"):
            self.note_change()
        else:
            self.due_at = min(self.due_at, self._sent_at + self._timing.report_s + self._timing.patience_s)

    def note_faults(self, faults: list[str]) -> None:
        if faults != self._faults:
            self._faults = faults
            self.note_change()

    def note_refusal(self, neighbour: str, error: PeerError) -> None:
        """Another method's tables may also look malformed, which explains less."""
        if not self.refusals.get(neighbour, "").startswith("other-algorithm"):
            self.refusals[neighbour] = str(error)[:200]

    def note_answer(self, command: str, refusal: str | None) -> None:
        self._answers = dict([*self._answers.items(), (command, refusal and refusal[:1000])][-MOST_ANSWERS:])
        self.due_at = 0.0

    def note_unsaved(self, cause: str | None) -> None:
        self._unsaved = [f"its state cannot be saved, so a restart would lose its overrides: {cause}"] * bool(cause)
        self.note_change()

    def repeat(self) -> None:
        self._last, self._plan = {}, self._plan and ()
        self.note_change()

    def publish_plan(self, cycle: Cycle) -> list[Publish]:
        """Each new plan that this bus has made, and an empty one when another has taken over."""
        if (answer := cycle.planner.answer) is self._plan:
            return []
        self._plan, self._plans = answer, self._plans + 1
        keys = {"stamp": (self._identity.incarnation, self._plans), **(answer.whole if answer else {})}
        return [Publish(topics.of_bus(self._identity.bus, "plan"), trusted(WholePlan, keys), retain=True)]

    def publish(self, now: float, cycle: Cycle, rounds: Rounds, overrides: tuple[Event, ...]) -> list[Publish]:
        """Empty if it would say the same as the last."""
        (step, nodal_price, _), neighbours, has_units = cycle.outcome, rounds.neighbours, cycle.equipment.units
        steady = _is_steady(cycle, rounds)
        self._faults = cycle.faults if has_units else self._faults
        faults = self._unsaved + self._faults
        self.due_at = math.inf
        demand_mw, added_mw = map(sendable, cycle.claim_mw) if cycle.claim_mw else (None, None)
        report = {
            "stamp": self._identity.incarnation,  # the counter is added once it is known to be news
            "steady": steady,
            "price": step.price,
            "nodal_price": nodal_price,
            "limits": step.limit_prices,
            "mismatch_mw": step.mismatch_mw,
            "bus_count": step.bus_count or len(rounds.membership.present) or 1,
            "links": neighbours.links,
            "lost": neighbours.lost,
            "rounds": rounds.rounds,
            "waves": rounds.waves or None,
            "messages": rounds.messages,
            "bytes": rounds.bytes,
            "rejected": dict(counts) if (counts := self.rejections.counts) else None,
            "refused": {bus: self.refusals[bus] for bus in neighbours.lost if bus in self.refusals} or None,
            "warning": step.warning[:1000] if step.warning else faults[0][:1000] if faults else None,
            "doubt": step.doubt and step.doubt[:1000],
            "faults": tuple(fault[:1000] for fault in faults[:MOST_FAULTS]) if faults else (),
            "demand_mw": demand_mw,
            "added_mw": added_mw or None,
            "heard_mw": (rounds.demands_heard or None) if steady else None,
            "deliverable_mw": (cycle.deliverable_mw or None) if has_units else None,
            "overrides": overrides,
            "answers": self._answers or None,
            "settings": cycle.settings,
        }
        if report == self._last:
            return []
        self._count, self._sent_at, self._last = self._count + 1, now, report
        message = trusted(Report, report | {"stamp": (self._identity.incarnation, self._count)})
        return [Publish(topics.of_bus(self._identity.bus, "report"), message, retain=True)]


def _is_steady(cycle: Cycle, rounds: Rounds) -> bool:
    step, _, is_moving = cycle.outcome
    return rounds.whole and (not rounds.pacer.has_work or (step.dispatched and not is_moving))
