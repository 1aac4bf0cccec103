"""Noisy meters, lagging units and silent faults, as a table for the docs.

python benchmarks/real_equipment.py [--seeds 3] [--algorithm NAME]    in virtual time
python benchmarks/real_equipment.py --mqtt                            with outside equipment, in about ten minutes

Every meter has 1% noise and reads once a second. Units lag by 2 s, and give 3% too much and too little in turn.
"""

import argparse
import logging
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from gridconsensus import load_scenario
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.equipment import Behaviour, Metering
from gridconsensus.grid.model import Grid
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario
from outside_equipment import live_rig

NOISE, INTERVAL_S, LAG_S, GAIN_ERROR = 0.01, 1.0, 2.0, 0.03
AGENTS_TOPICS = ("state", "setpoint", "report", "status")
_SAMPLE_S = 0.25


class Rig(Protocol):
    """A running grid whose true state is known."""

    @property
    def messages(self) -> int: ...
    def advance(self, seconds: float) -> None: ...
    def scale_load(self, factor: float) -> None: ...
    def cap(self, unit: str, cap_mw: float) -> None: ...
    def outputs_mw(self) -> dict[str, float]: ...


class Figures(NamedTuple):
    mismatch: float
    """At rest: the mean of its magnitude, as a share of demand."""
    cost_gap: float
    traffic: float
    """At rest, in messages per second."""
    step_s: float
    loss_s: float
    recovery_s: float


def imperfect(name: str, algorithm: str | None = None) -> Scenario:
    scenario = load_scenario(name).with_changes(algorithm=algorithm)
    behaviours = {
        unit.id: Behaviour(lag_s=LAG_S, gain_error=GAIN_ERROR * (-1) ** number)
        for number, unit in enumerate(scenario.grid.units)
    }
    meters = Metering(interval_s=INTERVAL_S, noise=NOISE)
    return scenario.model_copy(update={"events": (), "behaviours": behaviours, "meters": meters})


class VirtualRig:
    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.subscriptions: dict[str, type[Message]] = {f"bus/+/{kind}": Message for kind in AGENTS_TOPICS}
        self.messages = 0
        self.world = VirtualGrid(scenario, seed, watchers=[self])
        self.advance: Callable[[float], None] = self.world.advance

    def see(self, now: float, topic: str, message: Message) -> None:
        self.messages += 1

    def scale_load(self, factor: float) -> None:
        self.world.inject(Event(do="scale-load", factor=factor))

    def cap(self, unit: str, cap_mw: float) -> None:
        self.world.inject(Event(do="set-equipment", unit=unit, cap_mw=cap_mw))

    def outputs_mw(self) -> dict[str, float]:
        return dict(self.world.plant.physics.outputs_mw)


def watch(rig: Rig, grid: Grid, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """The true mismatch, from a power flow of its own, and the outputs, a few times a second."""
    (island,) = islands_of(grid)
    rows = []
    for _ in range(round(seconds / _SAMPLE_S)):
        rig.advance(_SAMPLE_S)
        outputs_mw = rig.outputs_mw()
        rows.append([outputs_mw[unit.id] for unit in grid.units])
    return np.array([island.solve(row).mismatch_mw for row in np.array(rows)]), np.array(rows)


def seconds_until_it_stays(within: np.ndarray) -> float:
    return np.inf if not within[-1] else _SAMPLE_S * (max(np.flatnonzero(~within), default=-1) + 2)


def traffic(rig: Rig, seconds: float) -> float:
    before = rig.messages
    rig.advance(seconds)
    return (rig.messages - before) / seconds


def measure(rig: Rig, scenario: Scenario, rest_s: float = 120) -> Figures:
    """A minute to start, a rest, 10% more load, and then the unit with the most output loses half of it for a while."""
    reachable = tuple(unit.within(*scenario.behaviours[unit.id].reach_mw(unit)) for unit in scenario.grid.units)
    grid = scenario.grid.model_copy(update={"units": reachable})
    best = optimum(grid)
    rig.advance(60)
    before = rig.messages
    mismatch_mw, outputs_mw = watch(rig, grid, rest_s)
    rate = (rig.messages - before) / rest_s
    costs = [sum(unit.cost(p_mw) for unit, p_mw in zip(grid.units, row, strict=True)) for row in outputs_mw]
    at_rest = (
        np.abs(mismatch_mw).mean() / grid.demand_mw,
        np.mean(costs + (best.price or 0) * mismatch_mw) / best.cost - 1,
    )

    grid = grid.with_load_scaled(1.1)
    rig.scale_load(1.1)
    step_s = seconds_until_it_stays(np.abs(watch(rig, grid, 40)[0]) < 0.01 * grid.demand_mw)
    number, largest = max(enumerate(optimum(grid).units), key=lambda entry: entry[1].p_mw)
    rig.cap(largest.id, rig.outputs_mw()[largest.id] / 2)
    loss_s = seconds_until_it_stays(np.abs(watch(rig, grid, 40)[0]) < 0.01 * grid.demand_mw)
    rig.cap(largest.id, 1e9)
    recovery_s = seconds_until_it_stays(np.abs(watch(rig, grid, 75)[1][:, number] / largest.p_mw - 1) < 0.02)
    return Figures(*at_rest, rate, step_s, loss_s, recovery_s)


def print_row(name: str, runs: list[Figures], ideal_rate: float) -> None:
    worst = Figures(*np.abs(runs).max(axis=0))
    print(
        f"| {name} | {worst.mismatch:.2%} | {worst.cost_gap:.3%} | {worst.traffic / ideal_rate:.2f} "
        f"| {worst.step_s:.1f} s | {worst.loss_s:.1f} s | {worst.recovery_s:.0f} s |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--algorithm")
    parser.add_argument("--mqtt", action="store_true")
    parser.add_argument("grids", nargs="*")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| Grid | Mean mismatch | Cost gap | Traffic, of ideal | Load step | Silent loss | Back at its optimum |")
    print("|---|---|---|---|---|---|---|")
    for name in arguments.grids or ["microgrid", "case6ww", *["case30"] * (not arguments.mqtt)]:
        scenario = imperfect(name, arguments.algorithm)
        if arguments.mqtt:
            with live_rig(scenario.model_copy(update={"behaviours": {}}), 0.0) as live:
                live.advance(30)
                ideal_rate = traffic(live, 15)
            with live_rig(scenario, NOISE) as live:
                print_row(f"{name} over MQTT", [measure(live, scenario, 60)], ideal_rate)
            continue
        ideal = VirtualRig(scenario.model_copy(update={"behaviours": {}, "meters": Metering()}), 0)
        ideal.advance(60)
        runs = [measure(VirtualRig(scenario, seed), scenario) for seed in range(arguments.seeds)]
        print_row(name, runs, traffic(ideal, 120))


if __name__ == "__main__":
    main()
