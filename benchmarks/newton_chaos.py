"""chaos.py for tree-newton, on the full AC problem. Every other schedule loses 30% of its messages.

python benchmarks/newton_chaos.py [--schedules 300] [--first 0] [--jobs 2]
"""

from random import Random

import chaos
from chaos import BALANCE_TOLERANCE, COST_TOLERANCE, LimitWatcher, Outcome, play_faults, random_grid
from chaos_variants import congested
from gridconsensus import load_scenario
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.model import Grid
from gridconsensus.protocol.bus_messages import Setpoint
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario
from pglib import baselines

_TO_BALANCE_S = 5.0
_CASES = ("case5_pjm", "case14_ieee", "case24_ieee_rts", "case30_ieee")


class ReactiveWatcher(LimitWatcher):
    """Also checks every reactive and voltage setpoint."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self._buses = {bus.id: bus for bus in grid.buses}

    def see(self, now: float, topic: str, message: Message) -> None:
        super().see(now, topic, message)
        assert isinstance(message, Setpoint)
        for name, q_mvar in (message.q_mvar or {}).items():
            least, most = self._units[name].reactive_range_mvar(message.p_mw[name])
            if not least <= q_mvar <= most:
                self.violations.append(f"unit {name} was set to {q_mvar} Mvar at {now:.3f} s")
        for name, v_pu in (message.v_pu or {}).items():
            unit = self._units[name]
            bus = self._buses[unit.bus]
            if not (bus.v_min_pu or unit.v_pu or 0) <= v_pu <= (bus.v_max_pu or unit.v_pu or 0):
                self.violations.append(f"unit {name} was set to {v_pu} p.u. at {now:.3f} s")


def random_problem(random: Random) -> Scenario:
    """One whose limits can be met."""
    while True:
        if (draw := random.random()) < 0.3:
            scenario = load_scenario(baselines()[random.choice(_CASES)].path)
        elif draw < 0.4:
            scenario = load_scenario("sunny-feeder")
        else:
            grid = random_grid(random).model_copy(update={"losses": "ac"})
            buses = tuple(bus.model_copy(update={"v_min_pu": 0.94, "v_max_pu": 1.06}) for bus in grid.buses)
            scenario = load_scenario(congested(random, grid.model_copy(update={"buses": buses})))
        scenario = scenario.with_changes(algorithm="tree-newton", reactive=random.random() < 0.7, limits="all")
        if optimum(scenario.grid, scenario.limits).status == "converged":
            return scenario


def balances_after_a_trip(random: Random, world: VirtualGrid) -> tuple[str, list[str]]:
    grid = world.plant.conditions.grid
    world.inject(Event(do="trip-unit", unit=random.choice(grid.units).id))
    world.advance(_TO_BALANCE_S)
    totals = world.plant.totals
    if not totals.can_balance:
        return "nothing after the trip (short, or no power flow)", []
    is_off = totals.imbalance_mw > BALANCE_TOLERANCE * totals.served_mw
    return "balance after a trip", [f"{totals.imbalance_mw:.3f} MW out of balance after a trip"] * is_off


def run_schedule(seed: int, algorithm: str | None = None) -> Outcome:
    random = Random(seed)
    scenario = random_problem(random).model_copy(update={"network": Network(drop=0.3 * (seed % 2))})
    world = VirtualGrid(scenario, seed, watchers=[watcher := ReactiveWatcher(scenario.grid)], wire=True)
    try:
        faults = play_faults(random, scenario.grid, world)
    except TimeoutError as error:
        return Outcome([], f"seed {seed}: {error}")
    best, totals = optimum(scenario.grid, scenario.limits), world.plant.totals
    problems = [] if totals.feasible else totals.warnings[:1]
    if totals.imbalance_mw > BALANCE_TOLERANCE * totals.served_mw:
        problems.append(f"{totals.imbalance_mw:.3f} MW out of balance")
    if abs(totals.cost - best.cost) > COST_TOLERANCE * abs(best.cost):
        problems.append(f"cost {totals.cost:.3f}, optimum {best.cost:.3f}")
    judged, after_trip = balances_after_a_trip(random, world)
    problems += after_trip + watcher.violations[:1] + world.invalid[:1]
    named = f"seed {seed}, {len(scenario.grid.buses)} buses, {[fault.name for fault in faults]}"
    return Outcome([judged], f"{named}: {'; '.join(problems)}" if problems else None)


if __name__ == "__main__":
    chaos.main(newton=run_schedule)
