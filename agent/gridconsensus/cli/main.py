"""The `gridconsensus` command. Exit status: 0 converged, 1 infeasible or not converged, 2 bad input.

Commands import SciPy and the like inside their bodies, so that `agent` and `--help` start without them.
"""

import io
import logging
import os
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from gridconsensus.errors import InputError, RunError, printable


class _PrintableFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def build_app() -> typer.Typer:
    from gridconsensus.cli import compare, deploy, operate, play, processes, site, sweep, watch

    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_top_level)
    for command in (play.run, play.simulate, play.solve, compare.compare, sweep.sweep):
        app.command(rich_help_panel="Play a scenario")(command)
    app.command("list", rich_help_panel="Play a scenario")(operate.list_bundled)
    for process in (
        deploy.compose,
        processes.agent,
        processes.plant,
        processes.monitor,
        site.feed,
        processes.bridge,
        processes.broker,
        deploy.schemas,
    ):
        app.command(rich_help_panel="Deploy a grid")(process)
    app.command(rich_help_panel="Watch and operate")(operate.inject)
    for watcher in (watch.dashboard, watch.record, watch.report):
        app.command(rich_help_panel="Watch and operate")(watcher)
    return app


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small or sparse, so threads only spin
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for consoles that have no λ
    logging.basicConfig()
    logging.root.handlers[0].setFormatter(_PrintableFormatter())
    try:
        from gridconsensus.runtime.processes.loop import end_on_signals

        end_on_signals()
        build_app()(prog_name="gridconsensus")
    except (InputError, RunError) as error:
        print(printable(f"error: {error}"), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Python would report it as an error in its own shutdown


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gridconsensus {version('gridconsensus')}")
        raise typer.Exit


def _top_level(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Distributed economic dispatch: one process per bus, neighbour messages over MQTT, an AC plant in the loop."""
