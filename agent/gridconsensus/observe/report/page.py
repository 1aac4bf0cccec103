"""The report: one HTML page that needs no other file. All text goes through `escape`."""

import base64
import math
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template

from gridconsensus.observe.recording.reader import Mark, Recording
from gridconsensus.observe.report import tables
from gridconsensus.observe.report.day import MOST_ROWS
from gridconsensus.observe.report.panels import PANELS
from gridconsensus.observe.report.tables import number, table, words
from gridconsensus.observe.results import time_of_day

_MODES = {"run": "run over MQTT", "simulate": "simulated in virtual time", "record": "recorded from a live grid"}
_CUT_SHORT = "This recording was cut short, or is still being written. It shows what had reached the disk."
_NO_PHASE = "No phase ended while the grid was recorded."


def page(recording: Recording, marks: Sequence[Mark], images: Mapping[str, bytes]) -> str:
    """`images` holds a PNG for each panel."""
    results = recording.summary.phases if recording.summary else []
    scale = recording.scale
    rows, end_s = recording.phases, recording.span_s[1]
    if recording.has_profile:
        rows = [row._replace(label=time_of_day(row.figures["start_s"], end_s)) for row in rows]
        results = [each.model_copy(update={"label": time_of_day(each.start_s, end_s)}) for each in results]
        phases, most = tables.day(rows, end_s, scale), MOST_ROWS
    else:
        phases, most = tables.phases(rows, scale), None
    sections = {
        "Totals": tables.totals(recording.summary, scale),
        "Phases": phases or tables.paragraph(_NO_PHASE),
        "Events": _events(marks),
        "Figures": _figures(images),
        "Warnings": tables.warnings(rows, most),
        "Nodal prices": tables.price_ranges(results, most),
        "Binding limits": tables.binding_limits(results, scale, most),
        "Units at the end": _units(recording),
        "Buses at the end": _buses(recording),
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


def _events(marks: Sequence[Mark]) -> str:
    rows = [words(str(place), mark.label) + number(mark.time_s, 2) for place, mark in enumerate(marks, 1)]
    return table(["", "Event"], [("Time", "s")], rows)


def _figures(images: Mapping[str, bytes]) -> str:
    figures = (
        f'<figure><img alt="{escape(panel.quantity)} against time" '
        f'src="data:image/png;base64,{base64.b64encode(images[panel.name]).decode()}">'
        f"<figcaption>{escape(panel.caption)}</figcaption></figure>"
        for panel in PANELS
        if panel.name in images
    )
    return f'<div class="figures">{"".join(figures)}</div>'


def _places(recording: Recording) -> dict[str, str]:
    return {bus.id: f"{bus.id}, {bus.name}" if bus.name else bus.id for bus in recording.scenario.grid.buses}


def _units(recording: Recording) -> str:
    places, scale = _places(recording), recording.scale
    known = {unit.id: (places[unit.bus], unit.p_min_mw, unit.p_max_mw) for unit in recording.scenario.grid.units}
    rows = []
    for unit, curve in recording.outputs.items():
        place, *limits = known.get(unit, ("added later", math.nan, math.nan))
        rows.append(words(unit, place) + "".join(number(scale.of(mw), 2) for mw in (curve.values[-1], *limits)))
    return table(["Unit", "Bus"], [(heading, scale.symbol) for heading in ("Output", "Minimum", "Maximum")], rows)


def _buses(recording: Recording) -> str:
    places = _places(recording)
    rows = [
        words(places.get(bus.id, bus.id)) + number(bus.price, 3) + number(bus.v_pu, 4)
        for bus in (recording.summary.buses if recording.summary else ())
    ]
    return table(["Bus"], [("Nodal price", "per MWh"), ("Voltage", "p.u.")], rows)
