"""One unit's estimate of the whole dispatch. Only this file looks at a cost."""

import math

import numpy as np

from gridconsensus.grid.units import Unit

_MOST_BISECTIONS, _PRECISION = 100, 1e-14


def project(point: np.ndarray, demand_mw: float, unit: Unit, position: int, step: float = 0.0) -> np.ndarray:
    """The nearest dispatch that meets the demand within this unit's limits (appendix B).

    With a step, the point first moves down the unit's cost gradient. The gradient is taken where the result lands,
    which is stable for any step and at kinks.
    """
    result: np.ndarray = point + (demand_mw - point.sum()) / len(point)
    if len(point) == 1:
        return np.array([unit.clip(demand_mw)])
    reach, low, high = step * (1 - 1 / len(point)), unit.p_min_mw, unit.p_max_mw
    balanced_mw = float(result[position])
    for _ in range(_MOST_BISECTIONS):
        middle = (low + high) / 2
        if high - low <= _PRECISION * abs(balanced_mw):
            break
        low, high = (low, middle) if middle + reach * unit.marginal(middle) > balanced_mw else (middle, high)
    result -= (low - balanced_mw) / (len(point) - 1)
    result[position] = low
    return result


class Estimate:
    def __init__(self, unit: Unit, position: int, count: int, output_mw: float) -> None:
        self.unit, self.position = unit, position
        self.shared_mw = np.zeros(count)
        """What it puts into the next average. At first, only enough to make the mean the present dispatch."""
        self.shared_mw[position] = count * output_mw
        self.change_mw = math.inf
        """For the stop rule: how far the estimate has just moved, or is from the mean."""
        self._dispatch_mw = self.shared_mw

    def improve(self, mean_mw: np.ndarray, demand_mw: float, step: float, first: bool) -> None:
        correction_mw = self.shared_mw - mean_mw
        if first:  # the correction under which the unit would stay where it is, so that a restart is warm
            push_mw = step * self.unit.marginal(self.unit.clip(float(mean_mw[self.position])))
            correction_mw = np.full(len(mean_mw), push_mw / len(mean_mw))
            correction_mw[self.position] -= push_mw
        self._take(project(mean_mw - correction_mw, demand_mw, self.unit, self.position, step))
        self.change_mw = max(self.change_mw, float(np.abs(self._dispatch_mw - mean_mw).max()))
        self.shared_mw = self._dispatch_mw + correction_mw

    def improve_as_printed(self, mean_mw: np.ndarray, demand_mw: float, step: float) -> None:
        point = mean_mw.copy()
        point[self.position] -= step * self.unit.marginal(self.unit.clip(float(self._dispatch_mw[self.position])))
        self._take(project(point, demand_mw, self.unit, self.position))
        self.shared_mw = self._dispatch_mw

    def _take(self, dispatch_mw: np.ndarray) -> None:
        self.change_mw = float(np.abs(dispatch_mw - self._dispatch_mw).max())
        self._dispatch_mw = dispatch_mw
