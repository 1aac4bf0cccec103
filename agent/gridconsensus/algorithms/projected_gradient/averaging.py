"""Finite-time average consensus: for each root s in turn, y ← y − L·y / s (equations 8 and 9).

With the Laplacian's distinct eigenvalues as roots, every bus ends with the exact mean. But a step with a small root
magnifies rounding errors, and on large graphs they swamp the result. There the roots of a Chebyshev polynomial are used
instead, which shrink every deviation from the mean by a chosen factor.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

_MOST_MAGNIFICATION = 1e5
_SAME_EIGENVALUE = 1e-9


def mix(own: np.ndarray, neighbours: Sequence[Sequence[float]], root: float) -> np.ndarray:
    """One bus's part in one step."""
    mixed: np.ndarray = own + (np.sum(neighbours, axis=0) - len(neighbours) * own) / root
    return mixed


def exact_roots(eigenvalues: Sequence[float]) -> tuple[float, ...]:
    """The paper's sequence: the distinct ones among the rising, non-zero eigenvalues."""
    roots: list[float] = []
    for eigenvalue in eigenvalues:
        if not roots or eigenvalue - roots[-1] > _SAME_EIGENVALUE:
            roots.append(eigenvalue)
    return tuple(roots)


@lru_cache(maxsize=8)
def averaging_roots(eigenvalues: tuple[float, ...], error: float) -> tuple[float, ...]:
    """A pass that leaves at most this share of any deviation from the mean: the paper's, where it is safe."""
    exact = exact_roots(eigenvalues)
    if sum(math.log(max(exact[-1] / root - 1, 1)) for root in exact) <= math.log(_MOST_MAGNIFICATION):
        return exact
    least, most = exact[0], exact[-1]
    count = math.ceil(math.acosh(1 / error) / math.acosh((most + least) / (most - least)))
    return tuple((most + least) / 2 + (most - least) / 2 * node for node in _chebyshev_nodes(count))


def _chebyshev_nodes(count: int) -> list[float]:
    """In Leja order, each as far as can be from those before it, which keeps the values in mid-pass small."""
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    distance, ordered = np.zeros(count), []
    for _ in range(count):
        # Ties go to the first, so that rounding cannot make two machines choose differently.
        chosen = int(np.argmax(distance > distance.max() - 1e-6))
        ordered.append(float(nodes[chosen]))
        with np.errstate(divide="ignore"):
            distance += np.log(np.abs(nodes - nodes[chosen]))
    return ordered
