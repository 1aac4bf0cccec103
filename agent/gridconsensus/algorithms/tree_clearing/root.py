"""What the root makes of a wave. It is a pure function of the call and the sum, so any bus can be root."""

import math

from gridconsensus.algorithms.tree_clearing import tuning
from gridconsensus.algorithms.tree_clearing.ladder import bracket
from gridconsensus.algorithms.tree_clearing.messages import LEAST_KEPT, MOST_LEEWAY, Call, Sum, Verdict
from gridconsensus.algorithms.tree_clearing.sums import supply_of
from gridconsensus.protocol.precision import demand_band, price_precision
from gridconsensus.protocol.wire import sendable, trusted


def next_call(call: Call, whole: Sum, again: bool, travel_s: float = 0.0) -> Call | None:
    """None if the grid may rest. `again`: some bus has asked for another wave. `travel_s`: this one's round trip."""
    # Where every load is responsive the demand is zero, and no measure of the grid's size.
    size_mw = max(abs(whole.demand_mw), whole.gross_mw / 2)
    found = bracket(call.price, supply_of(whole), whole.demand_mw)
    # Among many noisy meters one has always changed, so a wave that only confirms a verdict is not as exacting.
    band_mw = demand_band(1, whole.noise if call.verdict else 0.0) * size_mw
    known = (call.buses, call.idle) == (whole.buses, not whole.supply_mw) and (
        math.isclose(call.size_mw, size_mw, rel_tol=tuning.SIZE_DRIFT)
        and abs(call.unmet_mw - found.unmet_mw) <= band_mw
    )
    if known and not again and abs(whole.demand_mw - found.unmet_mw - whole.output_mw) <= band_mw:
        return None
    turnover = abs(call.price) * size_mw
    if whole.saving and (keep := _share_to_keep(*whole.saving, turnover)):
        return trusted(Call, call.__dict__ | {"verdict": None, "keep": keep})
    verdict = {"rung": found.rung, "share": found.share, "spread_s": round(travel_s / 2, 3)}
    verdict |= {"lag_s": whole.lag_s} if whole.lag_s else {}
    keys = {
        "price": float(f"{found.price:.10g}"),
        "buses": whole.buses,
        "height": whole.height,
        "size_mw": float(f"{size_mw:.3g}"),
        "leeway": _leeway(call, whole, turnover),
        "idle": not whole.supply_mw,
        "verdict": trusted(Verdict, verdict) if found.is_narrow else None,
    }
    return trusted(Call, keys | {"unmet_mw": sendable(found.unmet_mw)} if found.unmet_mw else keys)


def _leeway(call: Call, whole: Sum, turnover: float) -> int:
    """The last few units can take many waves over a saving that an error of the price tolerance would cost anyway."""
    if whole.saving is None:
        return call.leeway if call.verdict else 1
    is_negligible = sum(map(abs, whole.saving)) / 2 < price_precision(whole.buses) ** 2 * turnover
    return min(tuning.LEEWAY_GROWTH * call.leeway, MOST_LEEWAY) if is_negligible else 1


def _share_to_keep(first: float, last: float, turnover: float) -> float | None:
    """If the last move cost more than it saved, the share of it at which saving would have stopped."""
    if first + last >= -tuning.WORTH_A_STEP_BACK * turnover:
        return None
    return max(first / (first - last), LEAST_KEPT) if first > 0 else LEAST_KEPT
