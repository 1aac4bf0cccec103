"""The part of the bus that plans for all: when to plan again, and the wait for the solver."""

import math
from collections.abc import Callable
from concurrent.futures import Executor, Future

from gridconsensus.bus.planning.orders import Answer, Question, is_alike
from gridconsensus.grid.calendar import FIRST_DATE_S
from gridconsensus.protocol.forecasts import Outlook
from gridconsensus.protocol.timing import Timing

_QUIET_PERIODS, _MOST_PERIODS = 2.5, 20
"""It plans once rows have stopped for the first, or have kept coming for the second. Less plans more often."""
_PERIODS_PER_HOP = 1.5
"""Added to both, so that no unit is started or stopped for want of a row that is on its way."""
_DRIFT, _DRIFT_WAITS_S = 0.05, 30.0
"""Real loads never stand still. So on a site, changes within this share of demand wait so long after the last plan."""


def load_solvers() -> Callable[[Question], Answer | None]:
    """They take a second and much memory to load, which a bus that cannot plan is spared."""
    from gridconsensus.bus.planning.intervals import plan_from

    return plan_from


def _answer(question: Question) -> Answer | None:
    return load_solvers()(question)


def _has_only_drifted(before: Question, now: Question) -> bool:
    if before.forecasts != now.forecasts or before.outlooks.keys() != now.outlooks.keys():
        return False
    pairs = [(before.outlooks[bus], outlook) for bus, outlook in now.outlooks.items()]
    band_mw = _DRIFT * sum(abs(old.demand_mw) for old, _ in pairs)
    if sum(abs(old.demand_mw - new.demand_mw) for old, new in pairs) > band_mw:
        return False
    units = (pair for old, new in pairs for pair in zip(old.units, new.units, strict=True))
    return all(_marks(old) == _marks(new) for old, new in pairs) and all(is_alike(*pair, band_mw) for pair in units)


def _marks(outlook: Outlook) -> object:
    running = [progress.running for progress in outlook.progress.values()]
    return len(outlook.units), outlook.stored.keys(), running, outlook.wiring and outlook.wiring.lines


class Lead:
    """With an executor the solver works beside the agent, whose heartbeats then never wait for it."""

    def __init__(self, timing: Timing, executor: Executor | None) -> None:
        self.answer: Answer | None = None
        self._timing, self._executor = timing, executor
        self.due_s = math.inf
        """On the grid's clock: when a drift has waited long enough."""
        self._seen: object = None
        self._asked: Question | None = None
        self._stale_since = self._changed_at = self._ends_s = math.inf
        self._job: Future[Answer | None] | None = None

    @property
    def is_busy(self) -> bool:
        return self._stale_since < math.inf or self._job is not None

    def review(self, now: float, revisions: object, hops: int, question: Question) -> None:
        """`revisions` are equal for as long as no row calls for a new plan."""
        is_news, self.due_s = revisions != self._seen, math.inf
        asked = self._asked if is_news and question.time_s > FIRST_DATE_S else None
        if asked and 0 <= question.time_s - asked.time_s < _DRIFT_WAITS_S and _has_only_drifted(asked, question):
            is_news, self.due_s = False, asked.time_s + _DRIFT_WAITS_S
        if is_news or question.time_s >= self._ends_s:
            self._seen, self._changed_at, self._stale_since = revisions, now, min(self._stale_since, now)
            self._ends_s = math.inf
        period_s = self._timing.period_s
        due = min(self._changed_at + _QUIET_PERIODS * period_s, self._stale_since + _MOST_PERIODS * period_s)
        if self._job is None and now >= due + _PERIODS_PER_HOP * hops * period_s:
            self._stale_since = self._changed_at = math.inf
            self._asked = question
            if self._executor:
                self._job = self._executor.submit(_answer, question)
            else:
                self._take(_answer(question))
        if self._job and self._job.done():
            self._take(self._job.result())

    def _take(self, answer: Answer | None) -> None:
        self.answer, self._job = answer, None
        self._ends_s = answer.schedule.times_s[1] if answer else math.inf
