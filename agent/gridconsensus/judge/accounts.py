"""The totals of a day. Times are on the scenario's clock, and each rate holds until the next is noted."""

from gridconsensus.grid.outcome import Accrued, curtailed_mw
from gridconsensus.judge.evidence import OperatingPoint, Totals
from gridconsensus.protocol.plant_messages import Conditions


class Accounts:
    def __init__(self, conditions: Conditions) -> None:
        self.curtailed_mw = 0.0
        self._rates: dict[str, float] = {}
        self.resume(conditions)

    @property
    def accrued(self) -> Accrued:
        return Accrued(**self._sums)

    def resume(self, conditions: Conditions) -> None:
        self._time_s, self._sums = conditions.time_s, dict(conditions.accrued or Accrued())

    def note(self, point: OperatingPoint, totals: Totals) -> None:
        self.curtailed_mw = curtailed_mw(point.grid.units, point.outputs_mw)
        # While setpoints catch up, governors make up the mismatch, and not for free.
        made_up = totals.mismatch_mw * (point.marginal_price() or 0.0) if totals.can_balance else 0.0
        self._rates = {
            "hours": 1.0,
            "cost": totals.cost + made_up,
            "demand_mwh": totals.demand_mw,
            "losses_mwh": totals.losses_mw,
            "curtailed_mwh": self.curtailed_mw,
            "unserved_mwh": totals.unserved_mw,
        }

    def advance(self, time_s: float, end_s: float) -> None:
        """Totals stop at `end_s`."""
        hours, self._time_s = (min(time_s, end_s) - min(self._time_s, end_s)) / 3600, time_s
        for key, rate in self._rates.items():
            self._sums[key] += hours * rate
