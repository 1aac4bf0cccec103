"""The result of a scenario: each phase beside the central optimum."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

from pydantic import Field, PrivateAttr

from gridconsensus.algorithms.registry import find_algorithm, is_built_in
from gridconsensus.errors import RunError
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.outcome import Dispatch, UnitOutput, marginal_price
from gridconsensus.grid.sizes import power_text
from gridconsensus.observe.notebook.history import History
from gridconsensus.observe.promises import broken_promise
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import CUT_SHORT, Conditions, Phase, PhaseEnd, PlantState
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
    interrupted: bool = False
    """It was stopped before the scenario's end."""
    _history: History = PrivateAttr(default_factory=History)

    @classmethod
    def of(cls, phases: Sequence[PhaseResult], interrupted: bool = False) -> Self:
        return cls(**dict(phases[-1]), phases=list(phases), interrupted=interrupted)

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
            topics.PLANT_STATE: PlantState,
            topics.PLANT_PHASE: PhaseEnd,
        }
        self._conditions: Conditions | None = None
        self._state: PlantState | None = None
        self._phases: list[tuple[Phase, Conditions]] = []

    @property
    def has_begun(self) -> bool:
        return bool(self._conditions and self._state)

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Conditions):
            self._conditions = message
        elif isinstance(message, PlantState):
            self._state = message
        elif isinstance(message, PhaseEnd) and self._conditions:
            self._phases.append((message.phase, self._conditions))

    def result(self, interrupted: bool = False) -> Result:
        """With the phase that is still open, if there is one."""
        phases = list(self._phases)
        if self._state and self._conditions and not self._state.settled:
            phases.append((_open_phase(self._state, self._conditions), self._conditions))
        if not phases:
            raise RunError("stopped before the plant had started")
        return Result.of([_judged(phase, conditions) for phase, conditions in phases], interrupted)


def _judged(phase: Phase, conditions: Conditions) -> PhaseResult:
    grid, name = conditions.running_grid(), conditions.algorithm
    best = optimum(grid, conditions.limits)
    # The name may have come over the network, so it must not make us import anything.
    if is_built_in(name) and (warning := broken_promise(phase, best, grid, find_algorithm(name).promise)):
        phase = phase.model_copy(update={"warnings": [*phase.warnings, warning]})
    return PhaseResult.beside(phase, best)


def _open_phase(state: PlantState, conditions: Conditions) -> Phase:
    """From the plant's last word on it. Effort and peaks are counted only when a phase ends."""
    units, outputs_mw = conditions.grid.units, state.setpoints_mw
    running = [unit for unit in units if unit.id in outputs_mw]
    balance = "it was balanced" if state.balanced else f"its mismatch was {power_text(state.mismatch_mw)}"
    return Phase(
        status="converged" if state.balanced else "not-converged",
        price=marginal_price(running, [outputs_mw[unit.id] for unit in running]),
        units=[UnitOutput(id=unit.id, bus=unit.bus, p_mw=outputs_mw.get(unit.id, 0.0)) for unit in units],
        warnings=[f"{CUT_SHORT} by the end of the run: {balance}", *state.warnings],
        algorithm=conditions.algorithm,
        seconds=round(state.time_s - state.start_s, 6),
        peak_mismatch_mw=abs(state.mismatch_mw),
        peak_frequency_error_hz=0.0,
        rounds=0,
        messages=0,
        bytes=0,
        **state.model_dump(include={"label", "start_s", "cost", "demand_mw", "losses_mw", "mismatch_mw"}),
    )
