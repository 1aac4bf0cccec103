"""What went wrong in a phase after it had settled, from the judge's alarms."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from gridconsensus.grid.outcome import BEST_FIRST, Status, kind_of
from gridconsensus.observe.results import time_of_day
from gridconsensus.protocol.plant_messages import Day, Phase, PlantState

_LEAST_SHARE = 0.2
"""Of a lapse. Figures that held for less get no warning of their own."""
_WORTH_TIMES_S = 60.0
"""A trouble that a phase's verdict names already gets its times only if it lasts this long."""
_MOST_TEXTS = 50


@dataclass
class _Lapse:
    status: Status | None
    """That it gives a phase."""
    since_s: float
    until_s: float
    text: str = ""
    held: dict[str, tuple[float, float]] = field(default_factory=dict)
    """For each of its texts: for how long, and until when."""

    def follow(self, state: PlantState) -> None:
        before_s, _ = self.held.get(self.text, (0.0, 0.0))
        self.held[self.text], self.until_s = (before_s + state.time_s - self.until_s, state.time_s), state.time_s
        if len(self.held) > _MOST_TEXTS:
            del self.held[min(self.held, key=self.held.__getitem__)]

    def stages(self) -> Iterator[tuple[str, float, float]]:
        """Each text that held for long, with its times."""
        least_s = _LEAST_SHARE * (self.until_s - self.since_s)
        long = sorted((until_s, text) for text, (held_s, until_s) in self.held.items() if held_s > least_s)
        *earlier, (_, last) = long or [(self.until_s, self.text)]
        since_s = self.since_s
        for until_s, text in [*earlier, (self.until_s, last)]:
            yield text, since_s, until_s
            since_s = until_s


class Lapses:
    def __init__(self) -> None:
        self._of_phase: dict[int, dict[tuple[str, float], _Lapse]] = defaultdict(dict)
        self._open: list[_Lapse] = []

    def see(self, state: PlantState) -> None:
        for lapse in self._open:
            lapse.follow(state)
        self._open = []
        for alarm in state.alarms if state.settled else ():
            if alarm.until_s is None:  # an alarm outlasts its trouble, under a fast clock by many minutes
                status = next((each for each in BEST_FIRST if alarm.key.startswith(each)), None)
                new = _Lapse(status, max(alarm.since_s, state.start_s), state.time_s)
                self._open.append(self._of_phase[state.phase].setdefault((alarm.key, alarm.since_s), new))
                self._open[-1].text = alarm.text

    def amended(self, number: int, phase: Phase, day: Day | None) -> Phase:
        """With a warning for each trouble that lasted beyond its verdict, and the status that follows."""
        status, known = phase.status, {kind_of(warning): warning for warning in phase.warnings}
        found, replaced = [], set()
        for lapse in self._of_phase[number].values():
            told = known.get(kind_of(lapse.text))
            is_brief = told and lapse.until_s - lapse.since_s < _WORTH_TIMES_S
            is_after_the_day = day and not day.loop and phase.start_s < day.end_s <= lapse.since_s
            if is_brief or is_after_the_day or lapse.status == phase.status == "not-converged":
                continue
            status = lapse.status or status if status == "converged" else status
            replaced.add(told)
            for text, *span_s in lapse.stages():
                since, until = (time_of_day(at_s, day.end_s) if day else f"{at_s:.0f} s" for at_s in span_s)
                found.append(f"{text}, from {since} to {until}")
        warnings = found + [warning for warning in phase.warnings if warning not in replaced]
        return phase.model_copy(update={"status": status, "warnings": warnings}) if found else phase
