"""Gathers a result from what the plant publishes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from gridconsensus.algorithms.registry import find_algorithm, is_built_in
from gridconsensus.errors import RunError
from gridconsensus.grid.central.day import as_run, best_day
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.central.totals import totals_of, with_stores_settled
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import BALANCE_TOLERANCE, Accrued, UnitOutput, marginal_price
from gridconsensus.grid.sizes import power_text
from gridconsensus.observe.attacks import AttackOutcome
from gridconsensus.observe.lapses import Lapses
from gridconsensus.observe.promises import broken_promise
from gridconsensus.observe.results import PhaseResult, Result, Totals, hours_of, is_feasible
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import CUT_SHORT, Conditions, Day, Phase, PhaseEnd, PlantState
from gridconsensus.protocol.wire import Message

_DEAR = 0.02
"""Of the bill's items without their signs: a day that costs this much more than perfect foresight gets a warning."""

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
        self._stored_mwh: Mapping[str, float] = {}
        """Now, or at the profile's end once that has passed."""
        self._lapses = Lapses()
        self._is_over = False
        self._edges_s: set[float] = set()
        """Of the rows over which peaks have counted."""

    @property
    def has_begun(self) -> bool:
        return bool(self._conditions and self._state)

    @property
    def _is_planned(self) -> bool:
        return bool(self._conditions and any(unit.is_planned for unit in self._conditions.grid.units))

    @property
    def events_played(self) -> int:
        return self._conditions.events_played if self._conditions else 0

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Conditions):
            self._conditions = message
            self._edges_s.update(edge_s for each in message.progress.values() for edge_s in each.row_s or ())
        elif isinstance(message, PlantState):
            day = self._conditions and self._conditions.day
            if not (day and not day.loop and self._state and self._state.time_s >= day.end_s):
                self._stored_mwh = message.energy_mwh
            self._state = message
            self._lapses.see(message)
            if len(self._left_mwh) < len(self._ended) and message.phase != self._ended[-1].number:
                self._left_mwh += [self._stored_mwh] * (len(self._ended) - len(self._left_mwh))
        elif isinstance(message, PhaseEnd) and self._conditions:
            self._ended.append(_Ended(message.number, message.phase, self._conditions))
            self._is_over = message.last

    def result(self, interrupted: bool = False) -> Result:
        """With the phase that is still open, if there is one."""
        state, ended = self._state, list(self._ended)
        # A broker keeps order only within a topic, so a phase's last state may come after its end.
        # The last row of a day with storage settles long before its end is announced.
        is_open = state and (not state.settled or (self._is_planned and not self._is_over))
        if state and self._conditions and is_open and not (ended and state.phase == ended[-1].number):
            ended.append(_Ended(state.phase, _open_phase(state, self._conditions), self._conditions))
        if not ended:
            raise RunError("stopped before the plant had started")
        left_mwh = self._left_mwh + [self._stored_mwh] * (len(ended) - len(self._left_mwh))
        phases = [
            _judged(self._lapses.amended(number, phase, conditions.day), conditions, left)
            for (number, phase, conditions), left in zip(ended, left_mwh, strict=True)
        ]
        totals, found = self._totals(ended, phases)
        if found:
            phases[-1] = phases[-1].model_copy(update={"warnings": [*phases[-1].warnings, *found]})
        return Result.of(phases, interrupted, totals)

    def _totals(self, ended: list[_Ended], phases: list[PhaseResult]) -> tuple[Totals | None, list[str]]:
        """And warnings of what shows in no phase."""
        state, last = self._state, ended[-1]
        if not (state and state.accrued and (day := last.conditions.day)):
            return None, []
        accrued = state.accrued
        if self._is_over and state.time_s >= day.last_row_s and not self._is_planned:
            accrued = _continued(accrued, last, day.end_s / 3600 - accrued.hours)
        hours, warnings = hours_of([phase.start_s for phase in phases], 3600 * accrued.hours), list[str]()
        is_whole, edges_s = _is_whole(accrued, day), sorted(self._edges_s)
        # What was stored for hours that were never played is no waste.
        grids = [_for_the_best_day(each.conditions, {} if is_whole else state.energy_mwh) for each in ended]
        if any(unit.is_planned for grid in grids for unit in grid.units):
            best = best_day(grids, hours, last.conditions.limits, edges_s)
        else:
            best = [phase.optimum for phase in phases if phase.optimum]
        least = totals_of(grids, best, hours, edges_s)
        if is_whole:
            accrued, warnings = with_stores_settled(accrued, grids, phases, hours)
            least, _ = with_stores_settled(least, grids, best, hours)
        totals = Totals(**dict(accrued), optimum_cost=least.cost if is_feasible(best, hours) else None)
        return totals, warnings + _troubles(totals, phases, self._is_planned)


def _continued(accrued: Accrued, last: _Ended, hours: float) -> Accrued:
    """With nothing planned, nothing changes once the last row has settled, so nobody waits for its end."""
    if hours <= 1e-9:
        return accrued
    rest = totals_of([last.conditions.running_grid()], [last.phase], [hours], ()).bill
    items = {item: accrued.bill.get(item, 0.0) + rest.get(item, 0.0) for item in {*accrued.bill, *rest}}
    return accrued.after(hours, last.phase.rates).with_bill(items)


def _is_whole(accrued: Accrued, day: Day) -> bool:
    return math.isclose(3600 * accrued.hours, day.end_s, rel_tol=1e-3)


def _troubles(totals: Totals, phases: list[PhaseResult], is_planned: bool) -> list[str]:
    found, is_unexplained = [], all(phase.status != "infeasible" for phase in phases)
    if is_unexplained and totals.unserved_mwh > BALANCE_TOLERANCE * abs(totals.demand_mwh):
        found.append(f"{power_text(totals.unserved_mwh)}h went unserved after phases had settled")
    excess = 0.0 if totals.optimum_cost is None else totals.cost - totals.optimum_cost
    if is_planned and excess > _DEAR * sum(map(abs, totals.bill.values())):
        found.append(
            f"the plans cost {excess:.4g} more than perfect foresight, which knows of every fault and surprise"
        )
    return found


def _for_the_best_day(conditions: Conditions, final_mwh: Mapping[str, float]) -> Grid:
    """Where the agents' storage ran out, the best day's need not have."""
    stores = {unit.id: unit.storage for unit in conditions.grid.units if unit.storage}
    kept = {name: limits for name, limits in conditions.deliverable_mw.items() if name not in stores}
    grid = conditions.model_copy(update={"deliverable_mw": kept, "off": ()}).running_grid()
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
    """Against the optimum with what the plan decides as it ran, since one phase cannot say what that is worth."""
    outputs_mw = {unit.id: unit.p_mw for unit in phase.units}
    grid = as_run(_as_metered(conditions, outputs_mw), outputs_mw)
    best, name = optimum(grid, conditions.limits).with_curtailment(grid.units), conditions.algorithm
    # The name may have come over the network, so it must not make us import anything.
    warning = is_built_in(name) and broken_promise(phase, best, grid, find_algorithm(name).promise)
    units = [u.model_copy(update={"energy_mwh": energy_mwh[u.id]}) if u.id in energy_mwh else u for u in phase.units]
    attack = AttackOutcome.of(conditions.attacks, phase, best) if conditions.attacks else None
    warnings = [*phase.warnings, str(attack or warning)] if attack or warning else phase.warnings
    return PhaseResult.beside(phase.model_copy(update={"units": units, "warnings": warnings}), best, attack)


def _open_phase(state: PlantState, conditions: Conditions) -> Phase:
    """From the plant's last word on it. Effort and peaks are counted only when a phase ends."""
    units, outputs_mw = conditions.grid.units, state.setpoints_mw
    running = [unit for unit in units if unit.id in outputs_mw]
    balance = "it was balanced" if state.balanced else f"its mismatch was {power_text(state.mismatch_mw)}"
    return Phase(
        status="converged" if state.balanced else "not-converged",
        price=marginal_price(running, [outputs_mw[unit.id] for unit in running]),
        units=[
            UnitOutput(id=unit.id, bus=unit.bus, p_mw=outputs_mw.get(unit.id, 0.0), running=unit.id in outputs_mw)
            for unit in units
        ],
        warnings=[f"{CUT_SHORT} by the end of the run: {balance}", *state.warnings],
        algorithm=conditions.algorithm,
        seconds=round((state.time_s - state.start_s) / (conditions.day.speed if conditions.day else 1.0), 6),
        peak_mismatch_mw=abs(state.mismatch_mw),
        peak_frequency_error_hz=0.0,
        rounds=0,
        messages=0,
        bytes=0,
        **state.model_dump(
            include={"label", "start_s", "cost", "demand_mw", "losses_mw", "mismatch_mw", "curtailed_mw"}
        ),
    )
