"""Helpers that let a fault test read as a story in virtual time."""

import reference
from gridconsensus import load_scenario
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.virtual import VirtualGrid

METHODS = ["offer-consensus", "lambda-consensus", "tree-clearing"]


def scenario_with(source, *events, **changes):
    return load_scenario(source).model_copy(update={"events": tuple(Event(**event) for event in events), **changes})


def settled_grid(source, algorithm="offer-consensus", changes=(), **options):
    """A grid at rest, with `changes`. Lossless for lambda-consensus, whose end state is the optimum only then."""
    scenario = load_scenario(source).with_changes(algorithm=algorithm)
    changes = dict(changes) | ({"losses": "none"} if algorithm == "lambda-consensus" else {})
    scenario = scenario.model_copy(update={"grid": scenario.grid.model_copy(update=changes)})
    world = VirtualGrid(scenario, wire=True, **options)
    assert world.settle().phase.status == "converged"
    return world


def happen(world, do, **keys):
    world.inject(Event(do=do, **keys))
    return rest(world)


def rest(world):
    world.advance(4)
    world.run_until_at_rest()
    return world.phases[-1].phase


def setpoints(world):
    return dict(world.plant.physics.setpoints_mw)


def assert_balanced(world):
    assert not world.invalid, world.invalid[0]
    assert world.plant.totals.imbalance_mw < 1e-4 * world.plant.totals.demand_mw


def assert_optimal(world):
    assert_balanced(world)
    assert world.plant.totals.cost == reference.cost(optimum(world.plant.conditions.running_grid()).cost)
