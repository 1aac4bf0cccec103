"""The cheapest dispatch of an island with losses, whatever its lines carry.

Each iteration linearises the losses at the present dispatch and clears the units' offers with a penalty on moving.
The penalty follows the curvature that the losses showed in the last step (Barzilai and Borwein), and grows when a step
does not pay. It stops on the duality gap, which bounds the distance from the optimal cost where losses are convex.
"""

from collections import deque

import numpy as np

from gridconsensus.grid.central.point import GAP_ACCEPTED, NEAR_COLLAPSE, STOPPED_SHORT, Point, curve_near
from gridconsensus.grid.offers import LEAST_DELIVERY, LEAST_PRICE, Supply, flattened
from gridconsensus.grid.physics.islands import Island
from gridconsensus.grid.physics.limits import IslandLimits
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.grid.units import Curve, output_at

_MOST_ITERATIONS = 600
_GAP_SOUGHT = 1e-12
_GAP_OF_A_START = 1e-3
_LEAST_PENALTY, _MOST_PENALTY = 1e-5, 1e6
_REACH = 2
"""The most that a unit moves in one step, in island sizes."""


def cheapest(island: Island, limits: IslandLimits | None = None) -> tuple[Point, str | None]:
    """The best point found, and why it may not be the optimum.

    A point that breaks `limits` only starts the search under them, so it is not refined.
    """
    point = Point.first(island)
    if not island.units:
        return point, None
    ranges = np.array([unit.range_mw or island.size_mw for unit in island.units])
    curves = _curves(island, point)
    penalty, doubt = 0.05, STOPPED_SHORT
    best, least_gap = point, np.inf
    recent = deque([point], maxlen=8)
    for _ in range(_MOST_ITERATIONS):
        scale = max(abs(1.0 if point.price is None else point.price), LEAST_PRICE)
        spans = np.minimum(ranges, _REACH * point.size_mw)
        trial, at_limits = _step(island, point, curves, penalty * scale / spans)
        price = trial.price or 0.0
        if not trial.flow.solved:
            doubt = NEAR_COLLAPSE
        if not (trial.flow.solved or point.flow.solved):  # each may be too much for other lines
            midway = Point.at(island, (point.setpoint_mw + trial.setpoint_mw) / 2, price)
            trial = midway if midway.flow.solved else trial
        worst_recent = max(_value(earlier, price) for earlier in recent)
        pays = at_limits or _value(trial, price) <= worst_recent + 1e-11 * abs(worst_recent)
        if point.flow.solved and not (trial.flow.solved and pays):
            if (penalty := penalty * 4) > _MOST_PENALTY:
                break
            continue
        if trial.flow.solved and not point.flow.solved:
            recent.clear()
        moved = trial.setpoint_mw - point.setpoint_mw
        curvature = price / scale * float((_delivery(point) - _delivery(trial)) @ moved)
        recent.append(point := trial)
        curves = _curves(island, point)
        if (gap := _relative_gap(island, point, curves, price)) < least_gap and point.flow.solved:
            best, least_gap = point, gap  # the gap does not fall steadily where many units tie
        if gap < _GAP_OF_A_START and limits and point.flow.solved and not at_limits and len(limits.broken(point.flow)):
            return point, STOPPED_SHORT
        if gap < _GAP_SOUGHT or np.abs(moved).max() < 1e-10 * spans.max():
            break
        penalty = max(curvature / float(moved**2 @ (1 / spans)), penalty / 10, _LEAST_PENALTY)
    return (best, None) if least_gap < GAP_ACCEPTED else (point, doubt)


def _value(point: Point, price: float) -> float:
    return point.cost + price * point.flow.mismatch_mw


def _delivery(point: Point) -> Floats:
    return np.maximum(point.flow.unit_delivery, LEAST_DELIVERY)


def _curves(island: Island, point: Point) -> list[Curve]:
    outputs = zip(island.units, point.setpoint_mw.tolist(), strict=True)
    return [curve_near(unit, p_mw, _REACH * point.size_mw) for unit, p_mw in outputs]


def _step(island: Island, point: Point, curves: list[Curve], stiffness: Floats) -> tuple[Point, bool]:
    delivery = _delivery(point)
    offers = [
        [((marginal + slope * (p_mw - anchor_mw)) / y, p_mw) for marginal, p_mw in curve]
        for curve, anchor_mw, slope, y in zip(
            curves, point.setpoint_mw.tolist(), stiffness.tolist(), delivery.tolist(), strict=True
        )
    ]
    delivered = [
        [(price, p_mw * y) for price, p_mw in offer] for offer, y in zip(offers, delivery.tolist(), strict=True)
    ]
    demand_mw = float(delivery @ point.setpoint_mw) + point.flow.mismatch_mw
    price, unmet_mw = Supply(list(map(flattened, delivered))).clear(demand_mw)
    return Point.at(island, np.array([output_at(offer, price) for offer in offers]), price), unmet_mw != 0


def _relative_gap(island: Island, point: Point, curves: list[Curve], price: float) -> float:
    """What the units could still gain at this price, and the worth of the mismatch, over the worth of all output."""
    scale = max(abs(price), LEAST_PRICE)
    gap = scale * abs(point.flow.mismatch_mw)
    for unit, curve, p_mw, y in zip(
        island.units, curves, point.setpoint_mw.tolist(), _delivery(point).tolist(), strict=True
    ):
        if (best_mw := output_at(curve, price * y)) != p_mw:
            gap += abs(unit.cost(p_mw) - unit.cost(best_mw) - price * y * (p_mw - best_mw))
    return gap / (scale * point.size_mw)
