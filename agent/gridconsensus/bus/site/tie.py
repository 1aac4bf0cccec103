"""The tie to the utility goes on making up every imbalance when its agent is dead, so its neighbours stand in for it.

The tie's agent leaves the terms in its status: the unit, with its limits less what its own bus needs.
"""

from collections.abc import Collection, Container, Mapping

from gridconsensus.bus.sensing.snapshot import StandIn
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import Measurement, Status, UnitMeter

_WORTH_A_STATUS = 0.02
"""Of the tie's range. Less keeps a stand-in's limits truer, and costs messages."""


def terms_of(tie: Unit, metered_mw: float, demand_mw: float, told: Unit | None) -> Unit:
    """`told` itself while that is near enough. Demand that no meter sees may be at any bus, so it only narrows them."""
    most_mw = tie.p_max_mw - max(metered_mw, demand_mw)
    terms = tie.within(min(tie.p_min_mw - min(metered_mw, demand_mw), most_mw), most_mw)
    if (
        told
        and abs(told.p_min_mw - terms.p_min_mw) + abs(told.p_max_mw - terms.p_max_mw) < _WORTH_A_STATUS * tie.range_mw
    ):
        return told if terms.within(told.p_min_mw, told.p_max_mw) == told else terms
    return terms


def stand_ins(bus: str, statuses: Mapping[str, Status], lost: Container[str]) -> dict[str, StandIn]:
    """By dead neighbour. All of its neighbours take even shares, so they need agree on nothing."""
    found = {}
    for other, status in statuses.items():
        if other in lost and (tie := status.tie):
            count = len(status.neighbours) or 1
            share = tie.within(tie.p_min_mw / count, tie.p_max_mw / count)
            found[other] = StandIn(share.model_copy(update={"bus": bus, "c2": count * tie.c2}), count == 1)
    return found


def with_governors(
    reading: Measurement, tie: str | None, stand_ins: Mapping[str, StandIn], commanded_mw: Mapping[str, float]
) -> Measurement:
    """All that a tie gives beyond its setpoint is its answer to an imbalance. A stand-in's meter is its line's."""
    meters = {tie: meter} if tie and (meter := reading.units.get(tie)) and meter.governor_mw is None else {}
    for other, (unit, is_whole) in stand_ins.items():
        if is_whole and (flows_mw := [line.flow_mw for line in reading.lines or () if line.to == other]):
            meters[unit.id] = UnitMeter(p_mw=-sum(flows_mw))
    for name, meter in meters.items():
        setpoint_mw = commanded_mw.get(name, meter.p_mw) if meter.setpoint_mw is None else meter.setpoint_mw
        meters[name] = meter.model_copy(update={"governor_mw": meter.p_mw - setpoint_mw})
    return reading.model_copy(update={"units": reading.units | meters}) if meters else reading


def without_lines_to(buses: Collection[str], reading: Measurement, last: Measurement | None) -> Measurement:
    """`last` itself if it is the same, since a new object counts as a new reading."""
    if not (buses and reading.lines):
        return reading
    left = reading.model_copy(update={"lines": tuple(line for line in reading.lines if line.to not in buses)})
    return last if last and left == last else left
