"""How far a unit has come under its terms. Agents, the plan and the bill all count with this one record."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Self

from pydantic import BaseModel, ConfigDict, model_validator

from gridconsensus.grid.calendar import FIRST_DATE_S, HOUR_S
from gridconsensus.grid.fields import NonNegative, Number
from gridconsensus.grid.units import Unit

_USUAL_ROW_S = 900.0
"""A peak is the mean over a quarter of an hour where nothing gives rows, and on a site over no more than that."""
_MOST_SETBACK_S = 60.0


def row_at(unit: Unit, edges_s: Sequence[float], time_s: float) -> tuple[float, float]:
    """The start and end of the row that holds this time, for the unit's peak."""
    length_s = unit.peak and unit.peak.interval_s
    after = bisect_right(edges_s := () if length_s else edges_s, time_s)
    if 0 < after < len(edges_s) and time_s <= FIRST_DATE_S:
        return edges_s[after - 1], edges_s[after]
    start_s = time_s - time_s % (length_s := length_s or _USUAL_ROW_S)
    if start_s + length_s <= time_s:  # by rounding
        start_s += length_s
    return max([start_s, *edges_s[after - 1 : after]]), min([start_s + length_s, *edges_s[after : after + 1]])


class Progress(BaseModel):
    model_config = ConfigDict(frozen=True)

    time_s: Number
    """On the grid's clock, as are the other times."""
    p_mw: Number = 0.0
    """Its output from then on."""
    running: bool = True
    switched_s: Number | None = None
    """When it last started or stopped."""
    starts: int = 0
    taken_mwh: NonNegative = 0.0
    """In the window that is open."""
    reached_mw: NonNegative = 0.0
    """The peak of this billing period, over the rows that have ended."""
    raised_mw: NonNegative = 0.0
    """How far it has raised its peak, in all periods together."""
    row_s: tuple[Number, Number] | None = None
    """With a peak: the start and end of the present row."""
    row_mwh: Number = 0.0
    """What it has given in that row."""

    @model_validator(mode="after")
    def _is_in_its_row(self) -> Self:
        if self.row_s and not self.row_s[0] <= self.time_s < self.row_s[1]:
            raise ValueError("row_s must hold time_s")
        return self

    @classmethod
    def at_start(cls, unit: Unit, time_s: float, edges_s: Sequence[float] = ()) -> Self:
        """What was given earlier in the row is not known, and is taken to have left no room under the peak."""
        running = not unit.commit or unit.commit.running
        if not unit.peak:
            return cls(time_s=time_s, running=running)
        row_s, reached_mw = row_at(unit, edges_s, time_s), unit.peak.reached_mw
        row_mwh = reached_mw * (time_s - row_s[0]) / HOUR_S
        return cls(time_s=time_s, running=running, reached_mw=reached_mw, row_s=row_s, row_mwh=row_mwh)

    @classmethod
    def resumed(cls, kept: Self | None, unit: Unit, time_s: float, edges_s: Sequence[float] = ()) -> Self:
        """Nothing is known of what it gave in between. A clock that has gone back far begins another run."""
        if kept is None or kept.time_s > time_s + _MOST_SETBACK_S:
            return cls.at_start(unit, time_s, edges_s)
        return kept.giving(0.0, kept.running).at(unit, time_s, edges_s)

    def held_until_s(self, unit: Unit) -> float:
        """It may not start or stop before this."""
        if self.switched_s is None or unit.commit is None:
            return -math.inf
        return self.switched_s + unit.commit.held_s(self.running)

    def giving(self, p_mw: float, running: bool) -> Self:
        if running == self.running:
            return self if p_mw == self.p_mw else self.model_copy(update={"p_mw": p_mw})
        switch = {"running": running, "switched_s": self.time_s, "starts": self.starts + running}
        return self.model_copy(update={"p_mw": p_mw, **switch})

    def at(self, unit: Unit, time_s: float, edges_s: Sequence[float] = ()) -> Self:
        """A later moment, if its output stays as it is. `edges_s` are those of the rows."""
        if time_s <= self.time_s:
            return self
        update: dict[str, object] = {"time_s": time_s}
        if unit.needs is not None:
            update["taken_mwh"] = self._taken_mwh(unit, time_s)
        if unit.peak:
            update |= self._rows_until(unit, time_s, edges_s)
        return self.model_copy(update=update)

    def _taken_mwh(self, unit: Unit, time_s: float) -> float:
        for window in unit.windows(time_s, time_s):
            before_mwh = self.taken_mwh if window.from_s <= self.time_s else 0.0
            return max(before_mwh - self.p_mw * window.overlap_s(self.time_s, time_s) / HOUR_S, 0.0)
        return 0.0

    def _rows_until(self, unit: Unit, time_s: float, edges_s: Sequence[float]) -> dict[str, object]:
        assert unit.peak is not None
        (start_s, end_s), since_s = self.row_s or row_at(unit, edges_s, self.time_s), self.time_s
        reached_mw, raised_mw, row_mwh = self.reached_mw, self.raised_mw, self.row_mwh
        while end_s <= time_s:
            mean_mw = (row_mwh * HOUR_S + self.p_mw * (end_s - since_s)) / (end_s - start_s)
            reached_mw, raised_mw = max(reached_mw, mean_mw), raised_mw + max(mean_mw - reached_mw, 0.0)
            if unit.period_at(end_s) != unit.period_at(start_s):
                reached_mw = 0.0
            # Rows that pass whole at one output are all alike, so the last stands for however many there were.
            start_s = since_s = max(end_s, row_at(unit, edges_s, row_at(unit, edges_s, time_s)[0] - 1e-3)[0])
            if unit.period_at(start_s) != unit.period_at(end_s):
                reached_mw = 0.0
            end_s, row_mwh = row_at(unit, edges_s, start_s)[1], 0.0
        row_mwh += self.p_mw * (time_s - since_s) / HOUR_S
        return {"reached_mw": reached_mw, "raised_mw": raised_mw, "row_s": (start_s, end_s), "row_mwh": row_mwh}
