"""The report's figures, drawn from a result."""

from matplotlib.figure import Figure

from gridconsensus.errors import InputError
from gridconsensus.observe.notebook.history import History
from gridconsensus.observe.notebook.replay import course_of, is_timed
from gridconsensus.observe.report.panels import Plotter
from gridconsensus.observe.report.style import styled
from gridconsensus.observe.results import Result


def figure(result: Result, history: History, name: str) -> Figure:
    course = course_of(result, history)
    start_s, end_s = course.span_s
    if history.manifest is None and not result.totals:  # the last phase is drawn as long as the one before it
        end_s += end_s - course.totals["cost"].time_s[-2] if len(result.phases) > 1 else 1.0
    by_phase = history.manifest is None and not (is_timed(result) or result.totals)
    plotter = Plotter(course, start_s, max(end_s, start_s + 0.01), by_phase=by_phase)
    panels = {panel.name: panel for panel in plotter.panels}
    if name != "overview" and name not in panels:
        raise InputError(f"this result has no figure {name!r}; it has overview, {', '.join(panels)}")
    with styled():
        return plotter.overview() if name == "overview" else plotter.single(panels[name])
