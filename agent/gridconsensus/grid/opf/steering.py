"""The decisions of the interior-point method. Each needs only totals, so the root of a tree can take them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gridconsensus.grid.opf.flows import Floats

MOST_STEPS = 150
_CENTRINGS = np.array([1, 0.3, 0.1, 0.03, 0.003])
"""The barriers that are tried, as shares of the mean product."""
CHOICES = len(_CENTRINGS)
_BALANCE_TOLERANCE, _GAP_TOLERANCE = 1e-5, 3e-7
"""Of the grid's size, and of what that is worth at the mean price."""
_LIMIT_TOLERANCE = _PRICE_TOLERANCE = 1e-4
_NEARLY_FULL = 0.9
_ABSURD = 1e30


class Progress(NamedTuple):
    """How far an iterate is from the optimum."""

    imbalance: float
    gap: float
    """The sum of all products of slack and multiplier, which bounds how far the cost is from its least."""
    products: int
    unmet: float
    price_error: float

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        *summed, unmet, price_error = zip(*parts, strict=True)
        return cls._make([*map(sum, summed), max(unmet), max(price_error)])

    @property
    def has_diverged(self) -> bool:
        return not sum(self) < _ABSURD  # as with NaN

    def is_optimal(self, size: float) -> bool:
        is_close = self.imbalance <= _BALANCE_TOLERANCE * size and self.gap <= _GAP_TOLERANCE * size
        return is_close and self.unmet <= _LIMIT_TOLERANCE and self.price_error <= _PRICE_TOLERANCE

    def barriers(self, size: float) -> Floats:
        """None aims far below the gap that is sought, where the system would only lose its digits."""
        return np.array(np.maximum(_CENTRINGS * self.gap, _GAP_TOLERANCE * size / 30) / self.products)


class Trials(NamedTuple):
    """For each barrier: the longest steps that keep slacks and multipliers positive, and the terms of the new gap."""

    primal: Floats
    dual: Floats
    by_primal: Floats
    by_dual: Floats
    by_both: Floats

    @classmethod
    def of(cls, flat: Sequence[float]) -> Self:
        return cls(*np.reshape(flat, (len(cls._fields), -1)))

    @property
    def flat(self) -> tuple[float, ...]:
        return tuple(np.concatenate(self).tolist())

    @staticmethod
    def flat_total(parts: Sequence[Sequence[float]]) -> tuple[float, ...]:
        columns = list(zip(*parts, strict=True))
        return *map(min, columns[: 2 * CHOICES]), *map(sum, columns[2 * CHOICES :])


class Move(NamedTuple):
    barrier: float
    primal: float
    dual: float
    has_centred: bool = False
    """It went nearly all the way to an unchanged barrier, so that the next must lower it."""


def best_move(progress: Progress, barriers: Floats, trials: Trials, last: Move | None) -> Move:
    """The one that best combines a smaller gap with long steps."""
    primal, dual = trials.primal, trials.dual
    gap = progress.gap + primal * trials.by_primal + dual * trials.by_dual + primal * dual * trials.by_both
    score = gap / progress.gap + (1 - primal) + (1 - dual) / 2
    if last and last.has_centred:
        score[0] = np.inf
    best = int(score.argmin())
    has_centred = best == 0 and min(primal[0], dual[0]) > _NEARLY_FULL
    return Move(float(barriers[best]), float(primal[best]), float(dual[best]), bool(has_centred))
