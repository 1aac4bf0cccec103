"""A bus among its neighbours, part by part, with the test in the place of its neighbours and its clock."""

from itertools import count
from random import Random
from types import SimpleNamespace

import pytest

from gridconsensus.algorithms.base import Algorithm, Step
from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.links.gossip import GRAPH, VECTOR, Gossip
from gridconsensus.bus.links.membership import Membership
from gridconsensus.bus.links.neighbours import Link, Neighbours
from gridconsensus.bus.links.pacer import Activity, Pacer
from gridconsensus.bus.links.presence import Presence
from gridconsensus.bus.links.rounds import Rounds
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import State, Status, Table
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import PeerError, encode, trusted

TIMING = Timing(period_s=0.01, heartbeat_s=1, timeout_s=3, startup_s=15)
COUNTER = count(1)
LATEST = 1000
"""The latest incarnation that is not from the future."""


def state(counter=1, **keys):
    return State(**{"algorithm": "scripted", "stamp": (1, counter), **keys})


class TestNeighbours:
    @pytest.fixture
    def neighbours(self):
        neighbours = Neighbours("a", ["b"], TIMING)
        neighbours.start(0)
        return neighbours

    @staticmethod
    def hear(neighbours, now, bus, hears=("a",)):
        neighbours.hear(now, neighbours.peers[bus], state(next(COUNTER), hears=hears), LATEST)
        neighbours.review(now)
        return neighbours.peers[bus].link

    def test_a_peer_goes_through_each_state_and_back(self, neighbours):
        peer = neighbours.peers["b"]
        assert peer.link is Link.AWAITED
        assert (self.hear(neighbours, 1, "b", hears=()), neighbours.resolved) == (Link.HEARD, False)
        assert (self.hear(neighbours, 2, "b"), neighbours.resolved) == (Link.LINKED, True)
        neighbours.review(4.99)
        assert (peer.link, neighbours.overdue(4.99)) == (Link.LINKED, ("b",))
        neighbours.review(5)
        assert (peer.link, neighbours.overdue(5), neighbours.resolved) == (Link.LOST, (), True)
        assert self.hear(neighbours, 9, "b") is Link.LINKED

    def test_a_peer_that_never_hears_us_holds_up_the_view_only_for_a_while(self, neighbours):
        for now in range(15):
            self.hear(neighbours, now, "b", hears=())
        assert not neighbours.resolved
        neighbours.review(15)
        assert (neighbours.resolved, neighbours.heard, neighbours.links) == (True, ("b",), ())

    def test_it_listens_beyond_a_dead_peer_until_that_returns(self, neighbours):
        neighbours.note_status(0, "b", Status(online=True, neighbours=("a", "c")))
        self.hear(neighbours, 1, "b")
        assert list(neighbours.peers) == ["b"]
        neighbours.review(4)
        self.hear(neighbours, 4.1, "c")
        assert (neighbours.links, neighbours.lost) == (("c",), ("b",))
        self.hear(neighbours, 4.2, "b")
        assert list(neighbours.peers) == ["b"]

    def test_whatever_happens_the_lists_agree_and_change_only_in_a_review(self, neighbours):
        def lists():
            return neighbours.links, neighbours.heard, neighbours.lost, neighbours.resolved

        random, now, cut, seen = Random(0), 0.0, (), set()
        for _ in range(1000):
            now, before, bus = now + random.expovariate(2), lists(), random.choice("bcde")
            if random.random() < 0.05:
                neighbours.rewire(("b", "c", "d"), cut := tuple(random.sample("bcd", random.randrange(2))))
            elif random.random() < 0.2:
                neighbours.note_status(now, bus, Status(online=random.random() < 0.5, neighbours=("a", "e")))
            elif peer := neighbours.peers.get(bus):
                neighbours.hear(now, peer, state(next(COUNTER), hears=random.choice([(), ("a",)])), LATEST)
            neighbours.overdue(now)
            neighbours.deadline(now)
            assert lists() == before
            neighbours.review(now)
            assert set(neighbours.links) <= set(neighbours.heard) <= neighbours.peers.keys() - set(neighbours.lost)
            assert neighbours.peers.keys().isdisjoint({"a", *cut})
            seen |= {peer.link for peer in neighbours.peers.values()}
        assert seen == set(Link)


def pacer_of(bus, paced=True, staggered=False, prompt=False):
    return Pacer(bus, TIMING, SimpleNamespace(paced=paced, staggered=staggered, prompt=prompt))


def end_round(pacer, now, activity, **keys):
    step = Step(steady=activity is Activity.RESTING, speak=activity is Activity.PROMISED, **keys)
    pacer.end_round(now, step, has_rows=False, is_moving=False)
    assert pacer.activity is activity


class TestPacer:
    @staticmethod
    def due(pacer, has_news=False, lossy=False):
        return pacer.step_due(SimpleNamespace(has_news=has_news, is_lossy=lambda _: lossy))

    def test_news_ends_a_rest_but_not_a_promise(self):
        pacer = pacer_of("a")
        for before, after in ((Activity.RESTING, Activity.WORKING), (Activity.PROMISED, Activity.PROMISED)):
            end_round(pacer, 5, before)
            assert pacer.has_work == (before is Activity.PROMISED)
            pacer.wake()
            assert (pacer.activity, self.due(pacer)) == (after, 5.01)

    def test_a_busy_neighbour_is_awaited_but_not_for_good(self):
        pacer = pacer_of("a")
        pacer.hear("b", busy=True)
        pacer.hear("c", busy=True)
        end_round(pacer, 5, Activity.WORKING)
        pacer.hear("b", busy=True)
        assert (self.due(pacer), self.due(pacer, lossy=True)) == (5.5, 5.08)
        pacer.relink(["b"])
        assert self.due(pacer) == 5.01

    def test_an_unhurried_round_is_long_unless_something_is_owed(self):
        pacer = pacer_of("a")
        end_round(pacer, 5, Activity.WORKING, unhurried=True)
        assert (self.due(pacer), self.due(pacer, has_news=True)) == (5.08, 5.01)
        end_round(pacer, 6, Activity.PROMISED, unhurried=True)
        assert self.due(pacer) == 6.01

    def test_buses_that_wake_together_are_staggered_once(self):
        pacers = [pacer_of(bus, staggered=True) for bus in "abcd"]
        for pacer in pacers:
            end_round(pacer, 5, Activity.PROMISED)
        dues = [self.due(pacer) for pacer in pacers]
        assert len(set(dues)) == 4 and 5.01 <= min(dues) < max(dues) < 5.02
        end_round(pacers[0], 6, Activity.PROMISED)
        assert self.due(pacers[0]) == 6.01

    def test_a_prompt_method_waits_for_nobody_and_steps_on_news(self):
        pacer = pacer_of("a", prompt=True)
        pacer.hear("b", busy=True)
        end_round(pacer, 5, Activity.WORKING, idle_s=2)
        assert self.due(pacer) == 7
        pacer.wake()
        assert self.due(pacer) == 5


class Values(Table):
    value: tuple[float, ...] = ()

    def columns(self):
        return self.buses, self.stamps, self.value


class ThreeTables(State, Values):
    weather: Values | None = None


class Gossiper:
    """One end of the link between buses a and b. It knows that b is also linked to c."""

    def __init__(self, bus, other):
        identity, self.other = Identity(bus, 1), other
        membership = Membership(identity)
        graph = {"a": ("b",), "b": ("a", "c"), "c": ("b",)}
        membership.announce(graph.pop(bus))
        row_type = type(membership.ledger.own)
        membership.ledger.merge({name: row_type(name, (1, 1), links) for name, links in graph.items()}, relay=False)
        membership.refresh()
        self.vector, self.weather = Ledger(identity, ("value",)), Ledger(identity, ("value",))
        ledgers = {GRAPH: membership.ledger, VECTOR: self.vector, "weather": self.weather}
        self.gossip = Gossip(bus, ThreeTables, ledgers, membership, TIMING)
        self.neighbours = Neighbours(bus, [other], TIMING)
        self.neighbours.start(0)

    def say(self, resting=False):
        """As it comes off the wire."""
        keys = self.gossip.compose(0, self.neighbours.peers, resting)
        keys |= {"algorithm": "scripted", "stamp": (1, self.gossip.counter), "hears": (self.other,)}
        return ThreeTables.model_validate_json(encode(trusted(ThreeTables, keys)))

    def hear(self, said):
        peer = self.neighbours.peers[self.other]
        self.neighbours.hear(0, peer, said.model_copy(update={"stamp": (1, next(COUNTER))}), LATEST)
        return self.gossip.hear(0, peer, said, relay=False, latest_incarnation=LATEST)


class TestGossip:
    @pytest.fixture
    def pair(self):
        a, b = Gossiper("a", "b"), Gossiper("b", "a")
        b.hear(a.say())
        a.hear(b.say())
        return a, b

    def test_a_third_table_travels_under_its_name_and_only_when_it_changes(self, pair):
        a, b = pair
        a.vector.write(1.0)
        a.weather.write(20.0)
        assert a.gossip.has_news
        said = a.say()
        assert (said.value, said.weather.value, said.graph) == ((1.0,), (20.0,), None)
        assert [b.hear(said), b.hear(said)] == [True, False]
        assert (b.vector.rows, b.weather.rows) == (a.vector.rows, a.weather.rows)
        assert not a.gossip.has_news and a.say().weather is None

    def test_a_lost_message_is_asked_for_and_later_rows_are_repeated(self, pair):
        a, b = pair
        a.weather.write(20.0)
        a.say()
        assert not b.hear(a.say()) and b.gossip.answer_due
        a.hear(b.say())
        assert a.gossip.answer_due and b.hear(a.say())
        a.weather.write(21.0)
        a.say()
        assert b.hear(a.say()) and not b.gossip.answer_due
        assert b.weather.rows["a"][2] == 21
        assert a.gossip.is_lossy(29) and not a.gossip.is_lossy(30)

    def test_sums_are_sent_only_at_rest_once_the_tables_have_been_still(self, pair):
        a, _ = pair
        assert [a.say(resting=True).checksum is None for _ in range(3)] == [True, False, False]
        assert a.say().checksum is None
        a.weather.write(20.0)
        assert a.say(resting=True).checksum is None

    @pytest.mark.parametrize(("dropped", "heals"), [({}, True), ({"checksum": None}, False)])
    def test_heartbeats_heal_opposite_lags_by_their_checksum_and_not_by_their_digest(self, pair, dropped, heals):
        a, b = pair
        a.vector.rows |= {"a": ("a", (1, 2), 1.0), "b": ("b", (1, 1), 0.0)}  # each has missed the other's latest
        b.vector.rows |= {"a": ("a", (1, 1), 0.0), "b": ("b", (1, 2), 2.0)}
        digests = []
        for _ in range(6):
            said = [end.say(resting=True).model_copy(update=dropped) for end in pair]
            digests += [[each.digest for each in said]] * (said[0].digest is not None)
            b.hear(said[0])
            a.hear(said[1])
        assert digests[0][0] == digests[0][1]
        assert (a.vector.rows == b.vector.rows) == heals

    def test_heartbeats_heal_a_third_table_too(self, pair):
        a, b = pair
        a.weather.rows["c"] = ("c", (1, 1), 20.0)
        for _ in range(6):
            b.hear(a.say(resting=True))
            a.hear(b.say(resting=True))
        assert b.weather.rows == {"c": ("c", (1, 1), 20.0)}

    def test_a_row_from_the_future_is_refused(self, pair):
        a, b = pair
        a.weather.merge({"c": ("c", (LATEST + 1, 1), 0.0)}, relay=True)
        with pytest.raises(PeerError, match="stamp"):
            b.hear(a.say())
        assert b.weather.rows == {}


class Scripted(Algorithm):
    """Takes the steps that it is given, and then rests."""

    name, needs_graph = "scripted", False

    def __init__(self, identity):
        super().__init__(identity, None)
        self.script, self.views = [], []

    def step(self, view):
        self.views.append(view)
        return self.script.pop(0) if self.script else Step()


class TestRounds:
    @pytest.fixture(autouse=True)
    def _bus(self):
        config, identity = AgentConfig(bus="a", neighbours=("b",), timing=TIMING), Identity("a", 1)
        self.method = Scripted(identity)
        self.rounds = Rounds(config, identity, self.method, {})
        self.rounds.neighbours.start(0)
        self.now = 0.0

    def said_until(self, end):
        """Wakes it only when it asks, and checks that it never asks twice for nothing."""
        said = []
        for _ in range(1000):
            if self.rounds.deadline > end:
                self.now = end
                return said
            self.now = max(self.now, self.rounds.deadline)
            links = self.rounds.begin(self.now)
            has_words = bool(links) and self.rounds.end(self.now, self.method.step(links), is_moving=False)
            said += [(round(self.now, 6), sent.message) for sent in self.rounds.speak(self.now, has_words)]
        pytest.fail(f"its deadline is stuck at {self.rounds.deadline}")

    def link(self):
        self.rounds.hear(self.now, "b", state(hears=("a",)), LATEST)
        self.said_until(self.now + 0.1)

    def test_the_view_is_whole_only_once_each_neighbour_is_linked_or_lost(self):
        self.said_until(1)
        assert [view.whole for view in self.method.views] == [False]
        self.link()
        assert (self.method.views[-1].whole, self.method.views[-1].live) == (True, ("b",))
        self.said_until(5)
        assert (self.method.views[-1].whole, self.method.views[-1].live) == (True, ())

    def test_a_promise_is_kept_a_period_later_even_with_nothing_to_say(self):
        self.link()
        self.method.script = [Step(speak=True), Step(speak=True)]
        self.rounds.pacer.wake()
        said = self.said_until(0.9)
        assert [(at, message.busy) for at, message in said] == [(0.1, True), (0.11, True), (0.12, False)]
        assert self.rounds.pacer.activity is Activity.RESTING

    def test_at_rest_it_takes_no_step_and_its_heartbeats_count_as_no_effort(self):
        self.link()
        effort, said = (self.rounds.rounds, self.rounds.messages, self.rounds.bytes), []
        for second in range(1, 5):
            said += self.said_until(second + 0.1)
            self.rounds.hear(self.now, "b", state(second + 1, hears=("a",), since=second), LATEST)
        assert [(at, message.stamp[1]) for at, message in said] == [(1, 2), (2, 3), (3, 4), (4, 5)]
        assert (self.rounds.rounds, self.rounds.messages, self.rounds.bytes) == effort

    def test_a_silent_neighbour_is_probed_from_when_it_is_overdue_until_it_is_lost(self):
        self.link()
        probed = [at for at, message in self.said_until(6) if message.probes]
        assert (probed[0], self.rounds.neighbours.lost) == (1.3, ("b",))
        assert 3 - TIMING.probe_s <= probed[-1] < 3

    def test_a_stranger_is_ignored_and_another_method_refused(self):
        self.rounds.hear(0, "z", state(hears=("a",)), LATEST)
        with pytest.raises(PeerError, match="bus b runs other, not scripted"):
            self.rounds.hear(0, "b", state(hears=("a",), algorithm="other"), LATEST)
        self.said_until(1)
        assert self.rounds.neighbours.heard == ()


@pytest.mark.parametrize("private", [True, False])
def test_a_private_method_announces_only_the_listed_keys_of_a_unit(private):
    class Future(Unit):
        secret_price: float = 0.0

    costs = {"c2": 0.0731, "c1": 4173.0, "c0": 5927.0, "sell_price": 3119.0, "secret_price": 8641.0}
    unit = Future(id="u", bus="a", p_min_mw=-5, p_max_mw=60, **costs)
    config = AgentConfig(bus="a", units=(unit,), new={"bus": {"id": "a"}, "lines": [{"between": ("a", "b")}]})
    presence = Presence(config, Identity("a", 1), token=1, private=private)
    for sent in (presence.publish(0), presence.will()):
        (announced,) = sent.message.adds.units
        assert (announced.p_min_mw, announced.p_max_mw) == (-5, 60)
        told = {key for key, value in costs.items() if dict(announced).get(key) == value}
        assert told == (set() if private else set(costs))
        assert (b"4173" in encode(sent.message)) != private
