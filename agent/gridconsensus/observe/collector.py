"""Gathers a result from what the plant publishes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from gridconsensus.algorithms.registry import find_algorithm, is_built_in
from gridconsensus.errors import RunError
from gridconsensus.grid.central.day import best_day, with_storage_at
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import BALANCE_TOLERANCE, Accrued, UnitOutput, marginal_price
from gridconsensus.grid.sizes import power_text
from gridconsensus.observe.promises import broken_promise
from gridconsensus.observe.results import PhaseResult, Result, Totals, cost_of, hours_of
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import CUT_SHORT, Conditions, Day, Phase, PhaseEnd, PlantState
from gridconsensus.protocol.wire import Message

_SHORT = 0.02
"""Of a store's capacity."""

_SAME_READING = 0.02


class _Ended(NamedTuple):
    number: int
    phase: Phase
    conditions: Conditions


class ResultCollector:
    """Keeps each phase with the grid that ran in it. The optima are solved afterwards, when the cores are free."""

    def __init__(self) -> None:
        self.subscriptions: dict[str, type[Message]] = {
            topics.PLANT_CONDITIONS: Conditions,
            topics.PLANT_STATE: PlantState,
            topics.PLANT_PHASE: PhaseEnd,
        }
        self._conditions: Conditions | None = None
        self._state: PlantState | None = None
        self._ended: list[_Ended] = []
        self._left_mwh: list[Mapping[str, float]] = []
        """What was stored when each of those gave way to the next."""
        self._is_over = False

    @property
    def has_begun(self) -> bool:
        return bool(self._conditions and self._state)

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Conditions):
            self._conditions = message
        elif isinstance(message, PlantState):
            self._state = message
            if len(self._left_mwh) < len(self._ended) and message.phase != self._ended[-1].number:
                self._left_mwh += [message.energy_mwh] * (len(self._ended) - len(self._left_mwh))
        elif isinstance(message, PhaseEnd) and self._conditions:
            self._ended.append(_Ended(message.number, message.phase, self._conditions))
            self._is_over = message.last

    def result(self, interrupted: bool = False) -> Result:
        """With the phase that is still open, if there is one."""
        state, ended = self._state, list(self._ended)
        # A broker keeps order only within a topic, so a phase's last state may come after its end.
        # The last row of a day with storage settles long before its end is announced.
        is_open = state and (not state.settled or (state.energy_mwh and not self._is_over))
        if state and self._conditions and is_open and not (ended and state.phase == ended[-1].number):
            ended.append(_Ended(state.phase, _open_phase(state, self._conditions), self._conditions))
        if not ended:
            raise RunError("stopped before the plant had started")
        left_mwh = self._left_mwh + [state.energy_mwh if state else {}] * (len(ended) - len(self._left_mwh))
        phases = [_judged(each.phase, each.conditions, left) for each, left in zip(ended, left_mwh, strict=True)]
        totals = self._totals(ended, phases)
        if totals and (found := _shortfalls(totals, phases, ended[-1].conditions)):
            phases[-1] = phases[-1].model_copy(update={"warnings": [*phases[-1].warnings, *found]})
        return Result.of(phases, interrupted, totals)

    def _totals(self, ended: list[_Ended], phases: list[PhaseResult]) -> Totals | None:
        state, last = self._state, ended[-1]
        if not (state and state.accrued and (day := last.conditions.day)):
            return None
        accrued = state.accrued
        if self._is_over and state.time_s >= day.last_row_s and not state.energy_mwh:
            accrued = _continued(accrued, state, last.phase, day.end_s / 3600 - accrued.hours)
        hours = hours_of([phase.start_s for phase in phases], 3600 * accrued.hours)
        if any(unit.storage for unit in last.conditions.grid.units):
            # What was stored for hours that were never played is no waste.
            final_mwh = {} if _is_whole(accrued, day) else state.energy_mwh
            grids = [_for_the_best_day(each.conditions, final_mwh) for each in ended]
            best = best_day(grids, hours, last.conditions.limits)
        else:
            best = [phase.optimum for phase in phases if phase.optimum]
        return Totals(**dict(accrued), optimum_cost=cost_of(best, hours))


def _continued(accrued: Accrued, state: PlantState, phase: Phase, hours: float) -> Accrued:
    """Without storage nothing changes once the last row has settled, so nobody waits for its end."""
    unserved_mw = max(state.mismatch_mw, 0.0) if phase.status == "infeasible" else 0.0
    rates = (1.0, state.cost, state.demand_mw, state.losses_mw, state.curtailed_mw, unserved_mw)
    return Accrued(**{key: value + max(hours, 0.0) * rate for (key, value), rate in zip(accrued, rates, strict=True)})


def _is_whole(accrued: Accrued, day: Day) -> bool:
    return math.isclose(3600 * accrued.hours, day.end_s, rel_tol=1e-3)


def _shortfalls(totals: Totals, phases: list[PhaseResult], conditions: Conditions) -> list[str]:
    """What makes a day look cheaper than it was, and shows in no phase."""
    found, left_mwh = [], {unit.id: unit.energy_mwh or 0.0 for unit in phases[-1].units}
    for unit in conditions.grid.units if conditions.day and _is_whole(totals, conditions.day) else ():
        if (storage := unit.storage) and (
            mwh := storage.target_mwh - left_mwh[unit.id]
        ) > _SHORT * storage.capacity_mwh:
            found.append(f"unit {unit.id} ends {power_text(mwh)}h short of its final energy, which the cost leaves out")
    is_unexplained = all(phase.status != "infeasible" for phase in phases)
    if is_unexplained and totals.unserved_mwh > BALANCE_TOLERANCE * abs(totals.demand_mwh):
        found.append(f"{power_text(totals.unserved_mwh)}h went unserved after phases had settled")
    return found


def _for_the_best_day(conditions: Conditions, final_mwh: Mapping[str, float]) -> Grid:
    """Where the agents' storage ran out, the best day's need not have."""
    stores = {unit.id: unit.storage for unit in conditions.grid.units if unit.storage}
    kept = {name: limits for name, limits in conditions.deliverable_mw.items() if name not in stores}
    grid = conditions.model_copy(update={"deliverable_mw": kept}).running_grid()
    ends = {name: stores[name].model_copy(update={"final_mwh": final_mwh[name]}) for name in stores.keys() & final_mwh}
    units = (unit.model_copy(update={"storage": ends[unit.id]}) if unit.id in ends else unit for unit in grid.units)
    return grid.model_copy(update={"units": tuple(units)})


def _as_metered(conditions: Conditions, outputs_mw: Mapping[str, float]) -> Grid:
    """The plant and an agent average a stuck unit's noisy meter a little differently. That is no cost to answer for."""
    limits_mw = {
        name: tuple(
            outputs_mw[name] if math.isclose(mw, outputs_mw[name], rel_tol=_SAME_READING) else mw for mw in pair
        )
        for name, pair in conditions.deliverable_mw.items()
        if name in outputs_mw
    }
    return conditions.model_copy(update={"deliverable_mw": limits_mw}).running_grid()


def _judged(phase: Phase, conditions: Conditions, energy_mwh: Mapping[str, float]) -> PhaseResult:
    """Against the optimum with storage as it ran, since one phase cannot say what stored energy is worth."""
    outputs_mw = {unit.id: unit.p_mw for unit in phase.units}
    grid = with_storage_at(_as_metered(conditions, outputs_mw), outputs_mw)
    best, name = optimum(grid, conditions.limits).with_curtailment(grid.units), conditions.algorithm
    # The name may have come over the network, so it must not make us import anything.
    warning = is_built_in(name) and broken_promise(phase, best, grid, find_algorithm(name).promise)
    units = [u.model_copy(update={"energy_mwh": energy_mwh[u.id]}) if u.id in energy_mwh else u for u in phase.units]
    warnings = [*phase.warnings, warning] if warning else phase.warnings
    return PhaseResult.beside(phase.model_copy(update={"units": units, "warnings": warnings}), best)


def _open_phase(state: PlantState, conditions: Conditions) -> Phase:
    """From the plant's last word on it. Effort and peaks are counted only when a phase ends."""
    units, outputs_mw = conditions.grid.units, state.setpoints_mw
    running = [unit for unit in units if unit.id in outputs_mw]
    balance = "it was balanced" if state.balanced else f"its mismatch was {power_text(state.mismatch_mw)}"
    return Phase(
        status="converged" if state.balanced else "not-converged",
        price=marginal_price(running, [outputs_mw[unit.id] for unit in running]),
        units=[UnitOutput(id=unit.id, bus=unit.bus, p_mw=outputs_mw.get(unit.id, 0.0)) for unit in units],
        warnings=[f"{CUT_SHORT} by the end of the run: {balance}", *state.warnings],
        algorithm=conditions.algorithm,
        seconds=round(state.time_s - state.start_s, 6),
        peak_mismatch_mw=abs(state.mismatch_mw),
        peak_frequency_error_hz=0.0,
        rounds=0,
        messages=0,
        bytes=0,
        **state.model_dump(
            include={"label", "start_s", "cost", "demand_mw", "losses_mw", "mismatch_mw", "curtailed_mw"}
        ),
    )
