"""Judges when a phase has settled and when it has ended, from the grid's totals and the agents' reports."""

import statistics
from collections.abc import Container, Iterable, Mapping, Sequence

from gridconsensus.algorithms.base import AT_LIMITS
from gridconsensus.grid.limits import Bound
from gridconsensus.grid.outcome import Status, UnitOutput, kind_of, listed
from gridconsensus.grid.physics.troubles import is_beyond_the_units, is_grave
from gridconsensus.judge.balance import Balance
from gridconsensus.judge.claims import Claims
from gridconsensus.judge.criteria import Criteria
from gridconsensus.judge.effort import EffortLog, Probe
from gridconsensus.judge.evidence import OperatingPoint, Totals
from gridconsensus.judge.partitions import neglected_limits, partitions
from gridconsensus.protocol.bus_messages import Report
from gridconsensus.protocol.plant_messages import CUT_SHORT, Conditions, Phase
from gridconsensus.protocol.precision import MISMATCH_AT_REST

_MOST_PERIODS = 20_000
_MOST_COLLAPSES = 20
"""A phase that loses its power flow more often is wandering along the edge of the dispatches that have one."""
_READINGS_AVERAGED = 10
_MOST_FAULTS = 10
_TIMEOUTS_OF_AN_ATTACK = 3
"""An attack, or its end, may take this long to show on a resting grid."""


class Phases:
    def __init__(self, criteria: Criteria, probe: Probe | None = None) -> None:
        self.number = -1
        self.ended = True
        self.label, self.start_s = "", 0.0
        self.reports: dict[str, Report] = {}
        self.balance = Balance(criteria)
        self.claims = Claims(criteria, self.reports)
        self._criteria = criteria
        self._effort = EffortLog(criteria.timing.period_s / 4, criteria.most_samples, probe)
        self._unsteady: set[str] = set()
        self._faulty: dict[str, Sequence[str]] = {}
        self._awaited: dict[str, float] = {}
        self._stirred_s = self._read_s = self._peak_hz = 0.0
        self._collapses, self._was_solved, self._has_attacks = 0, True, False
        self._units_lag_s: float | None = None
        """The longest, or None if all units are ideal."""

    @property
    def _averaged_s(self) -> float:
        """The span of the mean on which the balance is judged."""
        return _READINGS_AVERAGED * (self._criteria.reading_interval_s or 1.0) if self.balance.is_noisy else 0.0

    @property
    def _calm_s(self) -> float:
        criteria = self._criteria
        timing, network, meters = criteria.timing, criteria.network, criteria.meters
        lag_s = network.lag_s + meters.delay_s + meters.interval_s + (self._units_lag_s or 0.0)
        # Where messages get lost, the last of a burst may be missed until a heartbeat shows the gap.
        return (3 * timing.heartbeat_s if network.is_lossy else timing.quiet_s) + 2 * lag_s + self._averaged_s

    def take_up(self, conditions: Conditions) -> None:
        lags_s = [behaviour.lag_s + self._criteria.timing.heartbeat_s for behaviour in conditions.behaviours.values()]
        lags_s += [self._criteria.timing.heartbeat_s] if self._criteria.has_real_equipment else []
        self._units_lag_s = max(lags_s, default=None)
        self._has_attacks |= bool(conditions.attacks)

    def begin(self, time_s: float, label: str) -> None:
        self.number, self.ended, self.label = self.number + 1, False, label
        self.start_s = self._stirred_s = time_s
        self._peak_hz, self._collapses = 0.0, 0
        self.balance.restart()
        self._effort.restart(time_s)

    def await_agents(self, time_s: float, buses: Iterable[str]) -> None:
        self._awaited.update(dict.fromkeys(buses, time_s + self._criteria.timing.startup_s))

    def stop_awaiting(self, bus: str) -> None:
        self._awaited.pop(bus, None)

    def note_report(self, time_s: float, bus: str, report: Report, counts: bool) -> None:
        self.reports[bus] = report
        self.claims.hear_report(bus, report)
        self._effort.hear(time_s, bus, (report.rounds, report.messages, report.bytes, report.waves or 0), not counts)
        if report.faults:
            self._faulty[bus] = report.faults
        else:
            self._faulty.pop(bus, None)
        if not report.steady:
            self._unsteady.add(bus)
        elif bus in self._unsteady:
            self._unsteady.remove(bus)
            if not self.balance.is_noisy:  # else a better mean wakes the agents now and then, for a long time
                self._stirred_s = max(self._stirred_s, time_s - self._criteria.timing.report_s)  # a report is that late

    def note_totals(self, time_s: float, totals: Totals, outputs_mw: Mapping[str, float]) -> None:
        self.balance.note(time_s, totals)
        self._effort.sample(time_s)
        self._collapses += self._was_solved and not totals.solved
        self._was_solved = totals.solved
        is_ideal = self._units_lag_s is None and not self.balance.is_noisy
        if self.balance.note_outputs(totals, outputs_mw, 0.1 if is_ideal else 1.0):
            self._stirred_s = time_s

    def review_claims(self, time_s: float, totals: Totals, offline: Container[str], is_urgent: bool = False) -> None:
        self.claims.review(time_s, self.balance.tolerance(totals) * totals.served_mw, offline, is_urgent)

    def note_reading(self, time_s: float) -> None:
        """Agents have been sent something that they may need time to answer."""
        self._read_s = time_s

    def note_frequency(self, error_hz: float) -> None:
        self._peak_hz = max(self._peak_hz, abs(error_hz))

    def is_balanced(self, time_s: float, totals: Totals, margin: float = 1.0) -> bool:
        imbalance_mw = self.balance.imbalance_mw(totals)
        if span_s := min(self._averaged_s, (time_s - self.start_s) / 3):
            imbalance_mw = self.balance.mean_mw(time_s, span_s)
        return imbalance_mw <= margin * self.balance.tolerance(totals) * totals.served_mw

    def troubles(self, time_s: float, totals: Totals, offline: Container[str]) -> dict[str, str]:
        """What is wrong now, for alarms. Each key begins with the status that it gives a phase, or with "warning"."""
        if not self.ended:  # its verdict is still to come
            return {}
        found = [("warning", fault) for fault in self._faults(offline)]
        # Units that lag are given their time, since a plan moves them between events too.
        if self._units_lag_s is None or time_s >= self._stirred_s + self._calm_s or not totals.can_balance:
            found += [("infeasible", text) for text in totals.warnings if is_grave(text)]
            found += [("warning", text) for text in totals.warnings if text.startswith("overloaded")]
            # Over hours, noise alone passes the tolerance now and then.
            if totals.can_balance and not self.is_balanced(time_s, totals, 3.0 if self.balance.is_noisy else 1.0):
                found.append(("not-converged", f"the agents leave {self.balance.mismatch_text(totals)}"))
        return {f"{status}/{kind_of(text)}": text for status, text in found}

    def _faults(self, offline: Container[str]) -> list[str]:
        """Of units and meters, as their agents find them."""
        return [f"bus {bus}: {fault}" for bus, faults in self._faulty.items() if bus not in offline for fault in faults]

    def has_come_to_rest(self, time_s: float, totals: Totals, offline: Container[str]) -> bool:
        """Nothing has moved for a while and no agent has work left. An imbalance first gets time to be noticed."""
        timing, calm_until = self._criteria.timing, self._stirred_s + self._calm_s
        if time_s < max(calm_until, self.start_s + _TIMEOUTS_OF_AN_ATTACK * timing.timeout_s * self._has_attacks):
            return False
        if time_s < calm_until + self._time_to_notice_s(time_s, totals):
            return False
        return all(until <= time_s for until in self._awaited.values()) and self.are_all_steady(offline)

    def are_all_steady(self, offline: Container[str]) -> bool:
        return all(bus in offline for bus in self._unsteady)

    def _time_to_notice_s(self, time_s: float, totals: Totals) -> float:
        timing = self._criteria.timing
        if not totals.can_balance:
            return 0.0
        if not self.is_balanced(time_s, totals):
            return timing.startup_s + timing.timeout_s + 6 * self._averaged_s
        # On a slow host the last watts may wait at a bus that says it is steady, but no longer than it may be silent.
        is_owed = self._is_ideal and totals.imbalance_mw > MISMATCH_AT_REST * totals.served_mw
        return timing.timeout_s if is_owed else 0.0

    @property
    def _is_ideal(self) -> bool:
        return self._units_lag_s is None and self._criteria.meters.is_exact

    def held_up_by(self, time_s: float, offline: Container[str]) -> str | None:
        """One agent that last said it had work, though nothing has moved for long."""
        if time_s < self._stirred_s + self._criteria.timing.startup_s:
            return None
        return min((bus for bus in self._unsteady if bus not in offline), default=None)

    @property
    def answered_by_s(self) -> float:
        """By when agents will have shown any work that the last change or reading has given them."""
        timing, calm_s = self._criteria.timing, self._calm_s
        if not self._criteria.network.is_lossy:
            calm_s += 2 * timing.patience_s - timing.quiet_s
        return max(self._stirred_s, self._read_s) + calm_s

    def is_quiet(self, time_s: float, offline: Container[str]) -> bool:
        """The equipment is ideal, and nothing would happen however long it were left alone."""
        return self._is_ideal and time_s >= self.answered_by_s and self.are_all_steady(offline)

    @property
    def is_hopeless(self) -> bool:
        return self._collapses > _MOST_COLLAPSES and not self._was_solved

    def is_overdue(self, time_s: float) -> bool:
        if (limit_s := self._criteria.timeout_s) is None:
            limit_s = self.start_s + _MOST_PERIODS * self._criteria.timing.period_s + 20 * self._averaged_s
        return time_s >= limit_s

    def end(self, time_s: float, totals: Totals, point: OperatingPoint, conditions: Conditions, at_rest: bool) -> Phase:
        self.ended, offline = True, set(conditions.offline)
        reports = {bus: report for bus, report in self.reports.items() if bus not in offline}
        islands = point.island_buses()
        dispatching = {unit.bus for unit in point.grid.units if unit.in_service}.intersection(islands[0])
        prices = [report.price for bus, report in reports.items() if bus in dispatching and report.price is not None]
        price = statistics.median(prices) if prices else point.marginal_price()
        status, warnings = self._verdict(time_s, totals, reports, at_rest)
        agents = partitions(islands, reports, conditions)
        doubts = list({report.doubt: None for report in reports.values() if report.doubt})
        if (doubts or (agents.is_broken and at_rest)) and status == "converged":
            status = "not-converged"
        self.review_claims(time_s, totals, offline, is_urgent=True)
        named = self.claims.named(time_s)
        faults = [*named.values(), *neglected_limits(point, reports, conditions), *self._faults(offline)]
        settled_s = time_s if status == "not-converged" else self.balance.settled_at(self.start_s, totals, price or 0.0)
        self._effort.sample(time_s)
        effort = self._effort.until(settled_s + self._criteria.timing.report_s / 2)
        buses, lines = point.tables(*prices_in(reports))
        q_mvar = point.outputs_mvar()
        phase = Phase(
            status=status,
            algorithm=self._criteria.algorithm,
            label=self.label,
            price=price,
            cost=totals.cost,
            demand_mw=totals.demand_mw,
            losses_mw=totals.losses_mw,
            mismatch_mw=totals.mismatch_mw,
            units=[
                UnitOutput(
                    id=u.id,
                    bus=u.bus,
                    p_mw=point.outputs_mw.get(u.id, 0.0),
                    q_mvar=q_mvar.get(u.id),
                    running=u.in_service,
                )
                for u in point.grid.units
            ],
            buses=buses,
            lines=lines,
            warnings=doubts + warnings + agents.warnings + faults[:_MOST_FAULTS],
            start_s=round(self.start_s * self._criteria.speed, 6),
            rounds=effort.rounds,
            named=list(named),
            waves=effort.waves or None,
            seconds=round(settled_s - self.start_s, 6),
            messages=effort.messages,
            bytes=effort.bytes,
            peak_mismatch_mw=self.balance.peak_mw,
            peak_frequency_error_hz=self._peak_hz,
            tolerance=self.balance.tolerance(totals),
        )
        return phase.with_curtailment(point.grid.units).with_shed_load(point.grid.units)

    def _verdict(
        self, time_s: float, totals: Totals, reports: Mapping[str, Report], at_rest: bool
    ) -> tuple[Status, list[str]]:
        is_still = at_rest or (time_s - self._stirred_s >= self._criteria.timing.patience_s and not self._unsteady)
        # A broken limit or a lost power flow may be only a stage on the way.
        is_unmet = not totals.can_balance and (totals.solved or any(map(is_beyond_the_units, totals.warnings)))
        if not totals.feasible and (is_still or is_unmet or self.is_hopeless):
            # Why a limit is broken, if an agent knows. That units are at their limits has been said.
            causes = {r.warning for r in reports.values() if r.warning and r.warning not in r.faults}
            return "infeasible", totals.warnings + sorted(cause for cause in causes if AT_LIMITS not in cause)[:2]
        if totals.feasible and self.is_balanced(time_s, totals):
            note = [] if is_still else [f"{CUT_SHORT}: it was balanced, but setpoints were still moving"]
            return "converged", note + totals.warnings
        mismatch = self.balance.mismatch_text(totals)
        if not at_rest:
            return "not-converged", [f"{CUT_SHORT} while setpoints were moving, with {mismatch}", *totals.warnings]
        said = [f"bus {bus}: {report.warning}" for bus, report in reports.items() if report.warning]
        why = f"the agents came to rest with {mismatch}" + (f" ({listed(said, 2)})" if said else "")
        return "not-converged", [why, *totals.warnings]


def prices_in(reports: Mapping[str, Report]) -> tuple[dict[str, float | None], dict[tuple[Bound, str], float]]:
    """The nodal and shadow prices that agents report."""
    nodal = {bus: report.price if report.nodal_price is None else report.nodal_price for bus, report in reports.items()}
    shadow = {(limit.kind, limit.id): limit.price for report in reports.values() for limit in report.limits or ()}
    return nodal, shadow
