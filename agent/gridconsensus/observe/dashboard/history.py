"""The recent past of every curve, so that a page opened late still has something to draw."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

from gridconsensus.grid.model import Grid
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.protocol.plant_messages import PlantState

MOST_CURVES = 400
_MOST_SAMPLES, _MOST_VALUES = 6000, 300_000


class History:
    """Rows of time, totals, prices and outputs. `buses` and `units` name the last two, and only ever grow."""

    def __init__(self) -> None:
        self.buses: list[str] = []
        self.units: list[str] = []
        self.stores: list[str] = []
        """The units that store energy."""
        self.count = 0
        """Of all samples ever taken."""
        self.last_at = -math.inf
        self.size_mw = 0.0
        """The most demand so far. It never falls, so the page does not go back and forth between kW and MW."""
        self.least_span_s = 0.0
        """Samples are taken so seldom that they cover at least this much of the watcher's time."""
        self._samples: deque[dict[str, Any]] = deque()
        self._last: dict[str, Any] = {}

    @property
    def capacity(self) -> int:
        return min(_MOST_SAMPLES, _MOST_VALUES // (len(self.buses) + len(self.units) + len(self.stores) + 1))

    @property
    def interval_s(self) -> float:
        """The least time between samples: large grids move slowly, and their samples are large."""
        return max(0.008, len(self.buses) / 1500, self.least_span_s / self.capacity)

    @property
    def scale(self) -> PowerScale:
        return PowerScale.suited_to(self.size_mw)

    def follow(self, grid: Grid) -> None:
        self.size_mw = max(self.size_mw, abs(grid.demand_mw))
        _extend(self.buses, [bus.id for bus in grid.buses])
        _extend(self.units, [unit.id for unit in grid.units])
        _extend(self.stores, [unit.id for unit in grid.units if unit.storage])

    def add(
        self,
        at: float,
        state: PlantState,
        prices: Mapping[str, float],
        optimum_cost: float | None,
        hour: float | None = None,
    ) -> None:
        """`hour` is the scenario's time, under a profile."""
        if not state.demand_mw:  # its loads are all units
            self.size_mw = max(self.size_mw, sum(max(p_mw, 0.0) for p_mw in state.setpoints_mw.values()))
        scale = self.scale
        sample = {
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
            sample["energies"] = [short(state.energy_mwh.get(unit), scale) for unit in self.stores]
        if sample == self._last:  # the plant also speaks when only the frequency has moved
            return
        self.count, self.last_at, self._last = self.count + 1, at, sample
        self._samples.append({"t": round(at, 4), **sample} | ({} if hour is None else {"hour": round(hour, 7)}))
        while len(self._samples) > self.capacity:
            self._samples.popleft()

    def after(self, count: int) -> list[dict[str, Any]]:
        """What is still kept of the samples after the first `count`."""
        return list(islice(reversed(self._samples), self.count - count))[::-1]


def short(value: float | None, scale: PowerScale | None = None) -> float | None:
    """Four decimals: of the scale's unit, for a power or for a cost, which shrinks with it."""
    extra = -round(math.log10(scale.unit_mw)) if scale else 0
    return None if value is None else round(value, 4 + extra)


def _extend(known: list[str], present: Sequence[str]) -> None:
    """Add new ids; where there is no room for all, an even spread of them."""
    new = [name for name in present if name not in known] if len(known) < MOST_CURVES else []
    taken = min(len(new), MOST_CURVES - len(known))
    known += [new[number * len(new) // taken] for number in range(taken)]
