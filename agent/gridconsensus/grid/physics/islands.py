"""The physics of each connected part of a grid, under any of the loss models."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gridconsensus.grid.model import Bus, Grid, Line
from gridconsensus.grid.physics.guesses import is_strained, least_strain, unloaded
from gridconsensus.grid.physics.matrices import Complexes, Floats, Indices
from gridconsensus.grid.physics.network import Network, components
from gridconsensus.grid.physics.powerflow import PowerFlow, Solution
from gridconsensus.grid.physics.reactive import ReactiveUnits, Sides
from gridconsensus.grid.physics.response import AcResponse, DcResponse, KronLosses, Response
from gridconsensus.grid.shedding import ShedLoad

NEGLIGIBLE = 1e-5
"""A share of an island's size."""
_BISECTIONS = 3
_MOST_SWITCHES = 20
"""Rounds in which units let go of their voltages, or hold them again."""


@dataclass(frozen=True, slots=True)
class Flow:
    """An island's steady state. Arrays follow its own order of buses, lines and units."""

    mismatch_mw: float
    """Demand + losses − setpoints, which the running units make up between them."""
    output_mw: Floats
    sent_mw: Floats
    """Into each line at its first bus."""
    line_loss_mw: Floats
    current_pu: Floats
    bus_loss_mw: Floats
    """Shunt consumption, or each bus's part of losses that belong to no line."""
    bus_delivery: Floats
    unit_delivery: Floats
    line_mva: Floats
    """At the more loaded end."""
    response: Response
    v_pu: Floats | None = None
    """None without an AC solution, as are all that follow but `solved`."""
    generated_mvar: Floats | None = None
    """At each bus, by the units that hold its voltage."""
    solved: bool = True
    """False if the AC power flow failed: the figures are then a DC flow with the last known losses."""
    unit_mvar: Floats | None = None
    end_mvar: Floats | None = None
    """Two rows: into each line at its first bus, and at its second."""
    across_deg: Floats | None = None
    """By how much each line's first bus leads its second."""

    @property
    def losses_mw(self) -> float:
        return float(self.line_loss_mw.sum() + self.bus_loss_mw.sum())


class Island:
    """Buses joined by closed lines, with the units that run there."""

    def __init__(self, grid: Grid, buses: list[Bus], lines: list[Line], unit_numbers: list[int]) -> None:
        self._grid, self._unit_numbers = grid, unit_numbers
        self.buses, self.lines = buses, lines
        self.units = [grid.units[number] for number in unit_numbers]
        self.base_mva, self.reactive = grid.base_mva, bool(grid.reactive)
        place = {bus.id: index for index, bus in enumerate(buses)}
        self.first = np.array([place[line.between[0]] for line in lines], dtype=np.intp)
        self.second = np.array([place[line.between[1]] for line in lines], dtype=np.intp)
        self.unit_bus = np.array([place[unit.bus] for unit in self.units], dtype=np.intp)
        self.load_mw = np.array([bus.load_mw for bus in buses])
        self.load_mvar = np.array([bus.load_mvar for bus in buses])
        self.rating_mva = np.array([line.rating_mva or np.inf for line in lines])
        self.v_min_pu = np.array([bus.v_min_pu or -np.inf for bus in buses])
        self.v_max_pu = np.array([bus.v_max_pu or np.inf for bus in buses])
        ranges_mw = [unit.range_mw for unit in self.units if unit.range_mw]
        self.size_mw = float(np.abs(self.load_mw).sum()) or min(ranges_mw, default=grid.base_mva)
        """The scale for tolerances: its load, or else its smallest unit, since a limit may stand for "unlimited"."""
        self.shares = self._governor_shares()
        """The part of any imbalance that each of its units makes up."""
        self._network = Network(len(buses), lines, self.first, self.second, self.size_mw / self.base_mva)
        constant_mw = 0.0 if isinstance(grid.losses, str) else grid.losses
        self._known_loss_mw = np.full(len(buses), constant_mw / len(grid.buses))
        self._known_delivery = np.ones(len(buses))
        self._solved_mw: Floats | None = None
        self._kron: tuple[Floats, Floats, float] | None = None
        if grid.losses == "b-matrix" and grid.b_matrix and self.units:
            linear = np.array(grid.b_matrix.b0 or [0.0] * len(grid.units))[unit_numbers]
            square = np.array(grid.b_matrix.b)[np.ix_(unit_numbers, unit_numbers)]
            running = sum(unit.in_service for unit in grid.units)
            self._kron = (square + square.T) / 2, linear, grid.b_matrix.b00 / running
        self.has_voltages = grid.losses == "ac" and bool(self.units)
        self._shunt = np.array([complex(bus.shunt_mw, bus.shunt_mvar) for bus in buses]) / self.base_mva
        self.command({}, {})
        self.holds_voltage = ~np.isnan(self.held_pu)
        self.voltage: Complexes = np.array([bus.v_pu * np.exp(1j * np.radians(bus.angle_deg)) for bus in buses])
        """The last solution, and the first guess for the next."""

    def command(self, q_mvar: Mapping[str, float], v_pu: Mapping[str, float]) -> None:
        """Setpoints by unit. One that is not named has its own `q_mvar` or `v_pu`."""
        self._told_mvar = np.array([q_mvar.get(unit.id, unit.q_mvar * (unit.v_pu is None)) for unit in self.units])
        self.held_pu = self._held_voltages(v_pu) if self.has_voltages else np.full(len(self.buses), np.nan)
        """NaN at a bus that holds none."""
        self._reactive: tuple[bytes, ReactiveUnits] | None = None
        self._power_flows: dict[bytes, PowerFlow] = {}

    def without_losses(self) -> "Island":
        return Island(self._grid.model_copy(update={"losses": "none"}), self.buses, self.lines, self._unit_numbers)

    def per_bus(self, at: Indices, values: Floats) -> Floats:
        return self._network.per_bus(at, values)

    def loss_share_mw(self, flow: Flow) -> Floats:
        """Each bus's own loss, and half of that on each of its lines."""
        half = flow.line_loss_mw / 2
        return flow.bus_loss_mw + self.per_bus(self.first, half) + self.per_bus(self.second, half)

    def solve(self, setpoint_mw: Floats) -> Flow:
        if self.has_voltages:
            if (found := self._solve_within_reactive_limits(setpoint_mw)) is None:
                return replace(self._dc_flow(setpoint_mw, self._known_loss_mw, self._known_delivery), solved=False)
            (flow, self.voltage), self._solved_mw = found, setpoint_mw
            self._known_loss_mw, self._known_delivery = self.loss_share_mw(flow), flow.bus_delivery
            return flow
        if self._kron is not None:
            square, linear, constant = self._kron
            p = setpoint_mw / self.base_mva
            loss_mw = self.per_bus(self.unit_bus, self.base_mva * (p * (square @ p + linear) + constant))
            unit_delivery = 1 - 2 * square @ p - linear
            bus_delivery = np.ones(len(self.buses))
            bus_delivery[self.unit_bus] = unit_delivery
            kron = KronLosses(np.diag(square @ p + linear) + p[:, None] * square, 2 * square / self.base_mva)
            return replace(self._dc_flow(setpoint_mw, loss_mw, bus_delivery, kron), unit_delivery=unit_delivery)
        return self._dc_flow(setpoint_mw, self._known_loss_mw * bool(self.units), self._known_delivery)

    def solve_or_approach(self, setpoint_mw: Floats, looks: int = 1) -> Flow:
        """If the power flow fails, take losses and delivery factors from the nearest dispatch on the way that solves.

        Those factors are steep near the limit of the lines, and so lead the agents back from it. Further `looks` get
        nearer to it, and try one more start.
        """
        if (flow := self.solve(setpoint_mw)).solved:
            return flow
        if looks > 1 and self._solved_mw is None:
            self.solve(self._least_strain_mw)
        self.approach(setpoint_mw, looks * _BISECTIONS)
        return replace(self._dc_flow(setpoint_mw, self._known_loss_mw, self._known_delivery), solved=False)

    def approach(self, unsolved_mw: Floats, bisections: int) -> Flow | None:
        """The last flow that solves on the way there from the last dispatch that did, if it gets any further."""
        if self._solved_mw is None and not self.solve(self.even_loading_mw()).solved:
            return None
        nearest = None
        for _ in range(bisections):
            assert self._solved_mw is not None
            if (flow := self.solve(midway_mw := (self._solved_mw + unsolved_mw) / 2)).solved:
                nearest = flow
            else:
                unsolved_mw = midway_mw
        return nearest

    def even_loading_mw(self) -> Floats:
        """Every unit at the same share of its range, so that together they meet the load."""
        least, most = self._reach_mw()
        span = most - least
        return np.array(least + span * np.clip((self.load_mw.sum() - least.sum()) / (span.sum() or 1.0), 0, 1))

    @cached_property
    def _least_strain_mw(self) -> Floats:
        base = self.base_mva
        least, most = self._reach_mw() / base
        start = self.even_loading_mw() / base
        return base * least_strain(self._network, self.load_mw / base, self.unit_bus, start, least, most)

    def _reach_mw(self) -> Floats:
        """Two rows: each unit's least and most."""
        reach_mw = 2 * self.size_mw  # a wider limit may stand for "unlimited"
        return np.array([(unit.clip(-reach_mw), unit.clip(reach_mw)) for unit in self.units]).T

    def _governor_shares(self) -> Floats:
        """Units answer an imbalance in proportion to their size; fixed units and loads only if nothing else can."""
        size = np.array([max(unit.p_max_mw, 0.0) * (unit.range_mw > 0) for unit in self.units])
        size[[isinstance(unit, ShedLoad) for unit in self.units]] = 0.0
        if not size.any():
            size = np.array([abs(unit.p_min_mw) + abs(unit.p_max_mw) for unit in self.units])
        if not size.any():
            size = np.ones(len(self.units))
        return np.array(size / size.sum(), dtype=np.float64)

    def _dc_flow(
        self, setpoint_mw: Floats, bus_loss_mw: Floats, bus_delivery: Floats, kron: KronLosses | None = None
    ) -> Flow:
        """Lossless line flows, which agents still need in order to cover for a silent neighbour."""
        mismatch_mw = float(self.load_mw.sum() + bus_loss_mw.sum() - setpoint_mw.sum())
        output_mw = setpoint_mw + self.shares * mismatch_mw
        sent_mw = no_loss = np.zeros(len(self.lines))
        if self.units:
            net_mw = self.per_bus(self.unit_bus, output_mw) - self.load_mw - bus_loss_mw
            sent_mw = self.base_mva * self._network.dc_flows(net_mw / self.base_mva)
        gauges = np.concatenate([sent_mw, -sent_mw, np.abs(self.voltage)])
        return Flow(
            mismatch_mw=mismatch_mw,
            output_mw=output_mw,
            sent_mw=sent_mw,
            line_loss_mw=no_loss,
            current_pu=np.abs(sent_mw) / self.base_mva,
            bus_loss_mw=bus_loss_mw,
            bus_delivery=bus_delivery,
            unit_delivery=bus_delivery[self.unit_bus],
            line_mva=np.abs(sent_mw),
            response=DcResponse(gauges, self._network, self.unit_bus, self.shares, kron),
        )

    def _held_voltages(self, v_pu: Mapping[str, float]) -> Floats:
        nodes = self._network.nodes()
        at_node = np.full(len(self.buses), np.nan)
        held = at_node.copy()
        for unit, index in zip(self.units, self.unit_bus, strict=True):
            if unit.v_pu is not None:
                held[index] = at_node[nodes[index]] = v_pu.get(unit.id, unit.v_pu)
        held = np.where(np.isnan(held), np.nan, at_node[nodes])  # as on one bus, the last unit has its way
        if np.isnan(held).all():  # something must set the island's voltage
            held[self.unit_bus[self.shares.argmax()]] = 1.0
        return held

    def _power_flow(self, sides: Sides) -> PowerFlow:
        if (key := sides.tobytes()) not in self._power_flows:
            if len(self._power_flows) > _MOST_SWITCHES:
                self._power_flows.clear()
            held_pu, shares = np.where(sides, np.nan, self.held_pu), self.per_bus(self.unit_bus, self.shares)
            self._power_flows[key] = PowerFlow(self._network.admittance(self._shunt), held_pu, shares)
        return self._power_flows[key]

    def _reactive_units(self, setpoint_mw: Floats) -> ReactiveUnits:
        """Without reactive limits they do not depend on the dispatch."""
        told = self._told_mvar.tobytes()
        if self.reactive or self._reactive is None or self._reactive[0] != told:
            size = len(self.buses)
            self._reactive = (
                told,
                ReactiveUnits(self.units, self.unit_bus, size, setpoint_mw, self._told_mvar, self.reactive),
            )
        return self._reactive[1]

    def _solve_within_reactive_limits(self, setpoint_mw: Floats) -> tuple[Flow, Complexes] | None:
        """Where letting go of a voltage leaves no solution, units hold on beyond their limits, which gets a warning."""
        units = self._reactive_units(setpoint_mw)
        sides, found = np.zeros(len(self.buses), dtype=np.int8), None
        for _ in range(_MOST_SWITCHES):
            power_flow, given_mvar = self._power_flow(sides), units.fixed_mvar + units.at_limits_mvar(sides)
            if (solution := self._solve_ac(power_flow, setpoint_mw, given_mvar)) is None:
                break
            flow = self._ac_flow(setpoint_mw, units, power_flow, solution)
            found, before = (flow, solution.voltage), sides
            if not self.reactive:
                break
            assert flow.generated_mvar is not None
            above_pu, margin_mvar = np.abs(solution.voltage) - self.held_pu, NEGLIGIBLE * self.size_mw
            if ((sides := units.next_sides(sides, flow.generated_mvar, above_pu, margin_mvar)) == before).all():
                break
        return found

    def _solve_ac(self, power_flow: PowerFlow, setpoint_mw: Floats, given_mvar: Floats) -> Solution | None:
        net_mw = self.per_bus(self.unit_bus, setpoint_mw) - self.load_mw
        scheduled = (net_mw + 1j * (given_mvar - self.load_mvar)) / self.base_mva
        guess = self.voltage
        if self._solved_mw is None and is_strained(self._network, guess):
            guess = min(guess, unloaded(self._network, len(guess)), key=partial(power_flow.misfit, scheduled))
        if solution := power_flow.solve(scheduled, guess):
            return solution
        balanced_mw = net_mw - net_mw.sum() * self.per_bus(self.unit_bus, self.shares)
        return power_flow.solve(scheduled, np.exp(1j * self._network.dc_angles(balanced_mw / self.base_mva)))

    def _ac_flow(self, setpoint_mw: Floats, units: ReactiveUnits, power_flow: PowerFlow, solution: Solution) -> Flow:
        base, voltage, network = self.base_mva, solution.voltage, self._network
        near, far = voltage[self.first] / network.ratio, voltage[self.second]
        current = (near - far) / network.impedance
        sent = base * near * (current + network.end_shunt * near).conj()
        returned = base * far * (network.end_shunt * far - current).conj()
        shunt_loss = network.end_shunt.real * (np.abs(near) ** 2 + np.abs(far) ** 2)
        first_mva, second_mva, v_pu = np.abs(sent), np.abs(returned), np.abs(voltage)
        gauges = np.concatenate([first_mva, second_mva, v_pu])
        generated_mvar = base * solution.injection.imag + self.load_mvar - units.fixed_mvar
        return Flow(
            mismatch_mw=base * solution.slack,
            output_mw=setpoint_mw + self.shares * base * solution.slack,
            sent_mw=sent.real,
            line_loss_mw=base * (network.impedance.real * np.abs(current) ** 2 + shunt_loss),
            current_pu=np.abs(current),
            bus_loss_mw=base * self._shunt.real * v_pu**2,
            bus_delivery=solution.delivery_factor,
            unit_delivery=solution.delivery_factor[self.unit_bus],
            line_mva=np.maximum(first_mva, second_mva),
            response=AcResponse(gauges, base, network, self.unit_bus, power_flow, solution),
            v_pu=v_pu,
            generated_mvar=generated_mvar,
            unit_mvar=units.outputs_mvar(generated_mvar),
            end_mvar=np.array([sent.imag, returned.imag]),
            across_deg=np.angle(voltage[self.first] * far.conj(), deg=True),
        )


def islands_of(grid: Grid) -> list[Island]:
    """The grid's islands, largest first, without its open lines and stopped units."""
    place = {bus.id: index for index, bus in enumerate(grid.buses)}
    closed = [line for line in grid.lines if line.in_service]
    first, second = (np.array([place[line.between[end]] for line in closed], dtype=np.intp) for end in (0, 1))
    labels = components(len(place), first, second)
    parts: list[tuple[list[Bus], list[Line], list[int]]] = [([], [], []) for _ in range(labels.max() + 1)]
    for bus, label in zip(grid.buses, labels, strict=True):
        parts[label][0].append(bus)
    for line in closed:
        parts[labels[place[line.between[0]]]][1].append(line)
    for number, unit in enumerate(grid.units):
        if unit.in_service:
            parts[labels[place[unit.bus]]][2].append(number)
    return [Island(grid, *part) for part in sorted(parts, key=lambda part: -len(part[0]))]
