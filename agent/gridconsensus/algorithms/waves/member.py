"""A bus as a member of waves: when it stands as root, and whose call it follows."""

import hashlib
import math
from collections.abc import Iterable
from functools import reduce
from operator import xor
from typing import Any, Generic, NamedTuple

from gridconsensus.algorithms.base import Algorithm, View
from gridconsensus.algorithms.waves.messages import C, S, Wave, WaveState
from gridconsensus.algorithms.waves.tree import Stage, Tree
from gridconsensus.grid.fields import Record
from gridconsensus.protocol.guards import latest_incarnation
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.wire import PeerError

_HALVINGS_OF_THE_FIELD = 18
"""A bus waits up to a patience to stand as the first root, and in each such part of it the candidates double. Fewer
lets more buses stand before the first call has reached them."""


def hash_of(*names: str) -> int:
    return int.from_bytes(hashlib.blake2s(" ".join(names).encode(), digest_size=4).digest())


def seal_of(bus: str, links: Iterable[str]) -> int:
    """Each link's two ends cancel. So a bus that is missed, or counted twice, leaves its neighbours' ends over."""
    return reduce(xor, (hash_of(*sorted((bus, other))) for other in links), 0)


class Summons(NamedTuple, Generic[C]):
    """A wave to join. Without a call and a parent, the bus is to start it."""

    wave: Wave
    call: C | None = None
    parent: str | None = None


class WaveMember(Algorithm[WaveState[C, S]], Generic[C, S]):
    promise = "optimum"
    paced = False
    prompt = True
    needs_graph = False

    def __init__(self, identity: Identity, options: Record) -> None:
        super().__init__(identity, options)
        self._tree: Tree[C, S] = Tree(identity.bus)
        self._seal = 0
        self._due_at = math.inf
        """The earliest time for what it does next: stand, answer, or as root call again."""
        self._started_ms = identity.incarnation
        self._time_s = 0.0

    def say(self) -> dict[str, Any]:
        return self._tree.say()

    def hear(self, neighbour: str, state: WaveState[C, S]) -> bool:
        # A term must always be beatable, so it has the rising bound of an incarnation.
        if state.wave and state.wave[0] > latest_incarnation(self._started_ms, self._time_s):
            self._tree.hear(neighbour, state.model_copy(update={"wave": None}))
            raise PeerError("far-future", f"term {state.wave[0]}")
        return self._tree.hear(neighbour, state)

    def _follow_links(self, view: View) -> None:
        self._time_s = view.time_s
        if view.links != self._tree.links:
            self._tree.relink(view.links)
            self._seal = seal_of(self.bus, view.links)
        if self._tree.stage is Stage.OUTSIDE:
            self._due_at = self._candidacy_at(view)

    def _summons(self) -> Summons[C] | None:
        tree = self._tree
        if caller := tree.highest_call():
            parent, theirs = caller
            assert theirs.wave and theirs.call
            if self._keeps_the_tree(theirs.call) and (last := tree.last_parent(theirs.wave)):
                if last.wave == tree.wave:
                    return None  # it will be called too
                if last.wave == theirs.wave and last.call:
                    return Summons(theirs.wave, last.call, tree.parent)
            return Summons(theirs.wave, theirs.call, parent)
        if tree.is_orphan or (tree.stage is Stage.OUTSIDE and self._time_s >= self._due_at):
            return Summons(tree.next_wave())
        return None

    def _keeps_the_tree(self, call: C) -> bool:
        """Whether each bus must have this call from its parent in the wave before."""
        return False

    def _candidacy_at(self, view: View) -> float:
        """Only where there is no root yet, and after a wait that leaves few candidates however many buses there are."""
        if not view.whole or self._tree.knows_of_a_wave:
            return math.inf
        luck = (int.from_bytes(hashlib.sha256(self.bus.encode()).digest()[:4]) + 1) / 2**32
        share = max(1 + math.log2(luck) / _HALVINGS_OF_THE_FIELD, 0)
        return min(self._due_at, view.time_s + share * view.timing.patience_s)
