"""How real units and meters differ from ideal ones. No agent is told this."""

from typing import Annotated

from pydantic import Field

from gridconsensus.grid.fields import Id, NonNegative, Number, Record
from gridconsensus.grid.units import Unit

GainError = Annotated[Number, Field(gt=-1, le=1)]
Share = Annotated[NonNegative, Field(le=0.5)]
Delay = Annotated[NonNegative, Field(le=60)]
Lag = Annotated[NonNegative, Field(le=600)]


class Behaviour(Record):
    """By default, ideal."""

    lag_s: Lag = 0.0
    """The time constant with which its output follows."""
    gain_error: GainError = 0.0
    """It gives this share more than its setpoint; -0.03 is 3% less."""
    cap_mw: Number | None = None
    """It gives no more than this, whatever it is told."""

    def steady_mw(self, setpoint_mw: float) -> float:
        """What the unit delivers in the end."""
        p_mw = (1 + self.gain_error) * setpoint_mw
        return p_mw if self.cap_mw is None else min(p_mw, self.cap_mw)

    def reach_mw(self, unit: Unit) -> tuple[float, float]:
        """The least and most that setpoints can get from it, without asking for output beyond its limits."""
        least, most = self.steady_mw(unit.p_min_mw), self.steady_mw(unit.p_max_mw)
        return min(max(unit.p_min_mw, least), most), max(min(unit.p_max_mw, most), least)


class MeterError(Record):
    """One bus's load meter is wrong."""

    bus: Id
    gain_error: Annotated[Number, Field(ge=-1, le=10)] = 0.0
    """It reads this share more than the load."""
    offset_mw: Number = 0.0


class Metering(Record):
    """How the meters of loads, units and lines differ from ideal ones."""

    interval_s: Delay = 0.0
    """The shortest time between two readings; at least the period."""
    delay_s: Delay = 0.0
    """From a reading to its publication."""
    noise: Share = 0.0
    """The standard deviation of a reading, as a share of it."""
    bias: Share = 0.0
    """Each meter is off for good by a share that is drawn between minus this and this."""
    resolution_mw: NonNegative = 0.0
    """Readings are multiples of this."""
    errors: tuple[MeterError, ...] | None = None

    @property
    def is_exact(self) -> bool:
        return not (self.noise or self.bias or self.resolution_mw or self.errors)
