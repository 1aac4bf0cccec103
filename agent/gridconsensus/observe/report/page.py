"""The report: one HTML page that needs no other file. All text goes through `escape`."""

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template

from gridconsensus.observe.recording.reader import Mark, Recording
from gridconsensus.observe.report.panels import PANELS

_MODES = {"run": "run over MQTT", "simulate": "simulated in virtual time", "record": "recorded from a live grid"}
_PHASE_COLUMNS = {
    "start_s": ("Start", "s", 2),
    "demand_mw": ("Demand", "MW", 2),
    "losses_mw": ("Losses", "MW", 2),
    "lambda": ("λ", "per MWh", 3),
    "cost": ("Cost", "per h", 2),
    "optimum_cost": ("Optimum", "per h", 2),
    "rounds": ("Rounds", "to settle", 0),
    "seconds": ("Seconds", "to settle", 2),
    "messages": ("Messages", "to settle", 0),
}
_CUT_SHORT = "This recording was cut short, or is still being written. It shows what had reached the disk."


def page(recording: Recording, marks: Sequence[Mark], images: Mapping[str, bytes]) -> str:
    """`images` holds a PNG for each panel."""
    sections = {
        "Phases": _phases(recording),
        "Events": _events(marks),
        "Figures": _figures(images),
        "Warnings": _warnings(recording),
        "Units at the end": _units(recording),
    }
    notice = "" if recording.manifest.complete else f'<p class="notice">{_CUT_SHORT}</p>\n'
    return Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8")).substitute(
        title=escape(recording.scenario.title or recording.scenario.name),
        facts=escape(" · ".join(_facts(recording))),
        sections=notice + "\n".join(f"<h2>{heading}</h2>\n{body}" for heading, body in sections.items() if body),
    )


def _facts(recording: Recording) -> list[str]:
    scenario, manifest = recording.scenario, recording.manifest
    facts = [scenario.algorithm, *(f"{key} = {value}" for key, value in scenario.options.items())]
    facts.append(f"{len(scenario.grid.buses)} buses and {len(scenario.grid.units)} units")
    facts += [f"{key} = {value:g}" for key, value in scenario.network if value]
    facts.append(_MODES[manifest.mode] + ("" if manifest.seed is None else f" with seed {manifest.seed}"))
    return [*facts, manifest.started, manifest.written_by]


def _phases(recording: Recording) -> str:
    rows = [
        f'<td>{escape(phase.label)}</td><td class="{escape(phase.status)}">{escape(phase.status)}</td>'
        + "".join(_number(phase.figures[key], decimals) for key, (*_, decimals) in _PHASE_COLUMNS.items())
        for phase in recording.phases
    ]
    figures = [(heading, unit) for heading, unit, _ in _PHASE_COLUMNS.values()]
    return _table(["Phase", "Status"], figures, rows) or "<p>No phase ended while the grid was recorded.</p>"


def _events(marks: Sequence[Mark]) -> str:
    rows = [_words(str(number), mark.label) + _number(mark.time_s, 2) for number, mark in enumerate(marks, 1)]
    return _table(["", "Event"], [("Time", "s")], rows)


def _figures(images: Mapping[str, bytes]) -> str:
    figures = (
        f'<figure><img alt="{escape(panel.axis_label)} against time" '
        f'src="data:image/png;base64,{base64.b64encode(images[panel.name]).decode()}">'
        f"<figcaption>{escape(panel.caption)}</figcaption></figure>"
        for panel in PANELS
    )
    return f'<div class="figures">{"".join(figures)}</div>'


def _warnings(recording: Recording) -> str:
    rows = [_words(phase.label, text) for phase in recording.phases for text in phase.warnings.split(" | ") if text]
    return _table(["Phase", "Warning"], [], rows)


def _units(recording: Recording) -> str:
    grid = recording.scenario.grid
    places = {bus.id: f"{bus.id}, {bus.name}" if bus.name else bus.id for bus in grid.buses}
    known = {unit.id: (places[unit.bus], unit.p_min_mw, unit.p_max_mw) for unit in grid.units}
    rows = []
    for unit, curve in recording.outputs.items():
        place, least_mw, most_mw = known.get(unit, ("added later", math.nan, math.nan))
        rows.append(_words(unit, place) + "".join(_number(mw, 2) for mw in (curve.values[-1], least_mw, most_mw)))
    return _table(["Unit", "Bus"], [("Output", "MW"), ("Minimum", "MW"), ("Maximum", "MW")], rows)


def _table(words: Iterable[str], figures: Iterable[tuple[str, str]], rows: Sequence[str]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in words)
    head += "".join(f'<th class="number">{heading}<small>{unit}</small></th>' for heading, unit in figures)
    body = "".join(f"\n<tr>{row}</tr>" for row in rows)
    return f'<div class="table"><table><tr>{head}</tr>{body}</table></div>' if rows else ""


def _words(*texts: str) -> str:
    return "".join(f"<td>{escape(text)}</td>" for text in texts)


def _number(value: float, decimals: int) -> str:
    text = "–" if math.isnan(value) else f"{round(value, decimals) + 0.0:,.{decimals}f}"
    return f'<td class="number">{text}</td>'
