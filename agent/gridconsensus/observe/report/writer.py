"""Turns a recording into a page and figure files."""

import math
from collections.abc import Sequence
from datetime import date
from pathlib import Path

from gridconsensus.errors import InputError
from gridconsensus.observe.recording.reader import Recording, read_recording
from gridconsensus.observe.report.page import page, site_page
from gridconsensus.observe.report.panels import Plotter
from gridconsensus.observe.report.site import day_folders, read_days
from gridconsensus.observe.report.style import checked_format, rendered, save, styled

PAGE, FIGURES = "report.html", "figures"


def write_report(
    folder: Path,
    out: Path,
    formats: Sequence[str],
    start_s: float | None = None,
    end_s: float | None = None,
    first: date | None = None,
    last: date | None = None,
) -> None:
    """`first` and `last` choose among a site's days."""
    kinds = list(dict.fromkeys(checked_format(kind, "--format") for given in formats for kind in given.split(",")))
    days = read_days(folder, first, last) if day_folders(folder) else None
    if (first or last) and not days:
        raise InputError(f"{folder}: --from and --until are for a site's days; here, give --start and --end")
    recording = days.recording if days else read_recording(folder)
    plotter = Plotter(recording, *_span(folder, recording, start_s, end_s), clock=days.clock if days else None)
    with styled():
        figures = {panel.name: plotter.single(panel) for panel in plotter.panels}
        images = {name: rendered(figure, "png") for name, figure in figures.items()}
        for name, figure in (figures | {"overview": plotter.overview()}).items():
            for kind in kinds:
                data = images[name] if kind == "png" and name in images else rendered(figure, kind)
                save(out / FIGURES / f"{name}.{kind}", data)
    text = site_page(days, plotter.marks, images) if days else page(recording, plotter.marks, images)
    save(out / PAGE, text.encode(errors="replace"))


def _span(folder: Path, recording: Recording, start_s: float | None, end_s: float | None) -> tuple[float, float]:
    first_s, last_s = recording.span_s
    last_s = max(last_s, first_s + 0.01)
    start_s, end_s = -math.inf if start_s is None else start_s, math.inf if end_s is None else end_s
    if not (start_s < end_s and start_s < last_s and first_s < end_s):
        raise InputError(f"{folder}: --start and --end leave nothing of it; it runs from {first_s:g} s to {last_s:g} s")
    return max(start_s, first_s), min(end_s, last_s)
