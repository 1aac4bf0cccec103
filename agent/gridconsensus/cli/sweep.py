"""The command that simulates a scenario for each combination of some settings."""

import csv
import io
import json
import tomllib
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridconsensus.cli import options as shared
from gridconsensus.cli.play import scenario_from
from gridconsensus.errors import InputError

if TYPE_CHECKING:
    from gridconsensus.observe.sweep import Row

_AXIS_HELP = "Such as drop=0,0.1,0.3 or seed=0..9. An option of a method is an axis too."


def sweep(
    source: shared.Source,
    axis: Annotated[list[str], typer.Argument(metavar="AXIS=A,B,..", help=_AXIS_HELP)],
    workers: Annotated[int | None, typer.Option(help="Processes; by default one for each core.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a row for each run, as CSV.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plot medians against the first axis: .png, .svg or .pdf.")
    ] = None,
    y: Annotated[str, typer.Option("--y", help="The column to plot.")] = "rounds",
    as_json: shared.AsJson = False,
) -> None:
    """Simulate each combination of the axes' values. Exits with 0 unless a run failed to play."""
    from gridconsensus.observe.report.bands import sweep_figure
    from gridconsensus.observe.report.style import checked_format, rendered, save
    from gridconsensus.observe.sweep import FIGURES, play_all, runs_of

    scenario, axes = scenario_from(source), dict(map(_axis, axis))
    if len(axes) < len(axis):
        raise InputError("an axis is given twice: list its values with commas")
    if y not in FIGURES:
        raise InputError(f"--y: choose from {', '.join(FIGURES)}")
    kind = plot and checked_format(plot.suffix, plot)  # before the simulations, which may take hours
    runs = runs_of(scenario, axes)
    if out:
        save(out, b"")
    rows, varied = play_all(scenario, runs, workers), [name for name in axes if name != "seed"]
    if out:
        save(out, _as_csv(rows))
    if as_json:
        print(json.dumps({"scenario": scenario.name, "runs": rows}, default=str))
    else:
        _print_medians(rows, varied)
    if plot and kind:
        save(plot, rendered(sweep_figure(rows, (varied or ["seed"])[0], y, varied[1:]), kind))
    raise typer.Exit(int(any(row["error"] for row in rows)))


def _axis(text: str) -> tuple[str, list[Any]]:
    name, equals, values = text.partition("=")
    if not (name and equals and values):
        raise InputError(f"write an axis as NAME=A,B,.. and not {text!r}")
    name = name.strip().replace("-", "_")
    first, dots, last = values.partition("..")
    if dots and first.isdecimal() and last.isdecimal() and int(last) - int(first) < 10**6:
        return name, list(range(int(first), int(last) + 1))
    try:
        return name, tomllib.loads(f"values = [{values}]")["values"]
    except tomllib.TOMLDecodeError:
        return name, [shared.key_values([f"value={value}"], name)["value"] for value in values.split(",")]


def _as_csv(rows: "list[Row]") -> bytes:
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]))
    writer.writeheader()
    for row in rows:  # a spreadsheet must not take a text for a formula
        is_risky = {key for key, cell in row.items() if isinstance(cell, str) and cell.startswith(tuple("=+-@"))}
        writer.writerow(row | {key: f"'{row[key]}" for key in is_risky})
    return text.getvalue().encode()


def _print_medians(rows: "list[Row]", varied: list[str]) -> None:
    from gridconsensus.cli.terminal import console, figure, percent, styled, table

    groups: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in rows:
        groups[tuple(str(row[name]) for name in varied)].append(row)
    medians = table(varied, ["Converged", "Rounds", "Messages", "Cost gap"])
    for labels, group in groups.items():
        rounds, messages, gap = (
            median(found) if (found := [row[key] for row in group if row[key] is not None]) else None
            for key in ("rounds", "messages", "cost_gap")
        )
        converged = f"{sum(row['status'] == 'converged' for row in group)} of {len(group)}"
        medians.add_row(
            *(styled(label, "") for label in labels), converged, figure(rounds, 0), figure(messages, 0), percent(gap)
        )
    out = console()
    out.print(medians, "", "Figures are medians over the seeds.", sep="\n")
    for error in dict.fromkeys(row["error"] for row in rows if row["error"]):
        out.print(styled(f"Failed: {error}", ""), soft_wrap=True)
