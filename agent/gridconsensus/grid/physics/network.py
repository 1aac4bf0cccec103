"""The lines of one island as matrices, and their DC power flow. Everything is per unit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gridconsensus.grid.model import Line
from gridconsensus.grid.physics.powerflow import Complexes, Floats, Indices

# A bus coupler, or line of no impedance, gets a reactance too small to matter and too large to drown in rounding.
_COUPLER_DROP_PU = 1e-6
"""At most this, if the coupler carried the island's whole demand."""
_COUPLER_SHARE = 1e-4
"""At most this share of the median line's impedance, so that a coupler takes all the flow from a path beside it."""


def components(size: int, first: Indices, second: Indices) -> Indices:
    """For each of `size` buses, the number of the group that these lines join it to."""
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
        weight = 1 / (np.where(x == 0, r, x) * tap)  # among resistive lines, flow divides by resistance
        try:
            self._factorise_dc(weight)
        except RuntimeError:  # series capacitors cancel a reactance exactly
            self._factorise_dc(np.abs(weight))

    def per_bus(self, at: Indices, values: Floats) -> Floats:
        return np.bincount(at, values, self._size).astype(float)

    def admittance(self, bus_shunt: Complexes) -> "csr_array[np.complex128]":
        return self._matrix(*self.terms, bus_shunt).tocsr()

    def nodes(self) -> Indices:
        """Buses that couplers join have one voltage, and get one number here."""
        return components(self._size, self.first[self._plain_couplers], self.second[self._plain_couplers])

    def dc_angles(self, injection: Floats) -> Floats:
        """For injections that add up to zero."""
        shifted = self._dc_weight * self._shift
        return self._dc_matrix.solve(injection + self.per_bus(self.first, shifted) - self.per_bus(self.second, shifted))

    def dc_flows(self, injection: Floats) -> Floats:
        angle = self.dc_angles(injection)
        return np.array(self._dc_weight * (angle[self.first] - angle[self.second] - self._shift))

    def dc_factors(self, lines: Indices) -> Floats:
        """The share of an injection at each bus (columns) that takes each of these lines on its way to bus 0."""
        across = np.zeros((self._size, len(lines)))
        across[self.first[lines], np.arange(len(lines))] = self._dc_weight[lines]
        across[self.second[lines], np.arange(len(lines))] = -self._dc_weight[lines]
        return self._dc_matrix.solve(across).T  # the matrix is symmetric

    def _factorise_dc(self, weight: Floats) -> None:
        grounding = np.zeros(self._size)
        grounding[0] = np.abs(weight).mean() if len(weight) else 1.0
        self._dc_weight = weight
        self._dc_matrix = splu(self._matrix(weight, -weight, -weight, weight, grounding))

    def _matrix(self, *blocks: Floats | Complexes) -> "csc_array[Any]":
        """Assemble from each line's four terms and a diagonal."""
        each, first, second = np.arange(self._size), self.first, self.second
        rows = np.concatenate([first, first, second, second, each])
        columns = np.concatenate([first, second, first, second, each])
        return coo_array((np.concatenate(blocks), (rows, columns)), shape=(len(each), len(each))).tocsc()
