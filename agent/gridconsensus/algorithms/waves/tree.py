"""A bus's place in the tree, which every wave traces anew (the echo algorithm, with extinction to elect the root).

A bus joins the highest wave that a neighbour calls it to, and that neighbour is its parent. It answers once every link
leads to a bus in the same wave and every child has answered. With one parent in each wave, it is counted once.

Between waves the last tree carries requests for another. A bus whose parent has gone, restarted or moved below it has
no way to the root, and stands as root of a new *term*, which outranks every wave of the old one.

    OUTSIDE ──a call, or standing──▶ CALLED ──its subtree is complete──▶ ANSWERED
                                        ▲◀───── a higher call, or standing ─────┘
"""

from enum import Enum, auto
from typing import Any, Generic

from gridconsensus.algorithms.waves.messages import MOST_COUNTED, C, S, Wave, WaveState

_NO_WAVE: Wave = (-1, "", 0)


class Stage(Enum):
    OUTSIDE = auto()
    CALLED = auto()
    ANSWERED = auto()


class Tree(Generic[C, S]):
    def __init__(self, bus: str) -> None:
        self.stage = Stage.OUTSIDE
        self.wave = _NO_WAVE
        """It only ever rises."""
        self.parent: str | None = None
        self.depth = 0
        self.links: tuple[str, ...] = ()
        self.again = False
        """This bus has asked for another wave, or as root will start one."""
        self._bus = bus
        self._call: C | None = None
        self._sum: S | None = None
        self._heard: dict[str, WaveState[C, S]] = {}

    @property
    def is_root(self) -> bool:
        return self.parent is None and self.stage is not Stage.OUTSIDE

    @property
    def is_orphan(self) -> bool:
        """Depth falls along every chain of parents that passes this test, so none can be a loop."""
        if self.parent is None:
            return False
        if self.parent not in self.links:
            return True
        theirs = self._heard[self.parent]
        wave = theirs.wave or _NO_WAVE
        return wave < self.wave or (wave == self.wave and theirs.depth >= self.depth)

    @property
    def is_complete(self) -> bool:
        for link in self.links:
            theirs = self._heard[link]
            if theirs.wave != self.wave or (theirs.parent == self._bus and theirs.sum is None):
                return False
        return True

    @property
    def is_asked_again(self) -> bool:
        """By a child, or on behalf of a neighbour that the wave has missed."""
        for link in self.links:
            theirs = self._heard[link]
            wave = theirs.wave or _NO_WAVE
            if wave < self.wave or (theirs.again and theirs.parent == self._bus and wave == self.wave):
                return True
        return False

    @property
    def knows_of_a_wave(self) -> bool:
        return any(self._heard[link].wave for link in self.links)

    def hear(self, neighbour: str, state: WaveState[C, S]) -> bool:
        """Return whether there is something to do."""
        self._heard[neighbour] = state
        if neighbour not in self.links:
            return False
        if state.call and (state.wave or _NO_WAVE) > self.wave:
            return True
        if self.stage is Stage.OUTSIDE or (neighbour == self.parent and self.is_orphan):
            return True
        return self.is_complete if self.stage is Stage.CALLED else not self.again and self.is_asked_again

    def relink(self, links: tuple[str, ...]) -> None:
        """A link needs a message, so each of them has been heard."""
        for gone in set(self.links).difference(links):
            del self._heard[gone]
        self.links = links

    def highest_call(self) -> tuple[str, WaveState[C, S]] | None:
        """The neighbour to follow, if any calls to a higher wave; of several, the nearest to the root."""
        calls = [
            (theirs.wave, -theirs.depth, link)
            for link in self.links
            if (theirs := self._heard[link]).call and theirs.wave and theirs.wave > self.wave
        ]
        return (caller := max(calls)[2], self._heard[caller]) if calls else None

    def follows(self, wave: Wave) -> bool:
        """Whether it has answered the same root's wave before this one."""
        return self.stage is Stage.ANSWERED and wave == (*self.wave[:2], self.wave[2] + 1)

    def last_parent(self, wave: Wave) -> WaveState[C, S] | None:
        """What it has heard from its parent in the wave before this one, while that is a way to the root."""
        return self._heard[self.parent] if self.parent and self.follows(wave) and not self.is_orphan else None

    def next_wave(self) -> Wave:
        """As root: the next of its term, or the first of a term above all that it knows of."""
        if self.is_root:
            return self.wave[0], self._bus, self.wave[2] + 1
        highest = max([self.wave, *(self._heard[link].wave or _NO_WAVE for link in self.links)])
        return highest[0] + 1, self._bus, 0

    def depth_under(self, parent: str | None) -> int:
        return 0 if parent is None else min(self._heard[parent].depth + 1, MOST_COUNTED)

    def join(self, wave: Wave, call: C, parent: str | None) -> None:
        self.stage, self.wave, self.parent, self.again = Stage.CALLED, wave, parent, False
        self.depth = self.depth_under(parent)
        self._call, self._sum = call, None

    def answers(self) -> list[S]:
        """Of its children. The subtree must be complete."""
        return [theirs.sum for link in self.links if (theirs := self._heard[link]).parent == self._bus and theirs.sum]

    def answer(self, total: S) -> None:
        self.stage, self._call, self._sum = Stage.ANSWERED, None, total

    def say(self) -> dict[str, Any]:
        if self.stage is Stage.OUTSIDE:
            return {}
        parents = self._heard.get(self.parent or "")
        wanted = parents is not None and (parents.call is not None or parents.wave != self.wave)
        place = {"wave": self.wave, "parent": self.parent, "depth": self.depth}
        return place | {"call": self._call, "sum": self._sum if wanted else None, "again": self.again}
