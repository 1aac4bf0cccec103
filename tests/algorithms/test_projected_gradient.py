"""Guo et al. 2016."""

import numpy as np
import pytest

from gridconsensus import load_scenario, simulate, solve
from gridconsensus.algorithms.projected_gradient.averaging import averaging_roots, exact_roots, mix
from gridconsensus.algorithms.projected_gradient.estimate import project
from gridconsensus.algorithms.topology import Topology
from gridconsensus.bus.links.membership import Membership
from gridconsensus.grid.units import Unit
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.protocol.ledger import Identity
from studies import Wire, assert_reaches
from support import cli_json, outputs

AT_600 = (5614.41, [352.172, 100, 50, 97.828])
AT_400 = (4024.67, [174.068, 100, 50, 75.932])
STUDIES = {
    "guo-6-unlimited": [(5611.77, [368.667, 102.323, 28.736, 100.274])],
    "guo-6": [AT_400, AT_600],
    "guo-6-generator": [AT_600, (5450.75, [0, 322.604, 117.396, 160]), AT_600],
    "guo-6-load": [AT_600, AT_400, AT_600],
    "guo-30": [
        (767.602, [185.404, 46.872, 19.124, 10, 10, 12]),
        (1079.497, [200, 66.202, 24.536, 35, 21.341, 21.341]),
        (584.881, [140.924, 37.341, 16.455, 10, 10, 12]),
    ],
}
PATH = {"1": ("2",), "2": ("1", "3"), "3": ("2", "4"), "4": ("3",)}


def averaged(links, values, roots):
    """Every bus's value after each step of a pass."""
    history = [dict(zip(links, np.array(values, float), strict=True))]
    for root in roots:
        now = history[-1]
        history.append({bus: mix(now[bus], [now[other] for other in links[bus]], root) for bus in links})
    return np.array([list(step.values()) for step in history])


@pytest.mark.sample(in_ci=3)
@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize(
    "method", [pytest.param("projected-gradient", marks=pytest.mark.long), "offer-consensus", "central"]
)
def test_each_study_reaches_its_optima(name, method):
    result = solve(name) if method == "central" else simulate(name, algorithm=method)
    for phase, expected in zip(result.phases, STUDIES[name], strict=True):
        assert_reaches(phase, *expected)


def test_table_1_graph_discovery():
    buses = {bus: Membership(Identity(bus, 1)) for bus in PATH}
    for bus, membership in buses.items():
        membership.announce(PATH[bus])
    known, whole = [], []
    for _ in range(3):
        tables = {bus: list(membership.ledger.rows.values()) for bus, membership in buses.items()}
        for bus, membership in buses.items():
            for neighbour in PATH[bus]:
                rows = membership.ledger.newer(tables[neighbour])
                membership.ledger.merge(rows, relay=True)
                membership.note(rows)
            membership.refresh()
        known.append(["".join(sorted(membership.ledger.rows)) for membership in buses.values()])
        whole.append("".join(bus for bus, membership in buses.items() if membership.complete))
    assert known == [["12", "123", "234", "34"], ["123", "1234", "1234", "234"], ["1234"] * 4]
    assert whole == ["", "23", "1234"]


def test_table_2_demand_discovery():
    steps = averaged(PATH, [0, 0, 3, 5], averaging_roots(Topology(PATH).eigenvalues, 1e-10))
    printed = [[0, 0, 3, 5], [0, 5.1212, 1.2929, 1.5859], [2.5606, 0.6465, 3.3535, 1.4394], [2, 2, 2, 2]]
    assert steps == pytest.approx(np.array(printed), abs=2e-4)


def test_table_5_is_what_the_agents_send():
    play_in_virtual_time(load_scenario("guo-6-unlimited"), watchers=[wire := Wire()])
    epoch = wire.states["1"][-1]["epoch"]
    sent = {
        (state["round"], bus): state["values"][-3]
        for bus, states in wire.states.items()
        for state in states
        if state.get("epoch") == epoch
    }
    steps = np.array([[sent[step, bus] for bus in "123456"] for step in range(3)])
    assert steps[0] == pytest.approx([0, 0, 0, 0, 400, 200])
    assert steps[2, 4:] == pytest.approx([400, 50])
    links = load_scenario("guo-6").grid.neighbours()
    assert exact_roots(Topology(links).eigenvalues) == pytest.approx([2, 4, 6])
    assert averaged(links, steps[2], [6])[-1] == pytest.approx([100] * 6)


@pytest.mark.parametrize("case", ["case57", "case118"])
def test_averaging_stays_accurate_where_the_printed_pass_blows_up(case):
    links = load_scenario(case).grid.neighbours()
    eigenvalues, values = Topology(links).eigenvalues, np.random.default_rng(0).random(len(links))

    def error(roots):
        return np.abs(averaged(links, values, roots)[-1] - values.mean()).max()

    assert error(exact_roots(eigenvalues)) > 1e6
    assert error(averaging_roots(eigenvalues, 1e-10)) < 1e-9
    assert error(averaging_roots(eigenvalues, 1e-2)) < 1e-2 * np.linalg.norm(values - values.mean())


@pytest.mark.parametrize(
    ("point", "expected"),
    [([10, 20, 30], [20, 30, 40]), ([70, 20, 30], [50, 15, 25]), ([0, 70, 50], [10, 50, 30])],
)
def test_the_projection_meets_the_demand_within_the_units_own_limits(point, expected):
    unit = Unit(id="a", bus="1", p_min_mw=10, p_max_mw=50)
    assert project(np.array(point, float), 90, unit, 0) == pytest.approx(expected)


@pytest.mark.long
def test_a_looser_stop_rule_stops_sooner_and_further_away():
    def outcome(tolerance):
        scenario = load_scenario("guo-6-unlimited").with_changes(options={"tolerance": tolerance})
        result = play_in_virtual_time(scenario, watchers=[wire := Wire()])
        return wire.states["1"][-1]["round"], np.abs(np.subtract(outputs(result), outputs(result.optimum))).max()

    (loose_rounds, loose_mw), (tight_rounds, tight_mw) = outcome(1e-3), outcome(1e-6)
    assert loose_rounds < tight_rounds
    assert loose_mw > tight_mw


@pytest.mark.long
def test_the_printed_rule_heads_for_the_optimum_but_far_more_slowly():
    early, late = (simulate("guo-6-unlimited", options={"corrected": False}, timeout=seconds) for seconds in (1, 6))
    assert early.cost > late.cost > 1.001 * late.optimum_cost
    assert simulate("guo-6-unlimited", timeout=6).cost == pytest.approx(late.optimum_cost, rel=1e-6)


def test_messages_do_not_depend_on_the_currency():
    """So they hold nothing that is measured in money. A power of two changes no rounding."""

    def messages(rate):
        scenario = load_scenario("demo").with_changes(algorithm="projected-gradient", options={"step": 100 / rate})
        units = tuple(
            unit.model_copy(update={"c2": rate * unit.c2, "c1": rate * unit.c1, "c0": rate * unit.c0})
            for unit in scenario.grid.units
        )
        grid = scenario.grid.model_copy(update={"units": units})
        play_in_virtual_time(scenario.model_copy(update={"grid": grid, "events": ()}), watchers=[wire := Wire()])
        return wire.states

    assert messages(1) == messages(64)


@pytest.mark.long
def test_no_price_gradient_or_cost_crosses_the_broker(broker, tap_on):
    tap = tap_on(broker.port, "grid/main/bus/#")
    result = cli_json("run", "guo-6", "--broker", broker.url)
    assert result["cost"] == pytest.approx(AT_600[0], rel=1e-4)
    assert [unit["p_mw"] for unit in result["units"]] == pytest.approx(AT_600[1], abs=0.05)

    sent = [payload for kind in ("/state", "/status", "/setpoint", "/report") for payload in tap.on(kind)]
    keys, numbers = set(), set()

    def take_apart(value):
        if isinstance(value, dict):
            keys.update(value)
            value = list(value.values())
        if isinstance(value, list):
            for part in value:
                take_apart(part)
        elif isinstance(value, float):
            numbers.add(value)

    take_apart(sent)
    assert {"values", "p_mw", "steady", "online"} <= keys
    assert not keys & {"lambda", "price", "cost", "c2", "c1", "c0", "wind", "offers"}
    units = load_scenario("guo-6").grid.units
    secrets = [*(c for unit in units for c in (unit.c2, unit.c1, unit.c0) if c), units[3].wind.overestimate_cost]
    assert numbers.isdisjoint(secrets)
    at_rest = [number for bus in "123456" for number in tap.on(f"/{bus}/state")[-1]["values"]]
    gradients = [unit.marginal(p_mw) for unit, p_mw in zip(units, AT_600[1], strict=True)]
    assert np.abs(np.subtract.outer(at_rest, gradients)).min() > 0.1
