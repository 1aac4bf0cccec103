"""The result of a scenario: each phase beside the central optimum."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

from pydantic import Field, PrivateAttr

from gridconsensus.errors import RunError
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import Dispatch
from gridconsensus.observe.notebook.history import History
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import Conditions, Phase, PhaseEnd
from gridconsensus.protocol.wire import Message

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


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
    _history: History = PrivateAttr(default_factory=History)

    @classmethod
    def of(cls, phases: Sequence[PhaseResult]) -> Self:
        return cls(**dict(phases[-1]), phases=list(phases))

    def to_frame(self, table: str = "phases") -> "DataFrame":
        """By phase: "phases", "units", "buses" or "lines". Against time: "series", "outputs" or "prices"."""
        from gridconsensus.observe.notebook.frames import frame

        return frame(self, self._history, table)

    def plot(self, panel: str = "overview") -> "Figure":
        """One of the report's figures: "lambda", "mismatch", "outputs", "balance", "bus-count", "cost", or all."""
        from gridconsensus.observe.notebook.figures import figure

        return figure(self, self._history, panel)

    def _repr_html_(self) -> str:
        from gridconsensus.observe.notebook.display import result_html

        return result_html(self, self._history)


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
