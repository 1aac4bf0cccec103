"""Plays a scenario, centrally, in virtual time or as processes, and collects its result."""

import asyncio
import gc
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext

import numpy as np

from gridconsensus.errors import InputError
from gridconsensus.grid.central.day import best_day
from gridconsensus.grid.outcome import Accrued, Dispatch
from gridconsensus.observe.collector import ResultCollector
from gridconsensus.observe.results import PhaseResult, Result, Totals, cost_of, hours_of
from gridconsensus.protocol.plant_messages import Phase
from gridconsensus.runtime.processes.supervisor import Launch, LiveGrid, launched
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.runtime.watching import Watcher
from gridconsensus.scenario.model import Scenario

Companion = Callable[[LiveGrid], AbstractAsyncContextManager[object]]
"""Something to keep open for as long as a live grid is up."""


def solve_centrally(scenario: Scenario) -> Result:
    started, starts_s = time.perf_counter(), scenario.starts_s()
    labels, grids = zip(*scenario.phases(), strict=True)
    hours = hours_of(starts_s, scenario.profile.end_s if scenario.profile else 0.0)
    found = zip(best_day(grids, hours, scenario.limits), grids, strict=True)
    day = [best.with_curtailment(grid.units) for best, grid in found]
    effort = {"rounds": 0, "messages": 0, "bytes": 0, "seconds": (time.perf_counter() - started) / len(day)}
    phases = []
    for label, start_s, best in zip(labels, starts_s, day, strict=True):
        peaks = {"peak_mismatch_mw": abs(best.mismatch_mw), "peak_frequency_error_hz": 0.0}
        keys = {**dict(best), **effort, **peaks, "algorithm": "central", "label": label, "start_s": start_s}
        phases.append(PhaseResult.beside(Phase.model_validate(keys), best))
    return Result.of(phases, totals=_totals_of(day, hours) if scenario.profile else None)


def _totals_of(day: Sequence[Dispatch], hours: Sequence[float]) -> Totals:
    rates = [
        (
            *(1.0, best.cost, best.demand_mw, best.losses_mw, best.curtailed_mw),
            max(best.mismatch_mw, 0.0) if best.status == "infeasible" else 0.0,
        )
        for best in day
    ]
    sums = (np.array(hours) @ np.array(rates)).tolist()
    return Totals(**dict(zip(Accrued.model_fields, sums, strict=True)), optimum_cost=cost_of(day, hours))


def play_in_virtual_time(
    scenario: Scenario, seed: int = 0, timeout_s: float | None = None, watchers: Iterable[Watcher] = ()
) -> Result:
    _check(scenario, timeout_s)
    collector, collecting = ResultCollector(), gc.isenabled()
    gc.disable()  # it would keep walking n² ledger rows, and a round leaves no cycles behind
    try:
        world = VirtualGrid(scenario.with_changes(speed=1.0), seed, timeout_s, [collector, *watchers])
        world.plant.skips_rest = True
        world.play()
    except KeyboardInterrupt:
        if not collector.has_begun:
            raise
        return collector.result(interrupted=True)
    finally:
        if collecting:
            gc.enable()
    return collector.result()


async def play_live(
    scenario: Scenario,
    launch: Launch,
    watchers: Iterable[Watcher] = (),
    hold: bool = False,
    companion: Companion = nullcontext,
) -> Result:
    """Cancelling gives the phases so far; with `hold`, that is the normal end."""
    _check(scenario, launch.timeout_s)
    if launch.workers is not None and launch.workers < 1:
        raise InputError(f"workers must be 1 or more, not {launch.workers}")
    collector = ResultCollector()
    interrupted = False
    async with launched(scenario, launch, [collector, *watchers]) as grid, companion(grid):
        try:
            await grid.wait(hold)
        except asyncio.CancelledError:
            if not (hold or collector.has_begun):
                raise
            interrupted = not hold
    return collector.result(interrupted)


def _check(scenario: Scenario, timeout_s: float | None) -> None:
    if timeout_s is not None and not 0 < timeout_s < 1e9:
        raise InputError(f"the timeout must be a positive number of seconds, not {timeout_s:g}")
    scenario.check_algorithm()
