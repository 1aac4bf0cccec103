"""Says in words why an island cannot be balanced, and which limits outside the dispatch it breaks."""

import numpy as np

from gridconsensus.grid.outcome import listed
from gridconsensus.grid.physics.islands import Flow, Island

_NEGLIGIBLE = 1e-5


def name_of(island: Island, alone: bool) -> str:
    ids = [bus.id for bus in island.buses]
    return "the grid" if alone else f"the island of bus{'es' * (len(ids) > 1)} {listed(ids)}"


def infeasibility(island: Island, flow: Flow, alone: bool) -> str | None:
    """Why no dispatch can balance this island with its present losses, if so."""
    needed_mw = float(island.load_mw.sum()) + flow.losses_mw
    most_mw = sum(unit.p_max_mw for unit in island.units)
    least_mw = sum(unit.p_min_mw for unit in island.units)
    slack_mw = _NEGLIGIBLE * abs(needed_mw) + 1e-9
    name = name_of(island, alone)
    if needed_mw > most_mw + slack_mw:
        cause = f"demand and losses are {needed_mw:.2f} MW, its running units give {most_mw:.2f} MW at most"
        return f"{name} is {needed_mw - most_mw:.2f} MW short: {cause if island.units else 'no unit is running'}"
    if needed_mw < least_mw - slack_mw:
        cause = f"demand and losses are {needed_mw:.2f} MW, its running units give {least_mw:.2f} MW at least"
        return f"{name} is {least_mw - needed_mw:.2f} MW over: {cause}"
    return None


def troubles(islands: list[Island], flows: list[Flow]) -> tuple[bool, list[str]]:
    """Whether every island can be balanced, and the warnings, gravest first."""
    grave, mild = [], []
    alone = len(islands) == 1
    if not alone:
        mild.append(f"the grid has split into {len(islands)} islands; the smallest is {name_of(islands[-1], False)}")
    for island, flow in zip(islands, flows, strict=True):
        if cause := infeasibility(island, flow, alone):
            grave.append(cause)
        if not flow.solved:
            grave.append(
                f"no power-flow solution for {name_of(island, alone)}: its lines cannot carry "
                f"{island.load_mw.sum():.2f} MW of load at this dispatch, so its losses are the last known"
            )
        else:
            mild += _overloads(island, flow) + _reactive_violations(island, flow)
    return not grave, (grave + mild)[:20]


def _overloads(island: Island, flow: Flow) -> list[str]:
    over = [
        (mva / line.rating_mva, "-".join(line.between))
        for line, mva in zip(island.lines, flow.line_mva.tolist(), strict=True)
        if line.rating_mva and mva > line.rating_mva
    ]
    names = [f"{name} ({share:.0%} of its rating)" for share, name in sorted(over, reverse=True)]
    return [f"overloaded line{'s' * (len(over) > 1)} {listed(names, 3)}"] if over else []


def _reactive_violations(island: Island, flow: Flow) -> list[str]:
    if flow.generated_mvar is None:
        return []
    limits: dict[int, tuple[float, float]] = {}
    for unit, index in zip(island.units, island.unit_bus.tolist(), strict=True):
        if unit.v_pu is not None:
            least, most = limits.get(index, (0.0, 0.0))
            limits[index] = (
                least + (-np.inf if unit.q_min_mvar is None else unit.q_min_mvar),
                most + (np.inf if unit.q_max_mvar is None else unit.q_max_mvar),
            )
    beyond = [
        island.buses[index].id
        for index, (least, most) in limits.items()
        if not least - 0.01 <= flow.generated_mvar[index] <= most + 0.01
    ]
    return [f"reactive output is beyond its limits at bus{'es' * (len(beyond) > 1)} {listed(beyond)}"] if beyond else []
