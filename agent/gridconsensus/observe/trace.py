"""How a method's cost error falls as it spends rounds and messages."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from gridconsensus.grid.fields import Record
from gridconsensus.observe.results import PhaseResult
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Report
from gridconsensus.protocol.plant_messages import PlantState
from gridconsensus.protocol.wire import Message


class Trace(Record):
    """One phase, as columns with an entry for each change of the dispatch. Counts run from the phase's start."""

    label: str
    rounds: tuple[int, ...]
    """The most steps that any agent had taken."""
    messages: tuple[int, ...]
    cost_error: tuple[float, ...]
    """|cost + λ × mismatch − optimum| / |optimum|, with the optimum's λ: unserved load is not a saving."""
    mismatch_mw: tuple[float, ...]
    cost_gap: tuple[float, ...] = ()
    """cost / optimum − 1, as it is: below 0 if load goes unserved."""

    def effort_to_reach(self, cost_error: float) -> tuple[int, int] | None:
        """The rounds and messages from which the error stayed at or below this; None if it ended above."""
        above = [index for index, error in enumerate(self.cost_error) if error > cost_error]
        index = above[-1] + 1 if above else 0
        return (self.rounds[index], self.messages[index]) if index < len(self.rounds) else None


class _Sample(NamedTuple):
    rounds: int
    messages: int
    cost: float
    mismatch_mw: float


class TraceRecorder:
    """A watcher. Errors need the optimum, so they are worked out afterwards."""

    def __init__(self) -> None:
        self.subscriptions: dict[str, type[Message]] = {
            topics.PLANT_STATE: PlantState,
            topics.of_bus("+", "report"): Report,
        }
        self._samples: dict[int, list[_Sample]] = defaultdict(list)
        self._reports: dict[str, Report] = {}
        self._rounds: dict[str, int] = defaultdict(int)
        self._messages = self._phase = 0

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Report):
            self._count(topic, message)
        elif isinstance(message, PlantState):
            if message.phase != self._phase:
                self._phase, self._messages = message.phase, 0
                self._rounds.clear()
            samples = self._samples[message.phase]
            if not samples or samples[-1][2:] != (message.cost, message.mismatch_mw):
                rounds = max(self._rounds.values(), default=0)
                samples.append(_Sample(rounds, self._messages, message.cost, message.mismatch_mw))

    def traces(self, phases: Sequence[PhaseResult]) -> list[Trace]:
        """One for each phase; it is empty if the phase has no optimum to measure against."""
        return [_trace(phase, self._samples[number]) for number, phase in enumerate(phases)]

    def _count(self, topic: str, report: Report) -> None:
        rounds, messages, _ = report.effort_since(self._reports.get(topic))
        self._reports[topic] = report
        self._rounds[topic] += rounds
        self._messages += messages


def _trace(phase: PhaseResult, samples: list[_Sample]) -> Trace:
    if not (phase.optimum and (best := phase.optimum_cost)):
        return Trace(label=phase.label, rounds=(), messages=(), cost_error=(), mismatch_mw=())
    price = phase.optimum.price or 0.0
    return Trace(
        label=phase.label,
        rounds=tuple(sample.rounds for sample in samples),
        messages=tuple(sample.messages for sample in samples),
        cost_error=tuple(abs((sample.cost + price * sample.mismatch_mw) / best - 1) for sample in samples),
        mismatch_mw=tuple(sample.mismatch_mw for sample in samples),
        cost_gap=tuple((sample.cost - best) / abs(best) for sample in samples),
    )
