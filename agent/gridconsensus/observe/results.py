"""The result of a scenario: each phase beside the central optimum."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Self

from pydantic import Field

from gridconsensus.grid.outcome import Accrued, Dispatch
from gridconsensus.observe.attacks import AttackOutcome
from gridconsensus.protocol.plant_messages import Phase
from gridconsensus.protocol.precision import decimals_for


class PhaseResult(Phase):
    """One phase. In JSON, `price` is called `lambda`."""

    optimum: Dispatch | None = Field(default=None, exclude=True, repr=False)
    """The central optimum for what was running."""
    optimum_cost: float | None = None
    """None if there is no feasible dispatch."""
    attack: AttackOutcome | None = None

    @property
    def cost_gap(self) -> float | None:
        """How far the cost is above the optimum, as a share of it."""
        return (self.cost - self.optimum_cost) / abs(self.optimum_cost) if self.optimum_cost else None

    @classmethod
    def beside(cls, phase: Phase, best: Dispatch, attack: AttackOutcome | None = None) -> Self:
        optimum_cost = best.cost if best.status == "converged" else None
        return cls(**dict(phase), optimum=best, optimum_cost=optimum_cost, attack=attack)


class Totals(Accrued):
    """Of a whole profile, or as much of it as was played."""

    optimum_cost: float | None = None
    """With perfect foresight. None if some phase has no feasible dispatch."""


def hours_of(starts_s: Sequence[float], end_s: float) -> list[float]:
    """How long each phase lasts, up to this end."""
    return [max(min(b, end_s) - a, 0.0) / 3600 for a, b in pairwise([*starts_s, end_s])]


def is_feasible(dispatches: Sequence[Dispatch], hours: Sequence[float]) -> bool:
    return all(dispatch.status == "converged" for dispatch, length in zip(dispatches, hours, strict=True) if length)


class Result(PhaseResult):
    """The last phase, and all of them in `phases`."""

    phases: list[PhaseResult]
    interrupted: bool = False
    """It was stopped before the scenario's end."""
    totals: Totals | None = None
    """With a profile."""
    events_not_played: list[str] = []
    """Those of the script that Ctrl-C or a timeout came before."""

    @property
    def end_s(self) -> float | None:
        """Of as much of the profile as was played."""
        return 3600 * self.totals.hours if self.totals else None

    @property
    def day(self) -> list[PhaseResult]:
        """The phases that began before the profile's end. A grid that is held, or a late event, adds others."""
        return [phase for phase in self.phases if self.end_s is not None and is_in_day(phase.start_s, self.end_s)]

    @classmethod
    def of(cls, phases: Sequence[PhaseResult], interrupted: bool = False, totals: Totals | None = None) -> Self:
        return cls(**dict(phases[-1]), phases=list(phases), interrupted=interrupted, totals=totals)


def is_in_day(start_s: float, end_s: float) -> bool:
    return not start_s or start_s < end_s - 1e-6


def time_of_day(time_s: float, end_s: float) -> str:
    """From the start of a profile: "13:45", or with days or seconds if the profile is very long or short."""
    minutes, seconds = divmod(round(time_s), 60)
    is_long = max(end_s, time_s) > 86400 + 4
    days, minutes = divmod(minutes, 1440) if is_long else (0, minutes)
    text = f"{minutes // 60:02}:{minutes % 60:02}" + f":{seconds:02}" * (end_s <= 3600)
    return f"day {days + 1}, {text}" if is_long else text


def cost_decimals(cost: float) -> int:
    """Two, or enough for four digits."""
    return min(max(decimals_for(cost, 4), 2), 9) if cost else 2
