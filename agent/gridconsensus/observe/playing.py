"""Plays a scenario, centrally, in virtual time or as processes, and collects its result."""

import asyncio
import gc
import time
from bisect import bisect_right
from collections.abc import Callable, Iterable
from contextlib import AbstractAsyncContextManager, nullcontext

from gridconsensus.errors import InputError
from gridconsensus.grid.calendar import PLAIN
from gridconsensus.grid.central.day import best_day
from gridconsensus.grid.central.totals import totals_of, with_stores_settled
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import listed
from gridconsensus.observe.collector import ResultCollector
from gridconsensus.observe.currents import with_overcurrents_named
from gridconsensus.observe.results import PhaseResult, Result, Totals, hours_of, is_feasible
from gridconsensus.protocol.changes import WINDOW
from gridconsensus.protocol.guards import log
from gridconsensus.protocol.plant_messages import Phase
from gridconsensus.runtime.processes.supervisor import Launch, LiveGrid, launched
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.runtime.watching import Watcher
from gridconsensus.scenario.model import Scenario

Companion = Callable[[LiveGrid], AbstractAsyncContextManager[object]]
"""Something to keep open for as long as a live grid is up."""


def solve_centrally(scenario: Scenario) -> Result:
    _warn_of_needs_beyond_the_profile(scenario)
    started = time.perf_counter()
    starts_s, labels, grids = zip(*_phases_of(scenario), strict=True)
    edges_s = scenario.profile.edges_s if scenario.profile else ()
    hours = hours_of(starts_s, edges_s[-1] if edges_s else 0.0)
    day, totals = best_day(grids, hours, scenario.limits, edges_s), None
    if edges_s:
        sums, warnings = with_stores_settled(totals_of(grids, day, hours, edges_s), grids, day, hours)
        totals = Totals(**dict(sums), optimum_cost=sums.cost if is_feasible(day, hours) else None)
        day[-1] = day[-1].model_copy(update={"warnings": day[-1].warnings + warnings})
    effort = {"rounds": 0, "messages": 0, "bytes": 0, "seconds": (time.perf_counter() - started) / len(day)}
    phases = []
    for label, start_s, best in zip(labels, starts_s, day, strict=True):
        peaks = {"peak_mismatch_mw": abs(best.mismatch_mw), "peak_frequency_error_hz": 0.0}
        keys = {**dict(best), **effort, **peaks, "algorithm": "central", "label": label, "start_s": start_s}
        phases.append(PhaseResult.beside(Phase.model_validate(keys), best))
    result = Result.of(phases, totals=totals)
    return with_overcurrents_named(result) if scenario.rates_currents else result


def _phases_of(scenario: Scenario) -> list[tuple[float, str, Grid]]:
    """The start, label and grid of each. One also begins where the window of a need opens or closes."""
    starts_s, phases, end_s = scenario.starts_s(), scenario.phases(), scenario.profile and scenario.profile.end_s
    if end_s is None and (unit := next((unit for unit in scenario.grid.units if unit.needs or unit.peak), None)):
        key = "peak" if unit.peak else "needs"
        raise InputError(
            f"{scenario.name}: unit {unit.id}: to plan for its {key}, solve needs a profile of two rows or more"
        )
    windows = (window for unit in scenario.grid.units for window in unit.windows(0.0, end_s or 0.0))
    edges_s = {edge_s for window in windows for edge_s in window[:2] if 0 < edge_s < (end_s or 0)} - {*starts_s}
    found = [(start_s, *phase) for start_s, phase in zip(starts_s, phases, strict=True)]
    found += [(edge_s, WINDOW, phases[bisect_right(starts_s, edge_s) - 1][1]) for edge_s in edges_s]
    return sorted(found, key=lambda phase: phase[0])


def play_in_virtual_time(
    scenario: Scenario, seed: int = 0, timeout_s: float | None = None, watchers: Iterable[Watcher] = ()
) -> Result:
    _check(scenario := _with_a_plant(scenario), timeout_s)
    collector, collecting = ResultCollector(), gc.isenabled()
    gc.disable()  # it would keep walking n² ledger rows, and a round leaves no cycles behind
    try:
        world = VirtualGrid(scenario.with_changes(speed=1.0), seed, timeout_s, [collector, *watchers])
        world.plant.skips_rest = True
        world.play()
    except KeyboardInterrupt:
        if not collector.has_begun:
            raise
        return _result_of(collector, scenario, interrupted=True)
    finally:
        if collecting:
            gc.enable()
    return _result_of(collector, scenario, timed_out=True)


async def play_live(
    scenario: Scenario,
    launch: Launch,
    watchers: Iterable[Watcher] = (),
    hold: bool = False,
    companion: Companion = nullcontext,
) -> Result:
    """Cancelling gives the phases so far; with `hold`, that is the normal end."""
    check_run(scenario := _with_a_plant(scenario), launch)
    collector = ResultCollector()
    interrupted = False
    async with launched(scenario, launch, [collector, *watchers]) as grid, companion(grid):
        try:
            await grid.wait(hold)
        except asyncio.CancelledError:
            if not (hold or collector.has_begun):
                raise
            interrupted = not hold
    return _result_of(collector, scenario, interrupted, timed_out=not (hold or interrupted))


def _result_of(
    collector: ResultCollector, scenario: Scenario, interrupted: bool = False, timed_out: bool = False
) -> Result:
    """A script that ran out of time has not converged, however well its grid stands. Part of a profile may."""
    result, left = collector.result(interrupted), scenario.events[collector.events_played :]
    result = with_overcurrents_named(result) if scenario.rates_currents else result
    if not left or scenario.loop:
        return result
    missed = [str(event) for event in left if not scenario.is_of_profile(event)]
    names = missed if len(missed) == len(left) else [*missed, f"the profile from {left[0].at:g} s on"]
    last = result.phases[-1]
    status = "not-converged" if timed_out and missed and last.status == "converged" else last.status
    warning = f"{'time ran out' if timed_out else 'the run was stopped'}, and this never played: {listed(names)}"
    last = last.model_copy(update={"status": status, "warnings": [warning, *last.warnings]})
    return result.model_copy(update={**dict(last), "phases": [*result.phases[:-1], last], "events_not_played": missed})


def _with_a_plant(scenario: Scenario) -> Scenario:
    """A site's stored scenario can be studied like any other."""
    return scenario.model_copy(update={"no_plant": False}) if scenario.no_plant else scenario


def check_run(scenario: Scenario, launch: Launch) -> None:
    _check(scenario, launch.timeout_s)
    if launch.workers is not None and launch.workers < 1:
        raise InputError(f"workers must be 1 or more, not {launch.workers}")


def _check(scenario: Scenario, timeout_s: float | None) -> None:
    if timeout_s is not None and not 0 < timeout_s < 1e9:
        raise InputError(f"the timeout must be a positive number of seconds, not {timeout_s:g}")
    scenario.check_algorithm()
    _warn_of_needs_beyond_the_profile(scenario)


def _warn_of_needs_beyond_the_profile(scenario: Scenario) -> None:
    if scenario.profile is None or scenario.no_plant or scenario.loop:
        return
    for unit in scenario.grid.units:
        for need in unit.needs or ():
            if not need.windows(unit.calendar or PLAIN, 0.0, scenario.profile.end_s):
                log.warning(
                    "%s: unit %s: its need until %s lies outside the profile", scenario.name, unit.id, need.until
                )
