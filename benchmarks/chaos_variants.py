"""chaos.py on harder grids: congested (`--with limits`), or with imperfect `equipment` or real `devices`."""

from random import Random

import chaos
from chaos import (
    BALANCE_TOLERANCE,
    COST_TOLERANCE,
    LimitWatcher,
    Outcome,
    judge,
    play_faults,
    random_grid,
    random_network,
)
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.equipment import Behaviour, Metering
from gridconsensus.grid.limits import Limits
from gridconsensus.grid.model import Grid
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario
from virtual_equipment import Device

_NOISY_BALANCE, _NOISY_COST = 3e-3, 1e-3


def congested(random: Random, grid: Grid) -> Grid:
    """Up to three lines rated below what the cheapest dispatch would have them carry."""
    flows_mva = [line.mva for line in optimum(grid).lines]
    loaded = [number for number, mva in enumerate(flows_mva) if mva > 0.05 * grid.demand_mw]
    ratings = {n: flows_mva[n] * random.uniform(0.75, 0.98) for n in random.sample(loaded, min(len(loaded), 3))}
    lines = (line.model_copy(update={"rating_mva": ratings.get(number)}) for number, line in enumerate(grid.lines))
    return grid.model_copy(update={"lines": tuple(lines)})


def with_limits(seed: int, algorithm: str | None = None) -> Outcome:
    """Once healed, cost and penalties together must be `solve`'s."""
    random = Random(seed)
    grid = congested(random, random_grid(random))
    scenario = Scenario(
        name="congested", grid=grid, network=random_network(random), limits=Limits.suited_to(grid, ["lines"])
    )
    world, watcher, problems = _played(random, scenario.with_changes(algorithm=algorithm), seed)
    best, totals, penalty = (
        optimum(grid, scenario.limits),
        world.plant.totals,
        Limits.suited_to(grid, []).penalty_per_mva,
    )
    (island,), (flow,) = world.plant.physics.islands, world.plant.physics.flows
    found = totals.cost + penalty * float((flow.line_mva - island.rating_mva).clip(0).sum())
    least = best.cost + penalty * sum(max(line.mva - line.rating_mva, 0) for line in best.lines if line.rating_mva)
    if best.status == "converged" and not totals.feasible:
        problems.append(totals.warnings[0])
    if best.status == "converged" and abs(totals.cost - best.cost) > COST_TOLERANCE * abs(best.cost):
        problems.append(f"cost {totals.cost:.3f}, optimum {best.cost:.3f}")
    if best.status != "converged" and found - least > 10 * COST_TOLERANCE * abs(least):
        problems.append(f"cost and penalties {found:.3f}, least {least:.3f}")
    if totals.imbalance_mw > BALANCE_TOLERANCE * totals.demand_mw:
        problems.append(f"{totals.imbalance_mw:.3f} MW out of balance")
    return _outcome(
        seed,
        "ratings that can be met" if best.status == "converged" else "ratings that cannot",
        problems + watcher.violations[:1],
    )


def with_equipment(seed: int, algorithm: str | None = None) -> Outcome:
    """One unit is also capped while the faults last. Two minutes after they end, means over 20 s are judged."""
    random = Random(seed)
    grid = random_grid(random)
    behaviours = {
        u.id: Behaviour(lag_s=random.uniform(0, 2), gain_error=random.uniform(-0.03, 0.03)) for u in grid.units
    }
    capped = random.choice(grid.units)
    scenario = Scenario(
        name="imperfect",
        grid=grid,
        network=random_network(random),
        behaviours=behaviours,
        meters=Metering(noise=0.01, interval_s=1),
        events=(Event(at=1.0, do="set-equipment", unit=capped.id, cap_mw=capped.p_max_mw / 3),),
    )
    world, watcher, problems = _played(random, scenario.with_changes(algorithm=algorithm), seed)
    world.inject(Event(do="set-equipment", unit=capped.id, cap_mw=1e9))
    world.advance(120)
    best, samples = optimum(world.plant.conditions.running_grid()), []
    for _ in range(20):
        world.advance(1)
        samples.append(world.plant.totals)
    imbalance = sum(totals.imbalance_mw / totals.served_mw for totals in samples) / len(samples)
    value = sum(totals.cost + (best.price or 0) * totals.mismatch_mw for totals in samples) / len(samples)
    if imbalance > _NOISY_BALANCE:
        problems.append(f"{imbalance:.2%} out of balance")
    if abs(value - best.cost) > _NOISY_COST * abs(best.cost):
        problems.append(f"cost {value:.3f}, optimum {best.cost:.3f}")
    return _outcome(seed, "balance and cost", problems + watcher.violations[:1] + world.invalid[:1])


def with_devices(seed: int, algorithm: str | None = None) -> Outcome:
    """One bus meters itself and declares narrower limits than it was given, which an operator then tries to lift."""
    random = Random(seed)
    grid = random_grid(random)
    unit = random.choice(grid.units)
    most_mw = unit.p_max_mw - 0.2 * unit.range_mw
    device = Device(grid, unit.bus, {unit.id: {"p_max_mw": most_mw}}, meters_lines=random.random() < 0.5)
    lifted = Event(at=1.0, do="set-unit", unit=unit.id, p_max_mw=unit.p_max_mw - 0.1 * unit.range_mw)
    scenario = Scenario(name="devices", grid=grid, network=random_network(random), events=(lifted,))
    world, watcher, problems = _played(random, scenario.with_changes(algorithm=algorithm), seed, {unit.bus: device})
    if device.highest_mw[unit.id] > most_mw:
        problems.append(f"unit {unit.id} declared {most_mw:.3f} MW, and was told {device.highest_mw[unit.id]:.3f}")
    judged, more = judge(world)
    return _outcome(seed, judged, problems + more + watcher.violations[:1])


def _played(
    random: Random, scenario: Scenario, seed: int, devices: dict[str, Device] | None = None
) -> tuple[VirtualGrid, LimitWatcher, list[str]]:
    watcher = LimitWatcher(scenario.grid)
    world = VirtualGrid(scenario, seed, watchers=[watcher], wire=True, equipment=devices)
    try:
        play_faults(random, scenario.grid, world)
    except TimeoutError as error:
        return world, watcher, [str(error)]
    return world, watcher, world.invalid[:1]


def _outcome(seed: int, judged: str, problems: list[str]) -> Outcome:
    return Outcome([judged], f"seed {seed}: {'; '.join(problems)}" if problems else None)


if __name__ == "__main__":
    chaos.main(limits=with_limits, equipment=with_equipment, devices=with_devices)
