"""Turns a bus's readings of limits into its row of them.

A limit is linearised at the present flow, with factors and headroom from one reading:

    Σ a · P ≤ headroom        a = (∂value/∂P) / y        headroom = bound − value + Σ a · P as metered

The factors are smoothed as ŷ is, and the headroom is worked out anew for them each time. Of the buses that can watch a
limit, the first that is present and takes part guards it.
"""

from collections.abc import Container, Iterable

import numpy as np

from gridconsensus.algorithms.offer_consensus import tuning
from gridconsensus.algorithms.offer_consensus.messages import Limit
from gridconsensus.protocol.bus_messages import LimitMeter
from gridconsensus.protocol.precision import SHIFT_FACTOR_TOLERANCE, decimals_for, shift_factor_scale
from gridconsensus.protocol.wire import sendable, trusted


class Guard:
    def __init__(self, bus: str) -> None:
        self.limits: dict[tuple[str, str, int], Limit] = {}
        """As last published."""
        self.is_settled = True
        """All its factors have caught up with the readings."""
        self._bus = bus

    def duties(self, meters: Iterable[LimitMeter], present: Container[str], able: Container[str]) -> list[LimitMeter]:
        def guard_of(meter: LimitMeter) -> str | None:
            return next((bus for bus in meter.guards if bus == self._bus or (bus in present and bus in able)), None)

        return [meter for meter in meters if guard_of(meter) == self._bus]

    def read(self, duties: Iterable[LimitMeter], present: Container[str], precision: float, noise: float) -> bool:
        """Return whether its row has changed. `precision` is a share of a limit's span."""
        before, self.limits, self.is_settled = self.limits, {}, True
        for meter in duties:
            self.limits[meter.name] = self._linearised(meter, before.get(meter.name), present, precision, noise)
        return self.limits.keys() != before.keys() or any(self.limits[name] is not before[name] for name in before)

    def _linearised(
        self, meter: LimitMeter, old: Limit | None, present: Container[str], precision: float, noise: float
    ) -> Limit:
        # Units that are out of reach stay where they are, and so drop out of both sides.
        kept = [index for index, bus in enumerate(meter.buses) if bus in present]
        buses = tuple(meter.buses[index] for index in kept)
        metered, outputs_mw = np.array(meter.factors)[kept], np.array(meter.outputs_mw)[kept]
        headroom, factors = meter.room - tuning.MARGIN_PER_NOISE * noise * meter.span, metered
        penalty, size_mw = meter.penalty, float(np.abs(outputs_mw).sum())
        largest = shift_factor_scale(float(np.abs(metered).max(initial=0.0)), meter.span, size_mw)
        if old and old.buses == buses:
            if not meter.solved:
                return old
            error = metered - old.factors
            is_near = headroom < tuning.NEAR * meter.span
            is_turned = is_near and np.abs(error).max(initial=0.0) > precision * SHIFT_FACTOR_TOLERANCE * largest
            # While there is headroom, the row need only be right about there being some.
            misjudged = old.room - float(outputs_mw @ old.factors) - headroom
            is_close = abs(misjudged) <= max(precision * meter.span, headroom / 4)
            if not is_turned and is_close and old.penalty == penalty:
                return old
            self.is_settled &= not is_turned
            factors = metered - (1 - tuning.FACTOR_SHARE) * error if is_near else metered
        factors = factors.round(decimals_for(largest, 6))
        keys = {"kind": meter.kind, "id": meter.id, "end": meter.end, "buses": buses, "penalty": penalty}
        headroom = sendable(headroom + float(factors @ outputs_mw))
        return trusted(Limit, keys | {"factors": tuple(factors.tolist()), "room": headroom})
