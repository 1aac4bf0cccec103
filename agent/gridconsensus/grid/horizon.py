"""The cheapest run of intervals, as one mixed-integer program. `solve` and the bus that plans both use it.

It loads SciPy and the solvers, so among agents only one that may have to plan imports it.

Everything is soft, so there is always a plan. What gives way first is what `_Rank` prices lowest.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gridconsensus.grid.calendar import HOUR_S
from gridconsensus.grid.intervals import Frame, Interval, Row, Shape
from gridconsensus.grid.program import Answer, Effort, Program, Terms
from gridconsensus.grid.progress import Progress, row_at
from gridconsensus.grid.shedding import ShedLoad
from gridconsensus.grid.terms import Window
from gridconsensus.grid.units import Unit

EVENNESS = 2e-4
"""Of the usual price, at full power: a cost on the square of a battery's or a car's power. It picks the smoothest of
equal plans. More also gives up real savings."""
_RELUCTANCE = 1e-5
"""Of the usual cost of an interval: added to each start and stop, so that equal plans do not switch a unit about."""
LATENESS = 0.01
"""Of a minimum time. A unit that switches this soon after a row begins counts as having switched with it."""
_DOUBT = 1e-3
"""For each hour ahead: how much less it matters that something gives way then. So the present is served first."""
_NEGLIGIBLE = 1e-5


class _Rank(IntEnum):
    """The price of giving way, in multiples of the dearest real price."""

    FINAL_ENERGY = 4
    BACKUP = 8
    SHEDDING = 30
    """Only while it is settled how far the two above must give way. Otherwise shed load costs its own price."""
    DEADLINE = 35
    LIMIT = 70
    LOAD = 150
    LEAST_ENERGY = 300


class Start(NamedTuple):
    """By unit, as of the start of the first interval."""

    energy_mwh: Mapping[str, float]
    progress: Mapping[str, Progress]
    edges_s: Mapping[str, Sequence[float]]
    """Of the rows over which its peak counts."""


class Order(NamedTuple):
    """What one unit does in one interval."""

    p_mw: float
    price: float
    """Of energy at its bus."""
    running: bool = True
    peak_mw: float | None = None
    """The most that it can give without raising its peak above the plan's."""


class Shortfall(NamedTuple):
    unit: str
    window: Window
    energy_mwh: float


class Plan(NamedTuple):
    orders: list[dict[str, Order]]
    """For each interval, by unit."""
    usual_price: float
    shortfalls: list[Shortfall]
    """Needs that cannot be met."""
    gap: float
    """It is proven to be within this share of the cheapest."""
    begins_short: bool = False
    """In its first interval, load is shed or goes unserved, or a limit is broken."""


def plan(
    intervals: Sequence[Interval],
    start: Start,
    effort: Effort,
    near: Sequence[Mapping[str, Order]] = (),
    firmness: float = EVENNESS,
) -> Plan | None:
    """Batteries and cars are drawn towards `near`, or to 0. None if a solver fails."""
    frame = Frame(intervals)
    floors_mwh = _Model(frame, start, None).lowest_energies() if _has_reserves_at_stake(intervals) else {}
    model = _Model(frame, start, floors_mwh)
    model.draw_towards(near, firmness)
    while (answer := model.program.solve(effort)) and model.forbid_cycling(answer):
        pass
    return answer and model.read(answer)


def _has_reserves_at_stake(intervals: Sequence[Interval]) -> bool:
    """Prices alone would then keep a store full while load goes without, so a first program settles what gives way."""
    units = [unit for interval in intervals for unit in interval.units]
    may_shed = any(isinstance(unit, ShedLoad) for unit in units)
    return any(unit.storage and (may_shed or unit.storage.backup_mwh) for unit in units)


@dataclass(slots=True)
class _Output:
    """One unit in one interval. Each straight piece of its incremental cost is a variable, counted from near 0."""

    unit: Unit
    number: int
    """Of the interval."""
    up: list[int] = field(default_factory=list)
    down: list[int] = field(default_factory=list)
    terms: Terms = field(default_factory=list)
    """With `fixed`, they add up to its output."""
    fixed: float = 0.0
    on: int | None = None
    has_direction: bool = False
    stored: int | None = None
    """The energy at the interval's end."""
    peak_rows: list[tuple[int, float]] = field(default_factory=list)
    """For each row that it counts in: the variable for the room left there, and its own weight."""

    def times(self, factor: float) -> Terms:
        return [(variable, factor * each) for variable, each in self.terms]


class _Model:
    """In units of the grid's size, its usual price and the longest interval."""

    def __init__(self, frame: Frame, start: Start, floors_mwh: Mapping[tuple[str, int], float] | None) -> None:
        """Backup and final energy need be no more than `floors_mwh`.

        With None the model is for finding those, and counts no money: only what gives way.
        """
        self._intervals = intervals = frame.intervals
        self.program, self._start, self._floors_mwh = Program(), start, floors_mwh
        self._size, self._sizes_mw, self._hours = frame.size_mw, frame.sizes_mw, frame.hours
        self._weights, self._energy = [each.hours / self._hours for each in intervals], self._size * self._hours
        self._price, self._dearest = frame.usual_price, max(frame.dearest_price / frame.usual_price, 1.0)
        self._money = 0.0 if floors_mwh is None else 1 / self._price
        self._rows: list[list[tuple[int, float]]] = []
        self._first_slacks: list[int] = []
        self._shortfalls: list[tuple[str, Window, int]] = []
        self._outputs = [
            {each.unit.id: self._output(each, number) for each in shapes} for number, shapes in enumerate(frame.shapes)
        ]
        self._courses: dict[str, list[_Output]] = defaultdict(list)
        for interval, outputs in zip(intervals, self._outputs, strict=True):
            self._rows.append([self._balance_or_limit(row, interval, outputs) for row in interval.rows])
            for name, output in outputs.items():
                self._courses[name].append(output)
        for course in self._courses.values():
            unit = course[0].unit
            if unit.commit:
                self._starts_and_minimum_times(course)
            if unit.peak:
                self._peak(course)
            if unit.needs:
                self._deadlines(course)
            if unit.storage:
                self._stored_energy(course)
                self._reserves(course)
                self._final_energy(course)

    # The constraints

    def _output(self, shape: Shape, number: int) -> _Output:
        program, interval, weight = self.program, self._intervals[number], self._weights[number]
        unit, base_mw, pieces = shape
        output = _Output(unit, number)
        for side, price, rise, width_mw in pieces:
            slope = weight * price * self._money
            if self._floors_mwh is None and isinstance(unit, ShedLoad):
                slope = weight * self._penalty(_Rank.SHEDDING, interval)
            variable = program.variable(slope, width_mw / self._size, weight * rise * self._size * self._money)
            (output.up if side > 0 else output.down).append(variable)
            output.terms.append((variable, side))
        if unit.commit and unit.size_mw:
            output.on = program.switch(weight * unit.cost(base_mw) * self._money / self._size)
            program.gate(output.up + output.down, output.on, True)
            output.terms.append((output.on, base_mw / self._size))
        else:
            output.fixed = base_mw / self._size
        if unit.sells_for_more:
            self._one_direction(output)
        return output

    def _one_direction(self, output: _Output) -> None:
        output.has_direction, gives = True, self.program.switch()
        self.program.gate(output.up, gives, True)
        self.program.gate(output.down, gives, False)

    def _balance_or_limit(self, row: Row, interval: Interval, outputs: Mapping[str, _Output]) -> tuple[int, float]:
        """Return the program's row, and what it was divided by: voltages move by far less than one for each MW."""
        scale, weight = max(map(abs, row.factors.values()), default=1.0) or 1.0, interval.hours / self._hours
        terms = [term for name, factor in row.factors.items() for term in outputs[name].times(factor / scale)]
        bound = (row.bound / self._size - sum(a * outputs[name].fixed for name, a in row.factors.items())) / scale
        penalty = weight * self._penalty(_Rank.LIMIT if row.is_limit else _Rank.LOAD, interval)
        slack = self.program.variable(penalty)
        if interval is self._intervals[0]:
            self._first_slacks.append(slack)
        if row.is_limit:
            return self.program.at_most([*terms, (slack, -1.0)], bound), scale
        return self.program.equal([*terms, (self.program.variable(penalty), -1.0), (slack, 1.0)], bound), scale

    def _starts_and_minimum_times(self, course: Sequence[_Output]) -> None:
        """A unit that trips is let off the rest of its time, and starts again from off."""
        program, unit = self.program, course[0].unit
        assert unit.commit is not None
        progress, start_cost = self._start.progress[unit.id], unit.commit.start_cost * self._money / self._size
        ons = {output.number: output.on for output in course if output.on is not None}
        switched: dict[bool, list[tuple[float, int]]] = {True: [], False: []}
        for number, on in ons.items():
            time_s = self._intervals[number].start_s
            started, stopped = program.variable(start_cost / self._hours + _RELUCTANCE), program.variable(_RELUCTANCE)
            before = [(ons[number - 1], -1.0)] if number - 1 in ons else []
            program.equal([(on, 1.0), *before, (started, -1.0), (stopped, 1.0)], number == 0 and progress.running)
            if not before:
                switched[True].clear()
            for running, change, sign in ((True, started, -1.0), (False, stopped, 1.0)):
                held_s = unit.commit.held_s(running)
                switched[running] = [each for each in switched[running] if time_s < each[0]]
                switched[running].append((time_s + (1 - LATENESS) * held_s, change))
                is_held = running == progress.running and time_s < progress.held_until_s(unit) - LATENESS * held_s
                is_held &= not running or all(earlier in ons for earlier in range(number))
                changes = [(change, 1.0) for _, change in switched[running]]
                program.at_most([*changes, (on, sign)], (not running) - is_held)

    def _peak(self, course: Sequence[_Output]) -> None:
        program, unit = self.program, course[0].unit
        assert unit.peak is not None
        progress, edges_s = self._start.progress[unit.id], self._start.edges_s[unit.id]
        first_s = progress.row_s or row_at(unit, edges_s, progress.time_s)
        shares: dict[tuple[float, float], list[tuple[_Output, float]]] = defaultdict(list)
        for output in course:
            time_s, end_s = self._intervals[output.number][:2]
            while time_s < end_s:
                row_s = first_s if time_s < first_s[1] else row_at(unit, edges_s, time_s)
                shares[row_s].append((output, (min(end_s, row_s[1]) - time_s) / (row_s[1] - row_s[0])))
                # Rows that lie whole in one interval are all alike, so the first and the last stand for all.
                is_whole = time_s == row_s[0]
                time_s = max(row_s[1], row_at(unit, edges_s, end_s - 1e-3)[0]) if is_whole else row_s[1]
        price = unit.peak.price * self._money / self._hours
        rises: dict[int, int] = defaultdict(lambda: program.variable(price))
        for row_s, parts in shares.items():
            period, room = unit.period_at(row_s[0]), program.variable()
            reached_mw = progress.reached_mw if period == unit.period_at(first_s[0]) else 0.0
            spent_mw = progress.row_mwh * HOUR_S / (row_s[1] - row_s[0]) if row_s == first_s else 0.0
            mean = [term for output, share in parts for term in output.times(share)]
            fixed = sum(output.fixed * share for output, share in parts)
            program.equal([*mean, (room, 1.0), (rises[period], -1.0)], (reached_mw - spent_mw) / self._size - fixed)
            for output, _ in parts:
                output.peak_rows.append((room, sum(share for _, share in parts)))

    def _deadlines(self, course: Sequence[_Output]) -> None:
        """What can still be taken after the last interval need not be taken before."""
        program, unit, first_s, last_s = self.program, course[0].unit, self._intervals[0][0], self._intervals[-1][1]
        for window in unit.windows(first_s, last_s):
            taken: Terms = []
            for output in course:
                if overlap_s := window.overlap_s(*(span_s := self._intervals[output.number][:2])):
                    open_s = sum(each.overlap_s(*span_s) for each in unit.windows(*span_s))
                    taken += output.times(-self._weights[output.number] * overlap_s / open_s)
            before_mwh = self._start.progress[unit.id].taken_mwh if window.from_s <= first_s else 0.0
            wanted_mwh = max(window.energy_mwh - before_mwh, 0.0)
            later_mwh = self._sizes_mw[unit.id] * window.overlap_s(last_s, np.inf) / HOUR_S
            short = program.variable(self._penalty(_Rank.DEADLINE))
            later = program.variable(0.0, later_mwh / self._energy)
            program.equal([*taken, (later, 1.0), (short, 1.0)], wanted_mwh / self._energy)
            self._shortfalls.append((unit.id, window, short))

    def _stored_energy(self, course: Sequence[_Output]) -> None:
        """Counted from the least that it may hold, or from what it holds if that is less."""
        storage, before = course[0].unit.storage, list[tuple[int, float]]()
        assert storage is not None
        for output in course:
            weight = self._weights[output.number]
            moved = [(variable, weight / storage.discharge_efficiency) for variable in output.up]
            moved += [(variable, -weight * storage.charge_efficiency) for variable in output.down]
            output.stored = self.program.variable(0.0, self._level(output.unit, storage.capacity_mwh))
            held = 0.0 if before else self._level(output.unit, self._start.energy_mwh[output.unit.id])
            self.program.equal([(output.stored, 1.0), *before, *moved], held)
            before = [(output.stored, -1.0)]

    def _reserves(self, course: Sequence[_Output]) -> None:
        """Drawing on one is dear, and so is each hour until it has been made good."""
        program, unit = self.program, course[0].unit
        assert unit.storage is not None
        span_h = (self._intervals[-1].end_s - self._intervals[0].start_s) / HOUR_S
        # While it is settled what gives way, less than is gained by serving load now in place of later.
        per_hour = self._penalty(_Rank.BACKUP) * (_DOUBT if self._floors_mwh is None else 1 / span_h)
        for rank, reserve_mwh in ((_Rank.LEAST_ENERGY, unit.storage.min_mwh), (_Rank.BACKUP, unit.storage.backup_mwh)):
            if reserve_mwh is None or self._level(unit, reserve_mwh) <= 0:
                continue
            before: Terms = []
            for output in course:
                assert output.stored is not None
                floor_mwh = self._floor(output, reserve_mwh) if rank is _Rank.BACKUP else reserve_mwh
                owed = program.variable(per_hour * self._intervals[output.number].hours)
                program.at_least([(output.stored, 1.0), (owed, 1.0)], self._level(unit, floor_mwh))
                owed_mwh = 0.0 if before else max(floor_mwh - self._start.energy_mwh[unit.id], 0.0)
                drawn = program.variable(self._penalty(rank))
                program.at_most([(owed, 1.0), *before, (drawn, -1.0)], owed_mwh / self._energy)
                before = [(owed, -1.0)]

    def _final_energy(self, course: Sequence[_Output]) -> None:
        last = course[-1]
        assert last.unit.storage is not None and last.stored is not None
        short = self.program.variable(self._penalty(_Rank.FINAL_ENERGY))
        final_mwh = self._floor(last, last.unit.storage.target_mwh)
        self.program.at_least([(last.stored, 1.0), (short, 1.0)], self._level(last.unit, final_mwh))

    # Around the solver

    def draw_towards(self, near: Sequence[Mapping[str, Order]], firmness: float) -> None:
        for name, course in self._courses.items():
            for output in course if course[0].unit.shifts_energy else ():
                aim = near[output.number][name].p_mw / self._size if near else 0.0
                curvature = self._weights[output.number] * firmness * self._size / (self._sizes_mw[name] or self._size)
                for variables, side in ((output.up, 1), (output.down, -1)):
                    for variable in variables:
                        self.program.pull(variable, max(side * aim, 0.0), curvature)

    def forbid_cycling(self, answer: Answer) -> bool:
        """Where energy is worth less than nothing, it pays to burn some by charging and discharging at once.

        No unit can do that. Return whether one did, and so needs a switch there and wherever else it would pay next.
        """
        lossy = [
            output
            for course in self._courses.values()
            if (storage := course[0].unit.storage) and storage.charge_efficiency * storage.discharge_efficiency < 1
            for output in course
            if output.up and output.down and not output.has_direction
        ]
        cycling = {each.number for each in lossy if min(answer.x[each.up[0]], answer.x[each.down[0]]) > _NEGLIGIBLE}
        for output in lossy if cycling else ():
            if output.number in cycling or self._price_at(output, answer) < -_NEGLIGIBLE * self._price:
                self._one_direction(output)
        return bool(cycling)

    def lowest_energies(self) -> dict[tuple[str, int], float]:
        """What each store holds after each interval, if its reserves go only to load, deadlines and limits."""
        if (x := self.program.relaxed()) is None:
            return {}
        return {
            (name, output.number): (x[output.stored] - self._level(output.unit, 0.0)) * self._energy
            for name, course in self._courses.items()
            for output in course
            if output.stored is not None
        }

    def read(self, answer: Answer) -> Plan:
        orders = [{name: self._order(each, answer) for name, each in outputs.items()} for outputs in self._outputs]
        shortfalls = [
            Shortfall(name, window, answer.x[short] * self._energy) for name, window, short in self._shortfalls
        ]
        felt = [each for each in shortfalls if each.energy_mwh > 1e-3 * each.window.energy_mwh > 0]
        shed = [part for each in self._outputs[0].values() if isinstance(each.unit, ShedLoad) for part in each.up]
        begins_short = any(answer.x[variable] > _NEGLIGIBLE for variable in self._first_slacks + shed)
        return Plan(orders, self._price, felt, answer.gap, begins_short)

    def _order(self, output: _Output, answer: Answer) -> Order:
        x, unit = answer.x, output.unit
        p_mw = self._size * (output.fixed + sum(factor * x[variable] for variable, factor in output.terms))
        if not unit.is_planned:
            return Order(p_mw, 0.0)
        running = not unit.commit or (output.on is not None and x[output.on] > 0.5)
        room = min((x[room] / share for room, share in output.peak_rows), default=None)
        return Order(p_mw, self._price_at(output, answer), running, None if room is None else p_mw + self._size * room)

    def _price_at(self, output: _Output, answer: Answer) -> float:
        """Where something gives way, only a little above every real price: the dispatch has penalties of its own."""
        rows = zip(self._intervals[output.number].rows, self._rows[output.number], strict=True)
        worth = sum(answer.prices[at] * row.factors.get(output.unit.id, 0.0) / scale for row, (at, scale) in rows)
        return self._price * min(max(worth / self._weights[output.number], -1.5 * self._dearest), 1.5 * self._dearest)

    # Scales

    def _penalty(self, rank: _Rank, when: Interval | None = None) -> float:
        ahead_h = (when.start_s - self._intervals[0].start_s) / HOUR_S if when else 0.0
        return rank * self._dearest * (1 - _DOUBT * ahead_h / (1 + 10 * _DOUBT * ahead_h))

    def _level(self, unit: Unit, energy_mwh: float) -> float:
        assert unit.storage is not None
        return (energy_mwh - min(unit.storage.min_mwh, self._start.energy_mwh[unit.id])) / self._energy

    def _floor(self, output: _Output, wanted_mwh: float) -> float:
        return min(wanted_mwh, (self._floors_mwh or {}).get((output.unit.id, output.number), np.inf))
