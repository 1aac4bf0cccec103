"""What tree-newton puts on the wire."""

import binascii
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from gridconsensus.algorithms.waves.messages import Tally, Wave, WaveState
from gridconsensus.grid.fields import NonNegative, Number, Positive
from gridconsensus.grid.opf.flows import PER_BUS, Floats
from gridconsensus.grid.opf.steering import CHOICES, Move, Progress
from gridconsensus.grid.opf.survey import Scale, Survey
from gridconsensus.protocol.wire import MOST_BUSES, MOST_LINKS, SPARSE, Name, Part

Task = Literal["survey", "linearise", "try", "settle"]
Buses = Annotated[tuple[Name, ...], Field(max_length=MOST_BUSES)]
_MOST_CORRECTIONS, _MOST_LEEWAY = 12, 16


def packed(*arrays: Floats) -> str:
    numbers = np.concatenate([array.ravel() for array in arrays]).astype("<f8", copy=False)
    return binascii.b2a_base64(numbers.tobytes(), newline=False).decode()


class _Numbers(Part):
    buses: Buses = ()
    numbers: str = ""
    """Little-endian doubles, in base 64. Elimination needs every digit."""

    @cached_property
    def values(self) -> Floats:
        return np.frombuffer(binascii.a2b_base64(self.numbers), "<f8")

    def _check(self, count: int) -> None:
        if len(set(self.buses)) < len(self.buses) or len(self.values) != count or not np.isfinite(self.values).all():
            raise ValueError(f"it needs different buses and {count} finite numbers")


class Front(_Numbers):
    """What is left of a subtree's Newton system: its Schur complement on the buses that still have lines elsewhere.

    `numbers` has the matrix's upper triangle row by row, two right-hand sides for each unknown, and the imbalance of P
    and Q at each bus. A bus's unknowns are its angle, its voltage, and its prices of P and Q.
    """

    pending: tuple[Tally, ...] = ()
    """For each bus: the exclusive or of the hashes that it expects and those that have come. At 0 it is eliminated."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        size = PER_BUS * len(self.buses)
        self._check(size * (size + 1) // 2 + 2 * size + 2 * len(self.buses))
        if len(self.pending) != len(self.buses):
            raise ValueError("the columns differ in length")
        return self


class Solutions(_Numbers):
    """The system's two solutions for each unknown of the buses in the sender's children's fronts."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        self._check(2 * PER_BUS * len(self.buses))
        return self


class Basis(Part):
    """What the last search was posed on."""

    scale: Scale
    """[size in MW, buses, mean price, slack bus, whether a unit holds a voltage]."""
    absent: Annotated[Buses, SPARSE] = ()
    """Buses at the far ends of lines, whose agents are not in the tree."""

    @model_validator(mode="after")
    def _can_divide(self) -> Self:
        if not all(1e-15 < figure < 1e15 for figure in self.scale[:3]):
            raise ValueError("a scale must be positive")
        return self


class Standing(Part):
    """What the root has learnt so far. Every call repeats it, so that any bus can take over."""

    buses: Tally = 0
    height: Tally = 0
    size_mw: NonNegative = 0.0
    basis: Basis | None = None
    search: Wave | None = None
    """The wave in which the units took the last optimum."""
    price: Annotated[Number | None, Field(validation_alias="lambda", serialization_alias="lambda")] = None
    unmet_mw: Annotated[Number, SPARSE] = 0.0
    """What no dispatch can supply; negative for a surplus."""
    has_failed: Annotated[bool, SPARSE] = False
    """The last search did not converge, so units only share the demand."""
    is_strained: Annotated[bool, SPARSE] = False
    """The last optimum needs more than its units can give: power, or a voltage that they cannot hold."""
    most_lag_mw: Annotated[NonNegative, SPARSE] = 0.0
    """The furthest that units have been from their setpoints, since the limits last took new offsets."""
    is_underway: Annotated[bool, SPARSE] = False
    """Too much of that is left to tell from the meters where a flow or voltage will end. Losses
    are still followed, or the governors' answer to them would be taken for unmetered demand."""
    deferred: Annotated[Tally, SPARSE] = 0
    """Searches in a row that could not take new offsets, since the grid had changed."""
    corrections: Annotated[Tally, SPARSE] = 0
    """Searches in a row that had nothing but new meter readings to answer."""

    @property
    def leeway(self) -> float:
        """Above 1, the loop only circles, as where limits cannot be met. So that it comes to rest, it then leaves the
        limits be, and puts up with this many times the usual error in the balance."""
        return float(min(1.3 ** min(max(self.corrections - _MOST_CORRECTIONS, 0), 99), _MOST_LEEWAY))


class Call(Part):
    task: Task = "survey"
    standing: Standing = Standing()
    start: Literal["flat", "warm"] | None = None
    """linearise: how the search under way began."""
    steps: Annotated[Tally, SPARSE] = 0
    """Taken in that search. At 0, each bus poses its part anew."""
    takes_offsets: Annotated[bool, SPARSE] = False
    """linearise, at step 0."""
    barrier: Positive | None = None
    """linearise, at step 0 of a warm start: the least product of a slack and its multiplier."""
    move: Move | None = None
    """linearise: the step to take first, as [barrier, primal share, dual share, whether it only centred]."""
    progress: Progress | None = None
    """try: that of the whole grid, from which the barriers to try follow."""
    solutions: Solutions | None = None
    """try. Each bus replaces it with its own before it passes the call on."""
    share: Annotated[Number, Field(ge=-1, le=1)] | None = None
    """With any task, for want of an optimum: each unit goes so far towards its most, or if negative its least."""

    @model_validator(mode="after")
    def _suits_its_task(self) -> Self:
        if self.progress and not (self.progress.products > 0 and self.progress.gap > 0):
            raise ValueError("progress needs a gap")
        return self


class Balance(NamedTuple):
    demand_mw: Number
    output_mw: Number
    least_mw: Number
    most_mw: Number


class Findings(Part):
    """The answer to a survey."""

    survey: Survey
    """[buses, load, load without sign, least and most output, movable units, the sum of their prices, the least of
    their ranges, [whether the best slack bus holds a voltage, its largest unit's size, its id]]. Power is in MW."""
    unheard: Annotated[dict[Name, int], Field(max_length=MOST_BUSES)] = {}
    """For each line with no link beside it, +1 at its near bus and −1 at its far one. Absent buses end below 0."""
    change_mw: Annotated[NonNegative, SPARSE] = 0.0
    """In loads and units since the last search, added without sign. Any news makes it more than 0."""
    tie_change_mw: Annotated[NonNegative, SPARSE] = 0.0
    """The same for what lines bring to absent buses."""
    is_rewired: Annotated[bool, SPARSE] = False
    """Some bus has other lines than in the last optimum, or had no part in it."""
    is_off: Annotated[bool, SPARSE] = False
    """Some meter differs from the model in a way that matters."""
    lag_mw: Annotated[NonNegative, SPARSE] = 0.0
    """How far units are from their setpoints while still on their way."""
    noise: Annotated[NonNegative, SPARSE] = 0.0


class Sum(Part):
    """The answer for a whole subtree. From `findings` on, it has the keys of its wave's task."""

    buses: Tally
    """Those that could do the task."""
    height: Tally
    seal: Tally
    """The exclusive or, over both ends of all its links, of a hash of the link. The whole tree's is 0."""
    balance: Balance
    """[demand with metered losses, setpoints, the units' least, their most], in MW."""
    has_failed: Annotated[bool, SPARSE] = False
    """Some bus's numbers are no longer finite."""
    findings: Findings | None = None
    front: Front | None = None
    progress: Progress | None = None
    """linearise: [imbalance, gap, number of products, worst limit, worst price]."""
    trials: Annotated[tuple[float, ...], Field(min_length=5 * CHOICES, max_length=5 * CHOICES)] | None = None
    """try: the longest primal and dual steps for each barrier, and then the three terms of the gap after them."""
    prices: tuple[float, float] | None = None
    """settle: the sums of size × nodal price, and of size, over the units."""
    is_strained: Annotated[bool, SPARSE] = False
    """settle."""


class NewtonState(WaveState[Call, Sum]):
    """The state message of tree-newton. It says all that a neighbour needs, so the next makes up for its loss."""

    flows: Annotated[dict[Name, tuple[Number, Number | None]], Field(max_length=MOST_LINKS)] | None = None
    """Between searches: the MW and Mvar that it meters into each line that the far bus answers for."""
