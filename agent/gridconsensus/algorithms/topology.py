"""The discovered graph as a whole, for methods whose gains depend on its shape."""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache

import numpy as np

from gridconsensus.algorithms.base import Algorithm, KnownGraph, S, require_quadratic
from gridconsensus.errors import UnsupportedError
from gridconsensus.grid.model import Grid
from gridconsensus.grid.units import Unit

MOST_BUSES = 500
"""Each agent finds the eigenvalues of the whole graph, at a cost that grows with the cube of its size."""
TOO_LARGE = f"it holds its setpoints, because it sees more than {MOST_BUSES} buses"


class Topology:
    """A connected graph in which every link is known at both ends."""

    def __init__(self, links: Mapping[str, tuple[str, ...]]) -> None:
        self.links = links

    def __len__(self) -> int:
        return len(self.links)

    def mean_metropolis(self, a: str, b: str) -> float:
        """The weight of a link (Xu et al. 2017, equation 26)."""
        return 2 / (len(self.links[a]) + len(self.links[b]) + 1)

    def laplacian(self, weight: Callable[[str, str], float] = lambda a, b: 1.0) -> np.ndarray:
        position = {bus: index for index, bus in enumerate(self.links)}
        matrix = np.zeros((len(self), len(self)))
        for bus, others in self.links.items():
            for other in others:
                matrix[position[bus], position[other]] = -weight(bus, other)
        laplacian: np.ndarray = matrix - np.diag(matrix.sum(axis=1))
        return laplacian

    @cached_property
    def eigenvalues(self) -> tuple[float, ...]:
        """The Laplacian's, rising, without its zero."""
        return _nonzero_eigenvalues(self.laplacian())

    @cached_property
    def metropolis_eigenvalues(self) -> tuple[float, ...]:
        return _nonzero_eigenvalues(self.laplacian(self.mean_metropolis))


class SpectralAlgorithm(Algorithm[S]):
    """A method whose gains come from its units' quadratic terms and the graph's eigenvalues."""

    @classmethod
    def check_unit(cls, unit: Unit) -> None:
        require_quadratic(unit, cls.name)

    @classmethod
    def check_grid(cls, grid: Grid) -> None:
        super().check_grid(grid)
        require_at_most(MOST_BUSES, grid, cls.name, "each agent works out its gains from the whole graph")


def topology_of(graph: KnownGraph) -> Topology | None:
    """None if the graph is too large, or while the two ends of a link disagree about it."""
    if len(graph.present) > MOST_BUSES:
        return None
    return _topology(tuple((bus, graph.links_of(bus)) for bus in sorted(graph.present)))


def require_at_most(buses: int, grid: Grid, algorithm: str, reason: str) -> None:
    if len(grid.buses) > buses:
        raise UnsupportedError(
            f"{algorithm} takes at most {buses} buses, not {len(grid.buses)}: {reason}; offer-consensus can take more"
        )


@lru_cache(maxsize=4)  # agents that share a process then share the work
def _topology(rows: tuple[tuple[str, tuple[str, ...]], ...]) -> Topology | None:
    links = {bus: tuple(sorted(set(others) - {bus})) for bus, others in rows}
    mutual = all(bus in links.get(other, ()) for bus, others in links.items() for other in others)
    return Topology(links) if mutual else None


def _nonzero_eigenvalues(laplacian: np.ndarray) -> tuple[float, ...]:
    return tuple(np.linalg.eigvalsh(laplacian)[1:].tolist())
