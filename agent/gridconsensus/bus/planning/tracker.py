"""One unit under its terms: it counts its time on, its peak and what it has taken, and offers it within its order."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gridconsensus.bus.planning.orders import CHANGE, Order
from gridconsensus.grid.calendar import HOUR_S, PLAIN
from gridconsensus.grid.progress import Progress
from gridconsensus.grid.terms import Needs, Window
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import UnitMeter

_KEPT_EVERY_S, _KEPT_SHARE = 60.0, 0.01
"""On the grid's clock, and of a need: the most that a restart loses of what has been counted. Less wears a disk."""
_OFF = {"v_pu": None, "q_mvar": 0.0, "q_min_mvar": None, "q_max_mvar": None, "s_max_mva": None, "c0": 0.0}


class Visit(NamedTuple):
    """The needs that a measurement has brought."""

    told: Needs
    needs: Needs
    """With times of day fixed to the days that they meant."""


class Tracker:
    def __init__(self, unit: Unit, progress: Progress, visit: Visit | None) -> None:
        self.progress, self.visit = progress, visit
        self.order: Order | None = None
        self._unit, self._edges_s = unit, tuple[float, ...]()
        self.is_read = False
        self._offered, self._offered_for = unit, tuple[object, ...]()

    @property
    def is_waiting(self) -> bool:
        """It is to start or stop as soon as its minimum time allows."""
        return bool(self._unit.commit and self.order and self.order.running == (not self.progress.running))

    @property
    def warning(self) -> str | None:
        return self.order and self.order.warning

    def present(self, unit: Unit) -> Unit:
        """With the needs and the calendar in force."""
        own = self._unit
        if (unit.needs, unit.calendar) == (own.needs, own.calendar):
            return unit
        return unit.model_copy(update={"needs": own.needs, "calendar": own.calendar})

    def read(
        self, time_s: float, meter: UnitMeter | None, is_available: bool, exact: bool, edges_s: Sequence[float]
    ) -> None:
        """A unit with no meter is taken to follow its order."""
        self._edges_s = tuple(edges_s)
        progress, unit = self.at(time_s), self._unit
        meter = meter or UnitMeter(p_mw=self.order.p_mw if self.order else 0.0)
        if meter.needs is not None and unit.needs is not None and not (self.visit and meter.needs == self.visit.told):
            # A later deadline or more energy is still the same car, as long as the window began when it did.
            needs = tuple(need.as_told_at(time_s, unit.calendar or PLAIN) for need in meter.needs)
            before, self.visit = self._window(time_s), Visit(meter.needs, needs)
            self._unit = unit.model_copy(update={"needs": needs})
            if not (before and (window := self._window(time_s)) and window.from_s == before.from_s):
                progress = progress.model_copy(update={"taken_mwh": 0.0})
        if meter.taken_mwh is not None:
            progress = progress.model_copy(update={"taken_mwh": meter.taken_mwh})
        # Only a new agent goes by the meter's word, which lags each command.
        running = progress.running if self.is_read or meter.running is None else meter.running
        # An ideal meter does not report the end of a transient, in which its governor has had a part.
        p_mw = meter.p_mw - (meter.governor_mw or 0.0) * exact
        self.progress, self.is_read = progress.giving(p_mw, (running or not unit.commit) and is_available), True

    def obey(self, time_s: float, order: Order | None) -> None:
        self.order = order
        if self.is_waiting and time_s >= self.progress.held_until_s(self._unit):
            self.progress = self.at(time_s).giving(self.progress.p_mw, not self.progress.running)

    def at(self, time_s: float) -> Progress:
        return self.progress.at(self._unit, time_s, self._edges_s)

    def expected(self, time_s: float) -> Progress:
        """From now on, if it follows its order."""
        progress = self.at(time_s)
        return progress.giving(self.order.p_mw, progress.running) if self.order else progress

    def has_strayed(self, told: Progress, time_s: float) -> bool:
        """From where the bus that plans takes it to be."""
        unit, progress = self._unit, self.at(time_s)
        told, window = told.at(unit, time_s, self._edges_s), self._window(time_s)
        if told.running != progress.running:
            return True
        if window and abs(told.taken_mwh - progress.taken_mwh) > CHANGE * window.energy_mwh:
            return True
        if not progress.row_s:
            return False
        off_mw = abs(told.row_mwh - progress.row_mwh) * HOUR_S / (progress.row_s[1] - progress.row_s[0])
        return off_mw + abs(told.reached_mw - progress.reached_mw) > CHANGE * max(progress.reached_mw, abs(told.p_mw))

    def is_ahead_of(self, kept: Progress | None) -> bool:
        """Far enough to be worth keeping anew."""
        now = self.progress
        if kept is None or (now.running, now.reached_mw) != (kept.running, kept.reached_mw):
            return True
        if (now.taken_mwh, now.row_mwh) == (kept.taken_mwh, kept.row_mwh):
            return False
        window = self._window(now.time_s)
        has_leapt = abs(now.taken_mwh - kept.taken_mwh) > (_KEPT_SHARE * window.energy_mwh if window else 0.0)
        return has_leapt or abs(now.time_s - kept.time_s) >= _KEPT_EVERY_S

    def offer(self, unit: Unit, time_s: float) -> Unit:
        """Convex, and the same object for as long as nothing that matters has changed."""
        window, progress = self._window(time_s), self.at(time_s)
        if window and progress.taken_mwh >= (1 - 1e-6) * window.energy_mwh:
            window = None
        if (reason := (unit, self.order, window, progress.running, progress.row_s)) != self._offered_for:
            self._offered, self._offered_for = self._offer(unit, progress, window), reason
        return self._offered

    def _offer(self, unit: Unit, progress: Progress, window: Window | None) -> Unit:
        order = self.order
        if unit.commit and not progress.running:
            return unit.within(0.0, 0.0).model_copy(update=_OFF)
        if unit.needs is not None:
            return self._charge(unit, progress, window) if window else unit.within(0.0, 0.0)
        unit = unit.on_the_side_of(order.p_mw if order else progress.p_mw)
        if not progress.row_s:
            return unit
        peak_mw = progress.reached_mw if order is None or order.peak_mw is None else order.peak_mw
        return unit.dearer_above(peak_mw, (progress.row_s[1] - progress.row_s[0]) / HOUR_S)

    def _charge(self, unit: Unit, progress: Progress, window: Window) -> Unit:
        """It takes no more than it needs, and no less than the rest of its window can make up for."""
        wanted_mwh = window.energy_mwh - progress.taken_mwh
        if (order := self.order) is None:
            even_mw = unit.clip(-wanted_mwh * HOUR_S / (window.until_s - progress.time_s))
            return unit.within(even_mw, even_mw)
        hours = order.hours_from(progress.time_s)
        later_mwh = unit.size_mw * window.overlap_s(order.until_s, math.inf) / HOUR_S
        most_mw = order.most_mw((later_mwh - wanted_mwh) / hours, CHANGE * window.energy_mwh / hours)
        return order.offer(unit, -wanted_mwh / hours, most_mw)

    def _window(self, time_s: float) -> Window | None:
        return next(iter(self._unit.windows(time_s, time_s)), None)
