"""A site's clock, and the totals of its present day."""

import math

from gridconsensus.judge.accounts import Accounts
from gridconsensus.protocol.plant_messages import Conditions, Site
from gridconsensus.protocol.wall_clock import Clock, local, unix_s_at


class SiteCalendar:
    def __init__(self, unix_s: float, site: Site, memory: Conditions) -> None:
        self.wall = Clock(0.0, unix_s)
        self.site = site
        self.accounts = Accounts(memory)
        self._rig: Clock | None = None
        self._memory = memory
        self._advanced_at, self._accounted_s = math.inf, memory.time_s

    @property
    def clock(self) -> Clock:
        return self._rig or self.wall

    def time_s(self, now: float) -> float:
        """Since the local midnight."""
        return self.clock.time_s(now) - self.site.midnight_s

    def set_wall(self, now: float, unix_s: float) -> None:
        self.wall = Clock(now, unix_s)

    def follow_rig(self, clock: Clock) -> None:
        self._rig = clock

    def advance(self, now: float) -> None:
        """Totals add up the time that has passed, so a clock that is set does not move them."""
        self._accounted_s += max(now - self._advanced_at, 0.0) * self.clock.speed
        self._advanced_at = now
        self.accounts.advance(self._accounted_s, math.inf, clock_s=(clock_s := self.clock.time_s(now)))
        today = local(clock_s, self.site.time_zone).date()
        if (date := today.isoformat()) != self.site.date:
            self.site = self.site.model_copy(
                update={"date": date, "midnight_s": unix_s_at(today, 0, self.site.time_zone)}
            )
            accrued = self._memory.accrued if self._memory.site and self._memory.site.date == date else None
            present = {"time_s": self._accounted_s, "accrued": accrued, "progress": self.accounts.progress}
            self.accounts.resume(self._memory.model_copy(update=present))
            self.accounts.advance(self._accounted_s, math.inf, clock_s=clock_s)
