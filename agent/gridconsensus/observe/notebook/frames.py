"""A result as pandas DataFrames."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gridconsensus.errors import InputError
from gridconsensus.observe.comparison import Comparison
from gridconsensus.observe.notebook.history import History
from gridconsensus.observe.notebook.replay import course_of
from gridconsensus.observe.recording.reader import Curve
from gridconsensus.observe.results import Result
from gridconsensus.observe.sweep import FIGURES, Row
from gridconsensus.observe.trace import Trace
from gridconsensus.readers.extras import optional_module

if TYPE_CHECKING:
    import pandas as pd
else:
    pd = optional_module("pandas", "notebook", "a DataFrame")

_PARTS = {"units": ("p_mw", "optimum_mw"), "buses": ("price", "optimum_price"), "lines": ("mva", "optimum_mva")}
"""Each with the figure that stands beside the central optimum's, and the heading of that."""
_SERIES = {
    "series": "totals",
    "outputs": "outputs",
    "prices": "prices",
    "nodal-prices": "nodal_prices",
    "energy": "energies",
}
"""Each with its field in a `Course`."""


def frame(result: Result, history: History, table: str) -> pd.DataFrame:
    if table == "phases":
        return _phases(result)
    if table in _PARTS:
        return _parts(result, history, table)
    if table in _SERIES:
        return _side_by_side(getattr(course_of(result, history), _SERIES[table]), table == "energy")
    raise InputError(f"there is no table {table!r}; there are {', '.join(('phases', *_PARTS, *_SERIES))}")


def sweep_frame(rows: Sequence[Row]) -> pd.DataFrame:
    data = pd.DataFrame(rows)
    return data.astype({column: float for column in FIGURES if data[column].isna().any()})


def comparison_frame(comparison: Comparison, table: str) -> pd.DataFrame:
    if table == "traces":
        columns = [key for key in Trace.model_fields if key != "label"]
        samples = [
            (method.algorithm, number, trace.label, *sample)
            for method in comparison.methods
            for number, trace in enumerate(method.traces)
            for sample in zip(*(getattr(trace, key) for key in columns), strict=True)
        ]
        return pd.DataFrame(samples, columns=["algorithm", "phase", "label", *columns])
    if table != "methods":
        raise InputError(f"there is no table {table!r}; there are methods, traces")
    rows = [method.model_dump(exclude={"phases", "traces"}) for method in comparison.methods]
    return pd.DataFrame(rows, columns=None if rows else ["algorithm"]).set_index("algorithm")


def _phases(result: Result) -> pd.DataFrame:
    rows = [
        {"label": phase.label, "start_s": phase.start_s}
        | phase.model_dump(exclude=set(_PARTS), by_alias=False)
        | {"cost_gap": phase.cost_gap}
        for phase in result.phases
    ]
    may_be_none = dict.fromkeys(("price", "optimum_cost", "cost_gap"), float)
    return pd.DataFrame(rows).astype(may_be_none).rename_axis("phase")


def _parts(result: Result, history: History, table: str) -> pd.DataFrame:
    """One row for each phase and part."""
    names = {bus.id: bus.name for bus in history.scenario.grid.buses} if history.scenario else {}
    figure, heading = _PARTS[table]
    rows: list[dict[str, Any]] = []
    for number, phase in enumerate(result.phases):
        best = {part.id: getattr(part, figure) for part in getattr(phase.optimum, table, ())}
        for part in getattr(phase, table):
            row = {"phase": number, **dict(part), heading: best.get(part.id)}
            if table == "buses":
                row = {"name": names.get(part.id, ""), **row}
            elif table == "lines":
                row = dict(zip(("from_bus", "to_bus"), row.pop("between"), strict=True)) | row
            rows.append(row)
    data = pd.DataFrame(rows, columns=None if rows else ["phase", "id"]).set_index(["phase", "id"])
    return data.astype({column: float for column in data if data[column].isna().all()})


def _side_by_side(curves: Mapping[str, Curve], ramps: bool) -> pd.DataFrame:
    """One row for each time at which any curve changes."""
    columns = {name: pd.Series(curve.values, curve.time_s) for name, curve in curves.items()}
    columns = {name: column[~column.index.duplicated(keep="last")] for name, column in columns.items()}
    times = pd.Index(sorted({time_s for column in columns.values() for time_s in column.index}), name="time_s")
    if ramps:
        return pd.DataFrame(
            {name: column.reindex(times).interpolate("index") for name, column in columns.items()}, times
        )
    return pd.DataFrame({name: column.reindex(times, method="ffill") for name, column in columns.items()}, times)
