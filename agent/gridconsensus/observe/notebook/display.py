"""Results as the tables that a notebook shows. They need neither pandas nor matplotlib."""

from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.comparison import Comparison
from gridconsensus.observe.notebook.history import History
from gridconsensus.observe.recording.reader import PhaseRow
from gridconsensus.observe.report import tables
from gridconsensus.observe.results import Result

_MOST_ROWS = 24


def result_html(result: Result, history: History) -> str:
    scale = PowerScale.suited_to(max(phase.demand_mw for phase in result.phases))
    phases = [PhaseRow.of(phase) for phase in result.phases]
    name = history.scenario and (history.scenario.title or history.scenario.name)
    parts = [
        tables.paragraph(f"{name} · {result.algorithm}" if name else result.algorithm),
        tables.totals(result, scale),
        tables.bill(result),
    ]
    with_effort = result.algorithm != "central"
    if (end_s := result.end_s) is not None:
        parts.append(tables.day(phases, end_s, scale, with_effort))
    else:
        parts.append(tables.phases(phases[:_MOST_ROWS], scale, with_effort))
    if not result.totals and len(phases) > _MOST_ROWS:
        troubled = sum(phase.status != "converged" for phase in phases[_MOST_ROWS:])
        more = f"and {len(phases) - _MOST_ROWS:,} more phases, of which {troubled:,} did not converge"
        parts.append(tables.paragraph(f"{more}; to_frame() has them all"))
    parts.append(tables.binding_limits(result.day or result.phases, scale, end_s, _MOST_ROWS))
    parts.append(tables.warnings(phases, end_s, _MOST_ROWS))
    return "\n".join(parts)


def comparison_html(comparison: Comparison) -> str:
    demand_mw = max((phase.demand_mw for method in comparison.methods for phase in method.phases), default=0.0)
    scale = PowerScale.suited_to(demand_mw)
    rows = [
        tables.words(method.algorithm, method.status)
        + tables.number(None if method.cost_gap is None else 100 * method.cost_gap, 3)
        + "".join(tables.number(count, 0) for count in (method.rounds, method.messages, method.bytes))
        + tables.number(scale.of(method.peak_mismatch_mw), 2)
        for method in comparison.methods
    ]
    figures = [("Cost gap", "%"), ("Rounds", ""), ("Messages", ""), ("Bytes", ""), ("Peak mismatch", scale.symbol)]
    left_out = [tables.words(*reason) for reason in comparison.left_out.items()]
    return tables.table(["Method", "Status"], figures, rows) + tables.table(["Left out", "Because"], [], left_out)
