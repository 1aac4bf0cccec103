"""The HTML tables of the report and of a notebook. All text goes through `escape`."""

import math
from collections.abc import Iterable, Sequence
from html import escape

from gridconsensus.grid.outcome import LineResult
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.bill import bill_lines
from gridconsensus.observe.digest import binding_spells, warnings_by_kind
from gridconsensus.observe.recording.reader import PhaseRow
from gridconsensus.observe.report.day import merged
from gridconsensus.observe.results import PhaseResult, Result, cost_decimals, is_in_day, time_of_day

_EFFORT = {
    "rounds": ("Rounds", "to settle", 0),
    "seconds": ("Seconds", "to settle", 2),
    "messages": ("Messages", "to settle", 0),
}
_LEAST_PRICE = 5e-4
"""A spread of prices below this shows as zero."""


def phases(shown: Sequence[PhaseRow], scale: PowerScale, with_effort: bool = True, by_time: bool = False) -> str:
    cents = cost_decimals(max((abs(phase.figures["cost"]) for phase in shown), default=0.0))
    columns = {
        **({} if by_time else {"start_s": ("Start", "s", 2)}),
        "demand_mw": ("Demand", scale.symbol, 2),
        "losses_mw": ("Losses", scale.symbol, 2),
        "lambda": ("λ", "per MWh", 3),
        "cost": ("Cost", "per h", cents),
        **({"optimum_cost": ("Optimum", "per h", cents), **_EFFORT} if with_effort else {}),
    }
    sizes = {"demand_mw": scale.unit_mw, "losses_mw": scale.unit_mw}
    rows = [
        f'{words(phase.label)}<td class="{escape(phase.status)}">{escape(phase.status)}</td>'
        + "".join(number(phase.figures[key] / sizes.get(key, 1), decimals) for key, (*_, decimals) in columns.items())
        for phase in shown
    ]
    return table(
        ["From" if by_time else "Phase", "Status"], [(heading, unit) for heading, unit, _ in columns.values()], rows
    )


def day(shown: Sequence[PhaseRow], end_s: float, scale: PowerScale, with_effort: bool = True) -> str:
    """The phases of a profile, in few rows."""
    within = [phase for phase in shown if is_in_day(phase.figures["start_s"], end_s)]
    rows, later = merged(within, end_s), phases(shown[len(within) :], scale, with_effort)
    note = "Each row holds several phases: the means over their time, the sum of their effort and their worst status."
    found = phases(rows, scale, with_effort, by_time=True) + paragraph(note) * (len(rows) < len(within))
    return found + (later and paragraph("After the profile's end, and not in its totals:") + later)


def totals(result: Result | None, scale: PowerScale) -> str:
    if not (result and (sums := result.totals)):
        return ""
    energies = {
        "Demand": sums.demand_mwh,
        "Losses": sums.losses_mwh,
        "Curtailed": sums.curtailed_mwh,
        "Unserved": sums.unserved_mwh,
    } | ({"Shed": sums.shed_mwh} if sums.shed_mwh else {})
    gap = 100 * (sums.cost - sums.optimum_cost) / abs(sums.optimum_cost) if sums.optimum_cost else None
    costs = "".join(number(cost, cost_decimals(abs(sums.cost))) for cost in (sums.cost, sums.optimum_cost))
    row = number(sums.hours, 2) + costs + number(gap, 3) + "".join(number(scale.of(e), 2) for e in energies.values())
    figures = [("Length", "h"), ("Cost", "in all"), ("Optimum", "with foresight"), ("Gap", "%")]
    return table([], [*figures, *((heading, f"{scale.prefix}Wh") for heading in energies)], [row])


def bill(result: Result | None) -> str:
    lines, decimals = bill_lines(result.totals) if result and result.totals else ([], 0)
    return table(["Item"], [("Amount", "")], [words(item) + number(amount, decimals) for item, amount in lines])


def warnings(shown: Sequence[PhaseRow], end_s: float | None = None, most: int | None = None) -> str:
    """With a profile's `end_s`, one of each kind."""
    found = [(phase, text) for phase in shown for text in phase.warnings.split(" | ") if text]
    if end_s is None:
        return table(["Phase", "Warning"], [], [words(phase.label, text) for phase, text in found], most)
    kinds = warnings_by_kind((phase.figures["start_s"], text) for phase, text in found)
    return table(["From", "Warning"], [], [words(time_of_day(at_s, end_s), text) for at_s, text in kinds], most)


def price_ranges(shown: Sequence[PhaseResult], most_rows: int | None = None) -> str:
    """The cheapest and the dearest bus of each phase in which they differ; of too many, the widest of each run."""
    ranges = []
    for phase in shown:
        prices = [(bus.price, bus.id) for bus in phase.buses if bus.price is not None]
        if prices and (spread := (most := max(prices))[0] - (least := min(prices))[0]) > _LEAST_PRICE:
            ranges.append((spread, words(phase.label, least[1], most[1]) + number(least[0], 3) + number(most[0], 3)))
    size = max(math.ceil(len(ranges) / (most_rows or math.inf)), 1)
    rows = [max(ranges[first : first + size])[1] for first in range(0, len(ranges), size)]
    note = paragraph(f"Each row is the widest of {size} phases.") if size > 1 else ""
    figures = [("Lowest", "per MWh"), ("Highest", "per MWh")]
    return table(["Phase", "Cheapest bus", "Dearest bus"], figures, rows) + note


def binding_limits(
    shown: Sequence[PhaseResult], scale: PowerScale, end_s: float | None = None, most: int | None = None
) -> str:
    """With a profile's `end_s`, a row for each spell, with its highest shadow price. Else one for each phase."""
    lines, buses, when = [], [], ["From", "Until"] if end_s else ["Phase", "From"]
    for limit, price, label, *span_s in binding_spells(shown, end_s):
        times = words(*(time_of_day(at_s, end_s) for at_s in span_s)) if end_s else words(label, f"{span_s[0]:,.2f} s")
        if isinstance(limit, LineResult):
            mva = number(scale.of(limit.mva), 2) + number(limit.rating_mva and scale.of(limit.rating_mva), 2)
            lines.append(times + words(limit.id, " – ".join(limit.between)) + mva + number(price, 3))
        else:
            buses.append(times + words(limit.id) + number(limit.v_pu, 4) + number(price, 3))
    flows = [("Flow", f"{scale.prefix}VA"), ("Rating", f"{scale.prefix}VA"), ("Shadow price", "per MVA and h")]
    voltages = [("Voltage", "p.u."), ("Shadow price", "per p.u. and h")]
    return table([*when, "Line", "Between"], flows, lines, most) + table([*when, "Bus"], voltages, buses, most)


def table(
    texts: Iterable[str], figures: Iterable[tuple[str, str]], rows: Sequence[str], most: int | None = None
) -> str:
    """The columns of text come first, then those of figures, each with its unit. Empty without rows."""
    head = "".join(f"<th>{heading}</th>" for heading in texts)
    head += "".join(f'<th class="number">{heading} <small>{unit}</small></th>' for heading, unit in figures)
    body = "".join(f"\n<tr>{row}</tr>" for row in rows[:most])
    more = paragraph(f"and {len(rows) - most:,} more") if most and len(rows) > most else ""
    return f'<div class="table"><table><tr>{head}</tr>{body}</table></div>{more}' if rows else ""


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def words(*texts: str) -> str:
    return "".join(f"<td>{escape(text)}</td>" for text in texts)


def number(value: float | None, decimals: int) -> str:
    text = "–" if value is None or math.isnan(value) else f"{round(value, decimals) + 0.0:,.{decimals}f}"
    return f'<td class="number">{text}</td>'
