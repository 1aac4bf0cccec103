"""What a run of dispatches adds up to, and what it leaves short in store."""

from collections.abc import Sequence
from itertools import accumulate

from gridconsensus.grid.bill import Bill
from gridconsensus.grid.calendar import HOUR_S
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import Accrued, Dispatch
from gridconsensus.grid.shedding import shed_by_unit, with_shed_loads
from gridconsensus.grid.sizes import power_text

INSTANT_H = 1e-8
"""A phase that is no longer than this has no part in a day."""
_BILLED, _WORTH_A_WARNING = 1e-6, 0.02
"""Of a store's capacity."""


def totals_of(
    grids: Sequence[Grid], day: Sequence[Dispatch], hours: Sequence[float], edges_s: Sequence[float]
) -> Accrued:
    """`edges_s` are those of the profile's rows."""
    bill, sums = Bill(), Accrued()
    for grid, dispatch, length, end_h in zip(grids, day, hours, accumulate(hours), strict=True):
        if length <= INSTANT_H:
            continue
        off = {unit.id for unit in dispatch.units if not unit.running}
        units = [u.model_copy(update={"in_service": False}) if u.id in off else u for u in with_shed_loads(grid).units]
        bill.note(units, dispatch.outputs_mw | shed_by_unit(units, dispatch.shed_by_bus), edges_s)
        bill.advance(round(HOUR_S * end_h, 6), edges_s)
        sums = sums.after(length, dispatch.rates)
    return sums.with_bill(bill.items)


def with_stores_settled(
    totals: Accrued, grids: Sequence[Grid], day: Sequence[Dispatch], hours: Sequence[float]
) -> tuple[Accrued, list[str]]:
    """Energy that a store ends without is billed at the dearest price of the day, so that leaving it never pays.

    Also return the warnings.
    """
    items, warnings, left_mwh = dict(totals.bill), [], {unit.id: unit.energy_mwh or 0.0 for unit in day[-1].units}
    for unit in grids[-1].units:
        if (storage := unit.storage) and (
            mwh := storage.target_mwh - left_mwh[unit.id]
        ) > _BILLED * storage.capacity_mwh:
            price = max(_dearest_price(*row[:2]) for row in zip(grids, day, hours, strict=True) if row[2])
            if amount := mwh * price / storage.charge_efficiency:
                items[f"{unit.id}: left short"] = amount
            if mwh > _WORTH_A_WARNING * storage.capacity_mwh:
                warnings.append(
                    f"unit {unit.id} ends {power_text(mwh)}h short of its final energy, billed at {amount:.4g}"
                )
    return totals.with_bill(items), warnings


def _dearest_price(grid: Grid, dispatch: Dispatch) -> float:
    """That any unit asked for more, or that was paid for shed load."""
    outputs_mw, shedding = dispatch.outputs_mw, with_shed_loads(grid).units
    shed_mw = shed_by_unit(shedding, dispatch.shed_by_bus)
    asked = [u.marginal(max(outputs_mw[u.id], 0.0)) for u in grid.units if u.p_max_mw > 0 and not u.storage]
    return max([0.0, *asked, *(unit.c1 for unit in shedding if shed_mw.get(unit.id))])
