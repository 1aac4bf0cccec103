"""An oracle for small grids that shares no code with the product: the cheapest dispatch when ratings are soft.

It takes buses, lines and units as a scenario file writes them. Every unit holds its bus at 1 p.u.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize, root

Table = dict[str, Any]
Floats = NDArray[np.float64]


class Standing(NamedTuple):
    mismatch_mw: float
    loading: float
    """Of the most loaded line."""
    value: float
    """Cost and penalties per hour."""


class Island:
    """Inside, all is in p.u. A state is the angles, and then the voltages of the buses without units."""

    def __init__(self, buses: list[Table], lines: list[Table], units: list[Table], scenario: Table) -> None:
        self.units, self._base, self._is_ac = units, scenario["base_mva"], scenario["losses"] == "ac"
        self._penalty = scenario.get("penalty_per_mva", 0.0)
        place = {bus["id"]: index for index, bus in enumerate(buses)}
        self._load = np.array([bus["load_mw"] + 1j * bus["load_mvar"] for bus in buses]) / self._base
        self._ends = np.array([[place[end] for end in line["between"]] for line in lines], int).reshape(-1, 2).T
        self._impedance = np.array([line["r_pu"] + 1j * line["x_pu"] for line in lines])
        self._rating = np.array([line.get("rating_mva", 1e3 * self._base) for line in lines]) / self._base
        self._at = np.array([place[unit["bus"]] for unit in units])
        self._floating = np.setdiff1d(np.arange(len(buses)), self._at) if self._is_ac else np.array([], int)
        self._flat = np.concatenate([np.zeros(len(buses) - 1), np.ones(len(self._floating))])

    def standing(self, outputs_mw: Floats) -> Standing:
        """The first unit makes up the mismatch in the power flow, but is paid as if it did not."""
        state, mismatch = self._power_flow(outputs_mw / self._base)
        flows = np.abs(self._flows(state)).max(axis=0)
        value = self._cost(outputs_mw / self._base) + self._penalty * self._base * (flows - self._rating).clip(0).sum()
        return Standing(mismatch * self._base, float((flows / self._rating).max(initial=0)), float(value))

    def best(self, start_mw: Floats, scale: float) -> Floats:
        """By SLSQP over outputs, state and excess. Selling is a variable of its own, to keep the cost smooth."""
        count, start = len(self.units), start_mw / self._base
        state, _ = self._power_flow(start)
        excess = (np.abs(self._flows(state)).max(axis=0) - self._rating).clip(0)
        limits = [(unit.get("p_min_mw", 0.0) / self._base, unit["p_max_mw"] / self._base) for unit in self.units]
        bounds = [*((max(a, 0), max(b, 0)) for a, b in limits), *((min(a, 0), min(b, 0)) for a, b in limits)]
        splits = np.cumsum([count, count, len(state)])

        def value(x: Floats) -> float:
            given, taken, _, excess = np.split(x, splits)
            return float(self._cost(given) + self._cost(taken) + self._penalty * self._base * excess.sum()) / scale

        def balance(x: Floats) -> Floats:
            given, taken, state, _ = np.split(x, splits)
            return self._residual(given + taken, state)

        def headroom(x: Floats) -> Floats:
            *_, state, excess = np.split(x, splits)
            return np.append((self._rating + excess - np.abs(self._flows(state))).ravel(), 1.0)

        constraints: list[Any] = [{"type": "eq", "fun": balance}, {"type": "ineq", "fun": headroom}]
        found = minimize(
            value,
            np.concatenate([start.clip(min=0), start.clip(max=0), state, excess]),
            method="SLSQP",
            bounds=[*bounds, *[(-2, 2)] * len(state), *[(0, 1e3)] * len(excess)],
            constraints=constraints,
            options={"ftol": 1e-9, "maxiter": 200},
        )
        return np.array(found.x[:count] + found.x[count : 2 * count]) * float(self._base)

    def _cost(self, outputs: Floats) -> float:
        total = 0.0
        for unit, p_mw in zip(self.units, outputs * self._base, strict=True):
            price = unit.get("sell_price", unit.get("c1", 0.0)) if p_mw < 0 else unit.get("c1", 0.0)
            total += (unit.get("c2", 0.0) * p_mw + price) * p_mw
        return total

    def _flows(self, state: Floats) -> NDArray[np.complex128]:
        """Into each line, at its first end and at its second."""
        angle, size = np.append(0.0, state[: len(self._load) - 1]), np.ones(len(self._load))
        first, second = self._ends
        if not self._is_ac:
            sent = (angle[first] - angle[second]) / self._impedance.imag
            return np.array([sent, -sent], complex)
        size[self._floating] = state[len(self._load) - 1 :]
        voltage = size * np.exp(1j * angle)
        current = (voltage[first] - voltage[second]) / self._impedance
        return np.array([voltage[first] * current.conj(), -voltage[second] * current.conj()])

    def _residual(self, outputs: Floats, state: Floats) -> Floats:
        wanted = self._load.copy()
        np.add.at(wanted, self._ends.ravel(), self._flows(state).ravel())
        np.add.at(wanted, self._at, -outputs)
        return np.concatenate([wanted.real, wanted.imag[self._floating]])

    def _power_flow(self, outputs: Floats) -> tuple[Floats, float]:
        first = np.eye(len(outputs))[0]

        def residual(x: Floats) -> Floats:
            return self._residual(outputs + x[-1] * first, x[:-1])

        found = root(residual, np.append(self._flat, 0.0)).x
        return found[:-1], float(found[-1])
