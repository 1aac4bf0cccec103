"""A bus's usual load by time of day, from its own last days."""

from gridconsensus.protocol.forecasts import Forecast
from gridconsensus.protocol.wall_clock import DAY_S, time_of_day_s

_SLOT_S = 900
_SLOTS = DAY_S // _SLOT_S
_WEIGHT_OF_A_DAY = 0.5
"""More follows a change of habit sooner, and makes more of one odd day."""


class Habit:
    def __init__(self, zone: str, loads_mw: tuple[float | None, ...]) -> None:
        self.loads_mw = loads_mw if len(loads_mw) == _SLOTS else ()
        """Replaced as each quarter of an hour ends."""
        self._zone = zone
        self._slot, self._sum_mw, self._readings = 0, 0.0, 0

    def read(self, unix_s: float, load_mw: float) -> None:
        if (slot := int(unix_s // _SLOT_S)) != self._slot:
            if self._readings:
                loads_mw, place = list(self.loads_mw or [None] * _SLOTS), self._place(self._slot)
                mean_mw, usual_mw = self._sum_mw / self._readings, loads_mw[place]
                loads_mw[place] = mean_mw if usual_mw is None else usual_mw + _WEIGHT_OF_A_DAY * (mean_mw - usual_mw)
                self.loads_mw = tuple(loads_mw)
            self._slot, self._sum_mw, self._readings = slot, 0.0, 0
        self._sum_mw, self._readings = self._sum_mw + load_mw, self._readings + 1

    def forecast(self, unix_s: float) -> Forecast | None:
        """For a day. A time of day that it has never seen is taken at the mean of the others."""
        if not (known_mw := [load_mw for load_mw in self.loads_mw if load_mw is not None]):
            return None
        slots, mean_mw = range(first := int(unix_s // _SLOT_S), first + _SLOTS + 1), sum(known_mw) / len(known_mw)
        loads_mw = (self.loads_mw[self._place(slot)] for slot in slots[:-1])
        return Forecast(
            times_s=tuple(float(slot * _SLOT_S) for slot in slots),
            load_mw=tuple(mean_mw if load_mw is None else load_mw for load_mw in loads_mw),
        )

    def _place(self, slot: int) -> int:
        return int(time_of_day_s(slot * _SLOT_S, self._zone) // _SLOT_S)
