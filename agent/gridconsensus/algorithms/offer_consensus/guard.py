"""Turns a bus's readings of limits into its row of them.

A limit is linearised at the present flow, with factors and room from one reading:

    Σ a · P ≤ room        a = (∂value/∂P) / y        room = bound − value + Σ a · P as metered

The factors are smoothed as ŷ is, and the room is worked out anew for them each time. Of the buses that can watch a
limit, the first that is present and takes part guards it.
"""

from collections import defaultdict
from collections.abc import Container, Iterable

import numpy as np

from gridconsensus.algorithms.offer_consensus import tuning
from gridconsensus.algorithms.offer_consensus.messages import Limit
from gridconsensus.protocol.bus_messages import LimitMeter
from gridconsensus.protocol.precision import SLOPE_TOLERANCE, decimals_for, slope_scale
from gridconsensus.protocol.wire import sendable, trusted


class Damper:
    """The share of a correction that a row takes. It halves when swings fail to die down, and recovers in a drift."""

    def __init__(self) -> None:
        self.share = 1.0
        self._peaks = [0.0]
        """Of the last few swings; the last is still growing."""
        self._readings = 0
        """In this swing."""

    def follow(self, error: float) -> None:
        peaks, self._readings = self._peaks, self._readings + 1
        if error * peaks[-1] < 0:
            if len(peaks) == 3:
                if abs(peaks[2]) > abs(peaks[0]) * tuning.DYING_DOWN:
                    self.share = max(self.share / 2, tuning.LEAST_ROOM_SHARE)
                del peaks[:2]
            peaks.append(0.0)
            self._readings = 0
        elif self._readings * self.share > tuning.LONG_DRIFT:
            self.share, self._readings = min(2 * self.share, 1.0), 0
        peaks[-1] = max(peaks[-1], error, key=abs)


class Guard:
    def __init__(self, bus: str) -> None:
        self.limits: dict[tuple[str, str], Limit] = {}
        """As last published."""
        self.is_settled = True
        """All its factors have caught up with the readings."""
        self._bus = bus
        self._dampers: dict[tuple[str, str], Damper] = defaultdict(Damper)

    def duties(self, meters: Iterable[LimitMeter], present: Container[str], able: Container[str]) -> list[LimitMeter]:
        def guard_of(meter: LimitMeter) -> str | None:
            return next((bus for bus in meter.guards if bus == self._bus or (bus in present and bus in able)), None)

        return [meter for meter in meters if guard_of(meter) == self._bus]

    def read(self, duties: Iterable[LimitMeter], present: Container[str], precision: float, noise: float) -> bool:
        """Return whether its row has changed. `precision` is a share of a limit's span."""
        before, self.limits, self.is_settled = self.limits, {}, True
        for meter in duties:
            name = meter.kind, meter.id
            self.limits[name] = self._linearised(meter, before.get(name), present, precision, noise)
        return self.limits.keys() != before.keys() or any(self.limits[name] is not before[name] for name in before)

    def _linearised(
        self, meter: LimitMeter, old: Limit | None, present: Container[str], precision: float, noise: float
    ) -> Limit:
        # Units that are out of reach stay where they are, and so drop out of both sides.
        kept = [index for index, bus in enumerate(meter.buses) if bus in present]
        buses = tuple(meter.buses[index] for index in kept)
        metered, outputs_mw = np.array(meter.factors)[kept], np.array(meter.outputs_mw)[kept]
        room, factors = meter.room - tuning.MARGIN_PER_NOISE * noise * meter.span, metered
        penalty, size_mw = meter.penalty, float(np.abs(outputs_mw).sum())
        largest = slope_scale(float(np.abs(metered).max(initial=0.0)), meter.span, size_mw)
        if old and old.buses == buses:
            if not meter.solved:
                return old
            error = metered - old.factors
            is_near = room < tuning.NEAR * meter.span
            is_turned = is_near and np.abs(error).max(initial=0.0) > precision * SLOPE_TOLERANCE * largest
            # While there is room, the row need only be right about there being some.
            misjudged = old.room - float(outputs_mw @ old.factors) - room
            if not is_turned and abs(misjudged) <= max(precision * meter.span, room / 4) and old.penalty == penalty:
                return old
            (damper := self._dampers[meter.kind, meter.id]).follow(misjudged)
            share = damper.share if is_near else 1.0
            self.is_settled &= share == 1 and not is_turned
            room += (1 - share) * misjudged
            factors = metered - (1 - share * tuning.FACTOR_SHARE) * error if is_near else metered
        factors = factors.round(decimals_for(largest, 6))
        keys = {"kind": meter.kind, "id": meter.id, "buses": buses, "factors": tuple(factors.tolist())}
        return trusted(Limit, keys | {"room": sendable(room + float(factors @ outputs_mw)), "penalty": penalty})
