"""What went wrong in a phase after it had settled, from the judge's alarms."""

from collections import defaultdict
from dataclasses import dataclass, field

from gridconsensus.grid.outcome import BEST_FIRST, kind_of
from gridconsensus.observe.results import time_of_day
from gridconsensus.protocol.plant_messages import Day, Phase, PlantState

_MOST_TEXTS = 20


@dataclass
class _Lapse:
    key: str
    since_s: float
    until_s: float
    latest: str = ""
    lasted_s: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """For how long each of its texts held."""
    is_on: bool = True


class Lapses:
    def __init__(self) -> None:
        self._of_phase: dict[int, dict[tuple[str, float], _Lapse]] = defaultdict(dict)
        self._open: list[_Lapse] = []

    def see(self, state: PlantState) -> None:
        for lapse in self._open:
            if lapse.is_on:
                lapse.lasted_s[lapse.latest] += state.time_s - lapse.until_s
                lapse.until_s = state.time_s
            if len(lapse.lasted_s) > _MOST_TEXTS:
                del lapse.lasted_s[min(lapse.lasted_s, key=lapse.lasted_s.__getitem__)]
            # An alarm outlasts its trouble by a few seconds, which under a fast clock are many minutes.
            lapse.is_on = not (state.balanced and lapse.key.startswith(BEST_FIRST))
        self._open = []
        for alarm in state.alarms if state.settled else ():
            new = _Lapse(alarm.key, max(alarm.since_s, state.start_s), state.time_s)
            if alarm.since_s >= state.start_s or not (state.balanced and alarm.key.startswith(BEST_FIRST)):
                self._open.append(self._of_phase[state.phase].setdefault((alarm.key, alarm.since_s), new))
                self._open[-1].latest = alarm.text

    def amended(self, number: int, phase: Phase, day: Day | None) -> Phase:
        """With a warning for each trouble that its verdict did not know of, and the status that follows."""
        known, status, found = set(map(kind_of, phase.warnings)), phase.status, []
        for lapse in self._of_phase[number].values():
            verdict = next((each for each in BEST_FIRST if lapse.key.startswith(each)), BEST_FIRST[0])
            text = max(lapse.lasted_s, key=lapse.lasted_s.__getitem__, default=lapse.latest)
            is_known = kind_of(text) in known or verdict == phase.status == "not-converged"
            if is_known or (day and not day.loop and phase.start_s < day.end_s <= lapse.since_s):
                continue
            status = verdict if status == "converged" else status
            since, until = (time_of_day(s, day.end_s) if day else f"{s:.0f} s" for s in (lapse.since_s, lapse.until_s))
            found.append(f"{text}, from {since} to {until}")
        return phase.model_copy(update={"status": status, "warnings": found + phase.warnings}) if found else phase
