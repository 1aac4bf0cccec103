"""The complex power that enters lines at their ends, with its first and second derivatives."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridconsensus.grid.model import Line

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]

ANGLE, VOLTAGE, P_PRICE, Q_PRICE = range(4)
PER_BUS = 4
"""A bus's unknowns, in the order above."""

_COUPLER_DROP_PU = 1e-6
"""A line of no impedance gets the reactance that would drop this much if it carried the grid's whole demand."""


class End(NamedTuple):
    """S = conj(own)·|V|² + V·conj(mutual·V_far), with each voltage taken behind the transformer, if it has one."""

    bus: int
    far_bus: int
    own: complex
    mutual: complex = 0j
    log_ratio: complex = 0j
    """log(tap) + j·shift of a transformer at this end."""
    far_log_ratio: complex = 0j


def ends_of(line: Line, first: int, second: int, base: float, demand: float) -> tuple[End, End]:
    """An ideal transformer at the first bus, then a π section. `base` is that of the line's per-unit figures."""
    impedance = complex(line.r_pu, line.x_pu)
    series = base / impedance if impedance else demand / (1j * _COUPLER_DROP_PU)
    own = series + base * complex(line.g_pu or 0.0, line.b_pu) / 2
    log_ratio = cmath.log(cmath.rect(line.tap, math.radians(line.shift_deg)))
    return End(first, second, own, -series, log_ratio, 0j), End(second, first, own, -series, 0j, log_ratio)


def at_far_end(end: End, far_end: End, v_pu: float, power: complex) -> tuple[float, complex]:
    """The voltage there and the power that enters the line there, from those at this end."""
    near = v_pu / cmath.exp(end.log_ratio)
    far = ((power / near).conjugate() - end.own * near) / end.mutual
    return abs(far * cmath.exp(end.far_log_ratio)), far * (far_end.own * far + far_end.mutual * near).conjugate()


class Flows(NamedTuple):
    """A row for each end. Derivatives are by its bus's angle and voltage, and then by the far bus's."""

    power: Complexes
    gradient: Complexes
    hessian: Complexes


class Ends:
    def __init__(self, ends: Sequence[End]) -> None:
        table = np.array(ends, dtype=complex).reshape(-1, len(End._fields))
        buses = table[:, :2].real.astype(np.intp)
        self.unknowns: Indices = PER_BUS * buses.repeat(2, axis=1) + np.array([ANGLE, VOLTAGE] * 2, dtype=np.intp)
        self.prices: Indices = PER_BUS * buses[:, :1] + np.array([P_PRICE, Q_PRICE], dtype=np.intp)
        """Of the two balances that each end's power counts in."""
        self._own, self._mutual, self._log_ratios = table[:, 2].conj(), table[:, 3].conj(), table[:, 4:]

    def flows(self, x: Floats, untapped: float = 0.0) -> Flows:
        """`untapped` is the share of each transformer's ratio and shift that is only taken to the first order.

        At equal voltages a transformer drives a huge flow, at which derivatives mislead. So a search starts with all
        of them at 1:1, and each step turns them as far towards their settings as it moves everything else.
        """
        at, log_ratios = x[self.unknowns], (1 - untapped) * self._log_ratios
        v_pu = at[:, 1::2]
        behind = v_pu * np.exp(1j * at[:, ::2] - log_ratios)
        own = self._own * np.abs(behind[:, 0]) ** 2
        mutual = self._mutual * behind[:, 0] * behind[:, 1].conj()
        by_log = np.empty(at.shape, dtype=complex)
        by_log[:, ::2], by_log[:, 1::2] = (1j, -1j), 1 / v_pu
        gradient = mutual[:, None] * by_log
        hessian = gradient[:, :, None] * by_log[:, None, :]
        gradient[:, 1] += 2 * own / v_pu[:, 0]
        hessian[:, 1, 1], hessian[:, 3, 3] = 2 * own / v_pu[:, 0] ** 2, 0
        near, far = untapped * self._log_ratios.T
        return Flows(own * (1 - 2 * near.real) + mutual * (1 - near - far.conj()), gradient, hessian)
