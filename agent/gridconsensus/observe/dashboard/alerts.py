"""What is wrong with a grid, in plain words, gravest first."""

from collections import defaultdict
from typing import Literal, TypedDict

from scipy.cluster.hierarchy import DisjointSet

from gridconsensus.algorithms.base import AT_LIMITS
from gridconsensus.grid.outcome import listed
from gridconsensus.grid.physics.troubles import is_grave
from gridconsensus.observe.dashboard.view import GridView
from gridconsensus.runtime.mqtt.access import Access

_MOST_AGENT_WARNINGS, _MOST_FAULTS = 3, 10


class Alert(TypedDict):
    level: Literal["error", "warning"]
    text: str


def outage(view: GridView, access: Access, connected: bool) -> str | None:
    """Why the page is not live, if it is not."""
    stale = " What is shown is the last that was seen." if view.state else ""
    if not connected:
        brokers = " or ".join(map(str, access.brokers))
        return f"No broker: {brokers} does not answer, or refuses the login. Trying again.{stale}"
    if view.conditions and view.conditions.site and not view.plant_online:
        return f"Waiting for the monitor of the site “{access.grid}”. Dispatch does not depend on it.{stale}"
    if not (view.plant_online and view.conditions and view.state):
        return f"Waiting for the plant: the broker is up, but no plant runs the grid “{access.grid}”.{stale}"
    return None


def alerts(view: GridView) -> list[Alert]:
    if not (view.conditions and view.state):
        return []
    if view.conditions.site:  # its monitor has judged all of it
        return [Alert(level="error", text=_sentence(alarm.text)) for alarm in view.state.alarms]
    # A limit that is broken on the way to a feasible dispatch is no error yet.
    is_lasting = view.state.settled or (view.optimum and view.optimum.status == "infeasible")
    grave = [warning for warning in view.state.warnings if is_lasting and is_grave(warning)]
    of_the_plant = [warning for warning in view.state.warnings if warning not in grave]
    if view.outcome and view.outcome.status == "not-converged":
        grave += [warning for warning in view.outcome.warnings[:1] if warning not in view.state.warnings]
    elif not grave and view.optimum and view.optimum.status == "infeasible":
        grave = ["no dispatch is feasible"]
    grave += [alarm.text for alarm in view.state.alarms if alarm.key.startswith(("meter/", "load/", "energy/"))]
    mild = [*_partition(view), *_outages(view), *_faults(view), *of_the_plant, *_agents_warnings(view, bool(grave))]
    return [
        *(Alert(level="error", text=_sentence(text)) for text in grave),
        *(Alert(level="warning", text=_sentence(text)) for text in mild),
    ]


def _partition(view: GridView) -> list[str]:
    live = view.live_reports()
    groups = DisjointSet(live)
    for bus, other in view.links():
        groups.merge(bus, other)
    # Links come and go while agents start or regroup. A split is real once one side has come to rest in it.
    if groups.n_subsets < 2 or not any(r.steady and r.bus_count < len(live) for r in live.values()):
        return []
    smallest = min(groups.subsets(), key=len)
    names = [bus for bus in live if bus in smallest]
    return [
        f"communication is partitioned into {groups.n_subsets} groups of agents, which each dispatch on their own; "
        f"the smallest is bus{'es' * (len(names) > 1)} {listed(names)}"
    ]


def _outages(view: GridView) -> list[str]:
    assert view.conditions
    buses = view.conditions.grid.buses
    found = []
    if down := [bus.id for bus in buses if view.liveness(bus.id) == "offline"]:
        found.append(f"no agent at bus{'es' * (len(down) > 1)} {listed(down)}: units there trip, and load still draws")
    if silent := [bus.id for bus in buses if view.liveness(bus.id) == "waiting"]:
        found.append(f"nothing has been heard yet from bus{'es' * (len(silent) > 1)} {listed(silent)}")
    return found


def _faults(view: GridView) -> list[str]:
    """Of units and meters, as their own agents find them."""
    found = [f"bus {bus}: {fault}" for bus, report in view.live_reports().items() for fault in report.faults]
    more = len(found) - _MOST_FAULTS
    return found[:_MOST_FAULTS] + [f"and {more} more of units and meters, at the buses that are marked"] * (more > 0)


def _agents_warnings(view: GridView, is_imbalance_told: bool) -> list[str]:
    speakers = defaultdict(list)
    for bus, report in view.live_reports().items():
        is_told = report.warning in report.faults or (is_imbalance_told and AT_LIMITS in (report.warning or ""))
        if report.warning and not is_told:
            speakers[report.warning].append(bus)
    commonest = sorted(speakers.items(), key=lambda entry: -len(entry[1]))[:_MOST_AGENT_WARNINGS]
    return [f"bus{'es' * (len(buses) > 1)} {listed(buses, 3)}: {warning}" for warning, buses in commonest]


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:].rstrip(".") + "."
