"""Newton's AC power flow for one island, with the imbalance shared among its units.

The unknowns are every angle but one, the voltage of each bus that holds none, and the slack power. The slack takes the
reference angle's column of the Jacobian, so one transposed solve gives every bus's effect on it: its delivery factor.
"""

from dataclasses import dataclass

import numpy as np

from gridconsensus.grid.physics.matrices import Admittance, Complexes, Factors, Floats, Indices, Pattern

_TOLERANCE = 1e-9  # of the mean injection
_ROUNDING = 2 * np.finfo(float).eps  # of the admittances at a bus: no residual can be trusted below this
_MOST_ITERATIONS = 30
_LARGEST_STEP = 0.7  # radians or p.u.; a longer Newton step tends to land on a low-voltage solution
_COLLAPSED_PU = 0.3


@dataclass(frozen=True, slots=True)
class Solution:
    voltage: Complexes
    injection: Complexes
    slack: float
    delivery_factor: Floats
    factors: Factors
    """Of the Jacobian at this solution."""


class PowerFlow:
    """Everything is per unit. `held_voltage` is NaN where none is held."""

    def __init__(self, admittance: Admittance, held_voltage: Floats, slack_share: Floats) -> None:
        self.admittance = admittance
        self._held_voltage = held_voltage
        self._share = slack_share
        self._size = size = len(held_voltage)
        self._free = np.flatnonzero(np.isnan(held_voltage))
        self._reference = int(slack_share.argmax())
        self._factors: Factors | None = None
        self._diagonal = np.flatnonzero(admittance.row == admittance.col)
        noise = _ROUNDING * np.bincount(admittance.row, np.abs(admittance.data), size) + np.finfo(float).tiny
        self._noise = np.concatenate([noise, noise[self._free]])

        # The Jacobian's pattern never changes, so find once where each derivative goes.
        angle_slot = np.where(np.arange(size) == self._reference, -1, np.arange(size))
        voltage_slot = np.full(size, -1)
        voltage_slot[self._free] = size + np.arange(len(self._free))
        p_rows, q_rows = admittance.row, voltage_slot[admittance.row]
        by_angle, by_voltage = angle_slot[admittance.col], voltage_slot[admittance.col]
        self._sharing = np.flatnonzero(slack_share)
        rows = np.concatenate([p_rows, p_rows, q_rows, q_rows, self._sharing])
        columns = np.concatenate(
            [by_angle, by_voltage, by_angle, by_voltage, np.full(len(self._sharing), self._reference)]
        )
        self._kept = kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        self._jacobian = Pattern(rows[kept], columns[kept], size + len(self._free))

    def solve(self, scheduled: Complexes, guess: Complexes) -> Solution | None:
        """Solve for these scheduled injections; None if Newton's method finds no solution from this guess."""
        try:
            with np.errstate(all="ignore"):
                solution = self._iterate(scheduled, guess)
        except RuntimeError:  # a singular Jacobian
            solution = None
        if solution is None:
            self._factors = None
        return solution

    def misfit(self, scheduled: Complexes, guess: Complexes) -> float:
        """How far the active power at these voltages is from that scheduled, summed over the buses."""
        return float(np.abs((guess * self.admittance.currents(guess).conj() - scheduled).real).sum())

    def by_injection(self, solution: Solution, by_state: Complexes, by_slack: float = 0.0) -> Complexes:
        """Turn derivatives by log voltage + j·angle into derivatives by P + j·Q. Each column is one function's."""
        size, free = self._size, self._free
        by_unknown = np.vstack([by_state.imag, by_state.real[free] / np.abs(solution.voltage[free, None])])
        by_unknown[self._reference] = by_slack
        effect = solution.factors.solve(by_unknown, "T")
        found = effect[:size].astype(complex)
        found[free] += 1j * effect[size:]
        return found

    def by_power_at(self, solution: Solution, buses: Indices) -> Complexes:
        """The change of log voltage + j·angle at every bus (rows) for more power at each of these."""
        size, free = self._size, self._free
        injected = np.zeros((size + len(free), len(buses)))
        injected[buses, np.arange(len(buses))] = 1
        step = solution.factors.solve(injected)
        step[self._reference] = 0
        found = (1j * step[:size]).astype(complex)
        found[free] += step[size:] / np.abs(solution.voltage[free, None])
        return found

    def _iterate(self, scheduled: Complexes, guess: Complexes) -> Solution | None:
        size, free = self._size, self._free
        angle, magnitude = np.angle(guess), self._held_voltage.copy()
        magnitude[free] = np.abs(guess[free])
        slack, last_error = 0.0, np.inf
        tolerance = _TOLERANCE * np.abs(scheduled).mean() + self._noise
        for _ in range(_MOST_ITERATIONS):
            voltage = magnitude * np.exp(1j * angle)
            injection = voltage * self.admittance.currents(voltage).conj()
            excess = injection - scheduled - slack * self._share
            residual = np.concatenate([excess.real, excess.imag[free]])
            error = np.abs(residual / tolerance).max()
            if not np.isfinite(residual.sum()) or magnitude.min() < _COLLAPSED_PU:
                return None
            stalled = error > 0.1 * last_error
            if error < 1 or (stalled and error < 100):
                self._factors = factors = self._factorise(voltage, injection)
                return Solution(voltage, injection, slack, self._delivery_factor(factors), factors)
            # Factors from the last solution serve for as long as they keep shrinking the error quickly.
            if self._factors is None or stalled:
                self._factors = self._factorise(voltage, injection)
            last_error = error
            step = self._factors.solve(residual)
            slack_step, step[self._reference] = step[self._reference], 0
            length = _LARGEST_STEP / max(np.abs(step).max(), _LARGEST_STEP)
            slack -= float(length * slack_step)
            angle -= length * step[:size]
            magnitude[free] -= length * step[size:]
        return None

    def _delivery_factor(self, factors: Factors) -> Floats:
        picks_slack = np.zeros(self._jacobian.size)
        picks_slack[self._reference] = -1
        return factors.solve(picks_slack, "T")[: self._size]

    def _factorise(self, voltage: Complexes, injection: Complexes) -> Factors:
        entries = self.admittance
        term = voltage[entries.row] * (entries.data * voltage[entries.col]).conj()
        own = np.zeros_like(term)
        own[self._diagonal] = injection
        by_angle = 1j * (own - term)
        by_voltage = (own + term) / np.abs(voltage)[entries.col]
        values = [by_angle.real, by_voltage.real, by_angle.imag, by_voltage.imag, -self._share[self._sharing]]
        return self._jacobian.factorise(np.concatenate(values)[self._kept])
