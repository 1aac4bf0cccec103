"""Random fault schedules in virtual time. After each, the grid must be back at the optimum.

python benchmarks/chaos.py [--schedules 1000] [--first 0] [--jobs 2]
"""

import argparse
import logging
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from multiprocessing import Pool
from random import Random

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

Action = Callable[[], None]


class LimitWatcher:
    """Checks every setpoint on the wire against its unit's limits and ramp."""

    def __init__(self, grid: Grid) -> None:
        self.subscriptions: dict[str, type[Message]] = {"bus/+/setpoint": Setpoint}
        self.violations: list[str] = []
        self.checked = 0
        self._units = {unit.id: unit for unit in grid.units}
        self._last: dict[str, tuple[int, float, dict[str, float]]] = {}

    def see(self, now: float, topic: str, message: Message) -> None:
        assert isinstance(message, Setpoint)
        life, then, before = self._last.get(topic, (-1, now, {}))
        self._last[topic] = message.stamp[0], now, message.p_mw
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


def random_fault(random: Random, grid: Grid, world: VirtualGrid) -> tuple[str, Action, Action]:
    """A fault's name, its start and its end."""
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
    return name, faults[name][0], faults[name][1]


def play_faults(random: Random, grid: Grid, world: VirtualGrid) -> list[str]:
    """Play overlapping faults, end them all, and wait until the grid is at rest; return their names."""
    faults = [random_fault(random, grid, world) for _ in range(random.randint(1, 5))]
    schedule: list[tuple[float, Action]] = []
    for _, start, end in faults:
        at_s = random.uniform(0, 4)
        schedule += [(at_s, start), (at_s + random.choice([0.05, 0.5, 2, 5]) * random.uniform(0.5, 1.5), end)]
    for at_s, action in sorted(schedule, key=lambda entry: entry[0]):
        world.advance(at_s - world.now)
        action()
    world.advance(3)
    for _, _, end in faults:  # a command is lost if it was sent while the broker or the plant was away
        end()
    world.advance(5)
    world.run_until_at_rest()
    # A price can be crossing a range in which no unit responds, while every setpoint stands still.
    while not all(report.steady for report in world.plant.reports.values()):
        if world.now > _MOST_SECONDS:
            raise TimeoutError(f"agents still have work after {_MOST_SECONDS} s of virtual time")
        world.run_until_at_rest()
    return [name for name, _, _ in faults]


def run_schedule(seed: int) -> tuple[str, str | None]:
    """Return the grid's name, and what went wrong if anything did."""
    random = Random(seed)
    (name,) = random.choices(list(GRIDS), list(GRIDS.values()))
    plain = name in ("random", "case6ww", "case9", "case14", "case30") and random.random() < 0.3
    grid = random_grid(random, plain) if name == "random" else load_scenario(name).grid
    if plain:  # equal incremental costs are the optimum only without losses
        grid = grid.model_copy(update={"losses": "none"})
    algorithm = "lambda-consensus" if plain else "offer-consensus"
    scenario = Scenario(name=name, grid=grid, algorithm=algorithm, network=random_network(random))
    limits = LimitWatcher(grid)
    world = VirtualGrid(scenario, seed, watchers=[limits])
    try:
        faults = play_faults(random, grid, world)
    except TimeoutError as error:
        return name, f"seed {seed}, {name}, {algorithm}: {error}"
    totals, best = world.plant.totals, optimum(grid)
    problems = limits.violations[:1]
    if best.status != "converged" or not limits.checked:
        problems.append(f"nothing to compare: the optimum is {best.status}, {limits.checked} setpoints seen")
    if abs(totals.cost - best.cost) > COST_TOLERANCE * abs(best.cost):
        problems.append(f"cost {totals.cost:.3f}, optimum {best.cost:.3f}")
    if totals.imbalance_mw > BALANCE_TOLERANCE * totals.demand_mw:
        problems.append(f"{totals.imbalance_mw:.3f} MW out of balance")
    return name, f"seed {seed}, {name}, {algorithm}, {faults}: {'; '.join(problems)}" if problems else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schedules", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    played: Counter[str] = Counter()
    failures = 0
    with Pool(arguments.jobs) as pool:
        for name, problem in pool.imap_unordered(
            run_schedule, range(arguments.first, arguments.first + arguments.schedules)
        ):
            played[name] += 1
            if problem:
                failures += 1
                print(problem, flush=True)
    print(f"{played.total() - failures} of {played.total()} schedules ended at the optimum: {dict(played)}")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
