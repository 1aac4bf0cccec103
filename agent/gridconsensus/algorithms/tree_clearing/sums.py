"""Adding up answers."""

from collections.abc import Sequence
from functools import reduce
from operator import add, xor

from gridconsensus.algorithms.tree_clearing.ladder import RUNGS
from gridconsensus.algorithms.tree_clearing.messages import Sum
from gridconsensus.algorithms.waves.messages import MOST_COUNTED
from gridconsensus.protocol.precision import decimals_for
from gridconsensus.protocol.wire import sendable, trusted


def supply_of(answer: Sum) -> list[float]:
    """At every rung."""
    given = answer.supply_mw or (0.0,)
    return [*[given[0]] * answer.first_rung, *given, *[given[-1]] * (RUNGS - answer.first_rung - len(given))]


def total(parts: Sequence[Sum], size_mw: float) -> Sum:
    """`size_mw` is the grid's, or 0 while that is unknown."""
    demand_mw, gross_mw = sum([part.demand_mw for part in parts]), sum([part.gross_mw for part in parts])
    decimals = decimals_for(size_mw or max(abs(demand_mw), gross_mw))

    def short(power_mw: float) -> float:
        return sendable(round(power_mw, decimals))

    keys: dict[str, object] = {
        "buses": min(sum([part.buses for part in parts]), MOST_COUNTED),
        "height": max([part.height for part in parts]),
        "seal": reduce(xor, [part.seal for part in parts]),
        "demand_mw": short(demand_mw),
    }
    if noise := max([part.noise for part in parts]):
        keys["noise"] = float(f"{noise:.2g}")
    if lag_s := max([part.lag_s for part in parts]):
        keys["lag_s"] = round(lag_s, 3)
    if savings := [part.saving for part in parts if part.saving]:
        keys["saving"] = tuple([sendable(float(f"{sum(rates):.6g}")) for rates in zip(*savings, strict=True)])
    if offering := [part for part in parts if part.supply_mw]:
        first, supply_mw = _trimmed(reduce(lambda a, b: list(map(add, a, b)), map(supply_of, offering)))
        keys.update(output_mw=short(sum([part.output_mw for part in offering])), gross_mw=short(gross_mw))
        return trusted(Sum, keys | {"first_rung": first, "supply_mw": tuple(map(short, supply_mw))})
    return trusted(Sum, keys)


def _trimmed(supply_mw: list[float]) -> tuple[int, list[float]]:
    """Without its flat ends, which are most of it where units are at their limits."""
    first, last = 0, RUNGS - 1
    while last and supply_mw[last - 1] == supply_mw[last]:
        last -= 1
    while first < last and supply_mw[first + 1] == supply_mw[first]:
        first += 1
    return first, supply_mw[first : last + 1]
