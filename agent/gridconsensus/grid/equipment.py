"""How a real unit differs from an ideal one. Only the plant and observers know this; no agent is told."""

from typing import Annotated

from pydantic import Field

from gridconsensus.grid.fields import NonNegative, Number, Record
from gridconsensus.grid.units import Unit

GainError = Annotated[Number, Field(gt=-1, le=1)]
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
