"""One rising time axis for a recording. Agents' reports carry no time, and a plant that restarts goes back in it."""

import math


class PlantClock:
    def __init__(self) -> None:
        self._origin = math.inf
        """The watcher's time at the recording's zero."""
        self._shift_s = self._latest_s = 0.0

    def follow(self, now: float, time_s: float) -> float:
        """Take the plant's time from a message that has just arrived, and return the recording's."""
        if time_s < self._latest_s - 1e-5:  # a restart; the margin is for rounding
            self._shift_s = now - self._origin - time_s
        self._latest_s = time_s
        # The message that came fastest tells the origin best. A retained one may be hours old.
        self._origin = min(self._origin, now - self.of_plant(time_s))
        return self.of_plant(time_s)

    def of_plant(self, time_s: float) -> float:
        return round(time_s + self._shift_s, 6)

    def of_arrival(self, now: float) -> float:
        return round(now - self._origin, 6)
