"""The lines of one island as matrices, and their DC power flow. Everything is per unit."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridconsensus.grid.model import Line
from gridconsensus.grid.physics.matrices import Admittance, Complexes, Factors, Floats, Indices, Pattern

# A bus coupler, or line of no impedance, gets a reactance too small to matter and too large to drown in rounding.
_COUPLER_DROP_PU = 1e-6
"""At most this, if the coupler carried the island's whole demand."""
_COUPLER_SHARE = 1e-4
"""At most this share of the median line's impedance, so that a coupler takes all the flow from a path beside it."""


def components(size: int, first: Indices, second: Indices) -> Indices:
    """For each of `size` buses, the number of the group that these lines join it to."""
    return _components(size, np.array([first, second], dtype=np.intp).tobytes()).copy()


@lru_cache(maxsize=4)
def _components(size: int, ends: bytes) -> Indices:
    """Loads change far more often than lines do."""
    first, second = np.frombuffer(ends, np.intp).reshape(2, -1)
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)


class Network:
    """Each line is an ideal transformer at its first bus, and then a π section, as in MATPOWER."""

    def __init__(self, size: int, lines: Sequence[Line], first: Indices, second: Indices, demand: float) -> None:
        self._size, self.first, self.second = size, first, second
        rows = [(line.r_pu, line.x_pu, line.g_pu or 0.0, line.b_pu, line.tap, line.shift_deg) for line in lines]
        r, x, g, b, tap, shift_deg = np.array(rows).reshape(-1, 6).T
        couplers = (r == 0) & (x == 0)
        if couplers.any():
            usual = np.inf if couplers.all() else np.median(np.hypot(r, x)[~couplers])
            x[couplers] = min(_COUPLER_DROP_PU / demand, _COUPLER_SHARE * usual)
        self._plain_couplers = couplers & (tap == 1)
        self.impedance: Complexes = r + 1j * x
        self.end_shunt: Complexes = (g + 1j * b) / 2
        self._shift = np.radians(shift_deg)
        self.ratio: Complexes = tap * np.exp(1j * self._shift)
        series = 1 / self.impedance
        own = series + self.end_shunt
        self.terms: Complexes = np.array([own / tap**2, -series / self.ratio.conj(), -series / self.ratio, own])
        """Each line's 2 × 2 admittance matrix, in the order 11, 12, 21, 22."""
        self._dc_weight = 1 / (np.where(x == 0, r, x) * tap)  # among resistive lines, flow divides by resistance
        each = np.arange(size)
        self._places = (
            np.concatenate([first, first, second, second, each]),
            np.concatenate([first, second] * 2 + [each]),
        )
        """The rows and columns of each line's four terms, and then of a diagonal."""

    def per_bus(self, at: Indices, values: Floats) -> Floats:
        return np.bincount(at, values, self._size).astype(float)

    def admittance(self, bus_shunt: Complexes) -> Admittance:
        return Admittance.of(*self._places, np.concatenate([*self.terms, bus_shunt]), self._size)

    def nodes(self) -> Indices:
        """Buses that couplers join have one voltage, and get one number here."""
        return components(self._size, self.first[self._plain_couplers], self.second[self._plain_couplers])

    def dc_angles(self, injection: Floats) -> Floats:
        """For injections that add up to zero."""
        weight, factors = self._dc
        shifted = weight * self._shift
        return factors.solve(injection + self.per_bus(self.first, shifted) - self.per_bus(self.second, shifted))

    def dc_flows(self, injection: Floats) -> Floats:
        (weight, _), angle = self._dc, self.dc_angles(injection)
        return np.array(weight * (angle[self.first] - angle[self.second] - self._shift))

    def dc_factors(self, lines: Indices) -> Floats:
        """The share of an injection at each bus (columns) that takes each of these lines on its way to bus 0."""
        (weight, factors), across = self._dc, np.zeros((self._size, len(lines)))
        across[self.first[lines], np.arange(len(lines))] = weight[lines]
        across[self.second[lines], np.arange(len(lines))] = -weight[lines]
        return factors.solve(across).T  # the matrix is symmetric

    @cached_property
    def _dc(self) -> tuple[Floats, Factors]:
        """Each line's weight, and the matrix that they make. An AC flow that solves never asks."""
        try:
            return self._dc_weight, self._factorise_dc(self._dc_weight)
        except RuntimeError:  # series capacitors cancel a reactance exactly
            return np.abs(self._dc_weight), self._factorise_dc(np.abs(self._dc_weight))

    def _factorise_dc(self, weight: Floats) -> Factors:
        grounding = np.zeros(self._size)
        grounding[0] = np.abs(weight).mean() if len(weight) else 1.0
        return Pattern(*self._places, self._size).factorise(
            np.concatenate([weight, -weight, -weight, weight, grounding])
        )
