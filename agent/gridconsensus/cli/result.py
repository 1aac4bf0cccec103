"""A result as tables."""

from collections.abc import Callable

from rich.console import Console
from rich.text import Text

from gridconsensus.cli.day_table import day_table, day_warnings, totals_lines
from gridconsensus.cli.terminal import COLOURS, console, figure, percent, table
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.results import PhaseResult, Result, cost_decimals

_MOST_UNITS_SHOWN = 20


def print_result(result: Result, heading: str) -> None:
    out, central = console(), result.algorithm == "central"
    out.print(Text(heading, "bold"), "", sep="\n")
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
    for phase in () if result.totals else result.phases:
        phases.add_row(phase.label, Text(phase.status, COLOURS[phase.status]), *(f(phase) for f in columns.values()))
    out.print(day_table(result, result.totals, scale) if result.totals else phases)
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
    warnings = [Text(line, "yellow") for line in (day_warnings(result, result.totals) if result.totals else named)]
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
