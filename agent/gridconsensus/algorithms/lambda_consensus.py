"""λ-consensus: Binetti, Davoudi, Lewis, Naso and Turchiano, IEEE Trans. Power Systems 29(4), 2014.

    λᵢ ← mean of λ over itself and its neighbours + gain · 2c₂ · ΔP      (19, 27, 28; buses without units add nothing)
    p  = (λᵢ − c₁) / 2c₂, within the unit's limits                        (20)
    ΔP = the sum of the timestamped vector of local mismatches            (21 to 25)
    gain = 1 / the number of buses discovered                             (26)

It needs quadratic costs, and ends at equal incremental costs, which is above the optimum when there are losses.
Two things are added. An agent that sees ΔP swing without dying down halves its gain. And λ stays within the range of
prices to which some unit still responds, so it cannot wind up while the grid is infeasible.
"""

import math
from collections.abc import Collection, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

from gridconsensus.algorithms.base import Algorithm, MismatchState, Step, View, balance_warning, require_quadratic
from gridconsensus.grid.fields import Number, Positive, Record
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.precision import decimals_for, price_precision
from gridconsensus.protocol.wire import Stamp, sendable

_NOISE = 1e-5
"""Swings below this share of all power exchanged are the meters' dead bands at work."""
_STEPS_BETWEEN_ESTIMATES = 16
"""Sums over all rows that no dispatch waits for. Fewer keeps reports fresher, and costs time."""
_MISMATCH, _PRICE_RANGE = attrgetter("mismatch_mw"), attrgetter("price_range")


class LambdaRow(NamedTuple):
    bus: str
    stamp: Stamp
    mismatch_mw: float
    price_range: tuple[float, float] | None


class LambdaState(MismatchState):
    """The state message of lambda-consensus."""

    row_type = LambdaRow
    price_ranges: tuple[tuple[Number, Number] | None, ...] = ()
    """The prices between which each bus's output can move; null if it cannot."""

    def columns(self) -> tuple[tuple[object, ...], ...]:
        return self.buses, self.stamps, self.mismatch_mw, self.price_ranges


class LambdaOptions(Record):
    gain: Positive | None = None
    """A fixed gain, in place of 1/n with back-off."""
    back_off: bool = True
    """False keeps the gain at the paper's 1/n."""


class GainBackOff:
    """Watches the swings of the mismatch. `factor` halves when three in a row fail to die down."""

    def __init__(self) -> None:
        self.factor = 1.0
        self._peaks: list[float] = []
        self._peak = 0.0
        self._steps = 0

    def observe(self, mismatch_mw: float, noise_mw: float, eccentricity: int) -> None:
        self._steps += 1
        if mismatch_mw * self._peak < 0 and abs(mismatch_mw) > noise_mw:
            self._peaks = [*self._peaks[-2:], abs(self._peak)]
            self._peak, self._steps = 0.0, 0
            if len(self._peaks) == 3 and self._peaks[2] > 0.5 * self._peaks[0]:
                self.factor /= 2
                del self._peaks[:2]
        elif self._steps > 100 * (eccentricity + 1):
            # Too slow for a swing. If the mismatch is not shrinking either, an earlier back-off went too far.
            if abs(mismatch_mw) > max(0.3 * abs(self._peak), noise_mw):
                self.factor = min(2 * self.factor, 1.0)
            self.rest()
        if abs(mismatch_mw) > max(abs(self._peak), noise_mw):
            self._peak = mismatch_mw

    def rest(self) -> None:
        self._peaks, self._peak, self._steps = [], 0.0, 0


class LambdaConsensus(Algorithm[LambdaState]):
    name = "lambda-consensus"
    promise = "equal-costs"
    state_model = LambdaState
    options_model = LambdaOptions
    ledger: Ledger[LambdaRow]

    def __init__(self, identity: Identity, options: LambdaOptions) -> None:
        super().__init__(identity, options)
        self.ledger = Ledger(identity, ("mismatch_mw", "price_ranges"), LambdaRow)
        self._price: float | None = None
        self._spoken: float | None = None
        self._heard: dict[str, float] = {}
        self._back_off = GainBackOff()
        self._units: tuple[Unit, ...] | None = None
        self._mismatch_mw: float | None = None
        self._noise_mw = 0.0
        self._steps = 0

    @classmethod
    def check_unit(cls, unit: Unit) -> None:
        require_quadratic(unit, cls.name)

    def hear(self, neighbour: str, state: LambdaState) -> bool:
        if state.price is None or self._heard.get(neighbour) == state.price:
            return False
        self._heard[neighbour] = state.price
        return True

    def say(self) -> dict[str, Any]:
        return {"price": self._spoken}

    def step(self, view: View) -> Step:
        if view.units is not self._units:
            self._take_units(view)
        self._steps += 1
        prices = [self._heard[neighbour] for neighbour in view.links if neighbour in self._heard]
        if (before := self._price) is not None:
            prices.append(before)
        if not (self._movable and view.whole):
            # A bus that is waiting keeps its own price, so that it starts from its present output.
            if prices and not self._movable:
                self._price = sum(prices) / len(prices)
            return self._finish(view, before, view.setpoints_mw, None)
        rows = self.ledger.of(view.graph.present)
        if rows is None:
            return self._finish(view, before, view.setpoints_mw, None)
        self._mismatch_mw = mismatch_mw = sum(map(_MISMATCH, rows))
        price = sum(prices) / len(prices) + self._gain(view, mismatch_mw, rows) * self._slope * mismatch_mw
        self._price = self._within_range(price, rows)
        setpoints = dict(view.setpoints_mw)
        for unit, c2, c1 in self._movable:
            setpoints[unit.id] = unit.clip((self._price - c1) / (2 * c2))
        return self._finish(view, before, setpoints, balance_warning(mismatch_mw) if self._price != price else None)

    def _take_units(self, view: View) -> None:
        self._units = view.units
        self._movable = [(unit, *terms) for unit in view.units if unit.range_mw > 0 and (terms := unit.quadratic())]
        self._range: tuple[float, float] | None = None
        if self._movable:
            self._slope = 1 / sum(1 / (2 * c2) for _, c2, _ in self._movable)
            self._range = (
                sendable(min(2 * c2 * unit.p_min_mw + c1 for unit, c2, c1 in self._movable)),
                sendable(max(2 * c2 * unit.p_max_mw + c1 for unit, c2, c1 in self._movable)),
            )
            if self._price is None:
                own = [2 * c2 * view.setpoints_mw[unit.id] + c1 for unit, c2, c1 in self._movable]
                self._price = sendable(sum(own) / len(own))

    def _gain(self, view: View, mismatch_mw: float, rows: Collection[LambdaRow]) -> float:
        if self.options.gain is not None:
            return float(self.options.gain)
        if self.options.back_off:
            if not self._noise_mw or self._steps % _STEPS_BETWEEN_ESTIMATES == 0:
                self._noise_mw = _NOISE * sum(map(abs, map(_MISMATCH, rows)))
            self._back_off.observe(mismatch_mw, self._noise_mw, view.graph.eccentricity)
        return self._back_off.factor / len(view.graph.present)

    def _within_range(self, price: float, rows: Collection[LambdaRow]) -> float:
        assert self._range is not None
        least, most = self._range
        if price > most:
            return float(min(price, max([most, *(high for _, high in filter(None, map(_PRICE_RANGE, rows)))])))
        if price < least:
            return float(max(price, min([least, *(low for low, _ in filter(None, map(_PRICE_RANGE, rows)))])))
        return price

    def _finish(self, view: View, before: float | None, setpoints: Mapping[str, float], warning: str | None) -> Step:
        count = len(view.graph.present)
        # Averaging closes a gap in about eccentricity² rounds, so a step this small can still hide the whole precision.
        tolerance = price_precision(count) / (5 * (view.graph.eccentricity + 2) ** 2)
        decimals = decimals_for(max([abs(view.demand_mw), *map(abs, setpoints.values())]), 9)
        band_mw = 10.0 ** (1 - decimals)
        if self._movable and self._price is not None:  # a change that would move nobody's price noticeably
            band_mw += tolerance * abs(self._price) / self._slope * count / 40
        own_mw = sendable(view.demand_mw - sum(setpoints.values()))
        row = self.ledger.own
        if row is None or abs(row.mismatch_mw - own_mw) > band_mw or row.price_range != self._range:
            self.ledger.write(round(own_mw, decimals), self._range)
        steady = _is_close(self._price, before, tolerance / 10)
        if speak := not _is_close(self._price, self._spoken, tolerance):
            self._spoken = self._price
        if not self._movable and ((steady and not view.heard_rows) or self._steps % _STEPS_BETWEEN_ESTIMATES == 0):
            rows = self.ledger.of(view.graph.present)
            self._mismatch_mw = sum(map(_MISMATCH, rows)) if rows else None
        steady = steady and not (self.ledger.own is not row if self._movable else view.heard_rows)
        if steady:
            self._back_off.rest()  # the swings of the next load step have nothing to do with these
        return Step(setpoints, steady, speak, price=self._price, mismatch_mw=self._mismatch_mw, warning=warning)


def _is_close(price: float | None, other: float | None, tolerance: float) -> bool:
    if price is None or other is None:
        return price is other
    return math.isclose(price, other, rel_tol=tolerance, abs_tol=1e-12)
