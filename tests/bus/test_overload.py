"""An agent that is merely slow must not be treated in ways that slow it further."""

import pytest

from gridconsensus.protocol.events import Event
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.virtual import PLANT
from stories import assert_optimal, rest, settled_grid


class Wire:
    def __init__(self, topic):
        self.subscriptions, self.messages = {topic: Message}, []

    def see(self, now, topic, message):
        self.messages.append(message)


def stall(world, bus, seconds):
    """Return whether the plant, and whether any neighbour, gave the agent up."""
    world.pause(bus)
    world.advance(seconds)
    lost = any(bus in report.lost for report in world.plant.reports.values())
    offline = bus in world.plant.conditions.offline
    world.resume(bus)
    world.advance(0.5)
    return offline, lost


@pytest.mark.long
def test_an_agent_that_keeps_stalling_gets_more_time_and_later_loses_it_again():
    world = settled_grid("case6ww")
    assert [stall(world, "2", 4) for _ in range(5)] == [(True, True)] * 2 + [(False, False)] * 3
    assert stall(world, "3", 4) == (True, True)
    world.advance(200)
    assert stall(world, "2", 4) == (True, True)
    rest(world)
    assert_optimal(world)


@pytest.mark.long
def test_however_often_it_has_stalled_a_frozen_agent_is_given_up_within_five_timeouts():
    world = settled_grid("case6ww")
    for _ in range(30):
        stall(world, "2", 4)
    assert stall(world, "2", 15.2) == (True, True)


@pytest.mark.long
def test_restarts_earn_an_agent_no_more_time():
    world = settled_grid("case6ww")
    for _ in range(4):
        world.kill("2")
        world.advance(4)
        world.start("2")
        world.advance(2)
    assert stall(world, "2", 4) == (True, True)


def test_asking_a_late_neighbour_for_a_sign_of_life_resends_no_rows():
    wire = Wire("bus/2/state")
    world = settled_grid("case9", watchers=[wire])
    route, held = world._route, []
    world._route = lambda *outbox: held.append(outbox) if "bus/2/" in outbox[0].topic else route(*outbox)
    wire.messages.clear()
    world.inject(Event(do="scale-load", factor=1.1))
    world.advance(2.5)  # what bus 2 says waits in a queue, while its neighbour keeps asking after it
    world._route = route
    for outbox in held:
        route(*outbox)
    assert len(wire.messages) > 10
    assert [state.since for state in wire.messages] == [state.stamp[1] - 1 for state in wire.messages]
    rest(world)
    assert_optimal(world)


def test_the_loss_of_an_agent_without_units_wakes_only_the_meters_near_it():
    wire = Wire("bus/+/measurement")
    world = settled_grid("case57", watchers=[wire])
    wire.messages.clear()
    world.kill("33")
    rest(world)
    assert world.plant.conditions.offline == ("33",)
    assert 0 < len(wire.messages) < 57


def test_units_whose_meters_fall_silent_in_a_transient_stop_asking_every_period():
    wire = Wire("bus/2/setpoint")
    world = settled_grid("case6ww", watchers=[wire])
    world.inject(Event(do="scale-load", factor=1.5))
    world.advance(0.05)
    world.kill(PLANT)
    world.advance(5)
    wire.messages.clear()
    world.advance(3)
    assert 2 < sum(setpoint.poll for setpoint in wire.messages) < 8
    world.start(PLANT)
    rest(world)
    assert_optimal(world)
