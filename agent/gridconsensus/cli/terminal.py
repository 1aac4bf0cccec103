"""Tables and live progress. Everything is passed to rich as plain text, so a name is never read as markup."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

from rich import box
from rich.console import Console
from rich.status import Status
from rich.table import Table
from rich.text import Text

from gridconsensus.errors import printable
from gridconsensus.grid.outcome import BEST_FIRST
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.results import cost_decimals
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import OUT_OF_TIME, Conditions, Day, PhaseEnd, PlantState, Site
from gridconsensus.protocol.wall_clock import local
from gridconsensus.protocol.wire import Message

COLOURS = {"converged": "green", "infeasible": "red", "not-converged": "yellow"}
_SECONDS_BETWEEN_LINES = 5.0


def console(stream: IO[str] | None = None) -> Console:
    stream = stream or sys.stdout
    return Console(file=stream, markup=False, emoji=False, highlight=False, width=None if stream.isatty() else 160)


def styled(text: str, style: str) -> Text:
    """For titles, warnings and other free text."""
    return Text(printable(text), style)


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


def percent(share: float | None) -> str:
    return figure(None if share is None else 100 * share, 3, "%")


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
        self._site: Site | None = None
        self._said_converged = False

    def say(self, text: str) -> None:
        self._errors.print(styled(text, "dim"), soft_wrap=True)

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Conditions):
            self._day, self._site = message.day, message.site
        elif isinstance(message, PhaseEnd) and not self._day and message.phase.label != OUT_OF_TIME:
            phase = message.phase
            cost = figure(phase.cost, cost_decimals(abs(phase.cost)))
            self.say(f"{phase.label}: {phase.status} after {phase.rounds} rounds, cost {cost}")
            self._said_converged = phase.status == "converged"
        elif isinstance(message, PlantState):
            self._take_back_verdict(message)
            if time.monotonic() - self._shown_at < (0.1 if self._status else _SECONDS_BETWEEN_LINES):
                return
            self._shown_at = time.monotonic()
            scale = PowerScale.suited_to(message.demand_mw)
            when = _when(message.time_s, self._day, self._site)
            line = (
                f"{when}  demand {scale.text(message.demand_mw)}  "
                f"mismatch {scale.text(message.mismatch_mw, decimals=3)}  cost {figure(message.cost)}"
            )
            if self._status:
                self._status.update(Text(line))
            elif not self._site and (self._day or not message.settled):  # a site's log is for its alarms
                self.say(line)

    def _take_back_verdict(self, state: PlantState) -> None:
        if self._said_converged and state.settled and not state.balanced:
            for alarm in state.alarms:
                if alarm.key.startswith(BEST_FIRST) and alarm.since_s >= state.start_s:
                    self.say(f"{state.label}: since {alarm.since_s:.0f} s, {alarm.text}")
                    self._said_converged = False


def _when(time_s: float, day: Day | None, site: Site | None) -> str:
    if site:
        return f"{local(site.midnight_s + time_s, site.time_zone):%Y-%m-%d %H:%M:%S}"
    if day is None:
        return f"{time_s:.1f} s"
    laps, into_s = divmod(time_s, day.end_s)
    if laps and not day.loop:
        return "after the profile's end"
    return (
        f"lap {laps + 1:g}, " * day.loop + f"{into_s / 3600:.1f} of {day.end_s / 3600:g} h ({into_s / day.end_s:.0%})"
    )


@contextmanager
def progress() -> Iterator[Progress]:
    errors = console(sys.stderr)
    if not errors.is_terminal:
        yield Progress(errors, None)
        return
    with errors.status("starting") as status:
        yield Progress(errors, status)
