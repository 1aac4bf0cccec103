"""A report on any range of a site's days. Each is read and cut down in turn, so that weeks fit in memory."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridconsensus.errors import InputError
from gridconsensus.grid.outcome import Accrued
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.recording import format as files
from gridconsensus.observe.recording.days import ROW_S
from gridconsensus.observe.recording.reader import Curve, Mark, Recording, read_document, read_recording
from gridconsensus.observe.recording.sheet import Sheet
from gridconsensus.observe.report.day import means
from gridconsensus.observe.report.site_clock import SiteClock
from gridconsensus.observe.report.tables import number, paragraph, table, words
from gridconsensus.observe.results import cost_decimals
from gridconsensus.protocol.plant_messages import PlantState

_POINTS = 3000
"""Of a curve, over the whole range."""
_ROWS_OF_A_GAP = 6
_MOST_LISTED = 200
_FAMILIES = ("totals", "outputs", "prices", "nodal_prices", "bus_counts", "energies")


class Spell(NamedTuple):
    """Of one alarm, in seconds from the first day's midnight."""

    from_s: float
    until_s: float | None
    text: str


class Days(NamedTuple):
    clock: SiteClock
    recording: Recording
    """All of them as one, in seconds from the first's midnight."""
    totals: dict[date, Accrued | None]
    """None for a day that was not recorded."""
    spells: list[Spell]


def day_folders(folder: Path) -> dict[date, Path]:
    """The days in a folder, or the day that it is. Empty for any other recording."""
    paths = [folder] if (folder / files.LAST_STATE).is_file() else sorted(folder.glob(f"*/{files.LAST_STATE}"))
    found = {}
    for path in (path if path == folder else path.parent for path in paths):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", name := read_document(path / files.MANIFEST, files.Manifest).date or ""):
            found[date.fromisoformat(name)] = path
    return dict(sorted(found.items()))


def read_days(folder: Path, first: date | None, last: date | None) -> Days:
    known = day_folders(folder)
    if not (chosen := {day: path for day, path in known.items() if (first or day) <= day <= (last or day)}):
        raise InputError(f"{folder}: --from and --until leave no day; it has {min(known)} to {max(known)}")
    first, count = min(chosen), (max(chosen) - min(chosen)).days + 1
    pieces: dict[str, dict[str, list[Curve]]] = {family: {} for family in _FAMILIES}
    totals: dict[date, Accrued | None] = dict.fromkeys(date.fromordinal(first.toordinal() + n) for n in range(count))
    marks: list[Mark] = []
    changes: list[tuple[float, str, bool, str]] = []
    for day, path in chosen.items():
        recording = read_recording(path)
        clock = SiteClock(first, recording.scenario.time_zone or "UTC")
        shift_s = clock.time_s(day)
        edges_s, is_recorded = _stretches(recording.totals["cost"].time_s, max(_POINTS // count, 24))
        for family in _FAMILIES:
            for name, curve in getattr(recording, family).items():
                values = np.where(is_recorded, means(curve, edges_s), np.nan)
                pieces[family].setdefault(name, []).append(Curve(edges_s + shift_s, np.append(values, np.nan)))
        totals[day] = read_document(path / files.LAST_STATE, PlantState).accrued
        marks += [Mark(time_s + shift_s, label) for time_s, label in _events(path)]
        changes += _alarm_rows(path, shift_s)
    curves = {family: {name: _joined(own) for name, own in named.items()} for family, named in pieces.items()}
    whole = replace(recording, **curves, phases=[], marks=marks, end_s=None)  # type: ignore[arg-type]
    return Days(clock, whole, totals, _spells(changes))


def sections(days: Days, marks: Sequence[Mark]) -> dict[str, str]:
    def when(time_s: float | None) -> str:
        return "the end" if time_s is None else f"{days.clock.moment(round(time_s)):%Y-%m-%d %H:%M:%S}"

    alarms = [words(when(spell.from_s), when(spell.until_s), spell.text) for spell in days.spells]
    events = [words(str(place), when(mark.time_s), mark.label) for place, mark in enumerate(marks, 1)]
    return {
        "Days": _table_of_days(days.totals, days.recording.scale),
        "Alarms": table(["From", "Until", "Alarm"], [], alarms, _MOST_LISTED) or paragraph("None."),
        "Overrides": table(["", "At", "Override"], [], events, _MOST_LISTED),
    }


def _table_of_days(totals: Mapping[date, Accrued | None], scale: PowerScale) -> str:
    keys = ("hours", "cost", "demand_mwh", "losses_mwh", "curtailed_mwh")
    figures = {str(day): [getattr(sums, key) if sums else math.nan for key in keys] for day, sums in totals.items()}
    if len(figures) > 1:
        figures["All"] = np.nansum(list(figures.values()), axis=0).tolist()
    cents = cost_decimals(max(abs(cost) for _, cost, *_ in figures.values() if not math.isnan(cost)))
    rows = [
        words(name) + number(hours, 1) + number(cost, cents) + "".join(number(scale.of(mwh), 1) for mwh in energies)
        for name, (hours, cost, *energies) in figures.items()
    ]
    energy = [(heading, f"{scale.prefix}Wh") for heading in ("Demand", "Losses", "Curtailed")]
    return table(["Day"], [("Monitored", "h"), ("Cost", "in all"), *energy], rows)


def _stretches(rows_s: Floats, count: int) -> tuple[Floats, "np.ndarray[tuple[int], np.dtype[np.bool_]]"]:
    """Their edges, and for each whether the recorder was at work."""
    edges_s = np.linspace(rows_s[0], max(rows_s[-1], rows_s[0] + 1), count + 1)
    gap_s = _ROWS_OF_A_GAP * max(float(np.median(np.diff(rows_s))) if len(rows_s) > 1 else 0.0, ROW_S)
    row = np.searchsorted(rows_s, (edges_s[:-1] + edges_s[1:]) / 2, side="right") - 1
    return edges_s, np.diff(rows_s, append=rows_s[-1])[row] <= gap_s


def _joined(pieces: Iterable[Curve]) -> Curve:
    return Curve(*map(np.concatenate, zip(*pieces, strict=True)))


def _events(path: Path) -> Iterator[tuple[float, str]]:
    sheet = Sheet(path / files.EVENTS.file, ("time_s",), ("label", "error"), cut_short=True)
    rows = zip(sheet.numbers("time_s").tolist(), sheet.words("label"), sheet.words("error"), strict=True)
    return ((time_s, label) for time_s, label, error in rows if not error)


def _alarm_rows(path: Path, shift_s: float) -> Iterator[tuple[float, str, bool, str]]:
    sheet = Sheet(path / files.ALARMS.file, ("time_s", "open"), ("key", "text"), cut_short=True)
    times_s, is_open = (sheet.numbers("time_s") + shift_s).tolist(), (sheet.numbers("open") == 1).tolist()
    return zip(times_s, sheet.words("key"), is_open, sheet.words("text"), strict=True)


def _spells(changes: Iterable[tuple[float, str, bool, str]]) -> list[Spell]:
    """A recorder that begins names all that are open, after a row with no key, which closes those that it does not."""
    spells: list[Spell] = []
    places: dict[str, int] = {}
    doubted: dict[str, float] = {}
    for time_s, key, is_open, text in changes:
        if not key:
            doubted = dict.fromkeys(places, time_s) | doubted
            continue
        if key in doubted and (doubted_s := doubted.pop(key)) < time_s and is_open:
            place = places.pop(key)
            spells[place] = spells[place]._replace(until_s=doubted_s)
        if is_open and key not in places:
            places[key] = len(spells)
            spells.append(Spell(time_s, None, text))
        elif not is_open and key in places:
            spells[places[key]] = spells[places[key]]._replace(until_s=time_s)
            del places[key]
    for key, time_s in doubted.items():
        spells[places[key]] = spells[places[key]]._replace(until_s=time_s)
    return spells
