"""What tree-clearing puts on the wire."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from gridconsensus.algorithms.tree_clearing.ladder import RUNGS
from gridconsensus.algorithms.waves.messages import Tally, WaveState
from gridconsensus.grid.fields import NonNegative, Number
from gridconsensus.protocol.wire import SPARSE, Names, Part

LEAST_KEPT, MOST_LEEWAY = 0.2, 16


class Verdict(Part):
    """The outcome of the root's wave before this one: each unit goes so far between its outputs at two rungs."""

    rung: Annotated[int, Field(ge=0, lt=RUNGS - 1)]
    share: Annotated[Number, Field(ge=0, le=1)]
    """Of the way to the next rung."""
    to: Names = ()
    """The sender's links when it answered that wave. No other neighbour is sure to have been counted in it."""
    spread_s: Annotated[NonNegative, SPARSE] = 0.0
    """How long the root expects it to take to reach the deepest bus."""
    lag_s: Annotated[NonNegative, SPARSE] = 0.0
    """That of the whole grid's sum."""


class Call(Part):
    """The question of a wave, and what the root learnt from the last."""

    price: Annotated[Number, Field(validation_alias="lambda", serialization_alias="lambda")]
    """The centre of the ladder."""
    buses: Tally = 0
    """0 until a wave has counted them."""
    height: Tally = 0
    """Hops from the root to the deepest bus."""
    size_mw: NonNegative = 0.0
    """The scale for tolerances."""
    unmet_mw: Annotated[Number, SPARSE] = 0.0
    """What no price can bring forth; negative for a surplus."""
    idle: Annotated[bool, SPARSE] = False
    """No bus has a unit, so the price means nothing."""
    leeway: Annotated[int, Field(ge=1, le=MOST_LEEWAY), SPARSE] = 1
    """Multiplies the error in its price that a unit puts up with. It grows while moves save next to nothing."""
    verdict: Verdict | None = None
    keep: Annotated[Number, Field(ge=LEAST_KEPT, le=1)] | None = None
    """The last move went too far: each unit is to offer as if it had made only this share of it."""


class Sum(Part):
    """The answer for a whole subtree."""

    buses: Tally
    height: Tally
    """The depth of its deepest bus."""
    seal: Tally
    """The exclusive or, over both ends of all its links, of a hash of the link. The whole tree's is 0."""
    demand_mw: Number
    noise: Annotated[NonNegative, SPARSE] = 0.0
    """Of its noisiest meter, as a share of a reading."""
    lag_s: Annotated[NonNegative, SPARSE] = 0.0
    """How long its slowest meter took to show a unit's last move, if that was more than a few periods."""
    output_mw: Annotated[Number, SPARSE] = 0.0
    """What the present setpoints deliver."""
    gross_mw: Annotated[NonNegative, SPARSE] = 0.0
    """The setpoints added without sign."""
    saving: tuple[Number, Number] | None = None
    """The sum of move × (λ × delivery factor − incremental cost) for the last move: at its start, and at its end."""
    first_rung: Annotated[int, Field(ge=0, lt=RUNGS), SPARSE] = 0
    supply_mw: Annotated[tuple[Number, ...], Field(max_length=RUNGS), SPARSE] = ()
    """Delivered at each rung from `first_rung` on, and flat beyond the ends. Empty if there is no unit."""

    @model_validator(mode="after")
    def _stays_on_the_ladder(self) -> Self:
        if self.first_rung + len(self.supply_mw) > RUNGS:
            raise ValueError(f"the ladder has only {RUNGS} rungs")
        return self


class TreeState(WaveState[Call, Sum]):
    """The state message of tree-clearing. It says all that a neighbour needs, so the next makes up for its loss."""
