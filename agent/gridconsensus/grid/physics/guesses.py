"""Where the power flow of a new island starts.

Behind a Dyn5 transformer angles lag by 150°. From a flat start, or from the angles that two islands had before a line
joined them, Newton's method can settle on a solution in which the grid has collapsed.
"""

import numpy as np

from gridconsensus.grid.physics.matrices import Complexes, Floats, Indices
from gridconsensus.grid.physics.network import Network

_STRAINED = np.radians(25)
"""Less than the step between vector groups, and more than nearly any line bears."""
_MOST_STEPS = 50
"""A guess need not be exact."""


def is_strained(network: Network, voltage: Complexes) -> bool:
    """Whether these voltages put a large angle across some line."""
    across = np.angle(voltage[network.first] / network.ratio * voltage[network.second].conj())
    return bool((np.abs(across) > _STRAINED).any())


def unloaded(network: Network, size: int) -> Complexes:
    """1 p.u., turned by each transformer on a way from the first bus. A DC flow would take 330° and −30° to differ."""
    turns: list[list[tuple[int, complex]]] = [[] for _ in range(size)]
    for first, second, ratio in zip(network.first, network.second, network.ratio / np.abs(network.ratio), strict=True):
        turns[first].append((second, 1 / ratio))
        turns[second].append((first, ratio))
    voltage, reached = np.zeros(size, dtype=complex), [0]
    voltage[0] = 1
    for bus in reached:
        for other, turn in turns[bus]:
            if not voltage[other]:
                voltage[other] = voltage[bus] * turn
                reached.append(other)
    return voltage


def least_strain(network: Network, load: Floats, at: Indices, start: Floats, least: Floats, most: Floats) -> Floats:
    """Outputs with the sum of `start` that serve each load from nearby: the least Σ reactance × flow² in the DC flow.

    The gradient of that sum is the angle at each unit. So each step moves towards filling the units whose angles lag
    most, for as far as that pays (the method of Frank and Wolfe).
    """

    def angles(outputs: Floats) -> Floats:
        injection = network.per_bus(at, outputs) - load
        return network.dc_angles(injection - injection.mean())[at]

    outputs, spare = start, (start - least).sum()
    for _ in range(_MOST_STEPS):
        order, corner = np.argsort(here := angles(outputs)), least.copy()
        spans = (most - least)[order]
        corner[order] += np.clip(spare - (spans.cumsum() - spans), 0, spans)
        gain, curvature = here @ (outputs - corner), (angles(corner) - here) @ (corner - outputs)
        if gain <= 0:
            break
        outputs = outputs + (corner - outputs) * gain / max(curvature, gain)
    return outputs
