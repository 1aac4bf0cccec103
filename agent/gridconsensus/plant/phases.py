"""Judges when a phase has settled and when it has ended, from the plant's totals and the agents' reports."""

import math
import statistics
from collections import deque
from collections.abc import Container, Iterable
from typing import NamedTuple

from gridconsensus.grid.outcome import BALANCE_TOLERANCE, Status, UnitOutput, listed
from gridconsensus.plant.config import PlantConfig
from gridconsensus.plant.effort import MOST_SAMPLES, EffortLog
from gridconsensus.plant.physics import Physics, Totals
from gridconsensus.protocol.bus_messages import Report
from gridconsensus.protocol.plant_messages import Phase

_COST_TOLERANCE = 1e-4
_MOST_PERIODS = 20_000


class _Sample(NamedTuple):
    time_s: float
    imbalance_mw: float
    mismatch_mw: float
    cost: float


class Phases:
    def __init__(self, config: PlantConfig) -> None:
        self.number = -1
        self.ended = True
        self.reports: dict[str, Report] = {}
        self._config = config
        timing, network, meters = config.timing, config.network, config.meters
        lag_s = 2 * (network.delay_s + network.jitter_s + meters.delay_s + meters.interval_s)
        # Where messages get lost, the last of a burst may be missed until a heartbeat shows the gap.
        self._calm_s = timing.heartbeat_s * (3.0 if network.drop else 0.5) + timing.report_s + lag_s
        self._effort = EffortLog(timing.period_s / 4)
        self._samples: deque[_Sample] = deque(maxlen=MOST_SAMPLES)
        self._unsteady: set[str] = set()
        self._awaited: dict[str, float] = {}
        self._label = ""
        self._start_s = self._stirred_s = self._peak_mw = self._peak_hz = 0.0

    def begin(self, time_s: float, label: str) -> None:
        self.number, self.ended, self._label = self.number + 1, False, label
        self._start_s = self._stirred_s = time_s
        self._peak_mw = self._peak_hz = 0.0
        self._samples.clear()
        self._effort.restart(time_s)

    def await_agents(self, time_s: float, buses: Iterable[str]) -> None:
        self._awaited.update(dict.fromkeys(buses, time_s + self._config.timing.startup_s))

    def stop_awaiting(self, bus: str) -> None:
        self._awaited.pop(bus, None)

    def note_report(self, time_s: float, bus: str, report: Report, counts: bool) -> None:
        before, self.reports[bus] = self.reports.get(bus), report
        if counts or before is not None:
            self._effort.add(time_s, bus, report, before)
        if not report.steady:
            self._unsteady.add(bus)
        elif bus in self._unsteady:
            self._unsteady.remove(bus)
            self._stirred_s = time_s

    def note_totals(self, time_s: float, totals: Totals) -> None:
        self._samples.append(_Sample(time_s, totals.imbalance_mw, totals.mismatch_mw, totals.cost))
        self._peak_mw = max(self._peak_mw, totals.imbalance_mw)
        self._stirred_s = time_s

    def note_frequency(self, error_hz: float) -> None:
        self._peak_hz = max(self._peak_hz, abs(error_hz))

    def has_come_to_rest(self, time_s: float, totals: Totals, offline: Container[str]) -> bool:
        """Nothing has moved for a while and no agent has work left. An imbalance first gets time to be noticed."""
        timing = self._config.timing
        explained = _is_balanced(totals) or not totals.feasible
        if time_s < self._stirred_s + self._calm_s + (0 if explained else timing.startup_s + timing.timeout_s):
            return False
        return all(until <= time_s for until in self._awaited.values()) and all(
            bus in offline for bus in self._unsteady
        )

    def is_overdue(self, time_s: float) -> bool:
        limit_s = self._config.timeout_s
        return time_s >= (self._start_s + _MOST_PERIODS * self._config.timing.period_s if limit_s is None else limit_s)

    def end(self, time_s: float, totals: Totals, physics: Physics, offline: Container[str], at_rest: bool) -> Phase:
        self.ended = True
        reports = {bus: report for bus, report in self.reports.items() if bus not in offline}
        dispatching = {unit.bus for unit in physics.islands[0].units}
        prices = [report.price for bus, report in reports.items() if bus in dispatching and report.price is not None]
        price = statistics.median(prices) if prices else physics.marginal_price()
        settled_s = self._settled_at(totals, price or 0.0)
        # A phase that the next event cuts short still counts if it had settled and stayed so.
        held = at_rest or (time_s - self._stirred_s >= self._config.timing.patience_s and not self._unsteady)
        status: Status = "converged" if held and _is_balanced(totals) else "not-converged"
        warnings = list(totals.warnings)
        if not totals.feasible:
            status = "infeasible"
        elif status == "not-converged":
            settled_s = time_s
            warnings.insert(0, self._why_not_converged(totals, reports, at_rest))
        effort = self._effort.until(settled_s + self._config.timing.report_s / 2)
        return Phase(
            status=status,
            algorithm=self._config.algorithm,
            label=self._label,
            price=price,
            cost=totals.cost,
            demand_mw=totals.demand_mw,
            losses_mw=totals.losses_mw,
            mismatch_mw=totals.mismatch_mw,
            units=[
                UnitOutput(id=u.id, bus=u.bus, p_mw=physics.setpoints_mw.get(u.id, 0.0)) for u in physics.grid.units
            ],
            warnings=warnings,
            start_s=round(self._start_s, 6),
            rounds=effort.rounds,
            seconds=round(settled_s - self._start_s, 6),
            messages=effort.messages,
            bytes=effort.bytes,
            peak_mismatch_mw=self._peak_mw,
            peak_frequency_error_hz=self._peak_hz,
        )

    def _settled_at(self, final: Totals, price: float) -> float:
        """From when the mismatch, and the cost with the mismatch priced in, stayed near their final values."""
        value = final.cost + price * final.mismatch_mw
        allowed_mw = BALANCE_TOLERANCE * final.served_mw + (0 if _is_balanced(final) else final.imbalance_mw)
        settled_s = self._start_s
        for sample in reversed(self._samples):
            near = math.isclose(sample.cost + price * sample.mismatch_mw, value, rel_tol=_COST_TOLERANCE)
            if sample.imbalance_mw > allowed_mw or not near:
                break
            settled_s = sample.time_s
        return settled_s

    def _why_not_converged(self, totals: Totals, reports: dict[str, Report], at_rest: bool) -> str:
        if not at_rest:
            return f"the phase was cut short while setpoints were moving, with {totals.mismatch_mw:.3f} MW of mismatch"
        said = [f"bus {bus}: {report.warning}" for bus, report in reports.items() if report.warning]
        return f"the agents came to rest with {totals.mismatch_mw:.3f} MW of mismatch" + (
            f" ({listed(said, 2)})" if said else ""
        )


def _is_balanced(totals: Totals) -> bool:
    return totals.imbalance_mw <= BALANCE_TOLERANCE * totals.served_mw
