"""Sparse convex quadratic programs, solved by Clarabel."""

from typing import Any, NamedTuple

import clarabel  # type: ignore[import-untyped, unused-ignore]
import numpy as np
from scipy.sparse import csc_array, csc_matrix, triu

from gridconsensus.grid.physics.matrices import Floats

_TOLERANCE = 1e-10
_RESIDUAL_ACCEPTED = 1e-6


class Minimum(NamedTuple):
    x: Floats
    prices: Floats
    """For each row, what the minimum falls by for each unit that its bound rises."""


def minimise(
    hessian: "csc_array[Any]", slope: Floats, rows: "csc_array[Any]", bounds: Floats, equalities: int
) -> Minimum | None:
    """Minimise ½·xᵀ·hessian·x + slope·x where rows·x ≤ bounds, and the first rows hold exactly. Scale x to about 1.

    None if the solver's answer does not meet the conditions for a minimum, whatever its status says.
    """
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(bounds) - equalities)]
    found = clarabel.DefaultSolver(csc_matrix(triu(hessian)), slope, csc_matrix(rows), bounds, cones, settings).solve()
    x, prices = np.array(found.x), np.array(found.z)
    room = bounds - rows @ x
    worth = 1 + np.abs(slope).max() + np.abs(prices).max()
    residuals = [
        np.abs(room[:equalities]).max(initial=0),
        -room[equalities:].min(initial=0),
        np.abs(hessian @ x + slope + rows.T @ prices).max() / worth,
        abs(prices @ room) / worth,
    ]
    return Minimum(x, prices) if all(residual < _RESIDUAL_ACCEPTED for residual in residuals) else None
