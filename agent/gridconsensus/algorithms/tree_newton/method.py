"""One bus's part in tree-newton: what it does when a wave reaches it, what it answers, and when it asks for another."""

import math
from typing import Any

from numpy.linalg import LinAlgError

from gridconsensus.algorithms.base import Step, View, balance_warning
from gridconsensus.algorithms.tree_newton.dispatcher import Dispatcher, balance_of
from gridconsensus.algorithms.tree_newton.lossless import Lossless
from gridconsensus.algorithms.tree_newton.messages import Call, NewtonState, Sum
from gridconsensus.algorithms.tree_newton.root import next_call, survey_call
from gridconsensus.algorithms.tree_newton.search import Search
from gridconsensus.algorithms.tree_newton.sums import total
from gridconsensus.algorithms.waves.member import WaveMember
from gridconsensus.algorithms.waves.messages import Wave, WaveState
from gridconsensus.algorithms.waves.tree import Stage
from gridconsensus.errors import UnsupportedError
from gridconsensus.grid.fields import Record
from gridconsensus.grid.model import Grid
from gridconsensus.protocol.bus_messages import LimitPrice
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.wire import sendable, trusted

_SETTLING_PERIODS = 2.2
"""From the last unit's move to the survey, for the meters to see it."""
_PATIENCES_TO_REPEAT = 2
"""A search has many waves, and one lost message holds up all that follow. So a bus that waits says its last again."""
_NOT_CONVERGED = (
    "Newton's method did not converge, so the units only share the demand, with no regard to cost or limits"
)


class TreeNewton(WaveMember[Call, Sum]):
    name = "tree-newton"
    state_model = NewtonState
    respects_limits = True
    models_lines = True

    def __init__(self, identity: Identity, options: Record) -> None:
        super().__init__(identity, options)
        self._dispatcher, self._lossless = Dispatcher(), Lossless()
        self._call = Call()
        """Of the wave that it is in, as it passes it on."""
        self._search: Search | None = None
        self._own: dict[str, object] | None = None
        """The keys that it adds to this wave's sum; None if it cannot do the task."""
        self._next: Call | None = None
        """At the root: what the last wave calls for."""
        self._answered_links: tuple[str, ...] = ()
        self._spoke_at = -math.inf
        self._balanced_at = 0.0
        """When a wave last saw to the balance."""

    @classmethod
    def check_grid(cls, grid: Grid) -> None:
        if grid.losses not in ("ac", "none"):
            raise UnsupportedError(
                f'{cls.name} models the lines, so it needs losses = "ac" or "none"; offer-consensus takes any'
            )

    def say(self) -> dict[str, Any]:
        return super().say() | {"flows": self._dispatcher.senses.flows if self._call.task == "survey" else None}

    def hear(self, neighbour: str, state: WaveState[Call, Sum]) -> bool:
        assert isinstance(state, NewtonState)
        has_flows = self._dispatcher.senses.hear(neighbour, state.flows)
        return super().hear(neighbour, state) or (has_flows and self._is_at_rest)

    def step(self, view: View) -> Step:
        view = self._lossless.as_ac(view)
        tree, step, dispatcher = self._tree, Step(rounds=0), self._dispatcher
        self._follow_links(view)
        dispatcher.follow(view)
        if summons := self._summons():
            self._join(view, step, summons.wave, summons.call or survey_call(self._call.standing), summons.parent)
        if tree.stage is Stage.CALLED and view.whole and tree.is_complete and view.time_s >= self._answer_at(view):
            self._answer(view, step)
        elif self._is_at_rest:
            had_flows = dispatcher.senses.flows
            dispatcher.compare(view)
            step.speak |= bool(dispatcher.senses.flows and not had_flows)
        if self._is_at_rest and self._has_news(view):
            tree.again, step.speak = True, not tree.is_root
        if tree.stage is Stage.ANSWERED and tree.is_root and tree.again and view.time_s >= self._due_at:
            self._join(view, step, tree.next_wave(), self._next or survey_call(self._call.standing), None)
        return self._conclude(view, step)

    @property
    def _is_at_rest(self) -> bool:
        return self._tree.stage is Stage.ANSWERED and self._call.task == "survey" and not self._tree.again

    def _keeps_the_tree(self, call: Call) -> bool:
        return call.task == "try"

    def _join(self, view: View, step: Step, wave: Wave, call: Call, parent: str | None) -> None:
        tree = self._tree
        is_in_turn = tree.follows(wave) and (call.task != "try" or parent == tree.parent)
        self._call, self._next, self._due_at = call, None, view.time_s
        if call.share and is_in_turn:
            self._dispatcher.share(view, call.share)
        if call.share or call.task == "survey":
            self._balanced_at = view.time_s
        try:
            self._own = self._begin_task(view, wave, call) if is_in_turn or call.task == "survey" else None
        except LinAlgError:
            self._own = {"has_failed": True}
        tree.join(wave, self._call, parent)
        step.speak = tree.links != (parent,)  # a leaf has nobody to call
        step.waves, step.rounds = step.waves + 1, step.rounds + max(2 * call.standing.height or tree.depth, 1)

    def _begin_task(self, view: View, wave: Wave, call: Call) -> dict[str, object] | None:
        """All that needs no answer from its children."""
        dispatcher, search = self._dispatcher, self._search
        if call.task == "survey":
            self._search = None
            dispatcher.compare(view)
            return {}
        if call.task == "linearise" and not call.steps:
            self._search = dispatcher.pose(view, call)
            return {} if self._search else None
        if search is None:
            return None
        if call.task == "linearise":
            return {} if call.move and search.move(call.move) else None
        if call.task == "settle":
            return dispatcher.settle(view, wave, search)
        if call.progress is None or (tried := search.try_steps(call.solutions, call.progress)) is None:
            return None
        self._call = trusted(Call, call.__dict__ | {"solutions": tried[0]})
        return {"trials": tried[1].flat}

    def _answer_at(self, view: View) -> float:
        """A slow meter does not hold a wave up for long; its reading will call for another."""
        call, moved_at = self._call, self._dispatcher.moved_at
        if moved_at is not None and (call.task == "settle" or (call.task == "survey" and call.share)):
            return moved_at + view.timing.heartbeat_s / 2
        return self._due_at

    def _answer(self, view: View, step: Step) -> None:
        tree, call, own, children = self._tree, self._call, self._own, self._tree.answers()
        if own is not None and call.task == "survey":
            own = {"findings": self._dispatcher.findings(view, call.standing)}
        elif own is not None and call.task == "linearise" and self._search:
            try:
                front, progress = self._search.linearise([c.front for c in children if c.front], tree.is_root)
                own = {"has_failed": True} if progress.has_diverged else {"front": front, "progress": progress}
            except LinAlgError:
                own = {"has_failed": True}
        place = {"buses": int(own is not None), "height": tree.depth, "seal": self._seal, "balance": balance_of(view)}
        answer = total([trusted(Sum, place | (own or {})), *children])
        tree.answer(answer)
        tree.again, step.speak, self._answered_links = False, True, tree.links
        if not tree.is_root:
            return
        timing = view.timing
        if answer.seal:  # links have changed under the wave, so its sum is that of no grid
            tree.again, self._due_at = True, view.time_s + timing.patience_s
            return
        self._next = next_call(tree.wave, call, answer, is_slow=view.time_s > self._balanced_at + timing.heartbeat_s)
        tree.again = self._next is not None
        if not self._next or self._next.task == "survey":
            self._due_at = view.time_s + _SETTLING_PERIODS * timing.period_s

    def _has_news(self, view: View) -> bool:
        tree = self._tree
        is_relinked = tree.links != self._answered_links
        return is_relinked or tree.is_asked_again or self._dispatcher.has_news(view, self._call.standing)

    def _conclude(self, view: View, step: Step) -> Step:
        tree, standing, dispatcher, now = self._tree, self._call.standing, self._dispatcher, view.time_s
        step.steady = self._is_at_rest
        repeat_s = min(_PATIENCES_TO_REPEAT * view.timing.patience_s, view.timing.heartbeat_s)
        step.speak |= not step.steady and tree.stage is not Stage.OUTSIDE and now >= self._spoke_at + repeat_s
        if step.speak or step.steady or tree.stage is Stage.OUTSIDE:
            self._spoke_at = now
        wake_at = self._spoke_at + repeat_s
        if tree.stage is Stage.CALLED:
            if view.whole and tree.is_complete:
                wake_at = min(wake_at, self._answer_at(view))
        elif tree.stage is Stage.OUTSIDE or (tree.is_root and tree.again):
            wake_at = min(wake_at, self._due_at)
        step.idle_s, step.wants_measurement = max(wake_at - now, 0.0), dispatcher.moved_at == now
        step.setpoints_mw, step.limit_prices = dispatcher.targets_mw, ()
        if optimum := dispatcher.optimum:
            step.q_mvar, step.v_pu = optimum.answer.q_mvar or None, optimum.answer.v_pu or None
        if optimum and standing.price is not None:
            step.price, step.nodal_price = standing.price, sendable(optimum.answer.prices[self.bus])
            prices = optimum.answer.limit_prices.items()
            step.limit_prices = tuple(LimitPrice(kind=kind, id=name, price=price) for (kind, name), price in prices)
        if standing.buses:
            step.mismatch_mw, step.bus_count = standing.unmet_mw, standing.buses
            step.warning = balance_warning(standing.unmet_mw) if standing.unmet_mw else None
            step.doubt = _NOT_CONVERGED if standing.has_failed else None
        return step
