"""Attackers among our own agents, what they cost, and who is named."""

from dataclasses import replace

import pytest

from gridconsensus import InputError, load_scenario, simulate, solve
from gridconsensus.algorithms.offer_consensus import OfferConsensus
from gridconsensus.judge.claims import Claims
from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.virtual import VirtualGrid
from support import outputs

LOAD_STEP = [{"at": 10, "do": "set-load", "bus": 9, "load_mw": 150}]


def attacked(kind, bus=4, size=10, when=(), **keys):
    return {"case": "case9", "attacks": [{"bus": bus, "kind": kind, "size": size, **dict(when)}], **keys}


@pytest.mark.sample(quick=2)
@pytest.mark.parametrize("algorithm", ["offer-consensus", "tree-clearing", "lambda-consensus", "optimal-control"])
def test_without_the_defence_a_false_load_leaves_as_much_imbalance_and_no_name(algorithm):
    result = simulate(attacked("false-load", defence=False, losses="none"), algorithm=algorithm)
    assert (result.status, result.named) == ("not-converged", [])
    assert result.attack.mismatch_mw == pytest.approx(-10, abs=0.05)


@pytest.mark.parametrize(
    "keys",
    [{}, {"algorithm": "event-triggered"}, {"meters": {"noise": 0.005, "interval_s": 0.5}}],
    ids=["default", "no-mismatch", "noisy"],
)
def test_a_false_load_is_named_and_three_governors_make_up_for_it_together(keys):
    result = simulate(attacked("false-load", size=20, when={"from": 5}, **keys), timeout=35)
    assert (result.status, result.named) == ("converged", ["4"])
    assert result.attack.peak_mismatch_mw > 19 and abs(result.attack.mismatch_mw) < 0.32 and result.seconds < 15


@pytest.mark.sample(quick=2)
@pytest.mark.parametrize("algorithm", ["offer-consensus", "lambda-consensus", "optimal-control", "tree-clearing"])
@pytest.mark.parametrize(("bus", "size"), [(4, 20), (2, -20)])
def test_every_governor_is_heard_though_its_ideal_meter_has_no_other_news(algorithm, bus, size):
    result = simulate(attacked("false-load", bus, size, {"from": 10}), algorithm=algorithm)
    assert result.status == "converged" and result.seconds < 15


@pytest.mark.long
def test_an_attack_begins_and_ends_on_time_and_its_bus_is_named_only_meanwhile():
    before, during, after = simulate(attacked("false-load", when={"from": 5, "until": 40})).phases
    assert [phase.start_s for phase in (during, after)] == pytest.approx([5, 40], abs=0.01)
    assert (before.named, during.named, after.named, after.attack, after.status) == ([], ["4"], [], None, "converged")
    assert any(warning.startswith("bus 4 claims a demand of 10.3") for warning in during.warnings)


def test_false_costs_cost_what_the_dispatch_for_them_would_and_are_not_caught():
    result, units = simulate(attacked("false-costs", bus=2)), load_scenario("case9").grid.units
    believed = outputs(solve({"case": "case9", "units": [{"id": 2, "c1": units[1].c1 + 10}]}))
    extra_cost = sum(unit.cost(p_mw) for unit, p_mw in zip(units, believed, strict=True)) - solve("case9").cost
    assert (result.attack.extra_cost, result.named) == (pytest.approx(extra_cost, rel=0.01), [])
    assert f"it costs {result.attack.extra_cost:.2f} an hour more" in result.warnings[-1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "algorithm"),
    [("false-price", "lambda-consensus"), ("altered-rows", "offer-consensus"), ("replay", "offer-consensus")],
)
def test_a_forged_message_misleads_those_behind_the_attacker(kind, algorithm):
    result = simulate(
        attacked(kind, when={"from": 5}, events=LOAD_STEP, defence=False), algorithm=algorithm, timeout=14
    )
    assert abs(result.attack.mismatch_mw) > 1 or result.attack.extra_cost > 1


def test_a_silent_bus_is_linked_around():
    result = simulate(attacked("silence", when={"from": 5}, events=LOAD_STEP))
    assert result.status == "converged" and "split into 2 groups" in result.warnings[0]


@pytest.mark.long
def test_a_method_that_lies_in_its_messages_alone_is_named_by_its_neighbours():
    class Liar(OfferConsensus):
        def step(self, view):
            return super().step(replace(view, demand_mw=view.demand_mw - 20 * (self.bus == "7")))

    assert simulate("case9", algorithm=Liar).named == ["7"]


def test_a_wrong_load_meter_is_named_and_its_neighbours_are_not():
    result = simulate(
        {"case": "case9", "meters": {"noise": 0.005, "errors": [{"bus": 5, "gain_error": 0.2}]}}, timeout=12
    )
    assert result.named == ["5"]


@pytest.mark.parametrize(("flows_mw", "named"), [((-8, -8), ["x"]), ((-11, -5), [])], ids=["two", "one"])
def test_it_takes_two_neighbours_to_overrule_a_bus_whose_own_meters_agree(flows_mw, named):
    claims = Claims(load_scenario("case9").plant_config().criteria, {})
    lines = [{"to": other, "flow_mw": flow_mw} for other, flow_mw in zip("ab", flows_mw, strict=True)]
    claims.hear_meter("x", Measurement(stamp=(1, 1), load_mw=16, lines=lines))
    for other in "ab":
        claims.hear_meter(other, Measurement(stamp=(1, 1), load_mw=-5, lines=[{"to": "x", "flow_mw": 5}]))
    claims.review(0, 0.01, ())
    assert (list(claims.named(1)), list(claims.named(60))) == ([], named)


def test_a_bus_that_is_no_attacker_cannot_be_made_one():
    world = VirtualGrid(load_scenario("case9"))
    world.settle()
    world.inject(Event(do="start-attack", bus="4", kind="silence"))
    world.advance(1)
    assert world.plant.rejections.counts == {"malformed": 1} and not world.plant.conditions.attacks
    order = b'{"stamp": [1800000000000, 1], "attacks": [{"bus": "4", "kind": "false-load", "size": 9}]}'
    world.send_raw("bus/4/measurement", order)
    world.advance(1)
    assert world.plant.reports["4"].demand_mw == 0


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (attacked("false-load", bus=10), "attacks[1].bus: there is no bus 10"),
        (attacked("false-load", size=None), "attacks[1]: false-load needs a size"),
        (attacked("flood"), "attacks[1].kind"),
        (attacked("silence", when={"from": 9, "until": 3}), "until must come after from"),
        (attacked("silence", external={"agents": [4]}), "an agent from outside"),
        ({"case": "case9", "meters": {"errors": [{"bus": 10}]}}, "meters.errors[1].bus: there is no bus 10"),
    ],
)
def test_an_attack_that_cannot_be_played_is_refused(source, cause):
    with pytest.raises(InputError) as refusal:
        simulate(source)
    assert cause in str(refusal.value)
