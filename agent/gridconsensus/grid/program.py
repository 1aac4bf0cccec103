"""A sparse program with a separable convex cost, and some variables that are either 0 or 1.

HiGHS takes no such *switches* beside a quadratic cost. So it sets them, on a cost that is cut into straight pieces, and
Clarabel then finds the other variables and the prices on the exact cost. The same input always gives the same answer.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, diags_array, eye_array, vstack

from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.grid.quadratic import minimise

Terms = list[tuple[int, float]]
"""Variables, each with its factor."""

_PIECES = 12
"""Of a curved cost. More sets switches better where two settings cost nearly the same, and takes longer."""
_PLAIN_SEARCH = {"mip_heuristic_run_feasibility_jump": False, "mip_detect_symmetry": False, "mip_pscost_minreliable": 0}
_SUB_SEARCHES = "mip_allow_restart", *(f"mip_heuristic_run_{name}" for name in ("rins", "rens", "root_reduced_cost"))
"""They take most of HiGHS's time, and are needed only where plain branching does not finish."""


class Effort(NamedTuple):
    """When the search for switches stops. It counts nodes, since a limit on time would differ from run to run."""

    gap: float
    nodes: int


class Answer(NamedTuple):
    x: list[float]
    prices: list[float]
    """For each row: what the minimum rises by for each unit that its bound does."""
    gap: float
    """Other switches could be cheaper by up to this share."""


class Program:
    """Every variable runs from 0 to a width."""

    def __init__(self) -> None:
        self._slopes: list[float] = []
        self._curvatures: list[float] = []
        self._pulls: list[tuple[int, float, float]] = []
        self._widths: list[float] = []
        self._switches: list[int] = []
        self._gates: list[tuple[int, int, bool]] = []
        self._entries: list[tuple[int, int, float]] = []
        self._bounds: list[float] = []
        self._is_exact: list[bool] = []

    def variable(self, slope: float = 0.0, width: float = np.inf, curvature: float = 0.0) -> int:
        self._slopes.append(slope)
        self._curvatures.append(curvature)
        self._widths.append(width)
        return len(self._widths) - 1

    def switch(self, slope: float = 0.0) -> int:
        self._switches.append(self.variable(slope, 1.0))
        return self._switches[-1]

    def gate(self, variables: Iterable[int], switch: int, open_at: bool) -> None:
        """These are 0 unless the switch stands so."""
        self._gates += [(variable, switch, open_at) for variable in variables]

    def pull(self, variable: int, towards: float, curvature: float) -> None:
        """A cost that only picks among answers, and so has no say in the switches."""
        self._pulls.append((variable, towards, curvature))

    def equal(self, terms: Terms, bound: float) -> int:
        return self._row(terms, bound, True)

    def at_most(self, terms: Terms, bound: float) -> int:
        return self._row(terms, bound, False)

    def at_least(self, terms: Terms, bound: float) -> int:
        return self._row([(variable, -factor) for variable, factor in terms], -bound, False)

    def solve(self, effort: Effort) -> Answer | None:
        """None if a solver fails."""
        found = self._linear(effort) if self._switches else (np.zeros(len(self._widths)), 0.0)
        return found and self._quadratic(*found)

    def relaxed(self) -> list[float] | None:
        """Roughly, with switches that may stand anywhere between 0 and 1."""
        found = self._linear(None)
        return found and found[0].tolist()

    def _row(self, terms: Terms, bound: float, is_exact: bool) -> int:
        row = len(self._bounds)
        self._entries += [(row, variable, factor) for variable, factor in terms]
        self._bounds.append(bound)
        self._is_exact.append(is_exact)
        return row

    def _matrix(self, entries: list[tuple[int, int, float]], rows: int) -> "csr_array[np.float64]":
        table = np.array(entries).reshape(-1, 3)
        places = table[:, 0].astype(np.int32), table[:, 1].astype(np.int32)
        return coo_array((table[:, 2], places), shape=(rows, len(self._widths))).tocsr()

    def _gate_rows(self) -> tuple["csr_array[np.float64]", list[float]]:
        entries, bounds = [], []
        for row, (variable, switch, open_at) in enumerate(self._gates):
            width = self._widths[variable]
            entries += [(row, variable, 1.0), (row, switch, -width if open_at else width)]
            bounds.append(0.0 if open_at else width)
        return self._matrix(entries, len(bounds)), bounds

    def _linear(self, effort: Effort | None) -> tuple[Floats, float] | None:
        import highspy  # most plans have no switch

        curvatures, (gates, gate_bounds) = np.array(self._curvatures), self._gate_rows()
        counts = np.where(curvatures > 0, _PIECES, 1)
        owner = np.repeat(np.arange(len(counts)), counts)
        widths = (np.array(self._widths) / counts)[owner]
        middles = np.arange(len(owner)) - (counts.cumsum() - counts)[owner] + 0.5
        slopes = np.array(self._slopes)[owner] + middles * curvatures[owner] * np.nan_to_num(widths, posinf=0.0)
        matrix = vstack([self._matrix(self._entries, len(self._bounds)), gates], format="csc")[:, owner]
        upper = np.concatenate([self._bounds, gate_bounds])
        lower = np.where(self._is_exact + [False] * len(gate_bounds), upper, -np.inf)
        is_whole = np.isin(owner, self._switches if effort else []).astype(np.int32)
        highs = highspy.Highs()  # type: ignore[no-untyped-call, unused-ignore]

        def choose(**options: float) -> None:
            for key, value in options.items():
                highs.setOptionValue(key, value)

        choose(output_flag=False, threads=1, **_PLAIN_SEARCH, **dict.fromkeys(_SUB_SEARCHES, False))
        if effort:
            choose(mip_rel_gap=effort.gap, mip_max_nodes=effort.nodes)
        by_column, least = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)
        highs.passModel(
            *(len(owner), len(upper), matrix.nnz, by_column, least, 0.0),
            *(slopes, np.zeros(len(owner)), widths, lower, upper),
            *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data, is_whole),
        )
        highs.run()
        if effort and highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            choose(**dict.fromkeys(_SUB_SEARCHES, True))
            highs.run()  # from the best so far
        if (info := highs.getInfo()).primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        return np.bincount(owner, highs.getSolution().col_value).astype(float), info.mip_gap if effort else 0.0

    def _quadratic(self, rough: Floats, gap: float) -> Answer | None:
        """With the switches as in the rough answer."""
        slopes, curvatures, widths = np.array(self._slopes), np.array(self._curvatures), np.array(self._widths)
        for variable, towards, curvature in self._pulls:
            slopes[variable] -= curvature * towards
            curvatures[variable] += curvature
        x = np.zeros(len(widths))
        x[self._switches] = rough[self._switches].round()
        widths[self._switches] = 0.0
        widths[[variable for variable, switch, open_at in self._gates if x[switch] != open_at]] = 0.0
        matrix, free = self._matrix(self._entries, len(self._bounds)), np.flatnonzero(widths > 0)
        bounds, matrix, is_exact = np.array(self._bounds) - matrix @ x, matrix[:, free], np.array(self._is_exact)
        is_open: NDArray[np.bool_] = np.diff(matrix.indptr) > 0
        exact = np.flatnonzero(is_open & is_exact)
        rows = np.concatenate([exact, np.flatnonzero(is_open & ~is_exact)])
        bounded, each = np.flatnonzero(np.isfinite(widths[free])), eye_array(len(free), format="csr")
        found = minimise(
            diags_array(curvatures[free], format="csc"),
            slopes[free],
            vstack([matrix[rows], -each, each[bounded]], format="csc"),
            np.concatenate([bounds[rows], np.zeros(len(free)), widths[free][bounded]]),
            len(exact),
        )
        if found is None:
            return None
        prices = np.zeros(len(bounds))
        x[free], prices[rows] = found.x.clip(0, widths[free]), -found.prices[: len(rows)]
        return Answer(x.tolist(), prices.tolist(), gap)
