"""The figure of a sweep: medians, with bands."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gridconsensus.errors import InputError
from gridconsensus.observe.report.style import COLOURS, COLUMN_IN, DASHES, StyledFigure, one_line, styled

_BAND = (10, 90)
"""Percentiles."""
_LINEAR_UP_TO_RATIO = 30


def sweep_figure(rows: Sequence[Mapping[str, Any]], x: str, y: str, by: Sequence[str]) -> Figure:
    """A line for each combination of `by`. A point is hollow if any of its runs has not converged."""
    for column in (x, y, *by):
        if rows and column not in rows[0]:
            raise InputError(f"the sweep has no column {column!r}; it has {', '.join(rows[0])}")
    lines: dict[str, dict[Any, list[Mapping[str, Any]]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        name = ", ".join(str(row[key]) if isinstance(row[key], str) else f"{key} = {row[key]}" for key in by)
        lines[name][row[x]].append(row)
    if not (figures := _figures(rows, y)):
        raise InputError(f"nothing to plot: no run has a number for {y}")
    is_numeric = all(isinstance(row[x], int | float) and not isinstance(row[x], bool) for row in rows)
    with styled():
        figure = StyledFigure(figsize=(COLUMN_IN, 2.6))
        axes = figure.subplots()
        for number, (name, points) in enumerate(lines.items()):
            shown = [at for at in (sorted(points) if is_numeric else points) if _figures(points[at], y)]
            if not shown:
                continue
            places = np.array(shown if is_numeric else [one_line(str(at), 20) for at in shown])
            low, median, high = np.transpose(
                [np.percentile(_figures(points[at], y), [_BAND[0], 50, _BAND[1]]) for at in shown]
            )
            colour, dashes = COLOURS[number % len(COLOURS)], DASHES[number % len(DASHES)]
            axes.fill_between(places, low, high, color=colour, alpha=0.2, linewidth=0)
            axes.plot(places, median, color=colour, linestyle=dashes, label=one_line(name, 40))
            faces = [colour if all(row["status"] == "converged" for row in points[at]) else "white" for at in shown]
            axes.scatter(places, median, s=12, facecolors=faces, edgecolors=colour, linewidths=0.7, zorder=3)
        axes.set(xlabel=one_line(x, 40), ylabel=f"{y}: median, and {_BAND[0]} to {_BAND[1]}%")
        if min(figures) > 0 and max(figures) > _LINEAR_UP_TO_RATIO * min(figures):
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
        if by:
            figure.legend(loc="outside upper center", ncols=2)
    return figure


def _figures(rows: Sequence[Mapping[str, Any]], y: str) -> list[float]:
    return [row[y] for row in rows if isinstance(row[y], int | float) and np.isfinite(row[y])]
