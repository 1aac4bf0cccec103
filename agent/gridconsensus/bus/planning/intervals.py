"""From the rows of all buses to the intervals of a plan, and from that plan to messages. Units are named "bus/unit"."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from gridconsensus.bus.planning.network import LinearLimits
from gridconsensus.bus.planning.orders import CHANGE, Answer, Question
from gridconsensus.grid.calendar import DAY_S, HOUR_S
from gridconsensus.grid.horizon import LATENESS, Plan, Start, plan
from gridconsensus.grid.intervals import Interval, Row
from gridconsensus.grid.limits import LIMIT_TOLERANCE
from gridconsensus.grid.outcome import shortfall_text
from gridconsensus.grid.program import Effort
from gridconsensus.grid.progress import Progress
from gridconsensus.grid.shedding import ShedLoad, shed_loads
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.forecasts import MOST_INTERVALS, Course, Forecast, Orders, Schedule
from gridconsensus.protocol.wire import MOST_LINKS, sendable

_EFFORT = Effort(gap=5e-4, nodes=100)
_INTERVALS_SENT = 8
"""The later ones bridge the wait for the next plan, which on a fast clock can be several of them."""
_FEW_LIMITS, _MOST_PASSES = 6, 4
_LEAST_CUT_S, _LONGEST_S = 60.0, 400 * DAY_S
_DOUBT = 2e-4
"""For each hour ahead: how much less shed load counts then. An outage may end early, so storage serves the present."""


def plan_from(question: Question) -> Answer | None:
    """The first interval goes by what is measured now, and the rest by the forecasts. None if a solver fails."""
    outlooks, forecasts, _ = question
    units = {
        bus: [unit for unit in outlook.units if not unit.storage or unit.id in outlook.stored]
        for bus, outlook in sorted(outlooks.items())
    }
    start = _start(question, units)
    ends_s, limits = _ends_s(question, start), LinearLimits(outlooks)
    intervals, demands = _intervals(question, units, ends_s, ends_s[0])
    found = _plan_within(limits, intervals, demands, start)
    is_open_ended = not forecasts or any(outlook.has_outage for outlook in outlooks.values())
    if found and found.begins_short and is_open_ended and (end_s := _runs_empty_s(intervals[0], start, found)):
        intervals, demands = _intervals(question, units, [end_s, *ends_s][:MOST_INTERVALS], ends_s[0])
        found = _plan_within(limits, intervals, demands, start)
    return found and Answer(_schedule(intervals, found), _whole(intervals, start, found))


def _runs_empty_s(first: Interval, start: Start, found: Plan) -> float | None:
    """When a store would be empty at full power, if the plan holds it back so that it lasts the interval.

    The need may end sooner than that, so the interval is cut there and the store serves the present.
    """
    times_s = []
    for unit in first.units:
        if unit.storage and 0 < (p_mw := found.orders[0][unit.id].p_mw) < (1 - CHANGE) * unit.p_max_mw:
            left_mwh = start.energy_mwh[unit.id] - unit.storage.min_mwh
            if unit.storage.drain_mw(p_mw) * first.hours > (1 - CHANGE) * left_mwh > CHANGE * unit.storage.capacity_mwh:
                lasts_s = HOUR_S * left_mwh / unit.storage.drain_mw(unit.p_max_mw)
                times_s.append(first.start_s + max(lasts_s, _LEAST_CUT_S))
    return min((time_s for time_s in times_s if time_s < first.end_s - _LEAST_CUT_S), default=None)


def _intervals(
    question: Question, units: Mapping[str, Sequence[Unit]], ends_s: Sequence[float], measured_until_s: float
) -> tuple[list[Interval], list[dict[str, float]]]:
    """Each with its balance, and each bus's demand in it."""
    outlooks, forecasts, time_s = question
    intervals, demands = [], []
    for start_s, end_s in pairwise([time_s, *ends_s]):
        demands_mw, running = {}, []
        for bus, own in units.items():
            outlook, forecast = outlooks[bus], forecasts.get(bus) if start_s >= measured_until_s else None
            number = forecast.interval_at(start_s) if forecast else 0
            load_mw = forecast.load_mw[number] if forecast and forecast.load_mw else outlook.load_mw
            demands_mw[bus] = outlook.demand_mw + load_mw - outlook.load_mw
            running += [_expected(bus, unit, forecast, number) for unit in own]
            for unit in shed_loads(bus, outlook.shed, load_mw):
                running.append(unit.model_copy(update={"c1": unit.c1 / (1 + _DOUBT * (start_s - time_s) / HOUR_S)}))
        balance = Row({unit.id: 1.0 for unit in running}, sum(demands_mw.values()))
        intervals.append(Interval(start_s, end_s, running, [balance]))
        demands.append(demands_mw)
    return intervals, demands


def _plan_within(
    limits: LinearLimits, intervals: Sequence[Interval], demands: Sequence[Mapping[str, float]], start: Start
) -> Plan | None:
    """Again and again, until no limit is broken that it left out, and none that it took in was misjudged.

    Of many limits few matter, so each then enters only once a plan has broken it.
    """
    if not limits:
        return plan(intervals, start, _EFFORT)
    chosen, errors = np.full(len(limits), len(limits) <= _FEW_LIMITS), np.zeros((len(intervals), len(limits)))
    for _ in range(_MOST_PASSES):
        numbers, within = np.flatnonzero(chosen).tolist(), []
        for each, demands_mw, error in zip(intervals, demands, errors, strict=True):
            within.append(each._replace(rows=[*each.rows, *limits.rows(numbers, each.units, demands_mw, error)]))
        if (found := plan(within, start, _EFFORT)) is None:
            break
        steps = zip(intervals, found.orders, demands, strict=True)
        linear, exact = np.array([limits.excess(each.units, orders, mw) for each, orders, mw in steps]).swapaxes(0, 1)
        band, believed = LIMIT_TOLERANCE * limits.spans, np.where(chosen, linear + errors, -np.inf)
        if not (is_wrong := (np.maximum(believed, exact) > -band) & (np.abs(believed - exact) > band)).any():
            break
        chosen, errors = chosen | is_wrong.any(axis=0), exact - linear
    return found


def _start(question: Question, units: Mapping[str, Sequence[Unit]]) -> Start:
    outlooks, forecasts, time_s = question
    energy_mwh, progress, edges_s = {}, {}, {}
    for bus, own in units.items():
        for unit in own:
            name = f"{bus}/{unit.id}"
            if unit.storage:
                energy_mwh[name] = outlooks[bus].energy_at(unit, time_s)
            elif unit.has_terms:
                edges_s[name] = forecasts[bus].times_s if bus in forecasts else ()
                told = outlooks[bus].progress.get(unit.id) or Progress.at_start(unit, time_s, edges_s[name])
                progress[name] = told.at(unit, time_s, edges_s[name])
    return Start(energy_mwh, progress, edges_s)


def _ends_s(question: Question, start: Start) -> list[float]:
    """Those of the forecasts' intervals, of windows, of the rows that peaks are in, and of minimum times.

    With no forecast all is expected to stay as it is, hour by hour for a day.
    """
    outlooks, forecasts, time_s = question
    ends_s = {end_s for each in forecasts.values() for end_s in each.times_s if time_s < end_s < time_s + _LONGEST_S}
    ends_s = ends_s or {HOUR_S * (math.floor(time_s / HOUR_S) + hours) for hours in range(1, 25)}
    last_s, units = max(ends_s), {f"{bus}/{u.id}": u for bus, outlook in outlooks.items() for u in outlook.units}
    ends_s.update(edge_s for unit in units.values() for window in unit.windows(time_s, last_s) for edge_s in window[:2])
    ends_s.update(progress.row_s[1] for progress in start.progress.values() if progress.row_s)
    for name, unit in units.items():
        if unit.commit:
            until_s = start.progress[name].held_until_s(unit)
            near_s = LATENESS * unit.commit.held_s(start.progress[name].running)
            if until_s > time_s + near_s and all(abs(until_s - end_s) > near_s for end_s in ends_s):
                ends_s.add(until_s)
    return sorted(end_s for end_s in ends_s if time_s < end_s <= last_s)[:MOST_INTERVALS]


def _expected(bus: str, unit: Unit, forecast: Forecast | None, number: int) -> Unit:
    """A forecast may contradict itself or the unit."""
    series = forecast.units.get(unit.id) if forecast else None
    keys = {key: values[number] for key, values in series or () if values}
    most_mw = keys.pop("p_max_mw", unit.p_max_mw)
    least_mw = min(keys.pop("p_min_mw", unit.p_min_mw), most_mw)
    if unit.shifts_energy:
        least_mw, most_mw = min(least_mw, 0), max(most_mw, 0) if unit.storage else min(most_mw, 0)
    return unit.within(least_mw, most_mw).model_copy(update={**keys, "id": f"{bus}/{unit.id}", "bus": bus})


def _schedule(intervals: Sequence[Interval], found: Plan) -> Schedule:
    sent, orders = intervals[:_INTERVALS_SENT], defaultdict[str, dict[str, Orders]](dict)
    for name, unit in {unit.id: unit for each in sent for unit in each.units if unit.is_planned}.items():
        own, (bus, _, short_name) = [each[name] for each in found.orders[: len(sent)]], name.partition("/")
        short = (shortfall_text(short_name, *each[1:]) for each in found.shortfalls if each.unit == name)
        orders[bus][short_name] = Orders(
            p_mw=tuple(sendable(order.p_mw) for order in own),
            price=tuple(sendable(order.price) for order in own),
            peak_mw=tuple(sendable(order.peak_mw or 0.0) for order in own) if unit.peak else None,
            running=own[0].running,
            warning=next(short, None),
        )
    times_s = (sent[0].start_s, *(each.end_s for each in sent))
    return Schedule(times_s=times_s, end_s=intervals[-1].end_s, usual_price=sendable(found.usual_price), orders=orders)


def _whole(intervals: Sequence[Interval], start: Start, found: Plan) -> dict[str, object]:
    courses, shed_mw = list[Course](), [0.0] * len(intervals)
    for units in zip(*(each.units for each in intervals), strict=True):
        p_mw = [orders[units[0].id].p_mw for orders in found.orders]
        if isinstance(units[0], ShedLoad):
            shed_mw = [before_mw + mw for before_mw, mw in zip(shed_mw, p_mw, strict=True)]
        elif len(courses) < MOST_LINKS:
            courses.append(_course(units, p_mw, intervals, start, found))
    return {
        "times_s": (intervals[0].start_s, *(each.end_s for each in intervals)),
        "demand_mw": _short([each.rows[0].bound for each in intervals]),
        "shed_mw": _short(shed_mw),
        "courses": tuple(courses),
    }


def _course(
    units: Sequence[Unit], p_mw: list[float], intervals: Sequence[Interval], start: Start, found: Plan
) -> Course:
    """`units` are the one unit, as it is in each interval."""
    first, keys = units[0], dict[str, object]()
    if first.storage:
        keys["stored_mwh"] = energy_mwh = start.energy_mwh[first.id]
        steps = zip(p_mw, intervals, strict=True)
        keys["energy_mwh"] = _short(
            [energy_mwh := first.storage.after(energy_mwh, mw, each.hours) for mw, each in steps]
        )
    elif first.needs is not None:
        short_mwh = {each.window: each.energy_mwh for each in found.shortfalls if each.unit == first.id}
        windows = first.windows(intervals[0].start_s, intervals[-1].end_s)[:MOST_INTERVALS]
        keys["deadlines"] = [_short([w.until_s, w.energy_mwh, short_mwh.get(w, 0.0)], 12) for w in windows]
    elif any(unit.p_min_mw < 0 < unit.p_max_mw or unit.c1 != first.c1 for unit in units):
        keys["c1"] = [unit.c1 for unit in units]
        if any(unit.sell_price is not None for unit in units):
            keys["sell_price"] = [unit.c1 if unit.sell_price is None else unit.sell_price for unit in units]
    elif first.p_min_mw >= 0 and first.marginal(first.p_max_mw, -1) <= 0:
        keys["available_mw"] = [unit.p_max_mw for unit in units]
    if first.commit:
        keys["running"] = [orders[first.id].running for orders in found.orders]
    bus, _, name = first.id.partition("/")
    return Course.model_validate({"bus": bus, "unit": name, "p_mw": _short(p_mw), **keys})


def _short(values: Sequence[float], digits: int = 5) -> tuple[float, ...]:
    """To so many digits of the largest, which is all that an observer needs."""
    decimals = digits - math.ceil(math.log10(max(map(abs, values)) or 1.0))
    return tuple(sendable(round(value, decimals)) + 0.0 for value in values)
