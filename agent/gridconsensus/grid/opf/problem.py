"""The problem that tree-newton and `solve --reactive` solve. `formulate` states all of it."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field

from gridconsensus.grid.limits import LimitKind, Limits
from gridconsensus.grid.model import Bus, Line
from gridconsensus.grid.opf.flows import ANGLE, P_PRICE, Q_PRICE, VOLTAGE, End, ends_of
from gridconsensus.grid.opf.program import Limit, Name, Output, Program
from gridconsensus.grid.opf.survey import Scale
from gridconsensus.grid.units import Unit

_NEVER = 1e9
"""The penalty, in mean prices, on a limit that is not to be broken at all."""
_LAST_RESORT = 100
"""Power that no unit can give costs this many times the penalty on a line, so that the balance comes first."""
_USUAL_PENALTY = 30
"""In mean prices, for a grid that has no limits to take a penalty from."""
_REACH = 2
"""In grid sizes. An output starts in the middle of as much of its range as lies within this."""
_UNLIMITED = 1e3
"""In grid sizes: stands in for a reactive limit that is not given."""
_FIRM_P, _FIRM_Q = 1e8, 1e6
"""The curvature of the cost of taking an absent bus's load for other than it is. With less, a broken limit would buy
relief with power that nobody gives."""
_VOLTAGE_SPAN_PU, _ANGLE_SPAN = 0.05, 0.1


@dataclass(frozen=True, slots=True)
class Part:
    """Some buses with their running units, and the lines that they answer for. Each line is in one part."""

    buses: Sequence[Bus]
    units: Sequence[Unit]
    lines: Sequence[Line]
    loads_mva: Mapping[str, complex]
    """By bus."""
    held_pu: Mapping[str, float]
    """The `v_pu` of each of its buses that holds a voltage."""
    base_mva: float
    reactive: bool
    limits: Limits | None
    offsets: Mapping[Name, complex] = field(default_factory=dict)
    """What meters read beyond the model: a line's "loss" and its "flow" at end 0 or 1, a bus's "voltage", and the
    "reactive" power that holds it."""
    absent: Container[str] = ()
    """Those of its buses that it only stands in for, with what its own lines bring them as their load."""

    def respects(self, kind: LimitKind) -> bool:
        return self.limits is not None and kind in self.limits.kinds


def formulate(part: Part, scale: Scale) -> Program:
    """Minimise the cost of the units' active outputs, and the penalties on broken limits."""
    problem = _Problem(part, scale)
    for unit in part.units:
        active = problem.active_output_within_limits(unit)
        if part.reactive and unit.has_reactive_range:
            reactive = problem.reactive_output_within_limits(unit)
            problem.apparent_power_within_rating(unit, active, reactive)
        elif unit.v_pu is None:
            problem.reactive_output_fixed(unit)
    for bus in part.buses:
        problem.shunt_draws_power(bus)
        if bus.id not in part.held_pu:
            if part.respects("voltages"):
                problem.voltage_within_bounds(bus)
        elif part.reactive and scale.is_voltage_held:
            problem.voltage_dispatched(bus)
        else:
            problem.voltage_held_by_any_reactive_power(bus)
        if bus.id in part.absent:
            problem.load_is_nearly_as_metered(bus)
        if bus.id == scale.slack_bus:
            problem.angle_is_the_reference(bus)
            problem.shortfall_as_a_last_resort(bus)
    for line in part.lines:
        problem.line_draws_power(line)
        if part.respects("lines"):
            problem.flow_within_rating(line)
        if part.respects("angles"):
            problem.angle_within_bounds(line)
    for bus_id, load_mva in part.loads_mva.items():
        problem.load_draws_power(bus_id, load_mva)
    return problem.program


def has_bounds(bus: Bus) -> bool:
    return bool(bus.v_min_pu or bus.v_max_pu)


def voltage_range(bus: Bus, held_pu: float) -> tuple[float, float]:
    """In which a held voltage is dispatched: the bus's bounds, with the unit's `v_pu` for any that is missing."""
    least_pu = bus.v_min_pu or min(held_pu, bus.v_max_pu or held_pu)
    return least_pu, bus.v_max_pu or max(held_pu, least_pu)


class _Problem:
    def __init__(self, part: Part, scale: Scale) -> None:
        far_ends = (end for line in part.lines for end in line.between)
        self.program = Program(list(dict.fromkeys([*(bus.id for bus in part.buses), *far_ends])))
        self._part, self._scale, self._mw = part, scale, scale.power_mw
        limits = part.limits
        self._per_mva = limits.penalty_per_mva / scale.price if limits else _USUAL_PENALTY
        self._per_pu = (
            limits.penalty_per_pu / scale.price / self._mw
            if limits
            else _USUAL_PENALTY / _VOLTAGE_SPAN_PU * scale.buses
        )

    # Units

    def active_output_within_limits(self, unit: Unit) -> list[int]:
        """`p_min_mw`, and an unknown for each piece of the cost. The cost is convex, so the pieces fill in order."""
        program, mw, price = self.program, self._mw, self._scale.price
        self.load_draws_power(unit.bus, -unit.p_min_mw)
        pieces, reach_mw = [], _REACH * self._scale.size_mw
        for number, (from_mw, to_mw) in enumerate(unit.pieces_mw()):
            width, first, last = (to_mw - from_mw) / mw, unit.marginal(from_mw, 1), unit.marginal(to_mw, -1)
            start = (_middle(from_mw, to_mw, reach_mw) - from_mw) / mw
            balance = program.unknown(unit.bus, P_PRICE)
            output = Output(("p", unit.id, number), balance, start, first / price, (last - first) / price / width)
            pieces.append(piece := self._add_between(output, 0.0, width))
            if unit.wind or unit.higher:
                program.bend_cost(piece, lambda at, from_mw=from_mw: unit.marginal(from_mw + at * mw) / price, width)  # type: ignore[misc]
        return pieces

    def reactive_output_within_limits(self, unit: Unit) -> int | None:
        """None if its limits leave it no choice."""
        buses = self._scale.buses
        least, most = (q_mvar / self._mw for q_mvar in unit.reactive_range_mvar())
        least, most = max(least, min(most, 0) - _UNLIMITED * buses), min(most, max(least, 0) + _UNLIMITED * buses)
        if least == most:
            self.load_draws_power(unit.bus, -1j * least * self._mw)
            return None
        start = _middle(least, most, _REACH * buses)
        return self._add_between(Output(("q", unit.id, 0), self.program.unknown(unit.bus, Q_PRICE), start), least, most)

    def apparent_power_within_rating(self, unit: Unit, active: list[int], reactive: int | None) -> None:
        if unit.s_max_mva is None or not (active or reactive is not None):
            return
        fixed_mva = complex(unit.p_min_mw, unit.reactive_range_mvar()[0] if reactive is None else 0.0)
        radius = unit.s_max_mva / self._mw
        limit = Limit(("s_max", unit.id, 0), _LAST_RESORT**2 * self._per_mva, radius / 2)
        self.program.bound_outputs(limit, active, reactive, radius, fixed_mva / self._mw)

    def reactive_output_fixed(self, unit: Unit) -> None:
        self.load_draws_power(unit.bus, -1j * unit.q_mvar)

    # Buses

    def load_draws_power(self, bus: str, load_mva: complex) -> None:
        self.program.load[self.program.unknown(bus, P_PRICE)] += load_mva.real / self._mw
        self.program.load[self.program.unknown(bus, Q_PRICE)] += load_mva.imag / self._mw

    def load_is_nearly_as_metered(self, bus: Bus) -> None:
        """Where absent buses cut the model in two, each side needs something to take up its rounding."""
        for kind, which, firm in (("absent_p", P_PRICE, _FIRM_P), ("absent_q", Q_PRICE, _FIRM_Q)):
            self.program.add_output(Output((kind, bus.id, 0), self.program.unknown(bus.id, which), 0.0, 0.0, firm))

    def shunt_draws_power(self, bus: Bus) -> None:
        if admittance := complex(bus.shunt_mw, bus.shunt_mvar) / self._mw:
            self.program.add_end(End(place := self.program.place[bus.id], place, admittance))

    def voltage_within_bounds(self, bus: Bus) -> None:
        offset_pu = self._part.offsets.get(("voltage", bus.id, 0), 0j).real
        least_pu, most_pu = (bound_pu and bound_pu - offset_pu for bound_pu in (bus.v_min_pu, bus.v_max_pu))
        self._bound_voltage(bus, "v", least_pu, most_pu, self._per_pu)

    def voltage_dispatched(self, bus: Bus) -> None:
        """No setpoint is sent beyond the range, so only a unit at its reactive limit can leave it."""
        least_pu, most_pu = voltage_range(bus, self._part.held_pu[bus.id])
        self._bound_voltage(bus, "v" if has_bounds(bus) else "held", least_pu, most_pu, _LAST_RESORT * self._per_pu)
        self.load_draws_power(bus.id, self._part.offsets.get(("reactive", bus.id, 0), 0j))

    def voltage_held_by_any_reactive_power(self, bus: Bus) -> None:
        self.program.pins[self.program.unknown(bus.id, VOLTAGE)] = self._part.held_pu[bus.id]
        self.program.add_output(Output(("held", bus.id, 0), self.program.unknown(bus.id, Q_PRICE), 0.0))

    def angle_is_the_reference(self, bus: Bus) -> None:
        self.program.pins[self.program.unknown(bus.id, ANGLE)] = 0.0

    def shortfall_as_a_last_resort(self, bus: Bus) -> None:
        """So that there is a solution even where the units cannot cover the losses, or the reactive demand."""
        for kind, which in (("short_p", P_PRICE), ("short_q", Q_PRICE)):
            output = Output((kind, bus.id, 0), self.program.unknown(bus.id, which), 0.0)
            self._add_between(output, 0.0, 0.0, _LAST_RESORT * self._per_mva)

    # Lines

    def line_draws_power(self, line: Line) -> None:
        first, second = (self.program.place[bus] for bus in line.between)
        for side, end in enumerate(ends_of(line, first, second, self._part.base_mva / self._mw, self._scale.buses)):
            self.program.add_end(end, (str(line.id), side))
        self.load_draws_power(line.between[0], self._part.offsets.get(("loss", str(line.id), 0), 0j))

    def flow_within_rating(self, line: Line) -> None:
        if line.rating_mva is None:
            return
        radius = line.rating_mva / self._mw
        for side in (0, 1):
            offset = self._part.offsets.get(("flow", str(line.id), side), 0j) / self._mw
            limit = Limit(("line", str(line.id), side), self._per_mva, radius / 2)
            self.program.bound_end(limit, (str(line.id), side), radius, offset)

    def angle_within_bounds(self, line: Line) -> None:
        first, second = (self.program.unknown(bus, ANGLE) for bus in line.between)
        for kind, sign, bound_deg in (("angle_min", -1, line.angle_min_deg), ("angle_max", 1, line.angle_max_deg)):
            if bound_deg is not None:
                limit = Limit((kind, str(line.id), 0), self._per_pu, _ANGLE_SPAN)
                self.program.bound(limit, first, sign, math.radians(bound_deg), less=second)

    def _add_between(self, output: Output, least: float, most: float, penalty: float = _NEVER) -> int:
        unknown, (kind, name, number) = self.program.add_output(output), output.name
        span = min(output.start - least, most - output.start) or 1.0
        self.program.bound(Limit((f"{kind}_min", name, number), penalty, span), unknown, -1, least)
        self.program.bound(Limit((f"{kind}_max", name, number), penalty, span), unknown, 1, most)
        return unknown

    def _bound_voltage(self, bus: Bus, kind: str, least: float | None, most: float | None, penalty: float) -> None:
        for side, sign, bound_pu in (("min", -1, least), ("max", 1, most)):
            if bound_pu:
                limit = Limit((f"{kind}_{side}", bus.id, 0), penalty, _VOLTAGE_SPAN_PU)
                self.program.bound(limit, self.program.unknown(bus.id, VOLTAGE), sign, bound_pu)


def _middle(least: float, most: float, reach: float) -> float:
    """Of as much of a range as lies within reach of its point nearest to zero."""
    nearest = min(max(0.0, least), most)
    return (max(least, nearest - reach) + min(most, nearest + reach)) / 2
