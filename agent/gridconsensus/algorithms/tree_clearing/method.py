"""One bus's part in tree-clearing: when to stand, join, answer and ask again."""

import math

from gridconsensus.algorithms.base import Step, View, balance_warning
from gridconsensus.algorithms.tree_clearing import tuning
from gridconsensus.algorithms.tree_clearing.messages import Call, Sum, TreeState, Verdict
from gridconsensus.algorithms.tree_clearing.offers import Offers
from gridconsensus.algorithms.tree_clearing.root import next_call
from gridconsensus.algorithms.tree_clearing.sums import total
from gridconsensus.algorithms.waves.member import WaveMember
from gridconsensus.algorithms.waves.messages import Wave
from gridconsensus.algorithms.waves.tree import Stage
from gridconsensus.grid.fields import Record
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.precision import POWER_PRECISION, demand_band
from gridconsensus.protocol.wire import trusted


class TreeClearing(WaveMember[Call, Sum]):
    name = "tree-clearing"
    state_model = TreeState

    def __init__(self, identity: Identity, options: Record) -> None:
        super().__init__(identity, options)
        self._offers = Offers()
        self._call = Call(price=tuning.FIRST_PRICE)
        """Of the wave that it is in, as it passes it on."""
        self._price: float | None = None
        """For observers, who are spared the guesses with which a root looks for a distant price."""
        self._obeyed_price: float | None = None
        """Of its last verdict. Parts of a grid that meet again can each be balanced, at prices of their own."""
        self._next: Call | None = None
        """At the root: what the last wave calls for."""
        self._travel_from = 0.0
        """When it joined its wave, plus the time for which the deepest bus lets meters settle."""
        self._answered_links: tuple[str, ...] = ()
        self._answered_mismatch_mw = 0.0
        self._asked_meter_at = -math.inf

    def step(self, view: View) -> Step:
        tree, step = self._tree, Step(rounds=0)
        self._follow_links(view)
        self._offers.follow(view, self._call)
        if summons := self._summons():
            self._join(view, step, summons.wave, summons.call or self._bare_call(), summons.parent)
        if tree.stage is Stage.CALLED and view.whole and tree.is_complete and view.time_s >= self._answer_at(view):
            self._answer(view, step)
        if tree.stage is Stage.ANSWERED:
            if not tree.again and self._has_news(view):
                tree.again, step.speak = True, not tree.is_root
            if tree.is_root and tree.again and view.time_s >= self._due_at:
                self._join(view, step, tree.next_wave(), self._next or self._bare_call(), None)
        return self._conclude(view, step)

    def _bare_call(self) -> Call:
        return trusted(Call, self._call.__dict__ | {"verdict": None, "keep": None})

    def _join(self, view: View, step: Step, wave: Wave, call: Call, parent: str | None) -> None:
        tree, verdict = self._tree, call.verdict
        follows = tree.follows(wave)
        if verdict is None and call.keep is None and view.time_s - self._travel_from > view.timing.quiet_s:
            self._offers.start_afresh()
        self._call, self._next, self._due_at = call, None, view.time_s
        self._travel_from = view.time_s
        if verdict or (call.buses and self._price is None):
            self._price = call.price
        if verdict and follows and (parent is None or self.bus in verdict.to):
            self._obey(view, verdict, tree.depth_under(parent))
        elif verdict:
            self._call = self._bare_call()
        tree.join(wave, self._call, parent)
        step.speak = tree.links != (parent,)  # a leaf has nobody to call
        step.waves, step.rounds = 1, max(2 * call.height or tree.depth, 1)

    def _obey(self, view: View, verdict: Verdict, depth: int) -> None:
        call, timing = self._call, view.timing
        self._offers.obey(verdict, call.price, view.time_s)
        self._obeyed_price = call.price
        passed_on = trusted(Verdict, verdict.__dict__ | {"to": self._answered_links})
        self._call, self._asked_meter_at = trusted(Call, call.__dict__ | {"verdict": passed_on}), -math.inf
        # Losses that are read before the deepest unit has moved belong to no dispatch, and cost further waves.
        way_left = max(1 - depth / max(call.height, 1), 0)
        lag_s = min(verdict.lag_s, tuning.MOST_SETTLING_PERIODS * timing.period_s)
        self._travel_from += max(tuning.SETTLING_PERIODS * timing.period_s, lag_s)
        self._due_at = self._travel_from + way_left * min(verdict.spread_s, timing.heartbeat_s)

    def _answer_at(self, view: View) -> float:
        """A slow meter does not hold a wave up for long; its reading will call for another."""
        moved_at = self._offers.moved_at
        return self._due_at if moved_at is None else max(self._due_at, moved_at + view.timing.patience_s)

    def _answer(self, view: View, step: Step) -> None:
        tree, offers, call = self._tree, self._offers, self._call
        own = {"buses": 1, "height": tree.depth, "seal": self._seal, "demand_mw": view.demand_mw}
        own["noise"] = view.noise
        if offers.lag_s > tuning.SETTLING_PERIODS * view.timing.period_s:
            own["lag_s"] = offers.lag_s
        answer = total([trusted(Sum, own | offers.answer(call)), *tree.answers()], call.size_mw)
        tree.answer(answer)
        tree.again, step.speak = offers.changed or call.price != self._obeyed_price or tree.is_asked_again, True
        self._answered_links, self._answered_mismatch_mw = tree.links, view.demand_mw - offers.output_mw
        if not tree.is_root:
            return
        if answer.seal:  # links have changed under the wave, so its sum is that of no grid
            tree.again, self._due_at = True, view.time_s + view.timing.patience_s
        else:
            self._next = next_call(call, answer, tree.again, max(view.time_s - self._travel_from, 0.0))
            tree.again, self._due_at = self._next is not None, self._due_at + view.timing.period_s

    def _has_news(self, view: View) -> bool:
        offers, call = self._offers, self._call
        if offers.changed or offers.would_learn or self._tree.links != self._answered_links:
            return True
        drift_mw = abs(view.demand_mw - offers.output_mw - self._answered_mismatch_mw)
        return drift_mw > demand_band(call.buses or 1, view.noise) * call.size_mw or self._tree.is_asked_again

    def _conclude(self, view: View, step: Step) -> Step:
        tree, offers, call, now = self._tree, self._offers, self._call, view.time_s
        wake_at = now + view.timing.heartbeat_s
        if tree.stage is Stage.CALLED:
            if view.whole and tree.is_complete:
                wake_at = self._answer_at(view)
        elif tree.stage is Stage.OUTSIDE or (tree.is_root and tree.again):
            wake_at = min(wake_at, self._due_at)
        if offers.moved_at is not None and now >= self._asked_meter_at + view.timing.heartbeat_s:
            step.wants_measurement, self._asked_meter_at = True, now
        step.steady = tree.stage is Stage.ANSWERED and not tree.again and offers.moved_at is None
        step.idle_s, step.setpoints_mw = max(wake_at - now, 0.0), offers.targets_mw
        if call.buses:
            step.price, step.mismatch_mw, step.bus_count = None if call.idle else self._price, call.unmet_mw, call.buses
            if abs(call.unmet_mw) > 2 * POWER_PRECISION * call.size_mw:
                step.warning = balance_warning(call.unmet_mw)
        return step
