"""Holds a phase to what its method promises."""

from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import Dispatch
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.grid.physics.troubles import NO_POWER_FLOW
from gridconsensus.judge.balance import cost_tolerance
from gridconsensus.protocol.plant_messages import Phase


def broken_promise(phase: Phase, best: Dispatch, grid: Grid, promise: str | None) -> str | None:
    """A warning if a phase is dearer than promised, or needlessly infeasible. `best` is the optimum of `grid`."""
    if promise is None or best.status != "converged":
        return None
    if phase.status == "infeasible" and any(warning.startswith(NO_POWER_FLOW) for warning in phase.warnings):
        return f"the grid is not at fault: `solve` finds a dispatch with a power flow, which {phase.algorithm} missed"
    if phase.status != "converged":
        return None
    goal = "the optimum"
    if promise == "equal-costs" and grid.losses != "none":
        if len(islands_of(grid)) > 1:  # each would need its own losses
            return None
        # At equal incremental costs, this much output is as cheap as it can be.
        goal, best = "equal incremental costs", optimum(grid.model_copy(update={"losses": max(phase.losses_mw, 0.0)}))
    price = best.price or 0.0
    excess = phase.cost + price * phase.mismatch_mw - best.cost
    # Income can cancel costs, so their sum is no scale.
    worth = max(abs(price), abs(phase.price or 0.0))  # at a kink the optimum's price may be any in a range
    scale = max(abs(best.cost), worth * sum(abs(unit.p_mw) for unit in best.units) / 2)
    if excess <= cost_tolerance(phase.tolerance) * scale or not scale:
        return None
    return f"the cost is {excess / scale:.3%} above that of {goal}, which {phase.algorithm} promises"
