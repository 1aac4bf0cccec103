"""The part of the bus that plans for all: when to plan again, and the wait for the solver."""

import math
from collections.abc import Callable
from concurrent.futures import Executor, Future

from gridconsensus.bus.planning.orders import Answer, Question
from gridconsensus.protocol.timing import Timing

_QUIET_PERIODS, _MOST_PERIODS = 2.5, 20
"""It plans once rows have stopped for the first, or have kept coming for the second. Less plans more often."""
_PERIODS_PER_HOP = 1.5
"""Added to both, so that no unit is started or stopped for want of a row that is on its way."""


def load_solvers() -> Callable[[Question], Answer | None]:
    """They take a second and much memory to load, which a bus that cannot plan is spared."""
    from gridconsensus.bus.planning.intervals import plan_from

    return plan_from


def _answer(question: Question) -> Answer | None:
    return load_solvers()(question)


class Lead:
    """With an executor the solver works beside the agent, whose heartbeats then never wait for it."""

    def __init__(self, timing: Timing, executor: Executor | None) -> None:
        self.answer: Answer | None = None
        self._timing, self._executor = timing, executor
        self._seen: object = None
        self._stale_since = self._changed_at = self._ends_s = math.inf
        self._job: Future[Answer | None] | None = None

    @property
    def is_busy(self) -> bool:
        return self._stale_since < math.inf or self._job is not None

    def review(self, now: float, revisions: object, hops: int, question: Question) -> None:
        """`revisions` are equal for as long as no row calls for a new plan."""
        if revisions != self._seen or question.time_s >= self._ends_s:
            self._seen, self._changed_at, self._stale_since = revisions, now, min(self._stale_since, now)
            self._ends_s = math.inf
        period_s = self._timing.period_s
        due = min(self._changed_at + _QUIET_PERIODS * period_s, self._stale_since + _MOST_PERIODS * period_s)
        if self._job is None and now >= due + _PERIODS_PER_HOP * hops * period_s:
            self._stale_since = self._changed_at = math.inf
            if self._executor:
                self._job = self._executor.submit(_answer, question)
            else:
                self._take(_answer(question))
        if self._job and self._job.done():
            self._take(self._job.result())

    def _take(self, answer: Answer | None) -> None:
        self.answer, self._job = answer, None
        self._ends_s = answer.schedule.times_s[1] if answer else math.inf
