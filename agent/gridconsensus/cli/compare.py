"""The command that ranks the methods on one scenario."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridconsensus.cli import options as shared
from gridconsensus.cli.play import Limits, scenario_from

if TYPE_CHECKING:
    from gridconsensus.observe.comparison import Comparison


def compare(
    source: shared.Source,
    algorithm: Annotated[
        list[str] | None, typer.Option("--algorithm", help="Only this method, or module:Class. Repeatable.")
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(metavar="[METHOD.]KEY=VALUE", help="For every method that has it, or for one. Repeatable."),
    ] = None,
    load_scale: shared.LoadScale = None,
    drop: shared.Drop = None,
    seed: shared.Seed = 0,
    timeout: shared.Timeout = None,
    as_json: shared.AsJson = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plot cost and mismatch against effort: .png, .svg or .pdf.")
    ] = None,
    limits: Limits = None,
    reactive: shared.Reactive = None,
) -> None:
    """Simulate every method that applies, and rank them. Exits with 0 if any converged in every phase."""
    from gridconsensus.cli.terminal import progress
    from gridconsensus.observe.comparison import compare_methods

    scenario = scenario_from(source, load_scale=load_scale, drop=drop, limits=limits, reactive=reactive)
    if plot:  # before the simulations, which may take minutes
        from gridconsensus.observe.report.style import checked_format

        kind = checked_format(plot.suffix, plot)
    with progress() as shown:
        comparison = compare_methods(
            scenario,
            seed,
            timeout,
            algorithm or (),
            lambda name: shown.say(f"simulating {name}"),
            shared.key_values(option, "--option"),
        )
    if as_json:
        print(comparison.model_dump_json())
    else:
        _print_comparison(comparison, scenario.title or scenario.name)
    if plot:
        from gridconsensus.observe.report.convergence import plot_comparison

        plot_comparison(comparison, plot, kind)
    raise typer.Exit(0 if any(method.status == "converged" for method in comparison.methods) else 1)


def _print_comparison(comparison: "Comparison", heading: str) -> None:

    from gridconsensus.cli.terminal import console, figure, percent, styled, table
    from gridconsensus.grid.sizes import PowerScale

    out = console()
    demands_mw = (phase.demand_mw for method in comparison.methods for phase in method.phases)
    scale = PowerScale.suited_to(max(demands_mw, default=0.0))
    figures = ["Cost\ngap", "Rounds", "Messages", "Bytes", f"Peak\n{scale.symbol} off", "Peak\nHz off"]
    methods = table(["Method", "Status"], figures)
    for method in comparison.methods:
        methods.add_row(
            method.algorithm,
            method.status,
            percent(method.cost_gap),
            *map(str, (method.rounds, method.messages, method.bytes)),
            figure(scale.of(method.peak_mismatch_mw)),
            figure(method.peak_frequency_error_hz, 3),
        )
    out.print(styled(heading, "bold"), "", methods, sep="\n")
    if (phases := max((len(method.phases) for method in comparison.methods), default=0)) > 1:
        out.print(f"\nEffort is summed over {phases} phases; the status, gap and peaks are the worst of them.")
    for method in comparison.methods:
        if waves := sum(phase.waves or 0 for phase in method.phases):
            note = f"{method.algorithm} took {waves} waves. Its rounds are their hops, from the root out and back."
            out.print("", note, sep="\n", soft_wrap=True)
    if reasons := [reason if name in reason else f"{name}: {reason}" for name, reason in comparison.left_out.items()]:
        out.print("", *(f"Left out: {reason}" for reason in reasons), sep="\n", soft_wrap=True)
