"""The keys with which a bus takes part in a wave. Each method has its own call and sum."""

from typing import Annotated, Generic, TypeVar

from pydantic import Field

from gridconsensus.protocol.bus_messages import State
from gridconsensus.protocol.wire import SPARSE, Count, Name, Part

MOST_COUNTED = 2**32 - 1
Tally = Annotated[int, Field(ge=0, le=MOST_COUNTED)]
Wave = tuple[Count, Name, Count]
"""[term, root, number], compared in that order. A bus takes part in the highest wave that it has been called to."""

C = TypeVar("C", bound=Part)
S = TypeVar("S", bound=Part)


class WaveState(State, Generic[C, S]):
    wave: Wave | None = None
    """[term, root, number], compared in that order."""
    parent: Name | None = None
    """The neighbour whose call it heard first. The root has none."""
    depth: Annotated[Tally, SPARSE] = 0
    call: C | None = None
    """Until the sender has answered."""
    sum: S | None = None
    """From when the sender has answered until its parent has."""
    again: Annotated[bool, SPARSE] = False
    """Something in the sender's subtree calls for another wave."""
