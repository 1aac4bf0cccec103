"""A result as tables."""

from collections.abc import Callable

from rich.console import Console
from rich.text import Text

from gridconsensus.cli.day_table import day_table, day_warnings, totals_lines
from gridconsensus.cli.terminal import COLOURS, console, figure, percent, styled, table
from gridconsensus.grid.outcome import LineResult
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.bill import bill_lines
from gridconsensus.observe.digest import binding_spells
from gridconsensus.observe.results import PhaseResult, Result, Totals, cost_decimals, time_of_day

_MOST_UNITS_SHOWN = 20


def print_result(result: Result, heading: str, reactive: bool = False) -> None:
    out, central = console(), result.algorithm == "central"
    out.print(styled(heading, "bold"), "", sep="\n")
    scale = PowerScale.suited_to(max(abs(phase.demand_mw) + abs(phase.losses_mw) for phase in result.phases))
    losses, cents = f"Losses\n{scale.symbol}", cost_decimals(max(abs(phase.cost) for phase in result.phases))
    columns: dict[str, Callable[[PhaseResult], str]] = {
        f"Demand\n{scale.symbol}": lambda phase: figure(scale.of(phase.demand_mw)),
        losses: lambda phase: figure(scale.of(phase.losses_mw)),
        "λ\nper MWh": lambda phase: figure(phase.price, 3),
        "Cost\nper h": lambda phase: figure(phase.cost, cents),
    }
    if not central:
        columns["Optimum\nper h"] = lambda phase: figure(phase.optimum_cost, cents)
        columns |= {"Gap": lambda phase: percent(phase.cost_gap), "Rounds": lambda phase: str(phase.rounds)}
        if out.width >= 110:
            columns |= {"Seconds": lambda phase: figure(phase.seconds), "Messages": lambda phase: str(phase.messages)}
        elif out.width < 95:
            del columns[losses]
    phases = table(["Phase", "Status"], list(columns))
    for phase in result.phases[len(result.day) :]:
        phases.add_row(phase.label, Text(phase.status, COLOURS[phase.status]), *(f(phase) for f in columns.values()))
    out.print(day_table(result, result.totals, scale, out.width) if result.totals else phases)
    if result.totals:
        _print_bill(out, result.totals)
        out.print("", *totals_lines(result.totals, scale, central), sep="\n")
        if phases.rows:
            out.print("\nAfter the profile's end, and not in its totals:", phases)
    elif len(result.units) <= _MOST_UNITS_SHOWN and result.optimum:
        _print_units(out, result, scale, reactive)
    _print_limits(out, result, scale)
    named = [f"{phase.label}: {warning}" for phase in result.phases for warning in phase.warnings]
    warnings = [styled(line, "yellow") for line in (day_warnings(result, result.totals) if result.totals else named)]
    if warnings:
        out.print("", *warnings, sep="\n")


def _print_units(out: Console, result: Result, scale: PowerScale, reactive: bool) -> None:
    columns = {f"Output {scale.symbol}": [figure(scale.of(unit.p_mw)) for unit in result.units]}
    if result.optimum and result.algorithm != "central":
        columns[f"Optimum {scale.symbol}"] = [figure(scale.of(unit.p_mw)) for unit in result.optimum.units]
    if reactive:
        v_pu = {bus.id: bus.v_pu for bus in result.buses}
        columns[f"Reactive {scale.prefix}var"] = [figure(u.q_mvar and scale.of(u.q_mvar)) for u in result.units]
        columns["Voltage p.u."] = [figure(v_pu.get(unit.bus), 3) for unit in result.units]
    units = table(["Unit", "Bus"], list(columns))
    for unit, *figures in zip(result.units, *columns.values(), strict=True):
        units.add_row(unit.id, unit.bus, *figures)
    out.print("", units)


def _print_bill(out: Console, totals: Totals) -> None:
    bill, (lines, decimals) = table(["Bill"], ["Amount"]), bill_lines(totals)
    for item, amount in lines:
        bill.add_row(item, figure(amount, decimals))
    if lines:
        out.print("", bill)


def _print_limits(out: Console, result: Result, scale: PowerScale) -> None:
    """Those that bind in a day, or else at the end, with the range of prices that they then cause."""
    end_s = result.end_s
    spells = binding_spells(result.day, end_s) if end_s else binding_spells([result])
    dearest_first = sorted(spells, key=lambda spell: -spell.price)[:_MOST_UNITS_SHOWN]
    limits = table(["Binding limit", *["From", "Until"] * bool(end_s)], ["At", "Shadow price"])
    for limit, price, _, *span_s in sorted(dearest_first, key=lambda spell: spell.start_s):
        if isinstance(limit, LineResult):
            name, value, unit = f"line {'-'.join(limit.between)}", scale.text(limit.mva, "VA"), "per MVAh"
        else:
            name, value, unit = f"bus {limit.id}", figure(limit.v_pu, 3, " p.u."), "per p.u. h"
        times = [time_of_day(time_s, end_s) for time_s in span_s] if end_s else []
        limits.add_row(name, *times, value, f"{figure(price, 3)} {unit}")
    if spells:
        out.print("", limits)
    if spells and not end_s and (prices := [(bus.price, bus.id) for bus in result.buses if bus.price is not None]):
        (least, cheapest), (most, dearest) = min(prices), max(prices)
        out.print(f"\nPrices run from {least:.3f} at bus {cheapest} to {most:.3f} at bus {dearest}.")
