"""Which clock is the grid's: a plant's, else that of a test rig, which gives its `speed`, else the wall's."""

from gridconsensus.bus.sensing.snapshot import PLANT
from gridconsensus.protocol.forecasts import Forecast
from gridconsensus.protocol.wall_clock import MOST_CLOCK_ERROR_S, Clock


class Timekeeper:
    def __init__(self, unix_s: float, is_site: bool) -> None:
        """An agent that knows of no site goes by any time that its device gives."""
        self.wall = Clock(0.0, unix_s)
        self._is_site = is_site
        self._told: Clock | None = None
        self._has_plant = False
        self._device_behind_s = 0.0

    @property
    def clock(self) -> Clock:
        return self._told or self.wall

    @property
    def faults(self) -> tuple[str, ...]:
        if self._has_plant or not (behind_s := self._device_behind_s):
            return ()
        return (
            f"its device's clock is {abs(behind_s) / 60:.0f} min {'behind' if behind_s > 0 else 'ahead of'} its own",
        )

    def set_wall(self, now: float, unix_s: float) -> None:
        self.wall = Clock(now, unix_s)

    def read(self, now: float, source: str, time_s: float, speed: float | None) -> None:
        self._has_plant |= source == PLANT
        if source == PLANT or (not self._has_plant and (speed or not self._is_site)):
            self._told = Clock(now, time_s, speed or 1.0)
        elif abs((behind_s := self.clock.time_s(now) - time_s) - self._device_behind_s) > MOST_CLOCK_ERROR_S:
            self._device_behind_s = behind_s if abs(behind_s) > MOST_CLOCK_ERROR_S else 0.0

    def on_the_grids_clock(self, forecast: Forecast) -> Forecast:
        """A device's forecast runs on the device's clock."""
        if not (behind_s := self._device_behind_s):
            return forecast
        return forecast.model_copy(update={"times_s": tuple(time_s + behind_s for time_s in forecast.times_s)})
