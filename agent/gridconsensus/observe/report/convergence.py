"""The figure of a comparison: each method's cost gap and mismatch against the effort that it has spent."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, StrMethodFormatter

from gridconsensus.errors import InputError
from gridconsensus.observe.comparison import Comparison
from gridconsensus.observe.report.style import COLOURS, DASHES, PAGE_IN, StyledFigure, one_line, rendered, save, styled
from gridconsensus.observe.trace import Trace

_MOST_PHASES = 6
_ROW_HEIGHT_IN = 2.3
_LEAST_ERROR = 1e-10
"""The axis ends here: further down, the error is that of the central optimum itself."""
_PANELS = (
    ("rounds", "cost_gap", "|Cost gap| (share of optimum)"),
    ("rounds", "mismatch_mw", "|Mismatch| (MW)"),
    ("messages", "cost_gap", "|Cost gap| (share of optimum)"),
)
_LINEAR_UP_TO_RATIO = 8
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def plot_comparison(comparison: Comparison, path: Path, kind: str) -> None:
    try:
        figure = comparison_figure(comparison)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    save(path, rendered(figure, kind))


def comparison_figure(comparison: Comparison) -> Figure:
    """One row for each of the first phases that have an optimum."""
    phases: dict[int, dict[int, Trace]] = {}
    for rank, method in enumerate(comparison.methods):
        for number, trace in enumerate(method.traces):
            if trace.rounds:
                phases.setdefault(number, {})[rank] = trace
    if not phases:
        raise InputError(f"nothing to plot: no method ran a phase of {comparison.scenario} that has an optimum")
    shown = [phases[number] for number in sorted(phases)[:_MOST_PHASES]]
    with styled():
        figure = StyledFigure(figsize=(PAGE_IN, 0.4 + _ROW_HEIGHT_IN * len(shown)))
        lines: dict[int, Line2D] = {}
        for row, traces in zip(figure.subplots(len(shown), len(_PANELS), squeeze=False), shown, strict=True):
            for axes, (effort, error, label) in zip(row, _PANELS, strict=True):
                _draw(axes, traces, effort, error)
                axes.set_ylabel(label)
            row[0].set_title(one_line(next(iter(traces.values())).label, 60), loc="left", fontsize=9)
            lines |= dict(zip(traces, row[0].get_lines(), strict=True))
        methods = [comparison.methods[rank] for rank in lines]
        names = [one_line(m.algorithm, 28) + f" ({m.status})" * (m.status != "converged") for m in methods]
        figure.legend(list(lines.values()), names, loc="outside upper center", ncols=4 if len(names) == 4 else 3)
    return figure


def _draw(axes: Axes, traces: dict[int, Trace], effort: str, error: str) -> None:
    errors = {rank: np.abs(getattr(trace, error)) for rank, trace in traces.items()}
    for rank, trace in traces.items():
        axes.plot(
            getattr(trace, effort),
            np.maximum(errors[rank], _LEAST_ERROR / 1000),
            color=COLOURS[rank % len(COLOURS)],
            linestyle=DASHES[rank % len(DASHES)],
            drawstyle="steps-post",
            marker="o",
            markevery=[-1],
            markersize=2.5,
        )
    decades = np.log10(np.maximum(np.concatenate(list(errors.values())), _LEAST_ERROR))
    limits = 10 ** np.floor(decades.min()), 10 ** (np.floor(decades.max()) + 1)
    axes.set(xlabel=effort.capitalize(), yscale="log", ylim=limits)
    # Matplotlib writes powers of ten as mathematics, which is switched off here.
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda value, _: f"10{f'{np.log10(value):.0f}'.translate(_SUPERSCRIPTS)}")
    )
    axes.yaxis.set_minor_formatter("")
    spent = [max(getattr(trace, effort)[-1], 1) for trace in traces.values()]
    if max(spent) > _LINEAR_UP_TO_RATIO * min(spent):  # else the fastest method would be one vertical stroke
        axes.set_xscale("symlog", linthresh=10, linscale=0.5)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set_xlim(left=0)
