"""What a run of time costs, item by item."""

from collections.abc import Iterable, Mapping, Sequence

from gridconsensus.grid.calendar import HOUR_S
from gridconsensus.grid.progress import Progress
from gridconsensus.grid.shedding import ShedLoad
from gridconsensus.grid.units import Unit

IMBALANCE = "imbalance"
"""The item for what governors make up while setpoints catch up."""


class Bill:
    """Told of each new dispatch and of the time, in turn. `edges_s` are those of the rows over which peaks count."""

    def __init__(
        self,
        time_s: float = 0.0,
        items: Mapping[str, float] | None = None,
        progress: Mapping[str, Progress] | None = None,
    ) -> None:
        self.items = dict(items or {})
        self.progress = dict(progress or {})
        self._time_s = self._clock_s = time_s
        self._rates: dict[str, float] = {}
        self._units: dict[str, Unit] = {}
        """Those with terms."""

    def note(
        self, units: Iterable[Unit], outputs_mw: Mapping[str, float], edges_s: Sequence[float], imbalance: float = 0.0
    ) -> None:
        """From now on. A unit that is out of service is off, and `imbalance` is a cost per hour."""
        self._rates, self._units = {IMBALANCE: imbalance}, {}
        for unit in units:
            p_mw = outputs_mw.get(unit.id, 0.0)
            if unit.in_service:
                item = _item_of(unit, p_mw)
                self._rates[item] = self._rates.get(item, 0.0) + unit.cost(p_mw)
            if unit.has_terms:
                self._units[unit.id] = unit
                before = self.progress.get(unit.id)
                if before is None or before.time_s != self._clock_s:
                    before = Progress.resumed(before, unit, self._clock_s, edges_s)
                self.progress[unit.id] = after = before.giving(p_mw, unit.in_service)
                if unit.commit:
                    self.add(f"{unit.id}: starts", unit.commit.start_cost * (after.starts - before.starts))

    def advance(self, time_s: float, edges_s: Sequence[float], clock_s: float | None = None) -> None:
        """Terms go by `clock_s`, where that is not the time that has passed."""
        hours, self._time_s = (time_s - self._time_s) / HOUR_S, time_s
        self._clock_s = time_s if clock_s is None else clock_s
        for item, rate in self._rates.items():
            self.add(item, hours * rate)
        for name, unit in self._units.items():
            before = self.progress[name]
            self.progress[name] = after = before.at(unit, self._clock_s, edges_s)
            if unit.peak:
                self.add(f"{name}: peak", unit.peak.price * (after.raised_mw - before.raised_mw))

    def add(self, item: str, amount: float) -> None:
        if amount:
            self.items[item] = self.items.get(item, 0.0) + amount


def _item_of(unit: Unit, p_mw: float) -> str:
    if isinstance(unit, ShedLoad):
        return f"{unit.bus}: shed load"
    if unit.storage:
        return f"{unit.id}: wear"
    return f"{unit.id}: energy taken" if p_mw < 0 else f"{unit.id}: energy given"
