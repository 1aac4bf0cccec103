"""Which buses pass rows on."""

from collections import Counter
from random import Random

import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

from gridconsensus.bus.links.membership import Membership
from gridconsensus.protocol.bus_messages import GraphRow, State
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.ledger import Identity
from gridconsensus.runtime.virtual import VirtualGrid
from stories import assert_optimal, happen, scenario_with, settled_grid


def relays_of(links):
    def is_relay(bus):
        membership = Membership(Identity(bus, 1))
        membership.ledger.rows.update({name: GraphRow(name, (1, 1), tuple(theirs)) for name, theirs in links.items()})
        membership.note(links)
        membership.refresh()
        assert membership.complete
        return membership.is_relay

    return set(filter(is_relay, links))


class Speakers:
    def __init__(self):
        self.subscriptions, self.counts = {"bus/+/state": State}, Counter()

    def see(self, now, topic, message):
        self.counts[topic.split("/")[1]] += 1


def messages_after_a_step_at_bus_8(**changes):
    speakers = Speakers()
    world = VirtualGrid(scenario_with("case30", **changes), watchers=[speakers])
    world.settle()
    world.advance(5)
    speakers.counts.clear()
    world.inject(Event(do="set-load", bus="8", load_mw=40))
    assert world.settle().phase.status == "converged"
    return speakers.counts


@pytest.mark.parametrize("seed", range(5))
def test_relays_alone_carry_a_row_from_any_bus_to_all(seed):
    random, spared = Random(seed), 0
    for _ in range(20):
        size = random.randint(2, 25)
        wired = np.zeros((size, size), dtype=bool)
        for bus in range(1, size):
            wired[bus, random.choices(range(bus), k=random.choice([1, 1, 2, 3]))] = True
        wired |= wired.T
        relays = relays_of({str(bus): list(map(str, np.flatnonzero(wired[bus]))) for bus in range(size)})
        for origin in range(size):
            speaks = np.array([bus == origin or str(bus) in relays for bus in range(size)])
            assert np.isfinite(shortest_path(wired & speaks[:, None], indices=origin)).all()
        spared += np.count_nonzero(wired.sum(1) > 1) - len(relays)
    assert spared > 20


@pytest.mark.parametrize(("size", "count"), [(3, 0), (6, 4), (7, 7)])
def test_a_ring_is_opened_only_if_the_detour_is_short(size, count):
    links = {str(bus): [str((bus + step) % size) for step in (1, -1)] for bus in range(size)}
    assert len(relays_of(links)) == count


def test_a_bus_with_a_way_around_it_keeps_quiet_unless_messages_get_lost():
    # Bus 14 lies between buses 12 and 15, which have a line of their own.
    counts = messages_after_a_step_at_bus_8()
    assert counts["14"] < counts["12"] / 3
    counts = messages_after_a_step_at_bus_8(network=Network(drop=0.3))
    assert counts["14"] > counts["12"] / 2


@pytest.mark.parametrize("fault", [("cut-link", {"between": ("12", "15")}), ("stop-agent", {"bus": "6"})])
def test_a_quiet_bus_takes_over_from_a_way_that_is_gone(fault):
    world = settled_grid("case30")
    happen(world, fault[0], **fault[1])
    assert happen(world, "scale-load", factor=1.1).seconds < 0.5
    assert_optimal(world)
