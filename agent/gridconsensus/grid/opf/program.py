"""A nonlinear program, built up call by call and then held as arrays.

    minimise    the outputs' costs + Σ penalty × max(h, 0) over all limits h ≤ 0
    subject to  outputs − load − power into lines = 0, for P and for Q at every bus

Power is counted in `Scale.power_mw`, and money in what that costs at `Scale.price`.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridconsensus.grid.opf.flows import P_PRICE, PER_BUS, Q_PRICE, Complexes, End, Ends, Floats, Flows, Indices

Name = tuple[str, str, int]
"""A kind, the id of a unit, line or bus, and a number. By these a new program takes over from an old one."""

_NUDGE = 1e-5
"""Of an output's range: the step over which a bent cost's curvature is taken."""


class Output(NamedTuple):
    """An unknown that feeds one balance."""

    name: Name
    balance: int
    """The unknown that is that balance's price."""
    start: float
    marginal: float = 0.0
    """The incremental cost at 0."""
    curvature: float = 0.0


class Limit(NamedTuple):
    name: Name
    penalty: float
    span: float
    """How much headroom is plenty."""


class Rows(NamedTuple):
    """Limits of one form, each a function of a few unknowns."""

    unknowns: Indices
    value: Floats
    gradient: Floats
    hessian: Floats | None = None


class _Linear(NamedTuple):
    limit: Limit
    unknowns: tuple[int, int]
    weights: tuple[float, float]
    bound: float


class _Circle(NamedTuple):
    """|offset + some complex power| ≤ radius. The power is an end's, or the sum of some outputs."""

    limit: Limit
    radius: float
    offset: complex
    of: Sequence[int]


class Program:
    def __init__(self, buses: Sequence[str]) -> None:
        self.buses = list(buses)
        self.place = {bus: number for number, bus in enumerate(buses)}
        self.outputs: list[Output] = []
        self.load = np.zeros(PER_BUS * len(buses))
        """At the unknown that is each balance's price."""
        self.pins: dict[int, float] = {}
        self.end_numbers: dict[tuple[str, int], int] = {}
        """By a line's id, and 0 or 1."""
        self._ends: list[End] = []
        self._bent: dict[int, tuple[Callable[[float], float], float]] = {}
        self._linear: list[_Linear] = []
        self._end_circles: list[_Circle] = []
        self._output_circles: list[_Circle] = []

    # Building

    def unknown(self, bus: str, which: int) -> int:
        return PER_BUS * self.place[bus] + which

    def add_output(self, output: Output) -> int:
        self.outputs.append(output)
        return len(self.load) + len(self.outputs) - 1

    def bend_cost(self, unknown: int, marginal: Callable[[float], float], width: float) -> None:
        """Give an output from 0 to `width` an incremental cost that is no straight line."""
        self._bent[unknown - len(self.load)] = marginal, width

    def add_end(self, end: End, name: tuple[str, int] | None = None) -> None:
        if name:
            self.end_numbers[name] = len(self._ends)
        self._ends.append(end)

    def bound(self, limit: Limit, unknown: int, sign: float, bound: float, less: int | None = None) -> None:
        """sign × (unknown − less) ≤ sign × bound."""
        other, weight = (unknown, 0.0) if less is None else (less, -sign)
        self._linear.append(_Linear(limit, (unknown, other), (sign, weight), sign * bound))

    def bound_end(self, limit: Limit, end: tuple[str, int], radius: float, offset: complex) -> None:
        self._end_circles.append(_Circle(limit, radius, offset, [self.end_numbers[end]]))

    def bound_outputs(
        self, limit: Limit, active: list[int], reactive: int | None, radius: float, offset: complex
    ) -> None:
        self._output_circles.append(_Circle(limit, radius, offset, active if reactive is None else [*active, reactive]))

    # Evaluating, once it is built

    @cached_property
    def limits(self) -> list[Limit]:
        return [row.limit for rows in (self._linear, self._end_circles, self._output_circles) for row in rows]

    @cached_property
    def penalties_and_spans(self) -> Floats:
        return np.array([limit[1:] for limit in self.limits]).reshape(-1, 2).T

    @cached_property
    def is_price(self) -> NDArray[np.bool_]:
        each = np.arange(len(self.load) + len(self.outputs))
        return (each < len(self.load)) & (each % PER_BUS >= P_PRICE)

    @cached_property
    def ends(self) -> Ends:
        return Ends(self._ends)

    @cached_property
    def pattern(self) -> tuple[Indices, Indices]:
        """The row and column of each entry of the Newton system, in the order in which `Iterate.system` lists them."""
        ends, each = self.ends, np.arange(len(self.is_price))
        outputs, across = each[len(self.load) :], _cells(ends.prices, ends.unknowns)
        limited = [
            *([self._linear_arrays[0]] if self._linear else []),
            *([ends.unknowns[self._end_arrays[0]]] if self._end_circles else []),
            *([self._output_arrays[0]] if self._output_circles else []),
        ]
        rows, columns = zip(
            _cells(ends.unknowns, ends.unknowns),
            across,
            across[::-1],
            (self.balances, outputs),
            (outputs, self.balances),
            (each, each),
            *(_cells(unknowns, unknowns) for unknowns in limited),
            strict=True,
        )
        return np.concatenate(rows), np.concatenate(columns)

    @cached_property
    def balances(self) -> Indices:
        return np.array([output.balance for output in self.outputs], dtype=np.intp)

    def costs(self, outputs: Floats) -> tuple[Floats, Floats]:
        """Each output's incremental cost, and the slope of that."""
        at_zero, curvature = self._straight_costs.copy()
        marginal = at_zero + curvature * outputs
        for number, (marginal_at, width) in self._bent.items():
            at = min(max(outputs[number], 0.0), (1 - 2 * _NUDGE) * width)
            marginal[number] = marginal_at(at)
            curvature[number] = max(marginal_at(at + _NUDGE * width) - marginal[number], 0.0) / (_NUDGE * width)
        return marginal, curvature

    def rows(self, x: Floats, flows: Flows) -> list[Rows]:
        """In the order of `limits`."""
        found = []
        if self._linear:
            unknowns, weights, bounds = self._linear_arrays
            found.append(Rows(unknowns, (x[unknowns] * weights).sum(axis=1) - bounds, weights))
        if self._end_circles:
            ends, radius, offset = self._end_arrays
            power, gradient, hessian = (each[ends] for each in flows)
            found.append(_within(radius, self.ends.unknowns[ends], power + offset, gradient, hessian))
        if self._output_circles:
            unknowns, gradient, radius, offset = self._output_arrays
            found.append(_within(radius, unknowns, (x[unknowns] * gradient).sum(axis=1) + offset, gradient))
        return found

    @cached_property
    def _straight_costs(self) -> Floats:
        return np.array([(output.marginal, output.curvature) for output in self.outputs]).reshape(-1, 2).T

    @cached_property
    def _linear_arrays(self) -> tuple[Indices, Floats, Floats]:
        _, unknowns, weights, bounds = zip(*self._linear, strict=True)
        return np.array(unknowns), np.array(weights), np.array(bounds)

    @cached_property
    def _end_arrays(self) -> tuple[Indices, Floats, Complexes]:
        _, radius, offset, ends = zip(*self._end_circles, strict=True)
        return np.array(ends)[:, 0], np.array(radius), np.array(offset)

    @cached_property
    def _output_arrays(self) -> tuple[Indices, Complexes, Floats, Complexes]:
        _, radius, offset, groups = zip(*self._output_circles, strict=True)
        width = max(map(len, groups))
        unknowns = np.array([[*group, *[group[0]] * (width - len(group))] for group in groups])
        is_given = np.arange(width) < np.array([[len(group)] for group in groups])
        weights = np.where(self.balances[unknowns - len(self.load)] % PER_BUS == Q_PRICE, 1j, 1) * is_given
        return unknowns, weights, np.array(radius), np.array(offset)


def _cells(rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """Of a stack of small matrices."""
    return rows.repeat(columns.shape[1]), columns.repeat(rows.shape[1], axis=0).ravel()


def _within(
    radius: Floats, unknowns: Indices, power: Complexes, gradient: Complexes, hessian: Complexes | None = None
) -> Rows:
    """(|S|² − R²) / 2R, which is smooth at S = 0 and about |S| − R near the limit."""
    turned = power.conj() / radius
    second = (gradient[:, :, None] * gradient[:, None, :].conj()).real / radius[:, None, None]
    if hessian is not None:
        second += (turned[:, None, None] * hessian).real
    return Rows(unknowns, ((turned * power).real - radius) / 2, (turned[:, None] * gradient).real, second)
