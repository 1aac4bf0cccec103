"""The result of a scenario: each phase beside the central optimum."""

from collections.abc import Sequence
from typing import Self

from pydantic import Field

from gridconsensus.errors import RunError
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import Dispatch
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import Conditions, Phase, PhaseEnd
from gridconsensus.protocol.wire import Message


class PhaseResult(Phase):
    """One phase. In JSON, `price` is called `lambda`."""

    optimum: Dispatch | None = Field(default=None, exclude=True, repr=False)
    """The central optimum for what was running."""
    optimum_cost: float | None = None
    """None if there is no feasible dispatch."""

    @property
    def cost_gap(self) -> float | None:
        """How far the cost is above the optimum, as a share of it."""
        return (self.cost - self.optimum_cost) / abs(self.optimum_cost) if self.optimum_cost else None

    @classmethod
    def beside(cls, phase: Phase, best: Dispatch) -> Self:
        return cls(**dict(phase), optimum=best, optimum_cost=best.cost if best.status == "converged" else None)


class Result(PhaseResult):
    """The last phase, and all of them in `phases`."""

    phases: list[PhaseResult]

    @classmethod
    def of(cls, phases: Sequence[PhaseResult]) -> Self:
        return cls(**dict(phases[-1]), phases=list(phases))


class ResultCollector:
    """Keeps each phase with the grid that ran in it. The optima are solved afterwards, when the cores are free."""

    def __init__(self) -> None:
        self.subscriptions: dict[str, type[Message]] = {
            topics.PLANT_CONDITIONS: Conditions,
            topics.PLANT_PHASE: PhaseEnd,
        }
        self._conditions: Conditions | None = None
        self._phases: list[tuple[Phase, Grid]] = []

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Conditions):
            self._conditions = message
        elif isinstance(message, PhaseEnd) and self._conditions:
            self._phases.append((message.phase, self._conditions.running_grid()))

    def result(self) -> Result:
        if not self._phases:
            raise RunError("stopped before the first phase had ended")
        return Result.of([PhaseResult.beside(phase, optimum(grid)) for phase, grid in self._phases])
