"""A site's times as its own clocks show them, in text and on an axis."""

import math
from datetime import date, datetime
from typing import NamedTuple

from matplotlib.axes import Axes

from gridconsensus.protocol.wall_clock import DAY_S, local, time_of_day_s, unix_s_at

_MOST_STEPS = 6
_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14_400, 21_600, 43_200)


class SiteClock(NamedTuple):
    """Its times are the seconds that have passed since the first day's midnight."""

    first_day: date
    zone: str

    def time_s(self, day: date, of_day_s: float = 0.0) -> float:
        return unix_s_at(day, of_day_s, self.zone) - unix_s_at(self.first_day, 0, self.zone)

    def moment(self, time_s: float) -> datetime:
        return local(unix_s_at(self.first_day, 0, self.zone) + time_s, self.zone)

    def label(self, axes: Axes, start_s: float, end_s: float, unit_s: float) -> None:
        """The axis counts in `unit_s`."""
        first, last = self.moment(start_s), self.moment(max(end_s - 1, start_s))
        least_s, is_one_day = (end_s - start_s) / _MOST_STEPS, first.date() == last.date()
        step_s = next((step_s for step_s in _STEPS_S if step_s >= least_s), DAY_S * math.ceil(least_s / DAY_S))
        steps = math.ceil(time_of_day_s(first.timestamp(), self.zone) / step_s)
        ticks = {}
        for of_day_s in range(steps * step_s, (steps + _MOST_STEPS + 2) * step_s, step_s):
            if start_s <= (at_s := self.time_s(first.date(), of_day_s)) <= end_s:
                shape = "%b %d" if of_day_s % DAY_S == 0 and not is_one_day else "%H:%M" + ":%S" * (step_s < 60)
                ticks[at_s / unit_s] = f"{self.moment(at_s):{shape}}"
        axes.set_xticks(list(ticks), list(ticks.values()))
        axes.set_xlabel(f"Time on {first.date()}" if is_one_day else f"{first.date()} to {last.date()}")
