"""Random fault schedules in virtual time, with every message encoded and validated.

The faults of a schedule first come and go, after which the grid must be back at the optimum. Then they come to stay,
and it must do as well as they allow.

python benchmarks/chaos.py [--schedules 1000] [--first 0] [--algorithm tree-clearing]
"""

import argparse
import logging
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from multiprocessing import Pool
from random import Random
from typing import NamedTuple

from gridconsensus import load_scenario
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.model import Bus, Grid, Line
from gridconsensus.grid.units import Benefit, Unit, Wind
from gridconsensus.protocol.bus_messages import Setpoint
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.virtual import PLANT, VirtualGrid
from gridconsensus.scenario.model import Scenario

COST_TOLERANCE, BALANCE_TOLERANCE = 1e-4, 1e-3
GRIDS = {"random": 44, "case6ww": 14, "case9": 10, "case14": 12, "case24_ieee_rts": 5, "case30": 8, "case39": 3}
GRIDS |= {"case57": 2, "case118": 2}
"""How often each grid is drawn, in per cent."""

_MOST_SECONDS = 600
_BLINDING = ("broker", "plant")
_IN_FULL = "balance and cost"

Action = Callable[[], None]


class Fault(NamedTuple):
    name: str
    start: Action
    end: Action


class Outcome(NamedTuple):
    judged: list[str]
    """What could be asked with the faults in force."""
    problem: str | None


class LimitWatcher:
    """Checks every setpoint on the wire against its unit's limits and ramp."""

    def __init__(self, grid: Grid) -> None:
        self.subscriptions: dict[str, type[Message]] = {"bus/+/setpoint": Setpoint}
        self.violations: list[str] = []
        self.checked = 0
        self.latest_mw: dict[str, float] = {}
        self._units = {unit.id: unit for unit in grid.units}
        self._last: dict[str, tuple[int, float, dict[str, float]]] = {}

    def see(self, now: float, topic: str, message: Message) -> None:
        assert isinstance(message, Setpoint)
        life, then, before = self._last.get(topic, (-1, now, {}))
        self._last[topic] = message.stamp[0], now, message.p_mw
        self.latest_mw |= message.p_mw
        for name, p_mw in message.p_mw.items():
            unit = self._units[name]
            self.checked += 1
            if not unit.p_min_mw <= p_mw <= unit.p_max_mw:
                self.violations.append(f"unit {name} was set to {p_mw} MW at {now:.3f} s")
            ramped = unit.ramp_mw_per_s and life == message.stamp[0] and name in before
            if ramped and abs(p_mw - before[name]) > (unit.ramp_mw_per_s or 0) * (now - then) + 1e-6:
                self.violations.append(f"unit {name} moved faster than its ramp at {now:.3f} s")


def random_unit(random: Random, name: str, bus: str, quadratic_only: bool) -> Unit:
    least, most, price = random.choice([0.0, 5.0]), random.uniform(30, 120), random.uniform(8, 40)
    unit = partial(Unit, id=name, bus=bus, ramp_mw_per_s=random.choice([None, None, None, 200.0]))
    kinds = ["quadratic"] if quadratic_only else ["quadratic", "linear", "tie", "piecewise", "wind", "load", "fixed"]
    match random.choice(kinds):
        case "linear":
            return unit(p_min_mw=least, p_max_mw=most, c1=price)
        case "tie":
            return unit(p_min_mw=least, p_max_mw=most, c1=20.0)
        case "piecewise":
            kink = most * random.uniform(0.3, 0.7)
            top = price * kink + (price + random.uniform(1, 15)) * (most - kink)
            return unit(p_min_mw=least, p_max_mw=most, points=((0, 0), (kink, price * kink), (most, top)))
        case "wind":
            speeds = {"scale_m_s": 8.0, "shape": 2.0, "cut_in_m_s": 5.0, "rated_m_s": 15.0, "cut_out_m_s": 45.0}
            return unit(p_max_mw=most, c1=price, wind=Wind(**speeds, overestimate_cost=6, underestimate_cost=3))
        case "load":
            return unit(p_min_mw=-15, p_max_mw=0, c0=600, benefit=Benefit(omega=price, sigma=random.uniform(0.1, 1)))
        case "fixed":
            return unit(p_min_mw=6, p_max_mw=6, c1=price)
        case _:
            return unit(p_min_mw=least, p_max_mw=most, c1=price, c2=random.uniform(0.01, 0.2))


def random_grid(random: Random, quadratic_only: bool = False) -> Grid:
    """A tree with some extra lines, a mix of units, and a load between their limits."""
    ids = [str(number) for number in range(1, random.randint(2, 16) + 1)]
    pairs = [(random.choice(ids[:position]), bus) for position, bus in enumerate(ids) if position]
    pairs += [(a, b) for a, b in (random.sample(ids, 2) for _ in range(random.randint(0, len(ids) // 2)))]
    lines = tuple(Line(between=p, r_pu=random.uniform(0.002, 0.02), x_pu=random.uniform(0.02, 0.06)) for p in pairs)
    count = random.randint(2, 8)
    units = tuple(random_unit(random, str(n + 1), random.choice(ids), quadratic_only or n == 0) for n in range(count))
    least, most = sum(max(u.p_min_mw, 0) for u in units), sum(u.p_max_mw for u in units)
    weights = [random.random() for _ in ids]
    per_weight = (least + random.uniform(0.2, 0.7) * (most - least)) / sum(weights)
    buses = tuple(Bus(id=bus, load_mw=per_weight * w) for bus, w in zip(ids, weights, strict=True))
    return Grid(buses=buses, lines=lines, units=units, losses=random.choice(["ac", "ac", "ac", "none"]))


def random_network(random: Random) -> Network:
    if random.random() < 0.5:
        return Network()
    return Network(
        drop=random.uniform(0, 0.3),
        duplicate=random.uniform(0, 0.1),
        delay_s=random.uniform(0, 0.01),
        jitter_s=random.uniform(0, 0.02),
    )


def random_fault(random: Random, grid: Grid, world: VirtualGrid) -> Fault:
    bus, unit, between = random.choice(grid.buses).id, random.choice(grid.units).id, random.choice(grid.lines).between
    factor = random.choice([0.5, 0.8, 1.2, 1.6])

    def events(*both: dict[str, object]) -> tuple[Action, ...]:
        return tuple(partial(world.inject, Event.model_validate(event)) for event in both)

    faults: dict[str, tuple[Action, ...]] = {
        "kill": (partial(world.kill, bus), partial(world.start, bus)),
        "pause": (partial(world.pause, bus), partial(world.resume, bus)),
        "disconnect": (partial(world.disconnect, bus), partial(world.reconnect, bus)),
        "stop": events({"do": "stop-agent", "bus": bus}, {"do": "start-agent", "bus": bus}),
        "trip": events({"do": "trip-unit", "unit": unit}, {"do": "restore-unit", "unit": unit}),
        "cut": events({"do": "cut-link", "between": between}, {"do": "heal-link", "between": between}),
        "open": events({"do": "open-line", "between": between}, {"do": "close-line", "between": between}),
        "load": events({"do": "scale-load", "factor": factor}, {"do": "scale-load", "factor": 1, "of": "base"}),
        "broker": (world.stop_broker, world.start_broker),
        "plant": (partial(world.kill, PLANT), partial(world.start, PLANT)),
    }
    name = random.choice([*faults, "kill", "cut"])
    return Fault(name, *faults[name])


def play_faults(random: Random, grid: Grid, world: VirtualGrid) -> list[Fault]:
    """Play overlapping faults, end them all, and wait until the grid is at rest."""
    faults = [random_fault(random, grid, world) for _ in range(random.randint(1, 5))]
    schedule: list[tuple[float, Action]] = []
    for _, start, end in faults:
        at_s = random.uniform(0, 4)
        schedule += [(at_s, start), (at_s + random.choice([0.05, 0.5, 2, 5]) * random.uniform(0.5, 1.5), end)]
    for at_s, action in sorted(schedule, key=lambda entry: entry[0]):
        world.advance(at_s - world.now)
        action()
    world.advance(3)
    for fault in faults:  # a command is lost if it was sent while the broker or the plant was away
        fault.end()
    wait_for_rest(world)
    return faults


def wait_for_rest(world: VirtualGrid) -> None:
    until = world.now + _MOST_SECONDS
    world.advance(5)
    world.run_until_at_rest()
    # A price can be crossing a range in which no unit responds, while every setpoint stands still.
    while not all(said.steady or bus in world.plant.conditions.offline for bus, said in world.plant.reports.items()):
        if world.now > until:
            raise TimeoutError(f"agents still have work after {_MOST_SECONDS} s of virtual time")
        world.run_until_at_rest()


def groups_of(world: VirtualGrid) -> dict[str, str]:
    """For each bus, one of those that it can talk to. Agents link around the dead, but not around a cut."""
    conditions = world.plant.conditions
    cut = set(map(frozenset, conditions.cut_links))
    group = {bus.id: bus.id for bus in conditions.grid.buses}
    for line in conditions.grid.lines:
        if line.in_service and frozenset(line.between) not in cut:
            kept, merged = (group[bus] for bus in line.between)
            group = {bus: kept if name == merged else name for bus, name in group.items()}
    return group


def judge(world: VirtualGrid) -> tuple[str, list[str]]:
    """What could be asked of the grid as it is, and where it falls short."""
    physics, group, problems, split = world.plant.physics, groups_of(world), [], False
    if not all(flow.solved for flow in physics.flows):
        return "nothing (no power flow)", []
    for island, flow in zip(physics.islands, physics.flows, strict=True):
        apart = len({group[unit.bus] for unit in island.units}) > 1
        split |= apart
        # Across a partition, an imbalance shows only in the flows that governors cause.
        able = [unit for unit, share in zip(island.units, island.shares, strict=True) if share or not apart]
        limits_mw = [unit.p_max_mw if flow.mismatch_mw > 0 else unit.p_min_mw for unit in able]
        headroom_mw = abs(sum(limits_mw) - sum(physics.setpoints_mw[unit.id] for unit in able))
        if min(abs(flow.mismatch_mw), headroom_mw) > BALANCE_TOLERANCE * world.plant.totals.demand_mw:
            problems.append(f"{flow.mismatch_mw:.3f} MW out of balance, with {headroom_mw:.3f} MW of headroom")
    if split:
        return "balance (partitioned)", problems
    if (best := optimum(world.plant.conditions.running_grid())).status != "converged":
        return "balance or units at their limits (no optimum)", problems
    if abs((cost := world.plant.totals.cost) - best.cost) > COST_TOLERANCE * abs(best.cost):
        problems.append(f"cost {cost:.3f}, optimum {best.cost:.3f}")
    return _IN_FULL, problems


def judge_in_force(
    random: Random, faults: list[Fault], world: VirtualGrid, limits: LimitWatcher
) -> tuple[list[str], list[str]]:
    """Start the faults again and leave them. Those that blind the judge come last, and under them units must hold."""
    judged: list[str] = []
    problems: list[str] = []
    if visible := [fault for fault in faults if fault.name not in _BLINDING]:
        for fault in visible:
            fault.start()
            world.advance(random.choice([0.01, 0.1, 1]) * random.random())
        wait_for_rest(world)
        what, problems = judge(world)
        judged.append(what)
    if blinding := [fault for fault in faults if fault.name in _BLINDING]:
        allowed_mw, before = BALANCE_TOLERANCE * world.plant.totals.demand_mw, limits.latest_mw.copy()
        for fault in blinding:
            fault.start()
        world.advance(10)
        world.start_broker()  # to hear what the agents have made of it
        world.advance(2)
        if (moved_mw := sum(abs(limits.latest_mw[unit] - p_mw) for unit, p_mw in before.items())) > allowed_mw:
            problems.append(f"setpoints moved by {moved_mw:.3f} MW with nothing to go by")
        judged.append("holding (no broker or no plant)")
    return judged, [f"in force: {problem}" for problem in problems]


def run_schedule(seed: int, algorithm: str | None = None) -> Outcome:
    """Without `algorithm`, it is offer-consensus, or lambda-consensus on some of the grids that it can take."""
    random = Random(seed)
    (name,) = random.choices(list(GRIDS), list(GRIDS.values()))
    plain = name in ("random", "case6ww", "case9", "case14", "case30") and random.random() < 0.3
    grid = random_grid(random, plain) if name == "random" else load_scenario(name).grid
    if plain:  # equal incremental costs are the optimum only without losses
        grid = grid.model_copy(update={"losses": "none"})
    algorithm = algorithm or ("lambda-consensus" if plain else "offer-consensus")
    scenario = Scenario(name=name, grid=grid, algorithm=algorithm, network=random_network(random))
    limits = LimitWatcher(grid)
    world = VirtualGrid(scenario, seed, watchers=[limits], wire=True)
    faults: list[Fault] = []
    judged: list[str] = []
    problems: list[str] = []
    try:
        faults = play_faults(random, grid, world)
        what, problems = judge(world)
        if what != _IN_FULL or world.plant.conditions.running_grid().units != grid.units or not limits.checked:
            problems.append(f"not healed: judged on {what}, with {limits.checked} setpoints seen")
        judged, more = judge_in_force(random, faults, world, limits)
        problems += more
    except TimeoutError as error:
        problems.append(str(error))
    problems += limits.violations[:1] + world.invalid[:1]
    names = [fault.name for fault in faults]
    return Outcome(judged, f"seed {seed}, {name}, {algorithm}, {names}: {'; '.join(problems)}" if problems else None)


def main(**plays: Callable[..., Outcome]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schedules", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--algorithm", help="by default offer- and lambda-consensus")
    parser.add_argument("--with", dest="variant", choices=plays, default=next(iter(plays)))
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    play = plays[arguments.variant]
    judged: Counter[str] = Counter()
    failures, seeds = 0, range(arguments.first, arguments.first + arguments.schedules)
    with Pool(arguments.jobs) as pool:
        for outcome in pool.imap_unordered(partial(play, algorithm=arguments.algorithm), seeds):
            judged.update(outcome.judged)
            if outcome.problem:
                failures += 1
                print(outcome.problem, flush=True)
    print(f"{len(seeds) - failures} of {len(seeds)} schedules passed. All were judged on {_IN_FULL} once healed.")
    for what, count in judged.most_common():
        print(f"{count:5} were judged {'with their faults in force on' if play is run_schedule else 'on'} {what}")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main(faults=run_schedule)
