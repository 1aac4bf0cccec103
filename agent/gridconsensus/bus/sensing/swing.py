"""Across a partition, the flow that a bus counts as demand is its own side's output of a few readings ago.

A swing that two sides make against each other so comes back for ever, and no imbalance is there to end it.
"""

from itertools import pairwise
from statistics import fmean

_READINGS = 12
"""More finds a slower swing, and takes longer to let go of it."""
_CROSSINGS = 3.5
"""Of their range, by those readings. With fewer, an overshoot that dies by itself would count too."""


class SwingFilter:
    """Passes readings on as they are, unless they keep going back and forth; then it gives their mean."""

    def __init__(self) -> None:
        self._recent: list[float] = []

    def take(self, reading: float) -> tuple[float, bool]:
        """The flow to count, and whether that is a mean."""
        self._recent = recent = [*self._recent, reading][-_READINGS:]
        path = sum(abs(later - earlier) for earlier, later in pairwise(recent))
        return (fmean(recent), True) if path > _CROSSINGS * (max(recent) - min(recent)) else (reading, False)
