"""Names a bus whose demand, as it tells it to others, disagrees with the meters.

Two checks. A bus's *claim* must match its own load meter and its share of the lines. And its load meter must match
what its units and lines bring. A disagreement must last, since claims trail the meters.
"""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping

from gridconsensus.grid.sizes import power_text
from gridconsensus.judge.criteria import Criteria
from gridconsensus.protocol.bus_messages import LineMeter, Measurement, Report
from gridconsensus.protocol.filtering import Signal

_METER_CLASS = 0.02
"""The share by which any honest meter may be off."""
_MOST_UNMETERED_LOSS = 0.1
"""Of a line's MVA, where its meter gives no loss. Reactive power can make that large beside a small active flow."""
_DEVIATIONS = 3
_STALENESS = 0.25
"""The share by which a bus's mean of a loss, or of a flow that it counts, may differ from the latest reading."""
_TIMEOUTS = 2
"""For how long a disagreement must last. A neighbour takes one to find that a bus has gone, and drop its claim."""


class Claims:
    def __init__(self, criteria: Criteria, reports: Mapping[str, Report]) -> None:
        self._criteria, self._reports = criteria, reports
        self._meters: dict[str, Measurement] = {}
        self._networks: dict[str, Measurement] = {}
        self._loads: dict[str, Signal] = defaultdict(Signal)
        self._claimed: set[str] = set()
        self._metered: set[str] = set()
        """Buses with news since the last review, as is the one before."""
        self._doubts: dict[tuple[str, str], tuple[float, str]] = {}
        """By bus and check: since when, and in words."""
        self._reviewed_s = -math.inf

    def hear_meter(self, bus: str, measurement: Measurement, has_load: bool = True) -> None:
        """A plant gives only the lines of a bus with real equipment."""
        if measurement.lines is not None:
            self._networks[bus] = measurement
        if has_load:
            self._meters[bus] = measurement
            if not measurement.exact:
                self._loads[bus].take(measurement.wanted_mw(0.0))
                self._metered.add(bus)
            elif (bus, "meter") in self._doubts:
                self._metered.add(bus)

    def hear_report(self, bus: str, report: Report) -> None:
        self._claimed.add(bus)
        self._claimed.update(report.heard_mw or ())

    def review(self, time_s: float, least_mw: float, offline: Container[str], is_urgent: bool = False) -> None:
        """A disagreement of up to `least_mw` does no harm."""
        if not self._criteria.defence or (
            time_s < self._reviewed_s + self._criteria.timing.heartbeat_s / 2 and not is_urgent
        ):
            return
        self._reviewed_s = time_s
        for bus in (self._claimed | {bus for bus, _ in self._doubts}) & self._meters.keys():
            self._note(time_s, bus, "claim", None if bus in offline else self._false_claim(bus, least_mw, offline))
        for bus in self._metered:
            self._note(time_s, bus, "meter", self._false_meter(bus, least_mw))
        self._claimed, self._metered = set(), set()

    def named(self, time_s: float) -> dict[str, str]:
        """Each bus, with what is wrong."""
        lasting_s = time_s - _TIMEOUTS * self._criteria.timing.timeout_s
        return {bus: text for (bus, _), (since_s, text) in sorted(self._doubts.items()) if since_s <= lasting_s}

    def troubles(self, time_s: float) -> dict[str, str]:
        return {f"claim/{bus}": text for bus, text in self.named(time_s).items()}

    def _note(self, time_s: float, bus: str, check: str, doubt: str | None) -> None:
        if doubt is None:
            self._doubts.pop((bus, check), None)
        else:
            self._doubts[bus, check] = self._doubts.get((bus, check), (time_s,))[0], doubt

    def _false_claim(self, bus: str, least_mw: float, offline: Container[str]) -> str | None:
        """What its neighbours have heard counts before what it reports, and the most favourable of them decides."""
        meter, report = self._meters[bus], self._reports.get(bus)
        if report is None or report.demand_mw is None:  # an agent of another make may count in another way
            return None
        network = self._networks.get(bus, meter)
        load_mw = meter.wanted_mw(0.0) if meter.exact else self._loads[bus].value
        lines = network.lines or ()
        shares_mw = [network.loss_mw, *(self._share_mw(line, report, offline) for line in lines)]
        metered_mw = load_mw + sum(shares_mw)
        allowed_mw = least_mw + _STALENESS * sum(map(abs, shares_mw))
        allowed_mw += 0.0 if meter.exact else _DEVIATIONS * self._loads[bus].noise.doubt
        if self._criteria.has_real_equipment:  # one that stands in for a dead tie leaves that line out
            allowed_mw += sum(abs(line.flow_mw) for line in lines if line.to in offline)
        witnesses = (self._reports.get(other) for other in report.links if other not in offline)
        heard = [each.heard_mw[bus] for each in witnesses if each and each.heard_mw and bus in each.heard_mw]
        claims_mw = [claim_mw - (report.added_mw or 0.0) for claim_mw in heard or [report.demand_mw]]
        claim_mw = min(claims_mw, key=lambda each: abs(each - metered_mw))
        if abs(claim_mw - metered_mw) <= allowed_mw:
            return None
        return f"bus {bus} claims a demand of {power_text(claim_mw)}, but its meters show {power_text(metered_mw)}"

    def _share_mw(self, line: LineMeter, report: Report, offline: Container[str]) -> float:
        has_own_links = self._criteria.network.links is not None
        is_shared = line.to not in offline if has_own_links else line.to in report.links
        return line.loss_mw / 2 if is_shared else line.flow_mw

    def _false_meter(self, bus: str, least_mw: float) -> str | None:
        """The far ends of its lines must bear that out, and two of them overrule the bus's own ends."""
        meter = self._meters[bus]
        if meter.exact or meter.lines is None:
            return None
        outputs_mw, own_mw = [unit.p_mw for unit in meter.units.values()], _by_far_end(meter.lines)
        far_mw = {other: self._seen_from(other, bus, flow_mw) for other, flow_mw in own_mw.items()}
        readings = [meter.load_mw, *outputs_mw, *(line.flow_mw for line in meter.lines)]
        allowed_mw = least_mw + self._error_mw(readings)
        at_hand_mw = sum(outputs_mw) - meter.loss_mw
        by_own_mw, by_far_mw = at_hand_mw - sum(own_mw.values()), at_hand_mw - sum(far_mw.values())
        disputed = [
            other for other in own_mw if abs(own_mw[other] - far_mw[other]) > self._error_mw([own_mw[other]] * 2)
        ]
        if abs(by_far_mw - meter.load_mw) <= allowed_mw:
            return None
        if abs(by_own_mw - meter.load_mw) <= allowed_mw and len(disputed) < 2:
            return None
        load, brought = power_text(meter.load_mw), power_text(by_far_mw)
        return f"bus {bus} meters a load of {load}, but its units and its lines bring {brought}"

    def _seen_from(self, other: str, bus: str, otherwise_mw: float) -> float:
        """What leaves `bus` for `other`, by that one's meters. An ideal meter does not report every change of flow."""
        far = self._networks.get(other)
        lines = [line for line in far.lines or () if line.to == bus] if far and not far.exact else []
        seen_mw = sum(line.loss_mw - line.flow_mw for line in lines) if lines else otherwise_mw
        unsaid = (line for line in lines if line.flow_mvar is not None and not line.loss_mw)
        most_loss_mw = _MOST_UNMETERED_LOSS * sum(math.hypot(line.flow_mw, line.flow_mvar or 0.0) for line in unsaid)
        return min(max(otherwise_mw, seen_mw), seen_mw + most_loss_mw)

    def _error_mw(self, readings_mw: list[float]) -> float:
        """The most by which honest meters could be off, over all these readings."""
        meters = self._criteria.meters
        share = max(_METER_CLASS, meters.bias + _DEVIATIONS * meters.noise)
        return share * sum(map(abs, readings_mw)) + meters.resolution_mw * len(readings_mw)


def _by_far_end(lines: Iterable[LineMeter]) -> dict[str, float]:
    flows_mw: dict[str, float] = defaultdict(float)
    for line in lines:
        flows_mw[line.to] += line.flow_mw
    return flows_mw
