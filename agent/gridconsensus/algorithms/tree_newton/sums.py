"""Adding up answers."""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import xor

from gridconsensus.algorithms.tree_newton.messages import Balance, Findings, Sum
from gridconsensus.algorithms.waves.messages import MOST_COUNTED
from gridconsensus.grid.opf.steering import Progress, Trials
from gridconsensus.grid.opf.survey import Survey
from gridconsensus.protocol.wire import sendable, trusted


def total(parts: Sequence[Sum]) -> Sum:
    """The first is the bus's own, whose front already holds the others'."""
    if len(parts) == 1:
        return parts[0]
    keys: dict[str, object] = {
        "buses": min(sum([part.buses for part in parts]), MOST_COUNTED),
        "height": max([part.height for part in parts]),
        "seal": reduce(xor, [part.seal for part in parts]),
        "has_failed": any(part.has_failed for part in parts),
        "is_strained": any(part.is_strained for part in parts),
        "balance": Balance(*[sendable(sum(column)) for column in zip(*[part.balance for part in parts], strict=True)]),
        "front": parts[0].front,
    }
    if findings := [part.findings for part in parts if part.findings]:
        keys["findings"] = _total_findings(findings)
    if progress := [part.progress for part in parts if part.progress]:
        keys["progress"] = Progress.total(progress)
    if trials := [part.trials for part in parts if part.trials]:
        keys["trials"] = Trials.flat_total(trials)
    if prices := [part.prices for part in parts if part.prices]:
        keys["prices"] = tuple(map(sum, zip(*prices, strict=True)))
    return trusted(Sum, keys)


def _total_findings(parts: Sequence[Findings]) -> Findings:
    unheard: Counter[str] = Counter()
    for part in parts:
        unheard.update(part.unheard)
    keys: dict[str, object] = {
        "survey": Survey.total(part.survey for part in parts),
        "unheard": {bus: count for bus, count in unheard.items() if count},
        "is_rewired": any(part.is_rewired for part in parts),
        "is_off": any(part.is_off for part in parts),
        "noise": max(part.noise for part in parts),
    }
    for key in ("change_mw", "tie_change_mw", "lag_mw"):
        keys[key] = sendable(sum(getattr(part, key) for part in parts))
    return trusted(Findings, keys)
