"""A row of `gencost` as the cost fields of a unit."""

import math
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from gridconsensus.grid.fields import LARGEST_NUMBER
from gridconsensus.readers.cases import limits

Point = tuple[float, float]

_PIECEWISE, _POLYNOMIAL = 1, 2
_ROUNDING = 1e-4
"""The share of a curve's largest cost by which a point may lie above the convex curve."""
_FLOAT_NOISE = 1e-10


@dataclass(frozen=True)
class Cost:
    fields: dict[str, object]
    repaired: bool = False


def cost_of(row: list[float], fixed_mw: float | None = None) -> Cost:
    """Raises ValueError with the cause if the row is no cost. Of a fixed unit, only the cost at its output matters."""
    model, _startup, _shutdown, count, *values = row
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise ValueError(f"the cost model is {model:g}; it must be 1 (piecewise linear) or 2 (polynomial)")
    most = limits.COST_POINTS if model == _PIECEWISE else limits.COST_COEFFICIENTS
    if not count.is_integer() or not 0 <= count <= most:
        raise ValueError(f"NCOST is {count:g}; it must be a whole number, and the limit is {most:,}")
    needed = int(count) * (2 if model == _PIECEWISE else 1)
    if needed > len(values):
        raise ValueError(f"NCOST is {count:g}, which needs {needed} values after it, but there are {len(values)}")
    values = values[:needed]
    if not all(abs(value) <= LARGEST_NUMBER for value in values):
        raise ValueError(f"a cost value is NaN, infinite or above {LARGEST_NUMBER:g}")
    try:
        return _piecewise(values) if model == _PIECEWISE else _polynomial(values)
    except ValueError:
        if fixed_mw is None:
            raise
    if model == _POLYNOMIAL:
        return Cost({"c0": float(np.polyval(values, fixed_mw))})
    points = sorted(zip(values[::2], values[1::2], strict=True)) or [(0.0, 0.0)]
    return Cost({"c0": float(np.interp(fixed_mw, [mw for mw, _ in points], [cost for _, cost in points]))})


def _polynomial(highest_first: list[float]) -> Cost:
    c0, c1, c2, *higher = [*reversed(highest_first), 0.0, 0.0, 0.0]
    while higher and higher[-1] == 0:
        higher.pop()
    if c2 < 0:
        verdict = "which is not supported" if higher else "so the cost is not convex"
        raise ValueError(f"the quadratic coefficient {c2:g} is negative, {verdict}")
    return Cost({"c0": c0, "c1": c1, "c2": c2, "higher": tuple(higher)})


def _piecewise(values: list[float]) -> Cost:
    points = [point for point, _ in groupby(zip(values[::2], values[1::2], strict=True))]
    if len(points) < 2 or any(a[0] >= b[0] for a, b in pairwise(points)):
        raise ValueError("a piecewise-linear cost needs two or more points in rising order of MW")
    slopes = [_slope(a, b) for a, b in pairwise(points)]
    if not all(map(math.isfinite, slopes)):
        raise ValueError("a piece of the piecewise-linear cost is vertical")
    if any(b < a - _FLOAT_NOISE * max(abs(a), 1) for a, b in pairwise(slopes)):
        hull = _lower_hull(points)
        outputs, costs = np.transpose(points)
        excess = costs - np.interp(outputs, [mw for mw, _ in hull], [cost for _, cost in hull])
        if excess.max() <= _ROUNDING * np.abs(costs).max():
            return Cost({"points": tuple(hull)}, repaired=True)
    # A larger dent is for the unit to judge: outside its limits it does no harm.
    return Cost({"points": tuple(points)})


def _slope(start: Point, end: Point) -> float:
    return (end[1] - start[1]) / (end[0] - start[0])


def _lower_hull(points: list[Point]) -> list[Point]:
    hull: list[Point] = []
    for point in points:
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) > _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull
