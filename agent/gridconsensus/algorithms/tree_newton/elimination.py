"""One bus's share of a block elimination along the tree.

A bus adds its own part of the Newton system to its children's fronts. It eliminates its units, and every bus all of
whose lines are now in the sum, and what is left is its own front. On a radial grid that is a single bus.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from gridconsensus.algorithms.tree_newton.messages import Front, Solutions, packed
from gridconsensus.grid.opf.flows import PER_BUS, Floats, Indices
from gridconsensus.grid.opf.iterate import System
from gridconsensus.protocol.wire import trusted


class Elimination:
    """Unknowns are ordered: the buses that it keeps, those that it eliminates, and its own outputs."""

    def __init__(self, system: System, pending: Mapping[str, int], children: Sequence[Front], is_root: bool) -> None:
        """`pending` has the buses of `system`, in its order. Raises LinAlgError if the numbers break down."""
        left = dict(pending)
        for child in children:
            for bus, hashes in zip(child.buses, child.pending, strict=True):
                left[bus] = left.get(bus, 0) ^ hashes
        self._kept = [] if is_root else [bus for bus, hashes in left.items() if hashes]
        self._place = {bus: place for place, bus in enumerate(dict.fromkeys([*self._kept, *left]))}
        self._wanted = tuple({bus: None for child in children for bus in child.buses})
        at_buses, kept = PER_BUS * len(left), PER_BUS * len(self._kept)
        size = at_buses + len(system.sides) - PER_BUS * len(pending)
        self._own = own = np.concatenate([self._unknowns(list(pending)), np.arange(at_buses, size)])

        # The right-hand sides are two more columns.
        cells = own[system.rows] * (size + 2) + own[system.columns]
        matrix = np.bincount(cells, system.entries, size * (size + 2)).astype(float, copy=False).reshape(size, -1)
        matrix[own, size:] = system.sides
        imbalance = np.zeros((len(left), 2))
        imbalance[[self._place[bus] for bus in pending]] = system.imbalance
        for child in children:
            unknowns = self._unknowns(child.buses)
            square, sides, theirs = _unpacked(child)
            matrix[unknowns[:, None], unknowns] += square
            matrix[unknowns, size:] += sides
            imbalance[unknowns[::PER_BUS] // PER_BUS] += theirs

        outer = np.concatenate([matrix[:, :kept], matrix[:, size:]], axis=1)
        self._by_front = np.linalg.solve(matrix[kept:, kept:size], outer[kept:])
        rest = outer[:kept] - matrix[:kept, kept:size] @ self._by_front
        if not math.isfinite(rest.sum() + self._by_front.sum() + imbalance.sum()):
            raise np.linalg.LinAlgError("not finite")
        self.imbalance = imbalance[len(self._kept) :]
        """Of the buses that it has eliminated, at which the sums are whole."""
        numbers = packed(rest[:, :kept][_triangle(kept)], rest[:, kept:], imbalance[: len(self._kept)])
        awaited = tuple([left[bus] for bus in self._kept])
        self.front = trusted(Front, {"buses": tuple(self._kept), "pending": awaited, "numbers": numbers})

    def substitute(self, given: Solutions | None) -> tuple[Floats, Solutions] | None:
        """The solutions for its own system and for its children; None if those for its front are not all given."""
        places = {bus: place for place, bus in enumerate(given.buses)} if given else {}
        if not places.keys() >= set(self._kept):
            return None
        by_bus = given.values.reshape(-1, PER_BUS, 2) if given else np.zeros((0, PER_BUS, 2))
        front = by_bus[[places[bus] for bus in self._kept]].reshape(-1, 2)
        found = np.concatenate([front, self._by_front[:, -2:] - self._by_front[:, :-2] @ front])
        if not np.isfinite(found).all():
            raise np.linalg.LinAlgError("not finite")
        numbers = packed(found[self._unknowns(self._wanted)])
        return found[self._own], trusted(Solutions, {"buses": self._wanted, "numbers": numbers})

    def _unknowns(self, buses: Sequence[str]) -> Indices:
        return _unknowns_at(tuple([self._place[bus] for bus in buses]))


@lru_cache(maxsize=4096)
def _unknowns_at(places: tuple[int, ...]) -> Indices:
    return (PER_BUS * np.array(places, dtype=np.intp)[:, None] + np.arange(PER_BUS)).ravel()


@lru_cache(maxsize=32)
def _triangle(size: int) -> tuple[Indices, ...]:
    return np.triu_indices(size)


def _unpacked(front: Front) -> tuple[Floats, Floats, Floats]:
    size, values = PER_BUS * len(front.buses), front.values
    rows, columns = _triangle(size)
    square, rest = np.empty((size, size)), values[len(rows) :]
    square[rows, columns] = square[columns, rows] = values[: len(rows)]
    return square, rest[: 2 * size].reshape(-1, 2), rest[2 * size :].reshape(-1, 2)
