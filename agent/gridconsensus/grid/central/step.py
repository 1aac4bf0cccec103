"""One step towards the optimum under limits: the problem near a dispatch, as a quadratic program."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_array, block_diag, coo_array, csc_array, diags_array, eye_array

from gridconsensus.grid.central.point import Point, curve_near
from gridconsensus.grid.physics.limits import IslandLimits
from gridconsensus.grid.physics.matrices import Floats, Indices
from gridconsensus.grid.quadratic import minimise

_SNAP = 1e-7
"""An interior-point solver stops short of a unit's limit, by less than this share of the radius."""


@dataclass(frozen=True, slots=True)
class Step:
    setpoint_mw: Floats
    price: float
    shadow_prices: Floats
    """Of each limit's two gauges."""
    saving: float
    """The fall in cost and penalties that the model expects."""
    mismatch_mw: float
    """What the model expects to be left, if the radius was too short to balance."""


class LocalModel:
    """Balance and the watched limits are linear here. Their curvature, at the last prices, is in the objective."""

    def __init__(
        self,
        limits: IslandLimits,
        point: Point,
        watched: Indices,
        shadow_prices: Floats,
        in_play: Indices,
        price_scale: float,
    ) -> None:
        """Only units `in_play` get curvature, which is dense; on a large grid most sit at a limit."""
        self._limits, self._point, self._watched, self._price_scale = limits, point, watched, price_scale
        self._units = units = limits.island.units
        response, gauges = point.flow.response, limits.gauges[:, watched]
        factors = response.shift_factors(gauges.ravel()).by_unit.reshape(2, len(watched), len(units))
        self._factors = limits.sign[watched, None] * factors
        priced = shadow_prices > 0
        weights = (limits.sign * shadow_prices)[priced]
        curvature = response.curvature(point.price or 0.0, limits.gauges[priced], weights, in_play)
        sizes, axes = np.linalg.eigh(curvature)
        convex = coo_array((axes * np.maximum(sizes, 0)) @ axes.T)
        self._curvature = csc_array(
            (convex.data, (in_play[convex.row], in_play[convex.col])), shape=(len(units), len(units))
        )

    def step(self, radius_mw: float, seen: Point | None = None) -> Step | None:
        """The best move of at most this radius. With a point `seen`, the linear parts are shifted to be exact there."""
        point, limits, watched, count = self._point, self._limits, self._watched, len(self._units)
        seen, price_scale = seen or point, self._price_scale
        shift_mw, delivery = seen.setpoint_mw - point.setpoint_mw, point.flow.unit_delivery
        gauges = seen.flow.response.gauges[limits.gauges[:, watched]]
        excess = limits.sign[watched] * (gauges - limits.bound[watched]) - self._factors @ shift_mw
        mismatch_mw = seen.flow.mismatch_mw + float(delivery @ shift_mw)

        # From here on, power is in radii and prices in `price_scale`.
        owner, marginal, rise, least, most = self._pieces(radius_mw)
        owns = coo_array((np.ones(len(owner)), (owner, np.arange(len(owner)))), shape=(count, len(owner)))
        down, up = np.bincount(owner, least, count), np.bincount(owner, most, count)
        deliverable = np.sort([delivery * down, delivery * up], axis=0).sum(axis=1)
        wanted = float(np.clip(mismatch_mw / radius_mw, *(0.99 * deliverable)))
        rows = _LimitRows(self._factors, excess / radius_mw, np.maximum(-down, up), limits.is_line[watched])
        penalty = limits.penalty[watched][rows.kept] * rows.scale / price_scale

        # The unknowns: each unit's move, each piece's part in it, and each limit's excess.
        pieces, excesses = eye_array(len(owner)), eye_array(len(penalty))
        constraints = block_array(
            [
                [coo_array(-delivery[None, :]), None, None],
                [eye_array(count), -owns, None],
                [coo_array(rows.factors), None, -rows.eased_by],
                [None, None, -excesses],
                [None, pieces, None],
                [None, -pieces, None],
            ],
            format="csc",
        )
        bounds = np.concatenate([[-wanted], np.zeros(count), -rows.excess, np.zeros(len(penalty)), most, -least])
        hessian = block_diag([self._curvature, diags_array(rise), 0 * excesses], "csc") * (radius_mw / price_scale)
        slope = np.concatenate([np.zeros(count), marginal / price_scale, penalty])
        if (found := minimise(csc_array(hessian), slope, csc_array(constraints), bounds, 1 + count)) is None:
            return None

        moved_mw, pieces_mw, _ = np.split(found.x * radius_mw, [count, count + len(owner)])
        dearer = marginal @ pieces_mw + (rise @ pieces_mw**2 + moved_mw @ (self._curvature @ moved_mw)) / 2
        before, after = (np.maximum(value.max(axis=0), 0) for value in (excess, excess + self._factors @ moved_mw))
        shadow_prices = np.zeros(limits.gauges.shape)
        row_prices = found.prices[1 + count :][: len(rows.excess)]
        row_prices[row_prices < _SNAP] = 0
        shadow_prices[rows.end, watched[rows.limit]] = price_scale * row_prices / (rows.eased_by @ rows.scale)
        return Step(
            setpoint_mw=self._snapped(point.setpoint_mw + moved_mw, _SNAP * radius_mw),
            price=price_scale * float(found.prices[0]),
            shadow_prices=shadow_prices,
            saving=float(limits.penalty[watched] @ (before - after) - dearer),
            mismatch_mw=mismatch_mw - wanted * radius_mw,
        )

    def _pieces(self, radius_mw: float) -> tuple[Indices, Floats, Floats, Floats, Floats]:
        """The straight pieces of incremental cost within the radius, each measured from its output nearest to now.

        For each: its unit, the incremental cost there, its rise for each MW, and how far it reaches down and up.
        """
        pieces = []
        for number, (unit, now_mw) in enumerate(zip(self._units, self._point.setpoint_mw.tolist(), strict=True)):
            for (low, low_mw), (high, high_mw) in pairwise(curve_near(unit, now_mw, radius_mw)):
                if high_mw > low_mw:
                    rise, from_mw = max(high - low, 0) / (high_mw - low_mw), min(max(now_mw, low_mw), high_mw)
                    pieces.append((number, low + rise * (from_mw - low_mw), rise, low_mw - from_mw, high_mw - from_mw))
        owner, marginal, rise_per_mw, least_mw, most_mw = np.array(pieces).T
        return owner.astype(np.intp), marginal, rise_per_mw, least_mw / radius_mw, most_mw / radius_mw

    def _snapped(self, setpoint_mw: Floats, near_mw: float) -> Floats:
        least, most = np.array([(unit.p_min_mw, unit.p_max_mw) for unit in self._units]).T
        return np.where(setpoint_mw < least + near_mw, least, np.where(setpoint_mw > most - near_mw, most, setpoint_mw))


class _LimitRows:
    """The rows `excess + factors·move ≤ the limit's excess` that can matter within reach, scaled for the solver."""

    def __init__(self, factors: Floats, excess: Floats, reach: Floats, is_line: NDArray[np.bool_]) -> None:
        swing = np.abs(factors) @ reach
        # Excess that no move can remove is a constant, and may dwarf the rest.
        excess = excess - np.maximum((excess - 2 * swing).max(axis=0), 0)
        matters = (excess + swing >= 0) & (swing > 0)
        matters[1] &= is_line  # a voltage's two gauges are the same
        self.end, self.limit = np.nonzero(matters)
        self.kept, place = np.unique(self.limit, return_inverse=True)
        self.scale = np.abs(factors[:, self.kept]).max(axis=(0, 2))
        self.factors = factors[matters] / self.scale[place, None]
        self.excess = excess[matters] / self.scale[place]
        self.eased_by = coo_array((np.ones(len(place)), (np.arange(len(place)), place)), (len(place), len(self.kept)))
