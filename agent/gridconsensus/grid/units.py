"""Units and their convex cost curves. A price-responsive load is a unit whose output is negative."""

import math
from bisect import bisect_left
from itertools import pairwise
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from gridconsensus.grid.calendar import PLAIN, Calendar
from gridconsensus.grid.fields import Id, NonNegative, Number, Positive, Record
from gridconsensus.grid.terms import Commit, Needs, Peak, Window, windows_of

Curve = list[tuple[float, float]]
"""(price, MW) points, non-decreasing in both, joined by straight lines and flat beyond the ends."""

_SAMPLES_OF_A_BENT_CURVE = 8
_QUADRATURE_STEPS = 200


def output_at(curve: Curve, price: float) -> float:
    """Read the MW off a curve."""
    after = bisect_left(curve, (price,))
    if after == len(curve):
        return curve[-1][1]
    if after == 0 or curve[after][0] == price:  # so that rounding leaves no unit a hair from its limit
        return curve[after][1]
    (low_price, low_mw), (high_price, high_mw) = curve[after - 1], curve[after]
    return low_mw + (high_mw - low_mw) * (price - low_price) / (high_price - low_price)


class Wind(Record):
    """Weibull wind with the cost of misjudging it (Guo et al. 2016, appendix A)."""

    scale_m_s: Positive
    shape: Positive
    cut_in_m_s: NonNegative
    rated_m_s: Positive
    cut_out_m_s: Positive
    overestimate_cost: NonNegative
    """Per MWh scheduled that the wind does not bring."""
    underestimate_cost: NonNegative
    """Per MWh of wind that is not used."""
    rated_mw: Positive | None = None
    """By default the unit's `p_max_mw`."""

    @model_validator(mode="after")
    def _speeds_are_ordered(self) -> Self:
        if not self.cut_in_m_s < self.rated_m_s <= self.cut_out_m_s:
            raise ValueError("wind speeds must satisfy cut_in_m_s < rated_m_s <= cut_out_m_s")
        if self.shape > 20:
            raise ValueError("a Weibull shape above 20 is not wind; were shape and scale_m_s swapped?")
        return self

    def chance_of_less(self, share: float) -> float:
        """Probability that the available power is below this share of rated power."""
        speed = self.cut_in_m_s + (self.rated_m_s - self.cut_in_m_s) * min(max(share, 0.0), 1.0)
        return 1 - self._chance_above(speed) + self._chance_above(self.cut_out_m_s)

    def marginal(self, share: float) -> float:
        short = self.chance_of_less(share)
        return self.overestimate_cost * short - self.underestimate_cost * (1 - short)

    def cost_per_rated_mw(self, share: float) -> float:
        missing = self._integral(0, share)
        unused = 1 - share - self._integral(share, 1)
        return self.overestimate_cost * missing + self.underestimate_cost * unused

    def _chance_above(self, speed: float) -> float:
        return math.exp(-((speed / self.scale_m_s) ** self.shape))

    def _integral(self, start: float, end: float) -> float:
        step = (end - start) / _QUADRATURE_STEPS
        return step * sum(self.chance_of_less(start + (k + 0.5) * step) for k in range(_QUADRATURE_STEPS))


class Benefit(Record):
    """The benefit ω·L − σ·L² of consuming L MW, flat past its peak (Xu et al. 2017, equation 4)."""

    omega: Positive
    sigma: Positive

    @property
    def sated_mw(self) -> float:
        return self.omega / (2 * self.sigma)


class Storage(Record):
    """Output is positive while it discharges."""

    capacity_mwh: Positive
    energy_mwh: NonNegative
    """At the start."""
    min_mwh: NonNegative = 0.0
    """It gives nothing below this. If it starts there, it charges at once."""
    final_mwh: NonNegative | None = None
    """The least with which it should end; by default what it began with."""
    charge_efficiency: Annotated[Positive, Field(le=1)] = 1.0
    discharge_efficiency: Annotated[Positive, Field(le=1)] = 1.0
    wear_cost: NonNegative = 0.0
    """Per MWh discharged."""
    backup_mwh: NonNegative | None = None
    """Kept in store, except to serve load that would otherwise go without."""

    @model_validator(mode="after")
    def _energies_fit(self) -> Self:
        for key in ("energy_mwh", "min_mwh", "backup_mwh"):
            if (energy_mwh := getattr(self, key) or 0.0) > self.capacity_mwh:
                raise ValueError(f"{key} {energy_mwh:g} is not between 0 and capacity_mwh {self.capacity_mwh:g}")
        if not self.min_mwh <= (final := self.target_mwh) <= self.capacity_mwh:
            raise ValueError(f"final_mwh {final:g} is not between min_mwh and capacity_mwh {self.capacity_mwh:g}")
        return self

    @property
    def target_mwh(self) -> float:
        return max(self.energy_mwh, self.min_mwh) if self.final_mwh is None else self.final_mwh

    def clip(self, energy_mwh: float) -> float:
        return min(max(energy_mwh, self.min_mwh), self.capacity_mwh)

    def after(self, energy_mwh: float, p_mw: float, hours: float) -> float:
        """What it holds after so long at this output. It stops at its bounds, and does not jump to its least."""
        least_mwh = min(max(energy_mwh, 0.0), self.min_mwh)
        return min(max(energy_mwh - self.drain_mw(p_mw) * hours, least_mwh), self.capacity_mwh)

    def output_mw(self, spent_mwh: float, hours: float) -> float:
        """At which the stored energy falls by this much in this time."""
        return spent_mwh / hours * (self.discharge_efficiency if spent_mwh > 0 else 1 / self.charge_efficiency)

    def drain_mw(self, p_mw: float) -> float:
        """How fast the stored energy falls at this output."""
        return p_mw / self.discharge_efficiency if p_mw > 0 else p_mw * self.charge_efficiency


class UnitSettings(Record):
    """What an operator can change while a unit runs. A key that is left out stays as it was."""

    p_min_mw: Number | None = None
    p_max_mw: Number | None = None
    c1: Number | None = None
    sell_price: Number | None = None


class Unit(Record):
    """A generator or responsive load. Its cost per hour is c2·p² + c1·p + c0, plus any other term that is given."""

    id: Id
    bus: Id
    p_min_mw: Number = 0.0
    p_max_mw: Number
    c2: NonNegative = 0.0
    c1: Number = 0.0
    c0: Number = 0.0
    sell_price: Number | None = None
    """Earned per MWh while the output is negative, in place of `c1`. Above `c1`, a plan must choose the side."""
    higher: tuple[Number, ...] = ()
    """Coefficients of p³, p⁴ and so on; the cost must stay convex between the limits."""
    points: tuple[tuple[Number, Number], ...] = ()
    """A convex piecewise-linear cost, as [MW, cost per hour] points; the end segments extend to the limits."""
    wind: Wind | None = None
    """Wind costs; `c1` is then the direct price."""
    benefit: Benefit | None = None
    """Makes this a responsive load, with limits at or below zero."""
    storage: Storage | None = None
    """Makes this a battery, which charges down to `p_min_mw` and discharges up to `p_max_mw`."""
    commit: Commit | None = None
    """Lets it be off."""
    peak: Peak | None = None
    needs: Needs | None = None
    """Makes this a load, such as a car, that takes each need's energy in its window, and none outside a window."""
    calendar: Calendar | None = None
    """For the last two. A scenario fills it in from its profile and its time zone."""
    ramp_mw_per_s: Positive | None = None
    """The fastest that its setpoint may move."""
    p_mw: Number | None = None
    """Output before the first setpoint; by default the allowed output nearest to zero."""
    v_pu: Annotated[Positive | None, BeforeValidator(lambda v_pu: None if v_pu is False else v_pu)] = 1.0
    """Voltage that it holds at its bus; false in TOML, null in JSON, or a case file's PQ bus, for none."""
    q_mvar: Number = 0.0
    """Reactive output if it holds no voltage."""
    q_min_mvar: Number | None = None
    q_max_mvar: Number | None = None
    s_max_mva: Positive | None = None
    """Under `--reactive`, the most apparent power, as of an inverter."""
    in_service: bool = True

    @model_validator(mode="after")
    def _is_convex_between_its_limits(self) -> Self:
        if self.p_min_mw > self.p_max_mw:
            raise ValueError(f"unit {self.id}: p_min_mw {self.p_min_mw:g} is above p_max_mw {self.p_max_mw:g}")
        if len(self.points) == 1 or any(a[0] >= b[0] for a, b in pairwise(self.points)):
            raise ValueError(f"unit {self.id}: points needs two or more entries in rising order of MW")
        if self.wind and (self.p_min_mw < 0 or self._rated_mw <= 0):
            raise ValueError(f"unit {self.id}: a wind unit needs p_min_mw >= 0 and its rated power as p_max_mw")
        if self.benefit and self.p_max_mw > 0:
            raise ValueError(f"unit {self.id}: a responsive load has negative output, so p_max_mw must be <= 0")
        if self.storage and (self.p_min_mw > 0 or self.p_max_mw < 0):
            raise ValueError(f"unit {self.id}: storage must be able to stand idle, so p_min_mw <= 0 <= p_max_mw")
        if self.storage and (self.points or self.higher or self.wind or self.benefit):
            raise ValueError(f"unit {self.id}: storage takes no points, higher, wind or benefit")
        if self.points or self.higher:
            grid = sorted({*self._samples(64), *self._kinks()})
            prices = [self.marginal(p, side) for p in grid for side in (-1, 1)][1:-1]
            if any(b < a - 1e-9 * max(abs(a), 1) for a, b in pairwise(prices)):
                raise ValueError(f"unit {self.id}: its cost is not convex between its limits")
        return self

    @model_validator(mode="after")
    def _can_keep_its_terms(self) -> Self:
        if self.storage and self.has_terms:
            raise ValueError(f"unit {self.id}: storage takes no commit, peak or needs")
        if self.peak and (self.points or self.needs is not None):
            raise ValueError(f"unit {self.id}: a unit with a peak takes no points or needs")
        if self.needs is not None and (self.p_max_mw > 0 or (self.p_max_mw < 0 and not self.commit)):
            raise ValueError(f"unit {self.id}: with needs it only takes power, so p_max_mw is 0, or less with commit")
        if self.needs is not None and (self.points or self.higher or self.benefit):
            raise ValueError(f"unit {self.id}: a unit with needs takes no points, higher or benefit")
        return self

    @property
    def has_terms(self) -> bool:
        return bool(self.commit or self.peak or self.needs is not None)

    @property
    def shifts_energy(self) -> bool:
        """What it gives or takes now is worth only what it changes later."""
        return bool(self.storage or self.needs is not None)

    @property
    def sells_for_more(self) -> bool:
        """Its cost is then not convex."""
        return self._sells_for_less < 0 and self.p_min_mw < 0 < self.p_max_mw

    @property
    def is_planned(self) -> bool:
        """A dispatch of one moment cannot settle it alone."""
        return bool(self.storage) or self.has_terms or self.sells_for_more

    @property
    def range_mw(self) -> float:
        return self.p_max_mw - self.p_min_mw

    @property
    def size_mw(self) -> float:
        """The largest magnitude of its output."""
        return max(self.p_max_mw, -self.p_min_mw)

    @property
    def is_renewable(self) -> bool:
        """Wind, or a generator whose output costs nothing."""
        return self.p_min_mw >= 0 and not self.storage and bool(self.wind or self.marginal(self.p_max_mw, -1) <= 0)

    @property
    def _sells_for_less(self) -> float:
        return 0.0 if self.sell_price is None else self.c1 - self.sell_price

    @property
    def _rated_mw(self) -> float:
        return (self.wind and self.wind.rated_mw) or self.p_max_mw

    @property
    def start_mw(self) -> float:
        return self.clip(self.p_mw or 0.0)

    @property
    def has_reactive_range(self) -> bool:
        """Whether `--reactive` dispatches its reactive output."""
        return any(key is not None for key in (self.v_pu, self.q_min_mvar, self.q_max_mvar, self.s_max_mva))

    def clip(self, p_mw: float) -> float:
        return min(max(p_mw, self.p_min_mw), self.p_max_mw)

    def windows(self, start_s: float, end_s: float) -> list[Window]:
        """Of its needs: those that are open at some time from the start to the end, both included."""
        return windows_of(self.needs, self.calendar, start_s, end_s)

    def period_at(self, time_s: float) -> int:
        """A number that rises with each billing period of its peak."""
        return self.peak.period_at(time_s, self.calendar or PLAIN) if self.peak else 0

    def on_calendar(self, calendar: Calendar) -> Self:
        """Unless it has one, or needs none."""
        if self.calendar or calendar == PLAIN or not (self.peak or self.needs is not None):
            return self
        return self.model_copy(update={"calendar": calendar})

    def reactive_range_mvar(self, p_mw: float = 0.0) -> tuple[float, float]:
        """The least and most at this active output; infinite where there is no limit."""
        spare = math.inf if self.s_max_mva is None else math.sqrt(max(self.s_max_mva**2 - p_mw**2, 0.0))
        least = -math.inf if self.q_min_mvar is None else self.q_min_mvar
        most = math.inf if self.q_max_mvar is None else self.q_max_mvar
        return min(max(least, -spare), spare), min(max(most, least, -spare), spare)

    def pieces_mw(self) -> list[tuple[float, float]]:
        """The stretches between its limits on which the incremental cost has no kink. A fixed unit has none."""
        return list(pairwise(sorted({self.p_min_mw, *self._kinks(), self.p_max_mw})))

    def within(self, p_min_mw: float, p_max_mw: float) -> Self:
        """The same unit with other limits. Its cost at any output stays what it was."""
        if (p_min_mw, p_max_mw) == (self.p_min_mw, self.p_max_mw):
            return self
        wind = self.wind and self.wind.model_copy(update={"rated_mw": self._rated_mw})
        return self.model_copy(update={"p_min_mw": p_min_mw, "p_max_mw": p_max_mw, "wind": wind})

    def on_the_side_of(self, p_mw: float) -> Self:
        """If it sells for more than it buys: with the price at this output on both sides, which is never too low."""
        if not self.sells_for_more:
            return self
        return self.model_copy(update={"c1": self.sell_price if p_mw < 0 else self.c1, "sell_price": None})

    def dearer_above(self, p_mw: float, hours: float) -> Self:
        """With what it would pay for raising its peak, over a row of this length, on each MWh above this output."""
        if not self.peak or p_mw >= self.p_max_mw:
            return self
        step_mw = abs(p_mw) + self.size_mw
        points = (p_mw - step_mw, 0.0), (p_mw, 0.0), (p_mw + step_mw, step_mw * self.peak.price / hours)
        return self.model_copy(update={"points": points})

    def with_settings(self, settings: UnitSettings) -> Self:
        """Raises ValidationError if they make no valid unit."""
        changes = settings.model_dump(include=set(UnitSettings.model_fields), exclude_none=True)
        limited = self.within(changes.get("p_min_mw", self.p_min_mw), changes.get("p_max_mw", self.p_max_mw))
        return self.model_validate({**dict(limited), **changes})

    def under(self, *layers: UnitSettings | None) -> Self:
        """Each replaces the keys that it names. The first has its way on prices, and the last on limits that clash."""
        keys: dict[str, float] = {}
        for said in (layer.model_dump(exclude_none=True) for layer in layers if layer):
            keys = said | keys
            for key in keys.keys() & {"p_min_mw", "p_max_mw"}:
                keys[key] = min(max(keys[key], said.get("p_min_mw", -math.inf)), said.get("p_max_mw", math.inf))
        return self.with_settings(UnitSettings(**keys)) if keys else self

    def quadratic(self) -> tuple[float, float] | None:
        """(c2, c1) if the cost is one polynomial of degree two at most, wherever the price is positive."""
        if self.points or self.higher or self.wind or (self._sells_for_less and self.p_min_mw < 0 < self.p_max_mw):
            return None
        c1 = self.c1 - self._sells_for_less * (self.p_min_mw < 0)
        return (self.c2 + self.benefit.sigma, c1 + self.benefit.omega) if self.benefit else (self.c2, c1)

    def cost(self, p_mw: float) -> float:
        total = (self.c2 * p_mw + self.c1) * p_mw + self.c0 - self._sells_for_less * min(p_mw, 0.0)
        total += sum(c * p_mw**power for power, c in enumerate(self.higher, 3))
        if self.storage:
            total += self.storage.wear_cost * max(p_mw, 0.0)
        if self.points:
            start_mw, start_cost, slope = self._segment(p_mw, 1)
            total += start_cost + slope * (p_mw - start_mw)
        if self.wind:
            total += self._rated_mw * self.wind.cost_per_rated_mw(p_mw / self._rated_mw)
        if self.benefit:
            load = min(-p_mw, self.benefit.sated_mw)
            total -= (self.benefit.omega - self.benefit.sigma * load) * load
        return total

    def marginal(self, p_mw: float, side: int = 1) -> float:
        """Incremental cost; at a kink, just above it (`side` 1) or just below (-1)."""
        total = 2 * self.c2 * p_mw + self.c1
        if self.sell_price is not None and self._is_selling(p_mw, side):
            total -= self._sells_for_less
        if self.storage and (p_mw > 0 or (p_mw == 0 and side > 0)):
            total += self.storage.wear_cost
        if self.higher:
            total += sum(power * c * p_mw ** (power - 1) for power, c in enumerate(self.higher, 3))
        if self.points:
            total += self._segment(p_mw, side)[2]
        if self.wind:
            total += self.wind.marginal(p_mw / self._rated_mw)
        if self.benefit:
            total += max(self.benefit.omega + 2 * self.benefit.sigma * p_mw, 0.0)
        return total

    def marginal_curve(self, exact_at_mw: float) -> Curve:
        """Incremental cost between the limits: exact everywhere if it is made of straight lines, else at one output."""
        outputs = {self.p_min_mw, self.p_max_mw, *self._kinks()}
        if self.wind or self.higher:
            outputs |= {*self._samples(_SAMPLES_OF_A_BENT_CURVE), self.clip(exact_at_mw)}
        curve: Curve = []
        for p_mw in sorted(outputs):
            for side, inside in ((-1, p_mw > self.p_min_mw), (1, p_mw < self.p_max_mw or not curve)):
                if inside and (point := (self.marginal(p_mw, side), p_mw)) not in curve[-1:]:
                    curve.append(point)
        return curve

    def _is_selling(self, p_mw: float, side: int) -> bool:
        return p_mw < 0 or (p_mw == 0 and self.p_min_mw < 0 and (side < 0 or self.p_max_mw <= 0))

    def _samples(self, count: int) -> list[float]:
        return [self.p_min_mw, *(self.p_min_mw + self.range_mw * k / count for k in range(1, count)), self.p_max_mw]

    def _kinks(self) -> list[float]:
        kinks = [p_mw for p_mw, _ in self.points[1:-1]] + ([-self.benefit.sated_mw] if self.benefit else [])
        kinks += [0.0] if self._sells_for_less or self.storage else []
        return [p_mw for p_mw in kinks if self.p_min_mw < p_mw < self.p_max_mw]

    def _segment(self, p_mw: float, side: int) -> tuple[float, float, float]:
        """Start and slope of the piece of `points` that holds this output."""
        after = bisect_left(self.points, (p_mw, side * math.inf), 1, len(self.points) - 1)
        (start_mw, start_cost), (end_mw, end_cost) = self.points[after - 1], self.points[after]
        return start_mw, start_cost, (end_cost - start_cost) / (end_mw - start_mw)
