"""Plays a scenario, centrally, in virtual time or as processes, and collects its result."""

import asyncio
import gc
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractAsyncContextManager, nullcontext

from gridconsensus.errors import InputError
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.observe.results import PhaseResult, Result, ResultCollector
from gridconsensus.protocol.plant_messages import Phase
from gridconsensus.runtime.supervisor import Launch, LiveGrid, launched
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.runtime.watching import Watcher
from gridconsensus.scenario.model import Scenario

Companion = Callable[[LiveGrid], AbstractAsyncContextManager[object]]
"""Something to keep open for as long as a live grid is up."""


def solve_centrally(scenario: Scenario) -> Result:
    phases = []
    for (label, grid), start_s in zip(scenario.phases(), scenario.starts_s(), strict=True):
        started = time.perf_counter()
        best = optimum(grid, scenario.limits)
        effort = {"rounds": 0, "messages": 0, "bytes": 0, "seconds": time.perf_counter() - started}
        peaks = {"peak_mismatch_mw": abs(best.mismatch_mw), "peak_frequency_error_hz": 0.0}
        phase = Phase.model_validate(
            {**dict(best), **effort, **peaks, "algorithm": "central", "label": label, "start_s": start_s}
        )
        phases.append(PhaseResult.beside(phase, best))
    return Result.of(phases)


def play_in_virtual_time(
    scenario: Scenario, seed: int = 0, timeout_s: float | None = None, watchers: Iterable[Watcher] = ()
) -> Result:
    _check(scenario, timeout_s)
    collector, collecting = ResultCollector(), gc.isenabled()
    gc.disable()  # it would keep walking n² ledger rows, and a round leaves no cycles behind
    try:
        VirtualGrid(scenario, seed, timeout_s, [collector, *watchers]).play()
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
