"""A point of the primal-dual interior-point method, and the Newton system around it.

Every limit h ≤ 0 is soft: h + headroom − excess = 0, where both are positive and the excess is paid at the limit's
penalty. The headroom's multiplier is the limit's shadow price, and the excess's is the rest of the penalty. Each
product of a slack and its multiplier is steered to the *barrier*, which falls to zero. All four are eliminated from
the system, which leaves it with the grid's own shape.

The system has two right-hand sides, so that the step for any barrier γ is the first solution + γ × the second.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gridconsensus.grid.opf.flows import P_PRICE, PER_BUS, VOLTAGE, Complexes, Floats, Indices
from gridconsensus.grid.opf.program import Program, Rows
from gridconsensus.grid.opf.steering import Move, Progress, Trials

_FIRST_BARRIER = 0.3
_PIN = 1e12
"""The stiffness of the spring that pins an unknown."""
_LEAST_STIFFNESS = 1e-9
"""Keeps the system regular where nothing else fixes an unknown, as in a part that no line joins to the slack bus."""
_TO_THE_BOUNDARY = 0.995
_LONGEST_VOLTAGE_STEP_PU = 0.1


class System(NamedTuple):
    """A symmetric matrix as entries that add up, and its two right-hand sides."""

    rows: Indices
    columns: Indices
    entries: Floats
    sides: Floats
    imbalance: Floats
    """For each bus, of P and of Q. Like the rest, it is whole only when all parts are added."""
    limit_rows: list[Rows]
    stiffness: Floats
    """Of each limit's spring."""
    pulls: Floats
    """How each limit's multiplier would move in the two solutions, if nothing else did."""
    unmet: float
    """By how much the slacks miss their limits' values, as shares of the limits' spans."""
    price_error: float
    """The most by which an output's incremental cost misses its price, as a share."""


class Direction(NamedTuple):
    """The last axis of each is the two solutions."""

    x: Floats
    slacks: Floats
    multipliers: Floats


@dataclass(frozen=True, slots=True)
class Iterate:
    program: Program
    x: Floats
    """Each bus's four unknowns, and then the outputs."""
    slacks: Floats
    """Two rows: each limit's headroom, and its excess."""
    multipliers: Floats
    untapped: float
    """See `Ends.flows`."""

    @classmethod
    def flat(cls, program: Program) -> Self:
        """Every voltage at 1 p.u., every price of P at the mean, and outputs in mid-range."""
        starts = [output.start for output in program.outputs]
        return cls._centred(program, np.array([0.0, 1.0, 1.0, 0.0] * len(program.buses) + starts), 1.0, _FIRST_BARRIER)

    @classmethod
    def _centred(cls, program: Program, x: Floats, untapped: float, barrier: float) -> Self:
        values = _values(program.rows(x, program.ends.flows(x, untapped)))
        penalty, span = program.penalties_and_spans
        headroom = np.maximum(-values, span)
        price = np.minimum(barrier / headroom, penalty / 2)
        multipliers = np.array([price, penalty - price])
        return cls(program, x, np.array([headroom, barrier / multipliers[1]]), multipliers, untapped)

    def carried_to(self, program: Program, barrier: float) -> "Iterate":
        """A warm start for a program that differs a little, with no product below this barrier."""
        old, x = self.program, Iterate.flat(program).x
        at_buses, outputs = x[: len(program.load)].reshape(-1, PER_BUS), x[len(program.load) :]
        at_buses[:] = self.at_buses[[old.place.get(bus, 0) for bus in program.buses]]
        known = dict(zip((output.name for output in old.outputs), self.outputs.tolist(), strict=True))
        outputs[:] = [known.get(output.name, output.start) for output in program.outputs]
        start = Iterate._centred(program, x, self.untapped, barrier)
        slacks, multipliers = start.slacks, start.multipliers
        numbers = {limit[:2]: number for number, limit in enumerate(old.limits)}
        for number, limit in enumerate(program.limits):
            if (before := numbers.get(limit[:2])) is not None:
                slacks[:, number], multipliers[:, number] = self.slacks[:, before], self.multipliers[:, before]
        # Lift each product by its smaller factor. A price stays within its penalty, so that the two still add up to it.
        span = program.penalties_and_spans[1]
        is_idle = multipliers * span < slacks / span
        lift = np.where(is_idle, np.clip(barrier / slacks - multipliers, 0, multipliers[::-1] / 2), 0)
        multipliers += lift - lift[::-1]
        return replace(start, slacks=np.maximum(slacks, barrier / multipliers))

    @property
    def at_buses(self) -> Floats:
        return self.x[: len(self.program.load)].reshape(-1, PER_BUS)

    @property
    def outputs(self) -> Floats:
        return self.x[len(self.program.load) :]

    def end_powers(self) -> Complexes:
        return self.program.ends.flows(self.x).power

    def system(self) -> System:
        program, x, size = self.program, self.x, len(self.x)
        ends, first_output = program.ends, len(program.load)
        flows = ends.flows(x, self.untapped)

        # The balances, and the curvature that they have at their prices.
        worth = x[ends.prices[:, 0]] - 1j * x[ends.prices[:, 1]]
        by_unknown = np.concatenate([flows.gradient.real, flows.gradient.imag], axis=1)
        marginal, curvature = program.costs(self.outputs)
        gradient = np.concatenate([program.load, marginal - x[program.balances]])
        gradient += _summed(ends.prices, flows.power.view(float), size) - _summed(program.balances, self.outputs, size)
        imbalance = gradient[:first_output].reshape(-1, PER_BUS)[:, P_PRICE:].copy()
        gradient += _summed(ends.unknowns, (worth[:, None] * flows.gradient).real, size)
        diagonal = np.where(program.is_price, 0.0, _LEAST_STIFFNESS)
        diagonal[first_output:] += curvature
        for unknown, pinned in program.pins.items():
            diagonal[unknown] += _PIN
            gradient[unknown] += _PIN * (x[unknown] - pinned)
        feeds = np.full(2 * len(program.outputs), -1.0)
        blocks = [(worth[:, None, None] * flows.hessian).real, by_unknown, by_unknown, feeds, diagonal]

        # The limits, each a spring that stiffens as it nears its bound.
        limit_rows = program.rows(x, flows)
        values, price, stiffness = _values(limit_rows), self.multipliers[0], 1 / (self.slacks / self.multipliers).sum(0)
        push = 1 / price - 1 / self.multipliers[1]  # how far each unit of barrier holds a limit off
        pulls = np.array([price, stiffness * values, stiffness * push])
        forces, at = np.zeros((3, size)), 0
        for unknowns, value, slope, hessian in limit_rows:
            these, at = slice(at, at + len(value)), at + len(value)
            entries = stiffness[these, None, None] * slope[:, :, None] * slope[:, None, :]
            if hessian is not None:
                entries += price[these, None, None] * hessian
            blocks.append(entries)
            forces += [_summed(unknowns, pull[these, None] * slope, size) for pull in pulls]
        gradient += forces[0]

        forces[1] += gradient
        entries, sides = np.concatenate(blocks, axis=None), -forces[1:].T
        unmet = np.maximum(values - self.slacks[1], 0) / program.penalties_and_spans[1]
        price_error = np.abs(gradient[first_output:]) / (1 + np.abs(x[program.balances]))
        errors = float(unmet.max(initial=0)), float(price_error.max(initial=0))
        return System(*program.pattern, entries, sides, imbalance, limit_rows, stiffness, pulls[1:].T, *errors)

    def progress(self, system: System, imbalance: Floats) -> Progress:
        """`imbalance` is that of the buses which this part is to count."""
        gap = float((self.slacks * self.multipliers).sum())
        return Progress(float(np.abs(imbalance).sum()), gap, self.slacks.size, system.unmet, system.price_error)

    def direction(self, system: System, solutions: Floats) -> Direction:
        """From the system's two solutions, those of the slacks and multipliers."""
        moved = [(rows.gradient[:, :, None] * solutions[rows.unknowns]).sum(axis=1) for rows in system.limit_rows]
        price = system.stiffness[:, None] * np.concatenate([np.zeros((0, 2)), *moved]) + system.pulls
        multipliers = np.array([price, -price])
        slacks = -(self.slacks / self.multipliers)[:, :, None] * multipliers
        slacks[:, :, 0] -= self.slacks
        slacks[:, :, 1] += 1 / self.multipliers
        return Direction(solutions, slacks, multipliers)

    def trials(self, direction: Direction, barriers: Floats) -> Trials:
        """How far a step for each of these barriers could go, and what it would do to the gap."""
        mix = np.array([np.ones(len(barriers)), barriers])
        slacks, multipliers = self.slacks.ravel(), self.multipliers.ravel()
        by_slack, by_multiplier = direction.slacks.reshape(-1, 2) @ mix, direction.multipliers.reshape(-1, 2) @ mix
        voltages = np.abs(direction.x[VOLTAGE : len(self.program.load) : PER_BUS] @ mix).max(axis=0)
        primal = (-by_slack / slacks[:, None]).max(axis=0, initial=0) / _TO_THE_BOUNDARY
        dual = (-by_multiplier / multipliers[:, None]).max(axis=0, initial=0) / _TO_THE_BOUNDARY
        return Trials(
            primal=1 / np.maximum(np.maximum(primal, voltages / _LONGEST_VOLTAGE_STEP_PU), 1),
            dual=1 / np.maximum(dual, 1),
            by_primal=multipliers @ by_slack,
            by_dual=slacks @ by_multiplier,
            by_both=(by_slack * by_multiplier).sum(axis=0),
        )

    def moved(self, direction: Direction, move: Move) -> "Iterate":
        mix = np.array([1.0, move.barrier])
        return Iterate(
            self.program,
            self.x + np.where(self.program.is_price, move.dual, move.primal) * (direction.x @ mix),
            self.slacks + move.primal * (direction.slacks @ mix),
            self.multipliers + move.dual * (direction.multipliers @ mix),
            self.untapped * (1 - move.primal),
        )


def _values(limit_rows: list[Rows]) -> Floats:
    return np.concatenate([np.zeros(0), *(rows.value for rows in limit_rows)])


def _summed(unknowns: Indices, values: Floats, size: int) -> Floats:
    return np.bincount(unknowns.ravel(), values.ravel(), size).astype(float, copy=False)
