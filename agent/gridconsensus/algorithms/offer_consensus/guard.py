"""Turns a bus's readings of limits into its row of them.

A limit is linearised at the present flow, with factors and headroom from one reading:

    Σ a · P ≤ headroom        a = (∂value/∂P) / y        headroom = bound − value + Σ a · P as metered

The factors are smoothed as ŷ is, and the headroom is worked out anew for them each time. Of the buses that can watch a
limit, the first that is present and takes part guards it.

A rating that cannot be met drives a line's MVA towards its least, where active flow turns round and reactive flow is
left. No tangent describes that: each would send the dispatch past it. So a line whose factors have flattened also gets
a *bend*. It lies along the steepest factors read so far, which stand for those of active flow alone. It is a last
resort, for a row that does not come to rest: in the first wide moves of a large grid, bends only add to the swings.
"""

from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from gridconsensus.algorithms.offer_consensus import tuning
from gridconsensus.algorithms.offer_consensus.congestion import Floats
from gridconsensus.algorithms.offer_consensus.messages import Bend, Limit
from gridconsensus.grid.limits import LIMIT_TOLERANCE
from gridconsensus.protocol.bus_messages import LimitMeter
from gridconsensus.protocol.precision import SHIFT_FACTOR_TOLERANCE, decimals_for, shift_factor_scale
from gridconsensus.protocol.wire import sendable, trusted

Name = tuple[str, str, int]


class _Course(NamedTuple):
    """What a guard keeps of a limit's readings."""

    steepest: Floats
    outputs_mw: Floats
    """Smoothed as the factors are, so they are the point at which those hold."""


class Guard:
    def __init__(self, bus: str) -> None:
        self.limits: dict[Name, Limit] = {}
        """As last published."""
        self.is_settled = True
        """All its factors have caught up with the readings."""
        self._bus = bus
        self._courses: dict[Name, _Course] = {}

    def duties(self, meters: Iterable[LimitMeter], present: Container[str], able: Container[str]) -> list[LimitMeter]:
        def guard_of(meter: LimitMeter) -> str | None:
            return next((bus for bus in meter.guards if bus == self._bus or (bus in present and bus in able)), None)

        return [meter for meter in meters if guard_of(meter) == self._bus]

    def read(
        self,
        duties: Iterable[LimitMeter],
        present: Container[str],
        precision: float,
        noise: float,
        prices: Mapping[Name, float],
        is_restless: bool,
    ) -> bool:
        """Return whether its row has changed. `precision` is a share of a limit's span; `prices` are the last μ."""
        before, self.limits, self.is_settled = self.limits, {}, True
        for meter in duties:
            old, price = before.get(meter.name), prices.get(meter.name, 0.0)
            may_bend = meter.kind == "line" and (is_restless or bool(old and old.bend))
            self.limits[meter.name] = self._linearised(meter, old, present, precision, noise, price, may_bend)
        return self.limits.keys() != before.keys() or any(self.limits[name] is not before[name] for name in before)

    def _linearised(
        self,
        meter: LimitMeter,
        old: Limit | None,
        present: Container[str],
        precision: float,
        noise: float,
        price: float,
        may_bend: bool,
    ) -> Limit:
        # Units that are out of reach stay where they are, and so drop out of both sides.
        kept = [index for index, bus in enumerate(meter.buses) if bus in present]
        buses = tuple(meter.buses[index] for index in kept)
        metered, outputs_mw = np.array(meter.factors)[kept], np.array(meter.outputs_mw)[kept]
        headroom, factors = meter.room - tuning.MARGIN_PER_NOISE * noise * meter.span, metered
        penalty, size_mw = meter.penalty, float(np.abs(outputs_mw).sum())
        largest = shift_factor_scale(float(np.abs(metered).max(initial=0.0)), meter.span, size_mw)
        course, is_near = _Course(metered, outputs_mw), headroom < tuning.NEAR * meter.span
        if old and old.buses == buses:
            if not meter.solved:
                return old
            course, error = self._courses[meter.name], metered - old.factors
            moved_mw = outputs_mw - course.outputs_mw
            bent = course.steepest * (course.steepest @ moved_mw) / _mva(meter) if old.bend else 0.0
            off = np.maximum(np.abs(error), np.abs(bent)).max(initial=0.0)
            is_turned = is_near and off > precision * SHIFT_FACTOR_TOLERANCE * largest
            # While there is headroom, the row need only be right about there being some.
            misjudged = old.room - float(outputs_mw @ old.factors) - headroom
            is_close = abs(misjudged) <= max(precision * meter.span, headroom / 4)
            if not is_turned and is_close and old.penalty == penalty and (is_near or not old.bend):
                return old
            self.is_settled &= not is_turned
            lag = 1 - tuning.FACTOR_SHARE if is_near else 0.0
            factors = metered - lag * error
            course = _Course(max(course.steepest, metered, key=_spread), outputs_mw - lag * moved_mw)
        self._courses[meter.name], decimals = course, decimals_for(largest, 6)
        factors = factors.round(decimals)
        bend = _bend(meter, course, factors, price) if is_near and may_bend else None
        self.is_settled &= not bend or bool(old and old.bend)  # the centre of a new one lags behind
        keys = {"kind": meter.kind, "id": meter.id, "end": meter.end, "buses": buses, "penalty": penalty, "bend": bend}
        headroom = sendable(headroom + float(factors @ outputs_mw))
        return trusted(Limit, keys | {"factors": tuple(factors.tolist()), "room": headroom})


def _bend(meter: LimitMeter, course: _Course, factors: Floats, price: float) -> Bend | None:
    """√(P² + Q²) curves by (1 − cos²φ) / |S|. With the fourth power, no step overshoots by more than half."""
    weight = meter.penalty if meter.room < -LIMIT_TOLERANCE * meter.span else price
    steepest = _spread(course.steepest)
    if not weight or steepest < LIMIT_TOLERANCE or _spread(factors) > tuning.FLATTENED * steepest:
        return None
    along, stiffness = course.steepest.round(6), weight * (1 - (_spread(factors) / steepest) ** 4) / _mva(meter)
    centre = float(along @ course.outputs_mw)
    return Bend(factors=tuple(along.tolist()), centre=sendable(centre), stiffness=sendable(stiffness))


def _mva(meter: LimitMeter) -> float:
    return max(meter.span - meter.room, LIMIT_TOLERANCE * meter.span)


def _spread(factors: Floats) -> float:
    """Outputs add up to the demand, so only differences between factors move a flow."""
    return float(np.ptp(factors)) if len(factors) else 0.0
