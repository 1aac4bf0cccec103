"""A bill as people read it."""

from gridconsensus.grid.outcome import Accrued
from gridconsensus.observe.results import cost_decimals

_MOST_ITEMS = 20


def bill_lines(totals: Accrued) -> tuple[list[tuple[str, float]], int]:
    """Its items, then their sum, and the decimals to show. Those too small or too many to list are taken together."""
    if not totals.bill:
        return [], 2
    decimals = cost_decimals(max(map(abs, totals.bill.values())))
    largest = sorted(totals.bill, key=lambda item: -abs(totals.bill[item]))[:_MOST_ITEMS]
    lines = [(item, amount) for item, amount in totals.bill.items() if item in largest and round(amount, decimals)]
    if round(rest := totals.cost - sum(amount for _, amount in lines), decimals):
        lines.append(("all other items", rest))
    return [*lines, ("in all", totals.cost)], decimals
