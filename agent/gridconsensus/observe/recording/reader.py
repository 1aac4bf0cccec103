"""Reads a recording into curves."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from gridconsensus.errors import InputError, explain
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.recording import format as files
from gridconsensus.observe.recording.sheet import Sheet
from gridconsensus.observe.results import PhaseResult, Result
from gridconsensus.readers.text import parsed_json, read_text
from gridconsensus.scenario.model import Scenario

_LIMIT_BYTES = 500_000_000
_TOTALS = ("demand_mw", "losses_mw", "generation_mw", "mismatch_mw", "cost")
_PHASE_FIGURES = ("start_s", "lambda", "cost", "demand_mw", "losses_mw", "rounds", "seconds", "messages")

Model = TypeVar("Model", bound=BaseModel)


class Curve(NamedTuple):
    """Each value holds until the next. NaN is a gap."""

    time_s: Floats
    values: Floats


class Mark(NamedTuple):
    time_s: float
    label: str


class PhaseRow(NamedTuple):
    label: str
    status: str
    warnings: str
    figures: dict[str, float]
    """By column, with `optimum_cost` from the summary. NaN where there is none."""

    @classmethod
    def of(cls, phase: PhaseResult) -> Self:
        values = {name: getattr(phase, name.replace("lambda", "price")) for name in (*_PHASE_FIGURES, "optimum_cost")}
        figures = {name: math.nan if value is None else value for name, value in values.items()}
        return cls(phase.label, phase.status, " | ".join(phase.warnings), figures)


@dataclass(frozen=True)
class Course:
    """How a grid fared over time."""

    scenario: Scenario
    totals: dict[str, Curve]
    outputs: dict[str, Curve]
    prices: dict[str, Curve]
    nodal_prices: dict[str, Curve]
    """Empty for a recording from before they were kept."""
    bus_counts: dict[str, Curve]
    energies: dict[str, Curve]
    """Stored in each storage unit. Unlike other curves, these run straight from one value to the next."""
    phases: list[PhaseRow]
    marks: list[Mark]
    """Events that were applied, and the starts of phases that nobody commanded. The rows of a profile are not."""
    end_s: float | None
    """Of a profile, whose last row lasts longer than a run without storage waits."""

    @property
    def has_profile(self) -> bool:
        return "curtailed_mw" in self.totals

    @property
    def span_s(self) -> tuple[float, float]:
        curves = [self.totals["cost"], *self.prices.values()]
        return float(curves[0].time_s[0]), self.end_s or max(float(curve.time_s[-1]) for curve in curves)

    @property
    def scale(self) -> PowerScale:
        return PowerScale.suited_to(
            max(np.nanmax(np.abs(self.totals[name].values)) for name in ("demand_mw", "generation_mw"))
        )


@dataclass(frozen=True)
class Recording(Course):
    manifest: files.Manifest
    summary: Result | None


def read_recording(folder: Path) -> Recording:
    manifest = _manifest(folder)

    def sheet(
        table: files.Table, numbers: Sequence[str], words: Sequence[str] = (), optional: Sequence[str] = ()
    ) -> Sheet:
        return Sheet(folder / table.file, numbers, words, not manifest.complete, optional)

    plant = sheet(files.PLANT, ("time_s", *_TOTALS), optional=("curtailed_mw",))
    if not len(plant):
        raise InputError(f"{plant.path}: there are no rows, so there is nothing to show")
    scenario = read_document(folder / files.SCENARIO, Scenario)
    summary = read_document(folder / files.SUMMARY, Result) if (folder / files.SUMMARY).exists() else None
    units = sheet(files.UNITS, ("time_s", "p_mw"), ("unit",))
    buses = sheet(files.BUSES, ("time_s", "lambda", "bus_count"), ("bus",), optional=("nodal_price",))
    phases = _phases(sheet(files.PHASES, _PHASE_FIGURES, ("label", "status", "warnings")), summary)
    bus_ids, time_s = [bus.id for bus in scenario.grid.buses], plant.numbers("time_s")
    unit_ids, energies = [unit.id for unit in scenario.grid.units], {}
    if (folder / files.STORAGE.file).exists():
        storage = sheet(files.STORAGE, ("time_s", "energy_mwh"), ("unit",))
        energies = _curves(storage, "unit", unit_ids, storage.numbers("energy_mwh"))
    totals = {name: _in_time_order(time_s, plant.numbers(name)) for name in _TOTALS}
    if np.isfinite(curtailed_mw := plant.numbers("curtailed_mw", may_be_empty=True)).any():
        totals["curtailed_mw"] = _in_time_order(time_s, curtailed_mw)
    nodal_prices = buses.numbers("nodal_price", may_be_empty=True)
    return Recording(
        scenario,
        manifest=manifest,
        summary=summary,
        totals=totals,
        outputs=_curves(units, "unit", unit_ids, units.numbers("p_mw")),
        prices=_curves(buses, "bus", bus_ids, buses.numbers("lambda", may_be_empty=True)),
        nodal_prices=_curves(buses, "bus", bus_ids, nodal_prices) if np.isfinite(nodal_prices).any() else {},
        energies=energies,
        bus_counts=_curves(buses, "bus", bus_ids, buses.numbers("bus_count", may_be_empty=True)),
        phases=phases,
        marks=_marks(sheet(files.EVENTS, ("time_s",), ("label", "error"), optional=("of_profile",)), phases),
        end_s=round(3600 * summary.totals.hours, 6) if summary and summary.totals else None,
    )


def _manifest(folder: Path) -> files.Manifest:
    path = folder / files.MANIFEST
    if not path.is_file():
        cause = f"it holds no {files.MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise InputError(f"{folder}: not a recording: {cause}; `--out DIR` on run, simulate or record makes one")
    # The version comes first, since another version may have other keys.
    version = read_document(path, _Versioned).version
    if version != files.FORMAT_VERSION:
        raise InputError(f"{path}: version: this release reads format {files.FORMAT_VERSION}, not {version}")
    return read_document(path, files.Manifest)


class _Versioned(BaseModel):
    version: int


def read_document(path: Path, model: type[Model]) -> Model:
    try:
        return model.model_validate(parsed_json(read_text(path, _LIMIT_BYTES), path))
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None


def _in_time_order(time_s: Floats, values: Floats) -> Curve:
    order = np.argsort(time_s, kind="stable")
    return Curve(time_s[order], values[order])


def _curves(sheet: Sheet, key: str, known: list[str], values: Floats) -> dict[str, Curve]:
    """One for each id that has rows, in the scenario's order."""
    rows: dict[str, list[int]] = defaultdict(list, {name: [] for name in known})
    for row, name in enumerate(sheet.ids(key, known)):
        rows[name].append(row)
    time_s = sheet.numbers("time_s")
    return {name: _in_time_order(time_s[own], values[own]) for name, own in rows.items() if own}


def _phases(sheet: Sheet, summary: Result | None) -> list[PhaseRow]:
    columns = {name: sheet.numbers(name, may_be_empty=name == "lambda").tolist() for name in _PHASE_FIGURES}
    words = zip(sheet.words("label"), sheet.words("status"), sheet.words("warnings"), strict=True)
    phases = [
        PhaseRow(*texts, {"optimum_cost": math.nan, **{name: column[row] for name, column in columns.items()}})
        for row, texts in enumerate(words)
    ]
    # The summary knows more: the optima, what went wrong after a phase had ended, and a last phase that never did.
    if summary and len(summary.phases) - len(phases) in (0, 1):
        judged = [PhaseRow.of(phase) for phase in summary.phases]
        for phase in judged[len(phases) :]:
            phase.figures.update(dict.fromkeys(("rounds", "messages"), math.nan))
        for phase, row in zip(judged, phases, strict=False):
            phase.figures["start_s"] = row.figures["start_s"]  # on the recording's clock, which outlives a restart
        phases = judged
    return sorted(phases, key=lambda phase: phase.figures["start_s"])


def _marks(events: Sheet, phases: list[PhaseRow]) -> list[Mark]:
    labels, profile_times = defaultdict(list), set()
    times, of_profile = events.numbers("time_s").round(6).tolist(), events.numbers("of_profile", may_be_empty=True) == 1
    for time_s, label, error, is_row in zip(
        times, events.words("label"), events.words("error"), of_profile, strict=True
    ):
        if is_row:
            profile_times.add(time_s)
        elif not error:
            labels[time_s].append(label)
    for phase in phases:
        if phase.label != "start" and (start_s := round(phase.figures["start_s"], 6)) not in profile_times:
            labels[start_s] = [phase.label]
    return [Mark(time_s, ", ".join(labels[time_s])) for time_s in sorted(labels)]
