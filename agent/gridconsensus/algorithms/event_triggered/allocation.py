"""Task allocation over nested connected dominating sets (algorithm 2).

Each bus picks a parent, one hop nearer to the best-connected bus. A bus with no children is on level 0, and any other
is one level above its highest child. The buses on level k and above are then a connected dominating set of those on
level k − 1 and above. Allocation runs in waves: tallies of the mismatch and of each level's room go up to the top bus,
and its order comes down, saying what share of its room each level must use, the highest level first.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Annotated, NamedTuple

from pydantic import Field

from gridconsensus.algorithms.topology import MOST_BUSES, Topology
from gridconsensus.grid.fields import NonNegative, Number
from gridconsensus.protocol.wire import Count, Part, sendable

Rooms = Annotated[tuple[NonNegative, ...], Field(max_length=MOST_BUSES)]
Share = Annotated[Number, Field(ge=-1, le=1)]


class Tally(Part):
    """For a bus and all below it, as they stood when a wave reached them."""

    wave: Count
    mismatch_mw: Number
    size_mw: NonNegative
    """The sum of the magnitudes of outputs and demands, which sets tolerances."""
    rise_mw: Rooms
    """How far each level can rise, from level 0 up to the sender's own."""
    fall_mw: Rooms
    slope: NonNegative
    """The sum of 1 / 2c₂, which stands in for the Hessian in (21) and (22)."""
    curvature: NonNegative
    """The largest 2c₂ of any bus."""


class Order(Part):
    wave: Count
    shares: Annotated[tuple[Share, ...], Field(max_length=MOST_BUSES)] = ()
    """For each level, the share of its room to rise by, or to fall by if negative. Empty asks only for tallies."""
    size_mw: NonNegative
    longest_step: Annotated[Number, Field(ge=1e-9)]
    """The limit on ζθ."""
    momentum: Annotated[Number, Field(ge=0, lt=1)]


class Place(NamedTuple):
    parent: str | None
    children: tuple[str, ...]


def place_of(bus: str, topology: Topology) -> Place:
    links = topology.links

    def rank(candidate: str) -> tuple[int, int, str]:
        # Parents with many links keep the dominating sets small. Ids break ties, numbers in their natural order.
        return -len(links[candidate]), len(candidate), candidate

    queue = [min(links, key=rank)]
    hops = {queue[0]: 0}
    for near in queue:
        for far in links[near]:
            if far not in hops:
                hops[far] = hops[near] + 1
                queue.append(far)

    def parent_of(child: str) -> str | None:
        return min((other for other in links[child] if hops[other] < hops[child]), key=rank, default=None)

    return Place(parent_of(bus), tuple(other for other in links[bus] if parent_of(other) == bus))


def summed(own: Tally, children: Sequence[Tally]) -> Tally:
    """A bus's own tally, which has one level, put on top of its children's."""

    def stacked(top: tuple[float, ...], lower: list[tuple[float, ...]]) -> tuple[float, ...]:
        return (*(sendable(sum(level)) for level in zip_longest(*lower, fillvalue=0.0)), *top)[-MOST_BUSES:]

    everyone = [own, *children]
    return Tally(
        wave=own.wave,
        mismatch_mw=sendable(sum(tally.mismatch_mw for tally in everyone)),
        size_mw=sendable(sum(tally.size_mw for tally in everyone)),
        rise_mw=stacked(own.rise_mw, [tally.rise_mw for tally in children]),
        fall_mw=stacked(own.fall_mw, [tally.fall_mw for tally in children]),
        slope=sendable(sum(tally.slope for tally in everyone)),
        curvature=max(tally.curvature for tally in everyone),
    )


def share_out(total: Tally) -> tuple[tuple[float, ...], float]:
    """Each level's share, and the MW that no level has room for."""
    sign, rooms = (1.0, total.rise_mw) if total.mismatch_mw > 0 else (-1.0, total.fall_mw)
    left_mw, shares = abs(total.mismatch_mw), []
    for room_mw in reversed(rooms):
        taken_mw = min(left_mw, room_mw)
        shares.append(sign * taken_mw / room_mw if taken_mw else 0.0)
        left_mw -= taken_mw
    return tuple(reversed(shares)), sign * left_mw
