"""The parts of a bus agent, each alone, with the test in the place of its neighbours and its clock."""

import math
from random import Random
from types import SimpleNamespace

import pytest

from gridconsensus.algorithms.base import Algorithm, Step
from gridconsensus.algorithms.offer_consensus.bidder import Bidder, Stance
from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.echo import EchoDamper
from gridconsensus.bus.links.gossip import GRAPH, VECTOR, Gossip
from gridconsensus.bus.links.membership import Membership
from gridconsensus.bus.links.neighbours import Link, Neighbours
from gridconsensus.bus.links.pacer import Activity, Pacer
from gridconsensus.bus.links.presence import Presence
from gridconsensus.bus.meters import Meters
from gridconsensus.bus.rounds import Rounds
from gridconsensus.bus.units.setpoints import Setpoints
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import State, Status, Table
from gridconsensus.protocol.failure_detector import FailureDetector
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import PeerError, encode, trusted

TIMING = Timing(period_s=0.01, heartbeat_s=1, timeout_s=3, startup_s=15)
LATEST = 1000
"""The latest incarnation that is not from the future."""


def state(counter=1, **keys):
    return State(**{"algorithm": "scripted", "stamp": (1, counter), **keys})


class TestFailureDetector:
    @pytest.fixture
    def detector(self):
        detector = FailureDetector(TIMING, now=0, wait_s=15)
        detector.hear(10)
        return detector

    def test_an_agent_is_asked_at_once_until_heard_and_then_only_when_overdue(self, detector):
        unheard = FailureDetector(TIMING, now=0, wait_s=15)
        assert (unheard.overdue_at, unheard.dead_at) == (0, 15)
        assert (detector.overdue_at, detector.dead_at) == (11.3, 13)

    def test_a_will_leaves_time_to_disprove_it_and_never_lengthens_the_wait(self, detector):
        detector.suspect(10.5)
        assert (detector.overdue_at, detector.dead_at) == (10.5, 10.8)
        detector.suspect(10.7)
        assert detector.dead_at == 10.8
        detector.hear(10.75)
        assert detector.dead_at == 13.75

    def test_after_our_own_pause_neither_silence_nor_a_will_counts_for_a_timeout(self, detector):
        detector.forgive(100)
        detector.suspect(100.1)
        assert detector.dead_at == 103

    def test_lateness_earns_patience_up_to_five_timeouts_and_punctuality_spends_it(self, detector):
        def wait_after(now):
            detector.hear(now)
            return detector.dead_at - now

        late = [wait_after(10 + 2.5 * count) for count in range(1, 11)]
        assert late[0] == 3 < late[1] < late[2]
        assert max(late) == late[-1] == 15
        assert [wait_after(now) for now in range(36, 200)][-1] == 3


def ledger_of(bus, *rows):
    ledger = Ledger(Identity(bus, 1), ("value",))
    ledger.merge(ledger.newer(rows), relay=True)
    return ledger


class TestLedger:
    @pytest.mark.parametrize("seed", range(5))
    def test_the_newest_row_wins_in_any_order_and_what_is_owed_is_what_is_held(self, seed):
        random, ledger = Random(seed), ledger_of("a")
        rows = [(bus, (life, count), f"{life}.{count}") for bus in "bc" for life in (1, 2) for count in (1, 9)] * 2
        for row in random.sample(rows, len(rows)):
            before = dict(ledger.rows)
            ledger.merge(ledger.newer([row]), relay=True)
            assert all(ledger.rows[bus][1] >= old[1] for bus, old in before.items())
            assert ledger.unsent.items() <= ledger.rows.items()
        assert ledger.rows == {bus: (bus, (2, 9), "2.9") for bus in "bc"}

    def test_a_row_of_its_own_from_elsewhere_is_outlived_and_not_believed(self):
        ledger = ledger_of("a")
        ledger.write("mine")
        ledger.merge(ledger.newer([("a", (7, 50), "forged")]), relay=False)
        assert ledger.unsent == ledger.rows == {"a": ("a", (8, 2), "mine")}

    def test_a_gap_is_filled_with_its_own_rows_and_a_long_one_with_all(self):
        ledger = ledger_of("a")
        for counter in range(1, 41):
            ledger.merge({str(counter): (str(counter), (1, 1), 0)}, relay=True)
            ledger.close_batch(counter)
        assert ledger.table_since(40) == {}
        assert ledger.table_since(37)["buses"] == ("38", "39", "40")
        for since in range(40):
            assert set(ledger.table_since(since)["buses"]) >= {str(counter) for counter in range(since + 1, 41)}

    def test_rows_are_given_only_when_all_that_are_asked_for_have_come(self):
        ledger = ledger_of("a", ("b", (1, 1), 2), ("c", (1, 1), 3))
        assert [row[2] for row in ledger.of({"c": 0})] == [3]
        assert ledger.of({"b": 0, "d": 0}) is None

    def test_the_checksum_tells_opposite_lags_apart_where_the_digest_cannot(self):
        one = ledger_of("a", ("b", (1, 5), 0), ("c", (1, 4), 0))
        other = ledger_of("d", ("b", (1, 4), 0), ("c", (1, 5), 0))
        alike = ledger_of("d", ("c", (1, 4), 0), ("b", (1, 5), 0), ("absent", (1, 9), 0))
        assert one.digest("bc") == other.digest("bc")
        assert other.checksum("", "bc") != one.checksum("", "bc") == alike.checksum("", "cb")


class TestNeighbours:
    @pytest.fixture
    def neighbours(self):
        neighbours = Neighbours("a", ["b"], TIMING)
        neighbours.start(0)
        return neighbours

    @staticmethod
    def hear(neighbours, now, bus, hears=("a",)):
        neighbours.hear(now, neighbours.peers[bus], state(hears=hears))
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
                neighbours.hear(now, peer, state(hears=random.choice([(), ("a",)])))
            neighbours.overdue(now)
            neighbours.deadline(now)
            assert lists() == before
            neighbours.review(now)
            assert set(neighbours.links) <= set(neighbours.heard) <= neighbours.peers.keys() - set(neighbours.lost)
            assert neighbours.peers.keys().isdisjoint({"a", *cut})
            seen |= {peer.link for peer in neighbours.peers.values()}
        assert seen == set(Link)


class TestPacer:
    @staticmethod
    def due(pacer, has_news=False, lossy=False):
        return pacer.step_due(SimpleNamespace(has_news=has_news, is_lossy=lambda _: lossy))

    def test_news_ends_a_rest_but_not_a_promise(self):
        pacer = Pacer("a", TIMING, staggered=False)
        for before, after in ((Activity.RESTING, Activity.WORKING), (Activity.PROMISED, Activity.PROMISED)):
            pacer.begin_round(5, before, unhurried=False)
            assert pacer.has_work == (before is Activity.PROMISED)
            pacer.wake()
            assert (pacer.activity, self.due(pacer)) == (after, 5.01)

    def test_a_busy_neighbour_is_awaited_but_not_for_good(self):
        pacer = Pacer("a", TIMING, staggered=False)
        pacer.hear("b", busy=True)
        pacer.hear("c", busy=True)
        pacer.begin_round(5, Activity.WORKING, unhurried=False)
        pacer.hear("b", busy=True)
        assert (self.due(pacer), self.due(pacer, lossy=True)) == (5.5, 5.08)
        pacer.relink(["b"])
        assert self.due(pacer) == 5.01

    def test_an_unhurried_round_is_long_unless_something_is_owed(self):
        pacer = Pacer("a", TIMING, staggered=False)
        pacer.begin_round(5, Activity.WORKING, unhurried=True)
        assert (self.due(pacer), self.due(pacer, has_news=True)) == (5.08, 5.01)
        pacer.begin_round(6, Activity.PROMISED, unhurried=True)
        assert self.due(pacer) == 6.01

    def test_buses_that_wake_together_are_staggered_once(self):
        pacers = [Pacer(bus, TIMING, staggered=True) for bus in "abcd"]
        for pacer in pacers:
            pacer.begin_round(5, Activity.PROMISED, unhurried=False)
        dues = [self.due(pacer) for pacer in pacers]
        assert len(set(dues)) == 4 and 5.01 <= min(dues) < max(dues) < 5.02
        pacers[0].begin_round(6, Activity.PROMISED, unhurried=False)
        assert self.due(pacers[0]) == 6.01

    def test_a_prompt_method_waits_for_nobody_and_steps_on_news(self):
        pacer = Pacer("a", TIMING, staggered=False, prompt=True)
        pacer.hear("b", busy=True)
        pacer.begin_round(5, Activity.WORKING, unhurried=False, idle_s=2)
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
        self.neighbours.hear(0, peer, said)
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
        self.rounds = Rounds(config, identity, self.method, Meters((), TIMING), Setpoints(identity, TIMING))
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
            said += [(round(self.now, 6), sent.message) for sent in self.rounds.tick(self.now)]
        pytest.fail(f"its deadline is stuck at {self.rounds.deadline}")

    def link(self):
        self.rounds.hear(self.now, "b", state(hears=("a",)), LATEST)
        self.said_until(self.now + 0.1)

    def test_the_view_is_whole_only_once_each_neighbour_is_linked_or_lost(self):
        self.said_until(1)
        assert [view.whole for view in self.method.views] == [False]
        self.link()
        assert (self.method.views[-1].whole, self.method.views[-1].links) == (True, ("b",))
        self.said_until(5)
        assert (self.method.views[-1].whole, self.method.views[-1].links) == (True, ())

    def test_a_promise_is_kept_a_period_later_even_with_nothing_to_say(self):
        self.link()
        self.method.script = [Step(speak=True), Step(speak=True)]
        self.rounds.pacer.wake()
        said = self.said_until(0.9)
        assert [(at, message.busy) for at, message in said] == [(0.1, True), (0.11, True), (0.12, False)]
        assert self.rounds.pacer.activity is Activity.RESTING

    def test_at_rest_it_takes_no_step_and_its_heartbeats_count_as_no_effort(self):
        self.link()
        effort, said = (self.rounds.steps, self.rounds.messages, self.rounds.bytes), []
        for second in range(1, 5):
            said += self.said_until(second + 0.1)
            self.rounds.hear(self.now, "b", state(second + 1, hears=("a",), since=second), LATEST)
        assert [(at, message.stamp[1]) for at, message in said] == [(1, 2), (2, 3), (3, 4), (4, 5)]
        assert (self.rounds.steps, self.rounds.messages, self.rounds.bytes) == effort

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


class TestBidder:
    UNIT = Unit(id="u", bus="a", p_min_mw=10, p_max_mw=100, c2=0.05, c1=20)

    @staticmethod
    def settle(bidder, price):
        """The stances that it takes on its way, at a price that it cannot move."""
        stances = []
        while len(stances) < 500 and stances[-1:] != [Stance.SETTLED]:
            bidder.respond(price)
            bidder.review(1e-6)
            stances.append(bidder.stance)
            bidder.learn(1, 1, 100)
            assert all(list(column) == sorted(column) for column in zip(*bidder.offer, strict=True))
        return stances

    @pytest.mark.parametrize(("price", "factor", "best_mw"), [(26, 1, 60), (30, 0.9, 70), (5, 1, 10), (90, 1, 100)])
    def test_it_settles_where_its_incremental_cost_is_what_its_power_is_worth(self, price, factor, best_mw):
        bidder = Bidder(self.UNIT, 40, 1.0, most_points=20)
        bidder.read_meter(factor)
        assert self.settle(bidder, price)[-1] is Stance.SETTLED
        assert bidder.target_mw == pytest.approx(best_mw, abs=1e-3)

    def test_a_new_delivery_factor_moves_a_free_unit_and_only_dates_the_offer_of_one_at_its_limit(self):
        free, held = (Bidder(self.UNIT, 40, 1.0, most_points=20) for _ in range(2))
        for bidder, price in ((free, 26), (held, 33)):
            self.settle(bidder, price)
            bidder.read_meter(1.2)
        assert self.settle(free, 26)[0] is Stance.MOVING
        assert self.settle(held, 33) == [Stance.STALE, Stance.SETTLED]

    def test_new_limits_bind_its_target_and_its_offer_at_once(self):
        bidder = Bidder(self.UNIT, 80, 1.0, most_points=20)
        bidder.take(self.UNIT.within(10, 50), 20, 100)
        assert bidder.target_mw == 50
        assert (bidder.respond(-1e6), bidder.respond(1e6)) == (10, 50)

    @pytest.mark.parametrize("factor", [-3, 0, 1e9])
    def test_an_absurd_meter_still_gives_an_offer_that_can_be_sent(self, factor):
        bidder = Bidder(self.UNIT, 40, factor, most_points=4)
        assert len(bidder.offer) <= 4
        assert all(math.isfinite(price) and 10 <= p_mw <= 100 for price, p_mw in bidder.offer)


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


def test_a_flow_that_keeps_going_back_and_forth_counts_with_its_mean_until_it_stops():
    damper = EchoDamper()
    assert [damper.take(flow_mw) for flow_mw in [5.0, 7.0] * 10][-1] == 6.0 and damper.is_damping
    assert [damper.take(7.0) for _ in range(12)][-1] == 7.0 and not damper.is_damping


@pytest.mark.parametrize("flows_mw", [[5, 5, 9, 9, 5], [0, 10, 5, 7.5, 6.25, 6.9, 6.6], [5, 7] * 2 + [50, 50]])
def test_a_step_or_a_dying_overshoot_in_a_flow_counts_at_once(flows_mw):
    assert list(map(EchoDamper().take, flows_mw)) == flows_mw
