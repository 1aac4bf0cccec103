"""Whatever arrives, an agent counts it, carries on, and ends at the optimum."""

import json
import logging
from random import Random

import pytest

import reference
from gridconsensus.protocol.bus_messages import Setpoint, State
from gridconsensus.protocol.wire import MOST_BUSES, MOST_PAYLOAD_BYTES, encode
from stories import METHODS, assert_optimal, happen, rest, setpoints, settled_grid


class Wiretap:
    subscriptions = {
        **dict.fromkeys(["bus/2/state", "bus/2/status", "bus/2/report", "bus/2/measurement"], State),
        "bus/2/setpoint": Setpoint,
    }

    def __init__(self):
        self.sent = []

    def see(self, now, topic, message):
        self.sent.append((topic, json.loads(encode(message))))

    def state(self):
        """Bus 2's latest message with rows in it, stamped as its next."""
        states = [payload for topic, payload in self.sent if topic == "bus/2/state"]
        incarnation, counter = states[-1]["stamp"]
        return next(state for state in reversed(states) if state["buses"]) | {"stamp": [incarnation, counter + 1]}


def tapped(algorithm="offer-consensus"):
    tap = Wiretap()
    return settled_grid("case6ww", algorithm, watchers=[tap]), tap


def send(world, payload, topic="bus/2/state"):
    world.send_raw(topic, payload if isinstance(payload, bytes) else json.dumps(payload).encode())


def forged_row(stamp, bus="3"):
    return {"buses": [bus], "stamps": [stamp], "mismatch_mw": [5000], "output_mw": [0], "offers": [None]}


@pytest.mark.sample(quick=6)
@pytest.mark.parametrize(
    ("cause", "spoil"),
    [
        ("malformed", lambda state: b"\xff{not json"),
        ("malformed", lambda state: b"[" * 100_000),
        ("malformed", lambda state: state | {"mismatch_mw": []}),
        ("malformed", lambda state: state | {"hears": ["#"]}),
        ("malformed", lambda state: state | forged_row([1, 1]) | {"offers": [[1, 2, 3]]}),
        ("malformed", lambda state: state | forged_row([1, 1]) | {"offers": [[10, 50, 20, 0]]}),
        ("malformed", lambda state: state | forged_row([1, 1]) | {"offers": [[20, 0, 10, 50, 1e12, 60]]}),
        ("oversized", lambda state: b" " * (MOST_PAYLOAD_BYTES + 1)),
        ("oversized", lambda state: state | {"buses": ["1"] * (MOST_BUSES + 1)}),
        ("non-finite", lambda state: state | {"lambda": float("nan")}),
        ("non-finite", lambda state: state | forged_row([1, 1]) | {"mismatch_mw": [float("inf")]}),
        ("wrong-version", lambda state: state | {"v": 2}),
        ("replayed", lambda state: state | {"stamp": [state["stamp"][0], 1]}),
        ("far-future", lambda state: state | {"stamp": [2**52, 0]}),
        ("far-future", lambda state: state | forged_row([2**52, 0])),
        ("other-algorithm", lambda state: state | {"algorithm": "lambda-consensus"}),
    ],
)
def test_a_bad_message_is_counted_and_changes_nothing(cause, spoil):
    world, tap = tapped()
    before = setpoints(world)
    send(world, spoil(tap.state()))
    rest(world)
    assert world.plant.reports["1"].rejected[cause] >= 1
    assert setpoints(world) == pytest.approx(before, abs=1e-3)


def test_a_flood_is_logged_at_a_bounded_rate(caplog):
    world, _ = tapped()
    with caplog.at_level(logging.INFO, "gridconsensus"):
        for _ in range(1500):
            send(world, b"junk\nwith a forged second line")
            world.advance(0.01)
    lines = [record.getMessage() for record in caplog.records if record.getMessage().startswith("bus 1 ")]
    assert world.agent("1").rejections.counts["malformed"] == 1500
    assert len(lines) == 2 and not any("\n" in line for line in lines)


@pytest.mark.sample(quick=3)
@pytest.mark.parametrize("victim", ["1", "2", "3"])
@pytest.mark.parametrize("ahead", [(0, 10**15), (10**11, 0)])
def test_a_forged_row_with_a_winning_stamp_is_beaten_by_its_owner(victim, ahead):
    world, tap = tapped()
    state = tap.state()
    stamp = [state["stamp"][0] + ahead[0], ahead[1]]
    send(world, state | forged_row(stamp, victim) | {"graph": {"buses": [victim], "stamps": [stamp], "links": [["x"]]}})
    rest(world)
    happen(world, "scale-load", factor=1.2)
    assert_optimal(world)


@pytest.mark.parametrize("kind", ["state", "setpoint", "measurement", "report"])
@pytest.mark.long
def test_a_forged_stamp_does_not_shut_out_the_true_sender(kind):
    world, tap = tapped()
    payload = next(payload for topic, payload in reversed(tap.sent) if topic.endswith(kind))
    send(world, payload | {"stamp": [payload["stamp"][0] + 10**11, 0], "load_mw": 99, "steady": False}, f"bus/2/{kind}")
    happen(world, "scale-load", factor=1.2)
    world.advance(10)
    assert rest(world).status == "converged"
    assert world.plant.conditions.offline == ()
    assert_optimal(world)


def test_replaying_a_dead_agent_does_not_keep_it_alive():
    world, tap = tapped()
    world.kill("2")
    last = dict(tap.sent)
    for _ in range(40):
        for kind in ("state", "setpoint"):
            send(world, last[f"bus/2/{kind}"], f"bus/2/{kind}")
        world.advance(0.3)
    assert world.plant.conditions.offline == ("2",)
    assert_optimal(world)


@pytest.mark.long
def test_invented_buses_do_not_fill_the_memory():
    world, tap = tapped()
    for batch in range(5):
        names = [f"x{batch}.{number}" for number in range(MOST_BUSES // 2)]
        columns = {key: value * len(names) for key, value in forged_row([1, 1]).items()}
        send(world, tap.state() | columns | {"buses": names, "stamp": [tap.state()["stamp"][0] + batch + 1, 1]})
        world.advance(0.05)
        assert len(world.agent("1")._duty.rounds._algorithm.ledger.rows) <= MOST_BUSES
    happen(world, "scale-load", factor=1.2)
    assert_optimal(world)


def test_a_peer_with_another_algorithm_is_left_out():
    world, _ = tapped()
    world.kill("4")
    world.start("4", world.configs["4"].model_copy(update={"algorithm": "lambda-consensus"}))
    happen(world, "scale-load", factor=1.2)
    assert world.plant.reports["1"].rejected["other-algorithm"] > 0
    assert world.plant.reports["1"].bus_count == 5
    assert_optimal(world)


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("algorithm", METHODS)
def test_a_second_agent_with_the_same_id_stands_by_until_the_first_dies(algorithm):
    world, _ = tapped(algorithm)
    before, config = setpoints(world), world.configs["2"]
    world.start("twin", config.model_copy(update={"units": (config.units[0].model_copy(update={"c1": 50.0}),)}))
    world.advance(20)
    assert setpoints(world) == reference.mw(before)
    assert all(world.agent(name).rejections.counts["duplicate-id"] for name in ("2", "twin"))
    world.kill("2")
    world.advance(20)
    assert setpoints(world)["2"] == 37.5 and world.plant.conditions.offline == ()


@pytest.mark.parametrize("algorithm", METHODS)
@pytest.mark.long
def test_randomly_damaged_messages_crash_nobody_and_poison_nothing(algorithm):
    world, tap = tapped(algorithm)
    random, genuine = Random(1), list(tap.sent)
    odd = [0, -1, 1e12, -1e12, 1e-300, 2**53 - 1, "3", "", None, True, [], {}, [[]]]

    def damaged(value):
        if random.random() < 0.03:
            return random.choice(odd)
        if isinstance(value, dict):
            return {key: damaged(item) for key, item in value.items()}
        return [damaged(item) for item in value] if isinstance(value, list) else value

    for count in range(3000):
        topic, payload = random.choice(genuine)
        if "stamp" in payload:
            payload = payload | {"stamp": [payload["stamp"][0] + count + 1, 1]}
        if payload.get("stamps"):
            payload = payload | {"stamps": [[incarnation + 10 * count, 1] for incarnation, _ in payload["stamps"]]}
        send(world, damaged(payload), topic)
        world.advance(0.002)
    world.advance(70)
    happen(world, "scale-load", factor=1.2)
    assert_optimal(world)
