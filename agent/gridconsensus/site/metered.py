"""A site's operating point, from its meters. The scenario's lines fill in the flows and voltages that have none."""

import math
from collections import defaultdict
from collections.abc import Container, Mapping

import numpy as np

from gridconsensus.grid.limits import LIMIT_TOLERANCE, Bound, Limits
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import BusResult, LineResult, marginal_price
from gridconsensus.grid.physics.islands import Flow, Island, islands_of
from gridconsensus.grid.physics.tables import network_tables
from gridconsensus.grid.shedding import ShedLoad, shed_by_unit, shed_loads
from gridconsensus.grid.sizes import power_text
from gridconsensus.grid.units import Unit
from gridconsensus.judge.evidence import Totals
from gridconsensus.protocol.bus_messages import Measurement, Setpoint, UnitMeter
from gridconsensus.protocol.filtering import Signal

_NOISE_MARGIN = 2.0
"""In deviations of one reading: a mean this far beyond a limit has broken it."""


class MeteredGrid:
    def __init__(self, grid: Grid, tie: str | None) -> None:
        self.grid = grid
        """With metered loads, and those that may be shed as units. What no meter sees stands at the tie's bus."""
        self.outputs_mw: dict[str, float] = {}
        self.metered_mw: dict[str, float] = {}
        """With what governors add."""
        self.energy_mwh: dict[str, float] = {}
        self.unmetered_mw = 0.0
        self.off: tuple[str, ...] = ()
        """Units with `commit` that could run, and do not."""
        self.troubles: dict[str, str] = {}
        self._tie = tie
        self._readings: dict[str, Measurement] = {}
        self._setpoints_mw: dict[str, float] = {}
        self._told_to_run: dict[str, bool] = {}
        self._told_to_shed_mw: dict[str, float] = {}
        self._shed_mw: dict[str, float] = {}
        self._signals: dict[tuple[str, str], Signal] = defaultdict(Signal)
        self._islands: list[Island] = []
        self._flows: list[Flow] = []

    @property
    def noise_mw(self) -> float:
        """Of the balance."""
        return math.hypot(
            *(each.noise.deviation for (kind, _), each in self._signals.items() if kind in ("load", "output"))
        )

    def outputs_mvar(self) -> dict[str, float]:
        return {name: q_mvar for name in self.outputs_mw if (q_mvar := self._value("mvar", name)) is not None}

    def reactive_setpoints(self) -> tuple[dict[str, float], dict[str, float]]:
        """The Mvar and the voltage of each unit, by its meters, where the drawing's figures for them do not hold."""
        if not self.grid.reactive:
            return {}, {}
        holders = (unit for unit in self.grid.units if unit.v_pu and unit.id in self.outputs_mw)
        return self.outputs_mvar(), {unit.id: v_pu for unit in holders if (v_pu := self._value("voltage", unit.bus))}

    def hear_setpoint(self, bus: str, setpoint: Setpoint, units: Container[str]) -> None:
        """`units` are the bus's own. What a meter leaves unsaid is taken to be as it was told."""
        self._setpoints_mw |= {name: p_mw for name, p_mw in setpoint.p_mw.items() if name in units}
        self._told_to_run |= {name: running for name, running in (setpoint.running or {}).items() if name in units}
        self._told_to_shed_mw[bus] = setpoint.shed_mw or 0.0

    def hear(self, bus: str, reading: Measurement, units: Container[str]) -> None:
        setpoints_mw = self._setpoints_mw
        self._shed_mw[bus] = self._told_to_shed_mw.get(bus, 0.0) if reading.shed_mw is None else reading.shed_mw
        figures = {
            ("load", bus): reading.load_mw + self._shed_mw[bus],
            ("load_mvar", bus): reading.load_mvar,
            ("voltage", bus): reading.v_pu,
        }
        for name, meter in reading.units.items():
            if name in units:
                setpoint_mw = setpoints_mw.get(name, meter.p_mw) if meter.setpoint_mw is None else meter.setpoint_mw
                governor_mw = (
                    meter.p_mw - setpoint_mw if meter.governor_mw is None and name == self._tie else meter.governor_mw
                )
                figures |= {("output", name): meter.p_mw, ("governor", name): governor_mw, ("mvar", name): meter.q_mvar}
                figures["available", name] = meter.available_mw
                if meter.energy_mwh is not None:
                    self.energy_mwh[name] = meter.energy_mwh
        for line in reading.lines or ():
            figures["flow", f"{bus} {line.to} {line.id or ''}"] = math.hypot(line.flow_mw, line.flow_mvar or 0.0)
        for key, figure in figures.items():
            if figure is not None:
                (signal := self._signals[key]).take(figure, reading.exact)
                if key[0] == "governor" and signal.noise.is_still:  # its swings pass for noise, and would linger
                    signal.mean.take(figure, 0.0)
        self._readings[bus] = reading

    def solve(self, grid: Grid, limits: Limits | None, offline: Container[str]) -> Totals:
        """`grid` has the settings in force."""
        units = tuple(map(self._as_metered, grid.units))
        pairs = zip(grid.units, units, strict=True)
        self.off = tuple(unit.id for unit, seen in pairs if unit.commit and self._is_able(unit) and not seen.in_service)
        metered_mw = {unit.id: self._value("output", unit.id) or 0.0 for unit in units if unit.in_service}
        loads_mw = {bus.id: self._value("load", bus.id) or 0.0 for bus in grid.buses}
        shedding = [unit for bus in grid.buses if bus.shed for unit in shed_loads(bus.id, bus.shed, loads_mw[bus.id])]
        units += tuple(shedding)
        metered_mw |= shed_by_unit(shedding, {unit.bus: self._shed_mw.get(unit.bus, 0.0) for unit in shedding})
        self.metered_mw = metered_mw
        governors_mw = {name: mw for name in metered_mw if (mw := self._value("governor", name)) is not None}
        self.outputs_mw = {name: p_mw - governors_mw.get(name, 0.0) for name, p_mw in metered_mw.items()}
        losses_mw = sum(flow.losses_mw for flow in self._flows)  # of a moment ago, which is near enough to solve anew
        self.unmetered_mw = sum(metered_mw.values()) - sum(loads_mw.values()) - losses_mw if governors_mw else 0.0
        if governors_mw:
            loads_mw[next(unit.bus for unit in units if unit.id in governors_mw)] += self.unmetered_mw
        buses = tuple(
            bus.model_copy(update={"load_mw": loads_mw[bus.id], "load_mvar": self._value("load_mvar", bus.id) or 0.0})
            for bus in grid.buses
        )
        self.grid = grid.model_copy(update={"buses": buses, "units": units})
        self._islands = islands_of(self.grid)
        for island in self._islands if grid.reactive else ():
            island.command(*self.reactive_setpoints())
        self._flows = [each.solve(np.array([metered_mw[unit.id] for unit in each.units])) for each in self._islands]
        demand_mw, generation_mw = sum(loads_mw.values()), sum(self.outputs_mw.values())
        mismatch_mw, short = demand_mw + losses_mw - generation_mw, self._beyond_limits(units, offline)
        self.troubles = short | self._broken_limits(limits)
        return Totals(
            demand_mw=demand_mw,
            losses_mw=losses_mw,
            generation_mw=generation_mw,
            mismatch_mw=mismatch_mw,
            imbalance_mw=abs(mismatch_mw),
            served_mw=max(abs(demand_mw), sum(map(abs, metered_mw.values())) / 2) or grid.base_mva,
            unserved_mw=0.0,
            cost=sum(unit.cost(self.outputs_mw[unit.id]) for unit in units if unit.in_service),
            feasible=not self.troubles,
            can_balance=not short,
            solved=True,
            warnings=list(self.troubles.values()),
        )

    def as_described(self) -> Grid:
        """For observers, who are told of shed load and of what is off in other ways."""
        own = (unit for unit in self.grid.units if not isinstance(unit, ShedLoad))
        units = (unit.model_copy(update={"in_service": True}) if unit.id in self.off else unit for unit in own)
        return self.grid.model_copy(update={"units": tuple(units)})

    def island_buses(self) -> list[list[str]]:
        return [[bus.id for bus in island.buses] for island in self._islands]

    def marginal_price(self) -> float | None:
        running = [unit for unit in self.grid.units if unit.id in self.outputs_mw]
        return marginal_price(running, [self.outputs_mw[unit.id] for unit in running])

    def tables(
        self, bus_prices: Mapping[str, float | None], limit_prices: Mapping[tuple[Bound, str], float]
    ) -> tuple[list[BusResult], list[LineResult]]:
        buses, lines = network_tables(self.grid, self._islands, self._flows, bus_prices, limit_prices)
        return (
            [bus.model_copy(update={"v_pu": self._value("voltage", bus.id) or bus.v_pu}) for bus in buses],
            [
                line.model_copy(update={"mva": max((s.value for s in self._meters_of(line)), default=line.mva)})
                for line in lines
            ],
        )

    def guards_of_limits(self, least_loading: float) -> dict[str, list[str]]:
        """On a site, each bus keeps its own limits."""
        return {}

    def _value(self, kind: str, name: str) -> float | None:
        return signal.value if (signal := self._signals.get((kind, name))) else None

    def _meters_of(self, line: LineResult) -> list[Signal]:
        names = (f"{a} {b} {id_}" for a, b in (line.between, line.between[::-1]) for id_ in (line.id, ""))
        return [self._signals["flow", name] for name in names if ("flow", name) in self._signals]

    def _meter_of(self, unit: Unit) -> UnitMeter | None:
        return reading.units.get(unit.id) if (reading := self._readings.get(unit.bus)) else None

    def _is_able(self, unit: Unit) -> bool:
        return unit.in_service and (meter := self._meter_of(unit)) is not None and meter.available

    def _as_metered(self, unit: Unit) -> Unit:
        """One that is out but still gives power counts, at what it gives."""
        p_mw, most_mw = self._value("output", unit.id) or 0.0, self._value("available", unit.id)
        if most_mw is not None and most_mw < unit.p_max_mw:
            unit = unit.within(min(unit.p_min_mw, most_mw), most_mw)
        is_running = self._is_able(unit)
        if unit.commit and (meter := self._meter_of(unit)):
            is_running &= (
                self._told_to_run.get(unit.id, unit.commit.running) if meter.running is None else meter.running
            )
        if not is_running and abs(p_mw) > 10 * LIMIT_TOLERANCE * unit.size_mw:
            unit, is_running = unit.within(p_mw, p_mw), True
            if unit.shifts_energy:  # those must be able to stand idle
                unit = unit.model_copy(update={"storage": None, "needs": None})
        v_pu = unit.v_pu and (self._value("voltage", unit.bus) or unit.v_pu)
        return unit.model_copy(
            update={"in_service": is_running, "v_pu": v_pu, "q_mvar": self._value("mvar", unit.id) or 0.0}
        )

    def _beyond_limits(self, units: tuple[Unit, ...], offline: Container[str]) -> dict[str, str]:
        """Units that make up the imbalance beyond their own limits, and why no other relieves them."""
        found = {}
        for unit in units:
            if ("governor", unit.id) not in self._signals or not unit.in_service:
                continue
            output = self._signals["output", unit.id]
            excess_mw = output.value - unit.clip(output.value)
            if abs(excess_mw) > _NOISE_MARGIN * output.noise.deviation + LIMIT_TOLERANCE * abs(output.value):
                way, limit_mw = ("gives", unit.p_max_mw) if excess_mw > 0 else ("takes", -unit.p_min_mw)
                what = (
                    f"unit {unit.id} {way} {power_text(abs(output.value))}, beyond its limit of {power_text(limit_mw)}"
                )
                found[f"limit/{unit.id}"] = f"{what}: {self._why_not(excess_mw, unit, units, offline)}"
        return found

    def _why_not(self, excess_mw: float, tie: Unit, units: tuple[Unit, ...], offline: Container[str]) -> str:
        def headroom_mw(unit: Unit) -> float:
            p_mw, storage, mwh = self.outputs_mw[unit.id], unit.storage, self.energy_mwh.get(unit.id)
            end_mw = unit.p_max_mw if excess_mw > 0 else unit.p_min_mw
            if storage and mwh is not None:
                left_mwh = mwh - storage.min_mwh if excess_mw > 0 else storage.capacity_mwh - mwh
                end_mw *= left_mwh > 10 * LIMIT_TOLERANCE * storage.capacity_mwh
            if unit.needs is not None:  # it takes no more than it needs
                end_mw = max(end_mw, p_mw)
            return (end_mw - p_mw) * math.copysign(1, excess_mw)

        able = [u for u in units if u.in_service and u is not tie and headroom_mw(u) > 10 * LIMIT_TOLERANCE * u.size_mw]
        if not able:
            is_off = self.off and excess_mw > 0
            return f"unit {self.off[0]} is off" if is_off else "every other unit is out, or at its limit"
        if dead := [unit for unit in able if unit.bus in offline]:
            return f"{_name_of(dead[0])} could relieve it, but its agent is dead"
        return f"{_name_of(max(able, key=headroom_mw))} seems able to relieve it, but does not"

    def _broken_limits(self, limits: Limits | None) -> dict[str, str]:
        (buses, lines), kinds, found = self.tables({}, {}), limits.kinds if limits else (), {}
        for line in lines if "lines" in kinds else ():
            meters = self._meters_of(line)
            margin = _NOISE_MARGIN * max((meter.noise.deviation for meter in meters), default=self.noise_mw)
            if line.rating_mva and line.mva > line.rating_mva * (1 + LIMIT_TOLERANCE) + margin:
                text = f"line {'-'.join(line.between)} is at {line.mva / line.rating_mva:.0%} of its rating"
                found[f"line/{line.id}"] = text + ", going by the loads" * (not meters)
        for bus, result in zip(self.grid.buses, buses, strict=True) if "voltages" in kinds else ():
            meter, v_pu = self._signals.get(("voltage", bus.id)), result.v_pu
            bound_pu = v_pu and min(max(v_pu, bus.v_min_pu or 0.0), bus.v_max_pu or math.inf)
            if (
                v_pu
                and bound_pu
                and abs(v_pu - bound_pu) > LIMIT_TOLERANCE + _NOISE_MARGIN * (meter.noise.deviation if meter else 0.0)
            ):
                text = f"bus {bus.id} is at {v_pu:.3f} p.u., beyond its bound of {bound_pu:g}"
                found[f"voltage/{bus.id}"] = text + ", going by the loads" * (not meter)
        return found


def _name_of(unit: Unit) -> str:
    return f"shedding at bus {unit.bus}" if isinstance(unit, ShedLoad) else f"unit {unit.id}"
