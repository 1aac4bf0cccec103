"""The plan ahead of the present, as a section of a frame."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

from gridconsensus.grid.sizes import power_text
from gridconsensus.protocol.forecasts import Course, WholePlan

_MOST_UNITS = 12
"""The largest are drawn, and no more marks than three times this."""


def plan_section(plans: Mapping[str, WholePlan]) -> dict[str, Any] | None:
    """Each part of a split grid has a plan, by the bus that made it. This is the one with most units."""
    made = [(bus, plan) for bus, plan in sorted(plans.items()) if plan.times_s]
    if not made:
        return None
    bus, plan = max(made, key=lambda pair: len(pair[1].courses))
    largest = sorted(plan.courses, key=lambda course: -max(map(abs, course.p_mw)))[:_MOST_UNITS]
    courses = [course for course in plan.courses if course in largest]
    marks = sorted(mark for course in plan.courses for mark in _marks(course, plan.times_s))
    return {
        "bus": bus,
        "times": plan.times_s,
        "demand": plan.demand_mw,
        "shed": plan.shed_mw,
        "units": [course.model_dump(exclude={"bus", "running", "deadlines"}, exclude_none=True) for course in courses],
        "marks": [{"seconds": time_s, "label": label} for time_s, label in marks[: 3 * _MOST_UNITS]],
    }


def _marks(course: Course, times_s: tuple[float, ...]) -> Iterator[tuple[float, str]]:
    for time_s, (before, running) in zip(times_s[1:], pairwise(course.running or ()), strict=False):
        if running != before:
            yield time_s, f"{course.unit} {'starts' if running else 'stops'}"
    for until_s, energy_mwh, short_mwh in course.deadlines or ():
        short = f", and will lack {power_text(short_mwh)}h" if short_mwh else ""
        yield until_s, f"{course.unit} needs {power_text(energy_mwh)}h{short}"
