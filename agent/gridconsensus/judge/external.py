"""Real equipment's meters, filtered as agents filter them, so that noise does not stir the judge."""

import math
from collections import defaultdict
from collections.abc import Container

from gridconsensus.grid.units import UnitSettings
from gridconsensus.protocol import changes
from gridconsensus.protocol.bus_messages import Measurement, Report, UnitMeter
from gridconsensus.protocol.filtering import Signal
from gridconsensus.protocol.plant_messages import Conditions

_UNLIMITED = -math.inf, math.inf


class ExternalMeters:
    def __init__(self, buses: Container[str]) -> None:
        """These have real equipment."""
        self._buses = buses
        self._declared: dict[str, tuple[float, float]] = {}
        """The limits that devices give for themselves."""
        self._found: dict[str, tuple[float, float]] = {}
        """Those that agents have found, which count only where nobody knows better."""
        self._signals: dict[tuple[str, str], Signal] = defaultdict(Signal)

    @property
    def noise_mw(self) -> float:
        """Of all its readings of active power added up."""
        deviations = (
            signal.noise.deviation
            for (_, key), signal in self._signals.items()
            if not key.endswith(("/mvar", "/available"))
        )
        return float(sum(deviation**2 for deviation in deviations) ** 0.5)

    def filtered(self, bus: str, reading: Measurement, units: Container[str]) -> Measurement:
        """With these units' outputs before their governors act."""

        def value(key: str, figure: float) -> float:
            signal = self._signals[bus, key]
            signal.take(figure, reading.exact)
            return signal.value

        def of_unit(name: str, meter: UnitMeter) -> UnitMeter:
            most_mw = None if meter.available_mw is None else value(f"{name}/available", meter.available_mw)
            p_mw = value(name, meter.p_mw - (meter.governor_mw or 0.0))
            return meter.model_copy(update={"p_mw": p_mw, "available_mw": most_mw})

        meters = {name: of_unit(name, meter) for name, meter in reading.units.items() if name in units}
        load_mvar = None if reading.load_mvar is None else value("/mvar", reading.load_mvar)
        return reading.model_copy(
            update={"load_mw": value("/mw", reading.load_mw), "load_mvar": load_mvar, "units": meters}
        )

    def follow(self, conditions: Conditions, bus: str, reading: Measurement) -> Conditions:
        """Take a filtered reading; the same object if nothing has changed."""
        for name, meter in reading.units.items():
            said = meter.settings or UnitSettings()
            most_mw = min(math.inf if mw is None else mw for mw in (said.p_max_mw, meter.available_mw))
            self._declared[name] = -math.inf if said.p_min_mw is None else said.p_min_mw, most_mw
        return self._with_limits(changes.follow_equipment(conditions, bus, reading), bus)

    def follow_report(self, conditions: Conditions, bus: str, report: Report) -> Conditions:
        for unit in conditions.grid.units:
            if unit.bus == bus and (unit.storage or bus in self._buses):
                self._found[unit.id] = (report.deliverable_mw or {}).get(unit.id, _UNLIMITED)
        return self._with_limits(conditions, bus)

    def _with_limits(self, conditions: Conditions, bus: str) -> Conditions:
        limits_mw = dict(conditions.deliverable_mw)
        for unit in (unit for unit in conditions.grid.units if unit.bus == bus):
            least, most = self._declared.get(unit.id, _UNLIMITED)
            found = self._found.get(unit.id, _UNLIMITED)
            believed = found if found != _UNLIMITED and found[0] <= found[1] else (unit.p_min_mw, unit.p_max_mw)
            limits_mw[unit.id] = min(max(believed[0], least), most), min(max(believed[1], least), most)
            if limits_mw[unit.id] == (unit.p_min_mw, unit.p_max_mw):
                del limits_mw[unit.id]
        is_same = limits_mw == conditions.deliverable_mw
        return conditions if is_same else conditions.model_copy(update={"deliverable_mw": limits_mw})
