"""The central optimum with losses. It is a yardstick for observers: no agent and no plant uses it.

Each iteration linearises the losses at the present dispatch and clears the units' offers with a penalty on moving.
The penalty follows the curvature that the losses showed in the last step (Barzilai and Borwein), and grows when a step
does not pay. It stops on the duality gap, which bounds the distance from the optimal cost where losses are convex.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from gridconsensus.grid.model import Grid
from gridconsensus.grid.offers import LEAST_DELIVERY, LEAST_PRICE, Supply, flattened, offer_of
from gridconsensus.grid.outcome import Dispatch, Status, UnitOutput
from gridconsensus.grid.physics.islands import Flow, Island, islands_of
from gridconsensus.grid.physics.powerflow import Floats
from gridconsensus.grid.physics.troubles import troubles
from gridconsensus.grid.units import output_at

_MOST_ITERATIONS = 600
_GAP_SOUGHT = 1e-12
_GAP_ACCEPTED = 1e-5
_LEAST_PENALTY, _MOST_PENALTY = 1e-5, 1e6


@dataclass(frozen=True, slots=True)
class _Point:
    setpoint_mw: Floats
    flow: Flow
    cost: float
    price: float | None

    @property
    def delivery(self) -> Floats:
        return np.maximum(self.flow.unit_delivery, LEAST_DELIVERY)

    def value(self, price: float) -> float:
        return self.cost + price * self.flow.mismatch_mw


def optimum(grid: Grid) -> Dispatch:
    """The cheapest dispatch of each island. One that cannot be balanced runs everything at its limit."""
    islands = islands_of(grid)
    points, doubts = zip(*map(_optimise, islands), strict=True)
    feasible, warnings = troubles(islands, [point.flow for point in points])
    status: Status = "infeasible" if not feasible else "not-converged" if any(doubts) else "converged"
    if status == "not-converged":
        warnings.insert(0, next(filter(None, doubts)))
    outputs = {
        unit.id: p_mw
        for island, point in zip(islands, points, strict=True)
        for unit, p_mw in zip(island.units, point.setpoint_mw.tolist(), strict=True)
    }
    return Dispatch(
        status=status,
        price=next((point.price for point in points if point.price is not None), None),
        cost=sum(point.cost for point in points),
        demand_mw=grid.demand_mw,
        losses_mw=sum(point.flow.losses_mw for point in points),
        mismatch_mw=sum(point.flow.mismatch_mw for point in points),
        units=[UnitOutput(id=unit.id, bus=unit.bus, p_mw=outputs.get(unit.id, 0.0)) for unit in grid.units],
        warnings=warnings,
    )


def _optimise(island: Island) -> tuple[_Point, str | None]:
    """The best point found, and why it may not be the optimum."""
    point = _starting_point(island)
    if not island.units:
        return point, None
    spans = np.array([unit.range_mw or 1.0 for unit in island.units])
    penalty, doubt = 0.05, "the search stopped short of the optimum"
    best, least_gap = point, np.inf
    recent = deque([point], maxlen=8)
    for _ in range(_MOST_ITERATIONS):
        scale = max(abs(1.0 if point.price is None else point.price), LEAST_PRICE)
        trial, at_limits = _step(island, point, penalty * scale / spans)
        price = trial.price or 0.0
        if not trial.flow.solved:
            doubt = "no power-flow solution at a cheaper dispatch: this one is near the limit of the lines"
        worst_recent = max(earlier.value(price) for earlier in recent)
        pays = at_limits or trial.value(price) <= worst_recent + 1e-11 * abs(worst_recent)
        if point.flow.solved and not (trial.flow.solved and pays):
            if (penalty := penalty * 4) > _MOST_PENALTY:
                break
            continue
        if trial.flow.solved and not point.flow.solved:
            recent.clear()
        moved = trial.setpoint_mw - point.setpoint_mw
        curvature = price / scale * float((point.delivery - trial.delivery) @ moved)
        recent.append(point := trial)
        if (gap := _relative_gap(island, point, price)) < least_gap and point.flow.solved:
            best, least_gap = point, gap  # the gap does not fall steadily where many units tie
        if gap < _GAP_SOUGHT or np.abs(moved).max() < 1e-10 * spans.max():
            break
        penalty = max(curvature / float(moved**2 @ (1 / spans)), penalty / 10, _LEAST_PENALTY)
    return (best, None) if least_gap < _GAP_ACCEPTED else (point, doubt)


def _starting_point(island: Island) -> _Point:
    """The case's own dispatch, or else an even loading of all units: whichever the power flow can solve."""
    point = _evaluate(island, np.array([unit.start_mw for unit in island.units]), None)
    return point if point.flow.solved else _evaluate(island, island.even_loading_mw(), None)


def _evaluate(island: Island, setpoint_mw: Floats, price: float | None) -> _Point:
    cost = sum(unit.cost(p_mw) for unit, p_mw in zip(island.units, setpoint_mw.tolist(), strict=True))
    return _Point(setpoint_mw, island.solve(setpoint_mw), cost, price)


def _step(island: Island, point: _Point, stiffness: Floats) -> tuple[_Point, bool]:
    delivery = point.delivery.tolist()
    offers = list(map(offer_of, island.units, point.setpoint_mw.tolist(), stiffness.tolist(), delivery))
    delivered = [[(price, p_mw * y) for price, p_mw in offer] for offer, y in zip(offers, delivery, strict=True)]
    demand_mw = float(point.delivery @ point.setpoint_mw) + point.flow.mismatch_mw
    price, unmet_mw = Supply(list(map(flattened, delivered))).clear(demand_mw)
    return _evaluate(island, np.array([output_at(offer, price) for offer in offers]), price), unmet_mw != 0


def _relative_gap(island: Island, point: _Point, price: float) -> float:
    """What the units could still gain at this price, and the worth of the mismatch, over the worth of all output."""
    scale = max(abs(price), LEAST_PRICE)
    gap = scale * abs(point.flow.mismatch_mw)
    for unit, p_mw, delivery in zip(island.units, point.setpoint_mw.tolist(), point.delivery.tolist(), strict=True):
        best_mw = output_at(unit.marginal_curve(p_mw), price * delivery)
        if best_mw != p_mw:
            gap += abs(unit.cost(p_mw) - unit.cost(best_mw) - price * delivery * (p_mw - best_mw))
    return gap / (scale * max(float(np.abs(point.setpoint_mw).sum()), 1e-3))
