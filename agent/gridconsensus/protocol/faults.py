"""A model of an imperfect network between neighbours."""

from random import Random
from typing import Annotated

from pydantic import Field

from gridconsensus.grid.equipment import Delay
from gridconsensus.grid.fields import NonNegative, Record

Probability = Annotated[NonNegative, Field(le=1)]


class Network(Record):
    """Faults that each state message meets on each link. Meters and setpoints are local, so they are spared."""

    drop: Probability = 0.0
    """Probability of loss."""
    duplicate: Probability = 0.0
    """Probability of arriving twice."""
    delay_s: Delay = 0.0
    jitter_s: Delay = 0.0
    """A further delay, uniform between zero and this, which also reorders messages."""

    @property
    def is_perfect(self) -> bool:
        return not (self.drop or self.duplicate or self.delay_s or self.jitter_s)

    def delays(self, random: Random) -> list[float]:
        """After how long each copy of one message arrives."""
        if random.random() < self.drop:
            return []
        copies = 2 if random.random() < self.duplicate else 1
        return [self.delay_s + self.jitter_s * random.random() for _ in range(copies)]
