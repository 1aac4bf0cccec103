"""The past of every curve, so that a page opened late still has something to draw."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import BALANCE_TOLERANCE, renewables
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.protocol.plant_messages import PlantState

MOST_CURVES = 400
_MOST_SAMPLES, _MOST_VALUES = 6000, 300_000

Sample = dict[str, Any]


class History:
    """Rows of time, totals, prices and outputs. `buses` and `units` name the last two, and only ever grow."""

    def __init__(self) -> None:
        self.buses: list[str] = []
        self.units: list[str] = []
        self.stores: list[str] = []
        """The units that store energy."""
        self.tariffs: list[str] = []
        """The units that buy and sell, or whose price has changed."""
        self.samples: list[Sample] = []
        """It grows until it is full, and is then replaced by a thinner list."""
        self.last_at = -math.inf
        self.size_mw = 0.0
        """The first demand that was seen. It stays, so that a figure typed into the page keeps its meaning."""
        self._c1: dict[str, float] = {}
        self._available_mw = 0.0
        self._last: Sample = {}
        self._powers_when_stirred: list[float] = []

    @property
    def capacity(self) -> int:
        return min(_MOST_SAMPLES, _MOST_VALUES // (len(self.buses) + len(self.units) + len(self.stores) + 1))

    @property
    def interval_s(self) -> float:
        """The least time between samples: large grids move slowly, and their samples are large."""
        return max(0.008, len(self.buses) / 1500)

    @property
    def scale(self) -> PowerScale:
        return PowerScale.suited_to(self.size_mw)

    def follow(self, grid: Grid) -> None:
        # A load that is far beyond its units says nothing of the grid's size.
        self.size_mw = self.size_mw or min(abs(grid.demand_mw), sum(unit.size_mw for unit in grid.units) or math.inf)
        _extend(self.buses, [bus.id for bus in grid.buses])
        _extend(self.units, [unit.id for unit in grid.units])
        _extend(self.stores, [unit.id for unit in grid.units if unit.storage])
        _extend(self.tariffs, [u.id for u in grid.units if u.p_min_mw < 0 < u.p_max_mw and not u.storage])
        _extend(self.tariffs, [unit.id for unit in grid.units if self._c1.get(unit.id, unit.c1) != unit.c1])
        self._c1 = {unit.id: unit.c1 for unit in grid.units}
        self._available_mw = sum(unit.p_max_mw for unit in renewables(grid.units))

    def add(
        self,
        at: float,
        state: PlantState,
        prices: Mapping[str, float],
        optimum_cost: float | None,
        hour: float | None = None,
    ) -> None:
        """`hour` is the scenario's time, while a profile plays."""
        if not self.size_mw and state.settled:  # its loads are all units
            self.size_mw = sum(max(p_mw, 0.0) for p_mw in state.setpoints_mw.values())
        scale = self.scale
        sample: Sample = {
            "demand": short(state.demand_mw, scale),
            "generation": short(state.generation_mw, scale),
            "losses": short(state.losses_mw, scale),
            "mismatch": short(state.mismatch_mw, scale),
            "cost": short(state.cost, scale),
            "optimum": short(optimum_cost, scale),
            "prices": [short(prices.get(bus)) for bus in self.buses],
            "outputs": [short(state.setpoints_mw.get(unit, 0.0), scale) for unit in self.units],
        }
        if hour is not None:
            sample["curtailed"] = short(state.curtailed_mw, scale)
            sample["available"] = short(self._available_mw, scale)
            sample["energies"] = [short(state.energy_mwh.get(unit), scale) for unit in self.stores]
            sample["c1"] = [self._c1.get(unit) for unit in self.units]
        if sample == self._last:  # the plant also speaks when only the frequency has moved
            return
        self.last_at, self._last = at, sample
        sample = {"t": round(at, 4), **sample} | ({} if hour is None else {"hour": round(hour, 7)})
        powers = [sample["demand"], *sample["outputs"]]
        if state.settled and self._is_as_when_stirred(powers):
            sample["resting"] = True
        else:
            self._powers_when_stirred = powers
        self.samples.append(sample)
        if len(self.samples) > self.capacity:
            self.samples = _thinned(self.samples)

    def _is_as_when_stirred(self, powers: Sequence[float]) -> bool:
        """A grid at rest still changes its last digits now and then."""
        pairs = zip(powers, self._powers_when_stirred, strict=False)
        return max((abs(a - b) for a, b in pairs), default=math.inf) <= BALANCE_TOLERANCE * self.size_mw


def _thinned(samples: list[Sample]) -> list[Sample]:
    """The newer half whole, and of the older the sample that held longest in each stretch of time.

    A profile's last day has stretches of its own, so no time spent after it or before it can wear it down.
    """
    half = len(samples) // 2
    since_h = max(sample.get("hour", 0.0) for sample in samples) - 24
    of_the_day = {n for n in range(1, half) if samples[n].get("hour", -math.inf) >= since_h}
    kept = {0}
    for numbers in (sorted(of_the_day), [n for n in range(1, half) if n not in of_the_day]):
        span_s = samples[numbers[-1]]["t"] - samples[numbers[0]]["t"] if numbers else 0.0
        # A power of two, so that the stretches of one thinning lie within those of the next.
        stretch_s = 2.0 ** math.ceil(math.log2(max(span_s, 1e-3) / (half / 3)))
        briefest_first = sorted(numbers, key=lambda n: samples[n + 1]["t"] - samples[n]["t"])
        kept.update({samples[n]["t"] // stretch_s: n for n in briefest_first}.values())
    return [samples[n] for n in sorted(kept)] + samples[half:]


def short(value: float | None, scale: PowerScale | None = None) -> float | None:
    """Four decimals: of the scale's unit, for a power or for a cost, which shrinks with it."""
    extra = -round(math.log10(scale.unit_mw)) if scale else 0
    return None if value is None else round(value, 4 + extra)


def _extend(known: list[str], present: Sequence[str]) -> None:
    """Add new ids; where there is no room for all, an even spread of them."""
    new = [name for name in present if name not in known] if len(known) < MOST_CURVES else []
    taken = min(len(new), MOST_CURVES - len(known))
    known += [new[number * len(new) // taken] for number in range(taken)]
