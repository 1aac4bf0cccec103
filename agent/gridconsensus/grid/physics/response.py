"""How an island's flows and voltages answer a change of injection, while the governors keep the balance.

An island's *gauges* are the figures that a limit can bound, numbered in one list: the MVA at each line's first end, the
MVA at each line's second end, and each bus's voltage. In a DC flow an end's gauge is the MW that enter the line there,
with their sign. So under either model a line's loading is the larger of two smooth gauges.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from gridconsensus.grid.physics.matrices import Complexes, Floats, Indices
from gridconsensus.grid.physics.network import Network
from gridconsensus.grid.physics.powerflow import PowerFlow, Solution


class ShiftFactors(NamedTuple):
    """Change for one more MW, with a row for each gauge or limit."""

    by_bus: Floats
    by_unit: Floats
    """The same as at the unit's bus, except under a B-matrix."""


class Response(Protocol):
    @property
    def gauges(self) -> Floats: ...

    def shift_factors(self, gauges: Indices) -> ShiftFactors: ...

    def curvature(self, price: float, gauges: Indices, weights: Floats, units: Indices) -> Floats:
        """Second derivatives of price × mismatch + Σ weight × gauge, by the setpoints of these units."""


@dataclass(frozen=True, slots=True)
class AcResponse:
    gauges: Floats
    base_mva: float
    network: Network
    unit_bus: Indices
    power_flow: PowerFlow
    solution: Solution

    def shift_factors(self, gauges: Indices) -> ShiftFactors:
        by_bus = self.power_flow.by_injection(self.solution, self._by_state(gauges)).real.T / self.base_mva
        return ShiftFactors(by_bus, by_bus[:, self.unit_bus])

    def curvature(self, price: float, gauges: Indices, weights: Floats, units: Indices) -> Floats:
        """Every power is a sum of terms t·exp(uᵃ + conj(uᵇ)), where u is the change of a bus's complex log voltage."""
        voltage, size = self.solution.voltage, len(self.solution.voltage)
        is_end, ends, buses = self._split(gauges)
        own, cross = weights[is_end] * ends.own, weights[is_end] * ends.cross
        of_voltage = weights[~is_end] * self.gauges[gauges[~is_end]]
        by_state = self._by_state(gauges) @ weights[:, None]
        worth = self.power_flow.by_injection(self.solution, by_state, price * self.base_mva)[:, 0]

        entries = self.power_flow.admittance
        injected = (worth.conj() * voltage)[entries.row] * (entries.data * voltage[entries.col]).conj()
        rows = np.concatenate([entries.row, ends.near, ends.near, buses])
        columns = np.concatenate([entries.col, ends.near, ends.far, buses])
        terms = coo_array((np.concatenate([-injected, own, cross, of_voltage / 4]), (rows, columns)), (size, size))
        moves = self.power_flow.by_power_at(self.solution, self.unit_bus[units]) / self.base_mva
        alike = terms.sum(axis=1) + terms.sum(axis=0).conj()
        half = (moves.T @ (alike[:, None] * moves / 2 + terms @ moves.conj())).real

        # An apparent power also grows with any change at right angles to it.
        near, far = moves[ends.near], moves[ends.far]
        aside = (2 * ends.own[:, None] * near.real + ends.cross[:, None] * (near + far.conj())).imag
        stiffness = weights[is_end] / np.maximum(self.gauges[gauges[is_end]], np.finfo(float).eps * self.base_mva)
        return np.array(half + half.T + aside.T @ (stiffness[:, None] * aside))

    def _by_state(self, gauges: Indices) -> Complexes:
        """Derivatives of these gauges (columns) by each bus's log voltage + j·angle."""
        found = np.zeros((len(self.solution.voltage), len(gauges)), complex)
        is_end, ends, buses = self._split(gauges)
        columns = np.arange(len(gauges))
        found[ends.near, columns[is_end]] = 2 * ends.own.real + ends.cross.conj()
        found[ends.far, columns[is_end]] = ends.cross
        found[buses, columns[~is_end]] = self.gauges[gauges[~is_end]]
        return found

    def _split(self, gauges: Indices) -> tuple[NDArray[np.bool_], "_Ends", Indices]:
        """Which of these gauges are line ends, those ends, and the buses of the others."""
        network, voltage = self.network, self.solution.voltage
        count = len(network.first)
        is_end = gauges < 2 * count
        side, line = np.divmod(gauges[is_end], max(count, 1))
        first, second = network.first[line], network.second[line]
        near, far = np.where(side, second, first), np.where(side, first, second)
        own = self.base_mva * network.terms[3 * side, line].conj() * np.abs(voltage[near]) ** 2
        cross = self.base_mva * voltage[near] * (network.terms[1 + side, line] * voltage[far]).conj()
        turn = np.exp(-1j * np.angle(own + cross))
        return is_end, _Ends(near, far, turn * own, turn * cross), gauges[~is_end] - 2 * count


class _Ends(NamedTuple):
    """The power at some line ends as `own` + `cross`, both turned so that their sum is real and positive."""

    near: Indices
    far: Indices
    own: Complexes
    """The part that depends on the near bus's voltage alone."""
    cross: Complexes


class KronLosses(NamedTuple):
    """Derivatives of a B-matrix's losses, which are drawn at the units' buses."""

    slopes: Floats
    """Of the loss drawn at each unit (rows) by each setpoint."""
    curvature: Floats


@dataclass(frozen=True, slots=True)
class DcResponse:
    """Voltages do not move here."""

    gauges: Floats
    network: Network
    unit_bus: Indices
    shares: Floats
    kron: KronLosses | None = None

    def shift_factors(self, gauges: Indices) -> ShiftFactors:
        by_bus = self._transfer_factors(gauges)
        by_unit = by_bus[:, self.unit_bus]
        if self.kron:
            by_bus[:, self.unit_bus] = by_unit = by_unit - by_unit @ self.kron.slopes
        return ShiftFactors(by_bus, by_unit)

    def curvature(self, price: float, gauges: Indices, weights: Floats, units: Indices) -> Floats:
        if not self.kron:
            return np.zeros((len(units), len(units)))
        worth = (price - weights @ self._transfer_factors(gauges)[:, self.unit_bus])[units]
        return np.array(self.kron.curvature[np.ix_(units, units)] * (worth + worth[:, None]) / 2)

    def _transfer_factors(self, gauges: Indices) -> Floats:
        count = len(self.network.first)
        factors = np.zeros((len(gauges), len(self.gauges) - 2 * count))
        is_end = gauges < 2 * count
        side, line = np.divmod(gauges[is_end], max(count, 1))
        factors[is_end] = (1 - 2 * side[:, None]) * self.network.dc_factors(line)
        return factors - (factors[:, self.unit_bus] @ self.shares)[:, None]
