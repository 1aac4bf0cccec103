"""The report: one HTML page that needs no other file. All text goes through `escape`."""

import base64
import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template

from gridconsensus.grid.outcome import listed
from gridconsensus.observe.recording.reader import Mark, Recording
from gridconsensus.observe.report import site, tables
from gridconsensus.observe.report.day import MOST_ROWS
from gridconsensus.observe.report.panels import PANELS
from gridconsensus.observe.report.tables import number, table, words
from gridconsensus.observe.results import is_in_day, time_of_day

_MODES = {"run": "run over MQTT", "simulate": "simulated in virtual time", "record": "recorded from a live grid"}
_CUT_SHORT = "This recording was cut short, or is still being written. It shows what had reached the disk."
_MOST_EVENTS_NAMED = 50
_NO_PHASE = "No phase ended while the grid was recorded."


def page(recording: Recording, marks: Sequence[Mark], images: Mapping[str, bytes]) -> str:
    """`images` holds a PNG for each panel."""
    results, scale = recording.summary.phases if recording.summary else [], recording.scale
    rows, end_s = recording.phases, recording.span_s[1] if recording.has_profile else None
    if end_s is not None:
        results = [each for each in results if is_in_day(each.start_s, end_s)]
        results = [each.model_copy(update={"label": time_of_day(each.start_s, end_s)}) for each in results]
        phases, most = tables.day(rows, end_s, scale), MOST_ROWS
    else:
        phases, most = tables.phases(rows, scale), None
    sections = {
        "Totals": tables.totals(recording.summary, scale),
        "Bill": tables.bill(recording.summary),
        "Phases": phases or tables.paragraph(_NO_PHASE),
        "Events": _events(marks, end_s),
        "Figures": _figures(images),
        "Warnings": tables.warnings(rows, end_s),
        "Nodal prices": tables.price_ranges(results, most),
        "Binding limits": tables.binding_limits(results, scale, end_s),
        "Units at the end": _units(recording),
        "Buses at the end": _buses(recording),
    }
    return _filled(recording, _facts(recording), _notices(recording), sections)


def site_page(days: site.Days, marks: Sequence[Mark], images: Mapping[str, bytes]) -> str:
    span = " to ".join(dict.fromkeys(map(str, (min(days.totals), max(days.totals)))))
    facts = [span, f"times in {days.clock.zone}", *_facts(days.recording)[:2]]
    missing = [str(day) for day, sums in days.totals.items() if sums is None]
    sections = site.sections(days, marks) | {"Figures": _figures(images)}
    return _filled(days.recording, facts, [f"Nothing was recorded on {listed(missing)}."] * bool(missing), sections)


def _filled(recording: Recording, facts: Sequence[str], notices: Iterable[str], sections: Mapping[str, str]) -> str:
    notice = "".join(f'<p class="notice">{escape(text)}</p>\n' for text in notices)
    return Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8")).substitute(
        title=escape(recording.scenario.title or recording.scenario.name),
        facts=escape(" · ".join(facts)),
        sections=notice + "\n".join(f"<h2>{heading}</h2>\n{body}" for heading, body in sections.items() if body),
    )


def _notices(recording: Recording) -> Iterator[str]:
    if not recording.manifest.complete:
        yield _CUT_SHORT
    if (summary := recording.summary) and (summary.interrupted or summary.events_not_played):
        missed = listed(summary.events_not_played, _MOST_EVENTS_NAMED)
        yield "This run was cut short." + f" These events were not played: {missed}." * bool(missed)


def _facts(recording: Recording) -> list[str]:
    scenario, manifest = recording.scenario, recording.manifest
    facts = [scenario.algorithm, *(f"{key} = {value}" for key, value in scenario.options.items())]
    facts.append(f"{len(scenario.grid.buses)} buses and {len(scenario.grid.units)} units")
    facts += [f"{key} = {value:g}" for key, value in scenario.network if value and key != "links"]
    if (links := scenario.network.links) is not None:
        facts.append(f"links = {links}" if isinstance(links, str) else f"{len(links)} links apart from the lines")
    facts.append(_MODES[manifest.mode] + ("" if manifest.seed is None else f" with seed {manifest.seed}"))
    return [*facts, manifest.started, manifest.written_by]


def _events(marks: Sequence[Mark], end_s: float | None) -> str:
    rows = [
        words(str(place), mark.label, *[time_of_day(mark.time_s, end_s)] if end_s else []) + number(mark.time_s, 2)
        for place, mark in enumerate(marks, 1)
    ]
    return table(["", "Event", *["At"] * bool(end_s)], [("Time", "s")], rows)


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
    ended = recording.summary.units if recording.summary and recording.scenario.grid.reactive else ()
    reactive = {unit.id: scale.of(unit.q_mvar) for unit in ended if unit.q_mvar is not None}
    rows = []
    for unit, curve in recording.outputs.items():
        place, *limits = known.get(unit, ("added later", math.nan, math.nan))
        last_mw = curve.values[max(bisect_left(curve.time_s, recording.end_s or math.inf) - 1, 0)]
        active = "".join(number(scale.of(mw), 2) for mw in (last_mw, *limits))
        rows.append(words(unit, place) + active + number(reactive.get(unit), 2) * bool(reactive))
    figures = [(heading, scale.symbol) for heading in ("Output", "Minimum", "Maximum")]
    return table(["Unit", "Bus"], figures + [("Reactive output", f"{scale.prefix}var")] * bool(reactive), rows)


def _buses(recording: Recording) -> str:
    places = _places(recording)
    rows = [
        words(places.get(bus.id, bus.id)) + number(bus.price, 3) + number(bus.v_pu, 4)
        for bus in (recording.summary.buses if recording.summary else ())
    ]
    return table(["Bus"], [("Nodal price", "per MWh"), ("Voltage", "p.u.")], rows)
