"""Tables and live progress. Everything is passed to rich as plain text, so a name is never read as markup."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO

from rich import box
from rich.console import Console
from rich.status import Status
from rich.table import Table
from rich.text import Text

from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.results import PhaseResult, Result
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import Conditions, Day, PhaseEnd, PlantState
from gridconsensus.protocol.precision import decimals_for
from gridconsensus.protocol.wire import Message

COLOURS = {"converged": "green", "infeasible": "red", "not-converged": "yellow"}
_MOST_UNITS_SHOWN = 20
_SECONDS_BETWEEN_LINES = 5.0


def console(stream: IO[str] | None = None) -> Console:
    stream = stream or sys.stdout
    return Console(file=stream, markup=False, emoji=False, highlight=False, width=None if stream.isatty() else 160)


def table(words: Sequence[str], figures: Sequence[str] = ()) -> Table:
    """Columns of words, then right-aligned columns of figures."""
    made = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for heading in words:
        made.add_column(heading, overflow="fold")
    for heading in figures:
        made.add_column(heading, justify="right", no_wrap=True)
    return made


def figure(value: float | None, decimals: int = 2, suffix: str = "") -> str:
    return "-" if value is None else f"{round(value, decimals) + 0.0:.{decimals}f}{suffix}"


def gap(phase: PhaseResult) -> str:
    return figure(None if phase.cost_gap is None else 100 * phase.cost_gap, 3, "%")


def print_result(result: Result, heading: str) -> None:
    from gridconsensus.cli.day_table import day_table, day_warnings, totals_lines

    out, central = console(), result.algorithm == "central"
    out.print(Text(heading, "bold"), "", sep="\n")
    scale = PowerScale.suited_to(max(abs(phase.demand_mw) + abs(phase.losses_mw) for phase in result.phases))
    losses, cents = f"Losses\n{scale.symbol}", _decimals_of(max(abs(phase.cost) for phase in result.phases))
    columns: dict[str, Callable[[PhaseResult], str]] = {
        f"Demand\n{scale.symbol}": lambda phase: figure(scale.of(phase.demand_mw)),
        losses: lambda phase: figure(scale.of(phase.losses_mw)),
        "λ\nper MWh": lambda phase: figure(phase.price, 3),
        "Cost\nper h": lambda phase: figure(phase.cost, cents),
    }
    if not central:
        columns |= {"Optimum\nper h": lambda phase: figure(phase.optimum_cost, cents), "Gap": gap}
        columns["Rounds"] = lambda phase: str(phase.rounds)
        if out.width >= 110:
            columns |= {"Seconds": lambda phase: figure(phase.seconds), "Messages": lambda phase: str(phase.messages)}
        elif out.width < 95:
            del columns[losses]
    phases = table(["Phase", "Status"], list(columns))
    for phase in () if result.totals else result.phases:
        phases.add_row(phase.label, Text(phase.status, COLOURS[phase.status]), *(f(phase) for f in columns.values()))
    out.print(day_table(result, scale) if result.totals else phases)
    if result.totals:
        out.print("", *totals_lines(result.totals, scale, central), sep="\n")
    elif len(result.units) <= _MOST_UNITS_SHOWN and result.optimum:
        units = table(["Unit", "Bus"], [f"Output {scale.symbol}", *[f"Optimum {scale.symbol}"] * (not central)])
        for unit, best in zip(result.units, result.optimum.units, strict=True):
            units.add_row(
                unit.id, unit.bus, figure(scale.of(unit.p_mw)), *[figure(scale.of(best.p_mw))] * (not central)
            )
        out.print("", units)
    _print_limits(out, result, scale)
    named = [f"{phase.label}: {warning}" for phase in result.phases for warning in phase.warnings]
    warnings = [Text(line, "yellow") for line in (day_warnings(result) if result.totals else named)]
    if warnings:
        out.print("", *warnings, sep="\n")


def _print_limits(out: Console, phase: PhaseResult, scale: PowerScale) -> None:
    """Those that bind, dearest first, and the range of prices that they cause."""
    rows = [
        (line.price, f"line {'-'.join(line.between)}", scale.text(line.mva, "VA"), "per MVAh")
        for line in phase.lines
        if line.price
    ]
    rows += [
        (bus.v_price, f"bus {bus.id}", figure(bus.v_pu, 3, " p.u."), "per p.u. h") for bus in phase.buses if bus.v_price
    ]
    if not rows or not (prices := [(bus.price, bus.id) for bus in phase.buses if bus.price is not None]):
        return
    limits = table(["Binding limit"], ["At", "Shadow price"])
    for price, name, value, unit in sorted(rows, reverse=True)[:_MOST_UNITS_SHOWN]:
        limits.add_row(name, value, f"{figure(price, 3)} {unit}")
    (least, cheapest), (most, dearest) = min(prices), max(prices)
    out.print("", limits, f"\nPrices run from {least:.3f} at bus {cheapest} to {most:.3f} at bus {dearest}.")


def _decimals_of(cost: float) -> int:
    """Two, or enough for four digits."""
    return min(max(decimals_for(cost, 4), 2), 9) if cost else 2


class Progress:
    """A line for each phase that ends, and between them the present state: live on a terminal, else now and then."""

    def __init__(self, errors: Console, status: Status | None) -> None:
        self.subscriptions: dict[str, type[Message]] = {
            topics.PLANT_STATE: PlantState,
            topics.PLANT_PHASE: PhaseEnd,
            topics.PLANT_CONDITIONS: Conditions,
        }
        self._errors, self._status = errors, status
        self._shown_at = time.monotonic()
        self._day: Day | None = None

    def say(self, text: str) -> None:
        self._errors.print(Text(text, "dim"), soft_wrap=True)

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Conditions):
            self._day = message.day
        elif isinstance(message, PhaseEnd) and not self._day:
            phase = message.phase
            cost = figure(phase.cost, _decimals_of(abs(phase.cost)))
            self.say(f"{phase.label}: {phase.status} after {phase.rounds} rounds, cost {cost}")
        elif isinstance(message, PlantState):
            if time.monotonic() - self._shown_at < (0.1 if self._status else _SECONDS_BETWEEN_LINES):
                return
            self._shown_at = time.monotonic()
            scale = PowerScale.suited_to(message.demand_mw)
            day, when = self._day, f"{message.time_s:.1f} s"
            if day:
                when = f"{message.time_s / 3600:.1f} of {day.end_s / 3600:g} h ({message.time_s / day.end_s:.0%})"
            line = (
                f"{when}  demand {scale.text(message.demand_mw)}  "
                f"mismatch {scale.text(message.mismatch_mw, decimals=3)}  cost {figure(message.cost)}"
            )
            if self._status:
                self._status.update(Text(line))
            elif day or not message.settled:
                self.say(line)


@contextmanager
def progress() -> Iterator[Progress]:
    errors = console(sys.stderr)
    if not errors.is_terminal:
        yield Progress(errors, None)
        return
    with errors.status("starting") as status:
        yield Progress(errors, status)
