"""The ladder, the sums, the root, the tree and one bus of tree-clearing, each alone."""

from random import Random

import numpy as np
import pytest

from gridconsensus.algorithms.base import View
from gridconsensus.algorithms.tree_clearing import TreeClearing
from gridconsensus.algorithms.tree_clearing.ladder import RUNGS, between, bracket, rungs_around
from gridconsensus.algorithms.tree_clearing.messages import Call, Sum, TreeState
from gridconsensus.algorithms.tree_clearing.root import next_call
from gridconsensus.algorithms.tree_clearing.sums import supply_of, total
from gridconsensus.algorithms.waves.member import seal_of
from gridconsensus.algorithms.waves.tree import Tree
from gridconsensus.grid.fields import Record
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.ledger import Identity

PRICES = [-1e12, -40, 0, 1e-5, 30, 1e9, 1e12]


def part(**keys):
    return Sum(**{"buses": 1, "height": 0, "seal": 0, "demand_mw": 0} | keys)


@pytest.mark.parametrize("centre", PRICES)
def test_every_ladder_rises_and_reaches_every_price(centre):
    rungs = rungs_around(centre)
    assert list(rungs) == sorted(rungs) and (rungs[0], rungs[-1]) == (-1e12, 1e12)


@pytest.mark.parametrize("centre", PRICES)
@pytest.mark.parametrize("step_at", [-7e5, 0, 0.02, 31, 4e10])
def test_any_ladder_balances_tied_steps_exactly_and_a_few_find_their_price(centre, step_at):
    for _ in range(8):
        units = [[size * (price > step_at) for price in rungs_around(centre)] for size in (10, 30)]
        found = bracket(centre, np.sum(units, axis=0).tolist(), 10)
        assert [between(unit, found.rung, found.share) for unit in units] == pytest.approx([2.5, 7.5])
        centre = found.price
    assert found.is_narrow and centre == pytest.approx(step_at, rel=0.05, abs=1e-4)


@pytest.mark.parametrize(("demand_mw", "unmet_mw", "price"), [(15, 5, 40), (-5, -5, 20)])
def test_beyond_the_offers_the_price_stops_just_past_their_end(demand_mw, unmet_mw, price):
    centre = 30.0
    for _ in range(20):
        found = bracket(centre, np.interp(rungs_around(centre), [20, 40], [0, 10]).tolist(), demand_mw)
        centre = found.price
    assert found.unmet_mw == unmet_mw and centre == pytest.approx(price, rel=0.2)


def test_trimming_loses_nothing():
    random = Random(1)
    for _ in range(100):
        curves = [np.cumsum([random.random() < 0.05 for _ in range(RUNGS)]).tolist() for _ in range(3)]
        halves = [total([part(supply_mw=curve)], 100) for curve in curves]
        assert supply_of(total([*halves, part()], 100)) == np.sum(curves, axis=0).tolist()
    assert total([part(supply_mw=[5] * RUNGS)], 100).supply_mw == (5,)


def test_the_seal_is_broken_by_a_bus_that_is_missed_or_counted_twice_or_by_a_link_with_one_end():
    def seal(*buses):
        return total([part(seal=seal_of(bus, links)) for bus, links in buses], 1).seal

    a, b, c = ("a", "bc"), ("b", "ac"), ("c", "ab")
    assert seal(a, b, c) == 0
    assert seal(a, b) and seal(a, b, c, c) and seal(a, b, ("c", "a"))


def test_the_root_rests_only_when_balanced_unasked_and_with_nothing_new_to_tell():
    call = Call(price=30, buses=1, size_mw=20)
    whole = {"demand_mw": 20, "output_mw": 20, "gross_mw": 20, "supply_mw": np.arange(RUNGS) - RUNGS // 2 + 20.0}
    assert next_call(call, part(**whole), again=False) is None
    assert next_call(call, part(**whole), again=True).verdict
    assert next_call(call, part(**whole | {"demand_mw": 20.01}), again=False).verdict.share == pytest.approx(0.01)
    assert next_call(call, part(**whole | {"buses": 2}), again=False).buses == 2
    assert next_call(call, part(**whole | {"demand_mw": 40}), again=False).verdict is None  # too far out to act on
    back = next_call(call, part(**whole, saving=(10, -30)), again=True)
    assert (back.keep, back.verdict) == (0.25, None)


def said(**keys):
    return TreeState(algorithm="tree-clearing", stamp=(1, 1), **keys)


@pytest.fixture
def tree():
    """Bus b, called by a to wave 5 of the root r. Its other link, c, is still in wave 4."""
    tree = Tree("b")
    tree.hear("a", said(wave=(0, "r", 5), depth=1, parent="r", call=Call(price=1)))
    tree.hear("c", said(wave=(0, "r", 4), depth=1, parent="r"))
    tree.relink(("a", "c"))
    caller, theirs = tree.highest_call()
    tree.join(theirs.wave, theirs.call, caller)
    return tree


def test_a_bus_waits_for_every_link_and_adds_only_its_children(tree):
    assert (tree.parent, tree.depth, tree.is_complete) == ("a", 2, False)
    assert not tree.hear("c", said(wave=tree.wave, depth=3, parent="b", call=Call(price=1)))
    assert tree.hear("c", said(wave=tree.wave, depth=3, parent="b", sum=part())) and tree.answers() == [part()]
    assert tree.hear("c", said(wave=tree.wave, depth=3, parent="x", sum=part())) and tree.answers() == []


@pytest.mark.parametrize("parent", [{}, {"wave": (0, "r", 5), "depth": 3, "parent": "b"}, None])
def test_a_bus_whose_parent_has_restarted_moved_below_it_or_gone_outranks_the_old_root(tree, parent):
    assert not tree.is_orphan
    if parent is None:
        tree.relink(("c",))
    else:
        assert tree.hear("a", said(**parent))
    assert tree.is_orphan and tree.next_wave() > (0, "r", 10**9)


class Leaf:
    """Bus b with one unit at 50 MW, driven by hand. Its only neighbour is a."""

    def __init__(self):
        self.method, self.time_s = TreeClearing(Identity("b", 1), Record()), 0.0
        self.units = (Unit(id="1", bus="b", c2=0.1, c1=20, p_max_mw=100),)

    def step(self, **heard):
        self.method.hear("a", said(**heard))
        self.time_s += 1
        readings = {"setpoints_mw": {"1": 50}, "demand_mw": 55, "delivery_factors": {"1": 1}, "measured": False}
        links = {"heard_rows": False, "links": ("a",), "graph": None, "whole": True}
        return self.method.step(View(self.units, meter_lag=0, time_s=self.time_s, **readings, **links))


@pytest.mark.parametrize(
    ("wave", "to", "moves"),
    [((0, "a", 1), ["b"], True), ((0, "a", 1), ["c"], False), ((0, "a", 2), ["b"], False), ((1, "a", 1), ["b"], False)],
)
def test_a_verdict_is_obeyed_and_passed_on_only_by_a_bus_that_was_counted_in_it(wave, to, moves):
    leaf = Leaf()
    leaf.step(wave=(0, "a", 0), call=Call(price=30))
    step = leaf.step(wave=wave, call=Call(price=31, verdict={"rung": 30, "share": 0.5, "to": to}))
    assert (step.setpoints_mw["1"] != 50) == moves
    assert bool((call := leaf.method.say()["call"]) and call.verdict) == moves


@pytest.mark.parametrize(("links", "moves"), [("b", True), ("bc", False)])
def test_a_root_gives_no_verdict_on_a_sum_with_a_loose_end(links, moves):
    root = Leaf()
    while not (wave := root.method.say().get("wave")):
        root.step()
    answer = part(seal=seal_of("a", links))
    step = root.step(wave=wave, parent="b", depth=1, sum=answer)
    assert (step.setpoints_mw["1"] == pytest.approx(55)) == moves
    root.step(wave=wave, parent="b", depth=1, sum=answer)
    assert root.method.say()["wave"] == (0, "b", 1)
