"""Places buses in the plane, since case files hold no coordinates.

Pivot MDS (Brandes and Pich) gives a first picture. Stress majorisation then makes distances follow hop counts.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree

from gridconsensus.grid.model import Grid
from gridconsensus.grid.physics.matrices import Floats

_PIVOTS = 50
_MOST_BUSES_REFINED = 1500
_MOST_SWEEPS, _PAIRS_SWEPT = 300, 2e7
_CLEARANCE = 0.7
"""The least distance sought between buses, in line lengths."""


def lay_out(grid: Grid) -> Floats:
    """(x, y) for each bus, in line lengths, with the longer side along x. Open lines count, so nothing jumps."""
    count = len(grid.buses)
    if count < 3:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[:count]
    pivots = np.linspace(0, count - 1, min(count, _PIVOTS)).astype(int)
    refined = count <= _MOST_BUSES_REFINED
    hops = _hops(grid, np.arange(count) if refined else pivots)
    points = _first_picture(hops[pivots] if refined else hops)
    # Buses with the same neighbours would stay on top of each other.
    points += np.random.default_rng(0).normal(scale=0.05, size=points.shape)
    if refined:
        points = _relaxed(points, hops)
    points = _spread(points)
    points -= points.mean(axis=0)
    return np.asarray(points @ np.linalg.svd(points, full_matrices=False)[2].T)


def _hops(grid: Grid, sources: np.typing.NDArray[np.int_]) -> Floats:
    index = {bus.id: number for number, bus in enumerate(grid.buses)}
    ends = np.array([[index[end] for end in line.between] for line in grid.lines], dtype=np.int32).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(len(index), len(index))).tocsr()
    hops = shortest_path(graph, directed=False, unweighted=True, indices=sources)
    return np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 1)


def _first_picture(hops: Floats) -> Floats:
    squares = hops.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    directions, strengths, _ = np.linalg.svd(centred, full_matrices=False)
    points = directions[:, :2] * np.sqrt(strengths[:2])
    return np.asarray(points * hops.max() / np.ptp(points[:, 0]))


def _relaxed(points: Floats, hops: Floats) -> Floats:
    weights = np.divide(1.0, hops**2, out=np.zeros_like(hops), where=hops > 0)
    solver = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(hops))
    wanted = weights * hops
    for _ in range(int(min(_MOST_SWEEPS, _PAIRS_SWEPT / hops.size + 10))):
        x, y = points.T
        pull = wanted / (np.hypot(x[:, None] - x, y[:, None] - y) + 1e-9)
        points = solver @ (pull.sum(axis=1, keepdims=True) * points - pull @ points)
    return points


def _spread(points: Floats) -> Floats:
    for _ in range(60):
        first, second = KDTree(points).query_pairs(_CLEARANCE, output_type="ndarray").T
        apart = points[first] - points[second]
        distance = np.linalg.norm(apart, axis=1, keepdims=True) + 1e-9
        push = 0.3 * (_CLEARANCE - distance) * apart / distance
        np.add.at(points, first, push)
        np.add.at(points, second, -push)
    return points
