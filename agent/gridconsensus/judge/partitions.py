"""Whether the agents of each island are dispatching as one, from what they report."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from gridconsensus.grid.outcome import listed
from gridconsensus.judge.evidence import OperatingPoint
from gridconsensus.protocol.bus_messages import Report
from gridconsensus.protocol.faults import islands_of, parts_of
from gridconsensus.protocol.plant_messages import Conditions

_NEEDS_A_GUARD = 0.9


class Partitions(NamedTuple):
    warnings: list[str]
    is_broken: bool
    """Agents are apart, and no cut link or dead agent explains it."""


def partitions(islands: Iterable[Sequence[str]], reports: Mapping[str, Report], conditions: Conditions) -> Partitions:
    """`reports` are those of live agents. One that sends none counts wherever its neighbours list it."""
    offline = set(conditions.offline)
    causes = {bus: cause for report in reports.values() for bus, cause in (report.refused or {}).items()}
    warnings, split = [], False
    for island in islands:
        groups = _groups([bus for bus in island if bus not in offline], reports)
        if len(groups) > 1:
            split = True
            named = listed([f"[{listed(group)}]" for group in groups])
            warnings.append(f"the agents are split into {len(groups)} groups, and each balances itself alone: {named}")
            causes = {bus: cause for bus, cause in causes.items() if bus not in groups[0]}
    parts = _parts_as_listed(conditions)
    if not split and len(parts) > 1:  # only one-way links can hide that
        named = listed([f"[{listed(part)}]" for part in parts])
        warnings.append(f"the links leave {len(parts)} groups, between which messages go one way at most: {named}")
    warnings += [f"agent {bus} is left out, since its messages are dropped: {why}" for bus, why in causes.items()][:6]
    if silent := sorted(offline - {*conditions.stopped, *causes}):
        warnings.append(f"no sign of life from agent{'s' * (len(silent) > 1)} {listed(silent)}")
    return Partitions(
        warnings,
        bool(causes) or (split and not (conditions.cut_links or conditions.attacks or offline or len(parts) > 1)),
    )


def _parts_as_listed(conditions: Conditions) -> list[list[str]]:
    if not isinstance(conditions.links, tuple):
        return []
    buses = [bus.id for bus in conditions.grid.buses]
    parts = parts_of(buses, [way for link in conditions.links for way in link.ways])
    return parts if len(parts) > len(islands_of(conditions.grid)) else []


def _groups(buses: Sequence[str], reports: Mapping[str, Report]) -> list[list[str]]:
    """Largest first."""
    links: dict[str, set[str]] = {bus: set() for bus in buses}
    for bus in buses:
        for other in links.keys() & (reports[bus].links if bus in reports else ()):
            links[bus].add(other)
            links[other].add(bus)
    place, groups = {bus: number for number, bus in enumerate(buses)}, []
    while links:
        group = [next(iter(links))]
        found = set(group)
        for bus in group:
            group += (new := links.pop(bus) - found)
            found |= new
        if any(bus in reports for bus in group):
            groups.append(sorted(group, key=place.__getitem__))
    return sorted(groups, key=len, reverse=True)


def neglected_limits(point: OperatingPoint, reports: Mapping[str, Report], conditions: Conditions) -> list[str]:
    """Agents that do not say that they respect limits, limits that nobody can guard, and any edge that was met."""
    if conditions.limits is None:
        return []
    able = {bus for bus, report in reports.items() if report.limits is not None}
    warnings, excused = [], able.union(conditions.offline)
    if unable := [bus.id for bus in point.grid.buses if bus.id not in excused]:
        named = listed([f"bus {bus}" for bus in unable])
        warnings.append(f"limits are unknown to the agent of {named}; the others work around it as far as they can")
    unguarded = [name for name, guards in point.guards_of_limits(_NEEDS_A_GUARD).items() if able.isdisjoint(guards)]
    if any(limit.kind == "collapse" for report in reports.values() for limit in report.limits or ()):
        warnings.append(
            "a dispatch had no power-flow solution, so the agents keep away from it; this one may be dearer"
        )
    return warnings + [f"no agent is there to guard {listed(unguarded)}"] * bool(unguarded)
