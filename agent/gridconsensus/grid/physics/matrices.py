"""Square matrices whose entries keep their places. On a small grid, sparse formats cost more than the arithmetic."""

from typing import Literal, NamedTuple, Protocol, Self, cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]

_MOST_DENSE_ROWS = 80
"""About where a sparse factorisation becomes the faster."""


class Admittance(NamedTuple):
    """One entry for each place, by rows, with the whole diagonal."""

    row: Indices
    col: Indices
    data: Complexes
    row_starts: Indices

    @classmethod
    def of(cls, rows: Indices, columns: Indices, terms: Complexes, size: int) -> Self:
        places, slots = np.unique(rows * size + columns, return_inverse=True)
        row, col = np.divmod(places, size)
        data = np.bincount(slots, terms.real) + 1j * np.bincount(slots, terms.imag)
        return cls(row, col, data.astype(complex), row.searchsorted(np.arange(size)))

    def currents(self, voltage: Complexes) -> Complexes:
        return np.add.reduceat(self.data * voltage[self.col], self.row_starts)


class Factors(Protocol):
    def solve(self, rhs: Floats, trans: Literal["N", "T"] = "N") -> Floats: ...


class _DenseFactors:
    def __init__(self, matrix: Floats) -> None:
        self._lu, self._pivots, zero_pivot = dgetrf(matrix, overwrite_a=True)
        if zero_pivot:
            raise RuntimeError("the matrix is singular")

    def solve(self, rhs: Floats, trans: Literal["N", "T"] = "N") -> Floats:
        return dgetrs(self._lu, self._pivots, rhs, trans == "T")[0] if rhs.size else rhs.copy()


class Pattern:
    """Where the entries of a real matrix go. Those at one place add up."""

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self.size, self._slots = size, columns.astype(np.int64) * size + rows
        self._sparse, self._length = None, size**2
        if size > _MOST_DENSE_ROWS:
            places, self._slots = np.unique(self._slots, return_inverse=True)
            starts = places.searchsorted(size * np.arange(size + 1, dtype=np.int64))
            layout = (places % size).astype(np.intc), starts.astype(np.intc)
            self._sparse, self._length = csc_array((np.ones(len(places)), *layout), shape=(size, size)), len(places)

    def factorise(self, entries: Floats) -> Factors:
        """Raises RuntimeError if the matrix is singular."""
        sums = np.bincount(self._slots, entries, self._length).astype(float, copy=False)
        if self._sparse is None:
            return _DenseFactors(sums.reshape(self.size, self.size).T)
        self._sparse.data = sums
        return cast(Factors, splu(self._sparse))  # the stubs lack `trans`
