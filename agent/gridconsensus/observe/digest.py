"""The many phases of a profile in few lines, for the terminal, the report and a notebook alike."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from gridconsensus.grid.outcome import BusResult, LineResult, kind_of
from gridconsensus.observe.results import PhaseResult

_LEAST_PRICE = 5e-4
"""A shadow price below this shows as zero."""


class Spell(NamedTuple):
    """A run of phases in which one limit binds."""

    limit: LineResult | BusResult
    """As it was at its highest shadow price."""
    price: float
    label: str
    """Of the first phase."""
    start_s: float
    end_s: float


def warnings_by_kind(timed: Iterable[tuple[float, str]]) -> list[tuple[float, str]]:
    """The first of all that differ only in their figures, with their number."""
    alike: dict[str, list[tuple[float, str]]] = defaultdict(list)
    for start_s, warning in timed:
        alike[kind_of(warning)].append((start_s, warning))
    return [
        (start_s, warning + f" (and {len(more)} more like it)" * bool(more))
        for (start_s, warning), *more in alike.values()
    ]


def binding_spells(phases: Sequence[PhaseResult], end_s: float | None = None) -> list[Spell]:
    """In the order of their starts. Without a profile's `end_s`, each phase has spells of its own."""
    spells: list[Spell] = []
    running: dict[tuple[type, str], int] = {}
    ends_s = [*(phase.start_s for phase in phases[1:]), end_s or 0.0]
    for phase, until_s in zip(phases, ends_s, strict=False):
        before, running = running if end_s else {}, {}
        for limit, price in _binding(phase):
            spell, key = Spell(limit, price, phase.label, phase.start_s, until_s), (type(limit), limit.id)
            running[key] = place = before.get(key, len(spells))
            if place == len(spells):
                spells.append(spell)
            first, dearest = spells[place], max(spells[place], spell, key=lambda each: each.price)
            spells[place] = first._replace(limit=dearest.limit, price=dearest.price, end_s=until_s)
    return spells


def _binding(phase: PhaseResult) -> Iterator[tuple[LineResult | BusResult, float]]:
    yield from ((line, line.price) for line in phase.lines if abs(line.price) > _LEAST_PRICE)
    yield from ((bus, bus.v_price) for bus in phase.buses if abs(bus.v_price) > _LEAST_PRICE)
