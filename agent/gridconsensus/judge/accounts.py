"""The totals of a day, and its bill. Times are on the scenario's clock, and each rate holds until the next is noted."""

from collections.abc import Mapping, Sequence

from gridconsensus.grid.bill import Bill
from gridconsensus.grid.outcome import Accrued, curtailed_mw
from gridconsensus.grid.progress import Progress
from gridconsensus.grid.shedding import shed_by_bus
from gridconsensus.judge.evidence import OperatingPoint, Totals
from gridconsensus.protocol.plant_messages import Conditions


class Accounts:
    def __init__(self, conditions: Conditions) -> None:
        self.curtailed_mw = 0.0
        self.shed_mw: dict[str, float] = {}
        """By bus."""
        self._rates: dict[str, float] = {}
        self._edges_s: Sequence[float] = ()
        self.resume(conditions)

    @property
    def accrued(self) -> Accrued:
        return self._sums.with_bill(self._bill.items)

    @property
    def progress(self) -> dict[str, Progress]:
        return self._bill.progress

    def resume(self, conditions: Conditions) -> None:
        self._time_s, self._sums = conditions.time_s, conditions.accrued or Accrued()
        items = self._sums.bill or ({"before the restart": self._sums.cost} if self._sums.cost else {})
        self._bill = Bill(self._time_s, items, conditions.progress)

    def note(self, point: OperatingPoint, totals: Totals, metered_mw: Mapping[str, float] | None = None) -> None:
        """A site is billed for what its meters read, with its governors' part."""
        self.curtailed_mw = curtailed_mw(point.grid.units, point.outputs_mw)
        self.shed_mw = shed_by_bus(point.grid.units, point.outputs_mw)
        # While setpoints catch up, governors make up the mismatch, and not for free.
        made_up = totals.mismatch_mw * (point.marginal_price() or 0.0) if totals.can_balance else 0.0
        self._bill.note(point.grid.units, metered_mw or point.outputs_mw, self._edges_s, 0.0 if metered_mw else made_up)
        self._rates = {
            "demand_mwh": totals.demand_mw,
            "losses_mwh": totals.losses_mw,
            "curtailed_mwh": self.curtailed_mw,
            "unserved_mwh": totals.unserved_mw,
            "shed_mwh": sum(self.shed_mw.values()),
        }

    def advance(self, time_s: float, end_s: float, edges_s: Sequence[float] = (), clock_s: float | None = None) -> None:
        """Totals stop at `end_s`. `edges_s` are those of the rows over which peaks count, and `clock_s` a site's."""
        hours, self._time_s, self._edges_s = (min(time_s, end_s) - min(self._time_s, end_s)) / 3600, time_s, edges_s
        self._bill.advance(min(time_s, end_s), edges_s, clock_s)
        if self._rates:
            self._sums = self._sums.after(hours, self._rates)
