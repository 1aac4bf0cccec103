"""What a bus knows of its corner of the grid now, and how that becomes its part of the problem.

A line belongs to its first bus, or to its second while the first is *absent*: dead, or beyond a partition. An absent
bus is still in the grid. Each of its neighbours stands in for it, with what its own lines bring there as the load.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple, Self

from gridconsensus.algorithms.tree_newton.messages import Basis
from gridconsensus.algorithms.waves.member import hash_of
from gridconsensus.grid.model import Bus, Line
from gridconsensus.grid.opf.flows import at_far_end, ends_of
from gridconsensus.grid.opf.problem import Part
from gridconsensus.grid.opf.program import Name
from gridconsensus.grid.units import Unit
from gridconsensus.grid.wiring import Wiring
from gridconsensus.protocol.bus_messages import LineMeter

_ANY_CHANGE_MW = 1e-12


class Branch(NamedTuple):
    """A closed line, as seen from this bus."""

    id: str
    to: str
    line: Line | None
    """None for one that a new bus has brought, of which only that bus knows the figures."""

    @property
    def side(self) -> int:
        """0 if this bus is its first."""
        return int(self.line is None or self.line.between[0] == self.to)

    def far_end(self, v_pu: float, sent_mva: complex, base_mva: float, size_mw: float) -> tuple[float, complex]:
        """The voltage there and the power that enters the line there, from those at this end."""
        assert self.line
        ends = ends_of(self.line, 0, 1, base_mva, size_mw)
        return at_far_end(ends[self.side], ends[1 - self.side], v_pu, sent_mva)


def closed_lines(wiring: Wiring, meters: tuple[LineMeter, ...] | None) -> dict[Branch, LineMeter | None]:
    """Those that are metered, each with its meter. Where none is, those that are in service on the drawing."""

    def branch(line: Line, meter: LineMeter | None) -> Branch:
        (to,) = set(line.between) - {wiring.bus.id}
        given = {"id": line.id or (meter and meter.id) or f"{wiring.lines.index(line)}.{to}"[:32]}
        rated = {"rating_mva": meter.rating_mva} if meter and meter.rating_mva else {}
        return Branch(given["id"], to, line if line.id and not rated else line.model_copy(update=given | rated))

    if meters is None:
        return {branch(line, None): None for line in wiring.lines if line.in_service}
    found: dict[Branch, LineMeter | None] = {}
    named = {meter.id for meter in meters if meter.id}
    by_id: dict[str | None, Line] = {line.id: line for line in wiring.lines if line.id in named}
    others = sorted((line for line in wiring.lines if line.id not in named), key=lambda line: not line.in_service)
    for number, meter in enumerate(meters):
        if (line := by_id.get(meter.id)) is None or meter.to not in line.between:
            line = next((line for line in others if meter.to in line.between), None)
            others = [other for other in others if other is not line]
        if meter.to != wiring.bus.id:
            found[branch(line, meter) if line else Branch(meter.id or f"{number}.{meter.to}"[:32], meter.to, None)] = (
                meter
            )
    return found


class Posed(NamedTuple):
    outline: "Outline"
    part: Part
    pending: Mapping[str, int]
    """For each bus of the part, the hashes that it adds. Each cancels once both ends of some lines are in a sum."""


class Outline(NamedTuple):
    wiring: Wiring
    branches: tuple[Branch, ...]
    units: tuple[Unit, ...]
    load_mva: complex
    held_pu: float | None
    """The voltage that its units hold, unless that is dispatched."""
    ties_mva: Mapping[str, complex]
    """Into each line whose far bus it is not linked to."""
    v_pu: float
    """Its voltage, as far as it knows."""

    @property
    def stiffness_mva(self) -> float:
        """The reactive power that would raise its voltage by 1 p.u., if its neighbours' stood still."""
        impedances = (math.hypot(line.r_pu, line.x_pu) for branch in self.branches if (line := branch.line))
        return sum(self.wiring.base_mva / impedance for impedance in impedances if impedance)

    def unheard(self, links: Collection[str]) -> dict[str, int]:
        far = {branch.to for branch in self.branches}.difference(links)
        return {self.wiring.bus.id: len(far), **dict.fromkeys(far, -1)} if far else {}

    def is_wired_as(self, other: Self) -> bool:
        return {branch[:2] for branch in self.branches} == {branch[:2] for branch in other.branches}

    def change_mw(self, before: Self, band_mw: float, band_pu: float, setpoints_mw: Mapping[str, float]) -> float:
        """About how much output must move for what has changed since. It is 0 if none of that is news."""
        change_mw = abs(self.load_mva - before.load_mva)
        is_same = (self.units, self.branches, self.wiring) == (before.units, before.branches, before.wiring)
        if is_same and abs((self.held_pu or 0.0) - (before.held_pu or 0.0)) <= band_pu:
            return change_mw if change_mw > band_mw else 0.0
        now = {unit.id: unit for unit in self.units}
        for unit in before.units:
            was_mw = setpoints_mw.get(unit.id, 0.0)
            change_mw += abs(now[unit.id].clip(was_mw) - was_mw) if unit.id in now else abs(was_mw)
        return change_mw + _ANY_CHANGE_MW

    def tie_change_mw(self, before: Self, absent: Collection[str], band_mw: float) -> float:
        ties = (branch.id for branch in self.branches if branch.to in absent)
        change_mw = sum(abs(self.ties_mva.get(tie, 0j) - before.ties_mva.get(tie, 0j)) for tie in ties)
        return change_mw if change_mw > band_mw else 0.0

    def pose(self, basis: Basis, offsets: Mapping[Name, complex]) -> Posed:
        wiring, own, scale = self.wiring, self.wiring.bus.id, basis.scale
        loads_mva: dict[str, complex] = defaultdict(complex, {own: self.load_mva})
        voltages_pu, lines, senders = {own: self.held_pu or self.v_pu}, [], set()
        for branch in self.branches:
            if branch.to not in basis.absent:
                if branch.line and not branch.side:
                    lines.append(branch.line)
                else:
                    senders.add(branch.to)
            elif branch.line is None:
                loads_mva[own] += self.ties_mva.get(branch.id, 0j)
            else:
                tie_mva = self.ties_mva.get(branch.id, 0j)
                voltages_pu[branch.to], sent_mva = branch.far_end(self.v_pu, tie_mva, wiring.base_mva, scale.size_mw)
                loads_mva[branch.to] -= sent_mva
                lines.append(branch.line)

        # An absent bus never adds the hashes that would cancel its neighbours', so it is left to the root.
        pending = {own: 0} | {far: hash_of(own, far) for line in lines for far in line.between if far != own}
        for sender in senders:
            pending[own] ^= hash_of(sender, own)
        absent = [bus for bus in loads_mva if bus != own]
        is_held = self.held_pu is not None and scale.is_voltage_held
        held = [own] * is_held if scale.is_voltage_held else [bus for bus in voltages_pu if bus == scale.slack_bus]
        buses = [wiring.bus, *(Bus(id=bus) for bus in absent)]
        held_pu = {bus: voltages_pu[bus] for bus in held}
        terms = wiring.base_mva, wiring.reactive, wiring.limits
        return Posed(self, Part(buses, self.units, lines, loads_mva, held_pu, *terms, offsets, absent), pending)
