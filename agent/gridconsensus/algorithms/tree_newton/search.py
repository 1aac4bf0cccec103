"""One bus's iterate, from the start of a search until the units take it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gridconsensus.algorithms.tree_newton.elimination import Elimination
from gridconsensus.algorithms.tree_newton.messages import Front, Solutions
from gridconsensus.algorithms.tree_newton.outline import Branch, Posed
from gridconsensus.grid.opf.answer import Answer
from gridconsensus.grid.opf.iterate import Direction, Iterate, System
from gridconsensus.grid.opf.problem import formulate
from gridconsensus.grid.opf.steering import Move, Progress, Trials
from gridconsensus.grid.opf.survey import Scale


class Search:
    """`linearise`, `try_steps` and `move` go round in that order. Out of turn, each returns None or False."""

    def __init__(self, posed: Posed, scale: Scale, earlier: Self | None = None, barrier: float = 0.0) -> None:
        self.posed, self.scale = posed, scale
        program = formulate(posed.part, scale)
        self.iterate: Iterate = earlier.iterate.carried_to(program, barrier) if earlier else Iterate.flat(program)
        self._pending = {bus: posed.pending[bus] for bus in program.buses}
        self._linearised: tuple[System, Elimination] | None = None
        self._direction: Direction | None = None

    @cached_property
    def end_powers_mva(self) -> list[complex]:
        """Only to be asked once the search has ended."""
        return list((self.scale.power_mw * self.iterate.end_powers()).tolist())

    def sent_mva(self, branch: Branch) -> complex:
        number = self.iterate.program.end_numbers.get((branch.id, branch.side))
        return 0j if number is None else self.end_powers_mva[number]

    def linearise(self, children: Sequence[Front], is_root: bool) -> tuple[Front, Progress]:
        with np.errstate(all="ignore"):
            system = self.iterate.system()
            elimination = Elimination(system, self._pending, children, is_root)
        self._linearised = system, elimination
        return elimination.front, self.iterate.progress(system, elimination.imbalance)

    def try_steps(self, given: Solutions | None, whole: Progress) -> tuple[Solutions, Trials] | None:
        linearised, self._linearised = self._linearised, None
        with np.errstate(all="ignore"):
            if linearised is None or (found := linearised[1].substitute(given)) is None:
                return None
            self._direction = self.iterate.direction(linearised[0], found[0])
            return found[1], self.iterate.trials(self._direction, whole.barriers(self.scale.buses))

    def move(self, move: Move) -> bool:
        direction, self._direction = self._direction, None
        if direction:
            with np.errstate(all="ignore"):
                self.iterate = self.iterate.moved(direction, move)
        return direction is not None


class Optimum(NamedTuple):
    """A search that the units have taken."""

    search: Search
    answer: Answer
