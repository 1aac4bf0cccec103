"""MATLAB's subscripts: read, overwrite, extend or delete part of a matrix."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gridconsensus.readers.cases.arithmetic import Arithmetic, Matrix, size_of
from gridconsensus.readers.cases.faults import UnevaluableError

Subscript = Matrix | None
"""None is the bare colon."""


def select(matrix: Matrix, subscripts: Sequence[Subscript], work: Arithmetic) -> Matrix:
    if len(subscripts) == 2:
        rows, columns = (_existing(s, length, work) for s, length in zip(subscripts, matrix.shape, strict=True))
        work.spend(len(rows), len(columns))
        return matrix[np.ix_(rows, columns)]
    [subscript] = subscripts
    picked: Matrix = matrix.T.flat[_existing(subscript, matrix.size, work)]
    if subscript is None:
        return picked.reshape(-1, 1)
    if matrix.size != 1 and 1 in matrix.shape and 1 in subscript.shape:
        return picked.reshape(1, -1) if len(matrix) == 1 else picked.reshape(-1, 1)
    if subscript.dtype == bool:
        return picked.reshape(1, -1) if len(subscript) == 1 else picked.reshape(-1, 1)
    return picked.reshape(subscript.shape, order="F")


def assign(matrix: Matrix, subscripts: Sequence[Subscript], value: Matrix, work: Arithmetic) -> Matrix:
    """Write into the matrix, or into a copy if it must grow or stop being logical."""
    if matrix.dtype == bool and value.dtype != bool:
        work.spend(matrix.size)
        matrix = matrix.astype(float)
    if len(subscripts) == 1:
        places = _existing(subscripts[0], matrix.size, work)
        if value.size not in (1, len(places)):
            raise UnevaluableError(f"{value.size} values do not fit into {len(places)} places")
        matrix.T.flat[places] = value.T.ravel()
        return matrix
    lengths = value.shape if matrix.shape == (0, 0) else matrix.shape
    rows, columns = (_positions(s, length, work) for s, length in zip(subscripts, lengths, strict=True))
    shape = (len(rows), len(columns))
    work.spend(*shape)
    if value.size != 1:
        if [n for n in shape if n != 1] != [n for n in value.shape if n != 1]:
            raise UnevaluableError(f"{size_of(value)} values do not fit into {shape[0]} × {shape[1]} places")
        value = value.reshape(shape)
    height, width = int(rows.max(initial=-1)) + 1, int(columns.max(initial=-1)) + 1
    growth = max(height - matrix.shape[0], 0), max(width - matrix.shape[1], 0)
    if any(growth):
        work.spend(matrix.shape[0] + growth[0], matrix.shape[1] + growth[1])
        matrix = np.pad(matrix, [(0, growth[0]), (0, growth[1])])
    matrix[np.ix_(rows, columns)] = value
    return matrix


def delete(matrix: Matrix, subscripts: Sequence[Subscript], work: Arithmetic) -> Matrix:
    if len(subscripts) != 2 or all(subscript is not None for subscript in subscripts):
        raise UnevaluableError("only whole rows or columns can be deleted")
    axis = 0 if subscripts[1] is None else 1
    work.spend(matrix.size)
    return np.delete(matrix, _existing(subscripts[axis], matrix.shape[axis], work), axis)


def _positions(subscript: Subscript, length: int, work: Arithmetic) -> NDArray[np.intp]:
    work.spend(length if subscript is None else subscript.size)
    if subscript is None:
        return np.arange(length)
    numbers = subscript.T.ravel()
    if numbers.dtype == bool:
        return np.flatnonzero(numbers)
    if not np.all((numbers >= 1) & (numbers < 2**53) & (numbers == np.floor(numbers))):
        raise UnevaluableError("an index must be a whole number from 1 up")
    return numbers.astype(np.intp) - 1


def _existing(subscript: Subscript, length: int, work: Arithmetic) -> NDArray[np.intp]:
    positions = _positions(subscript, length, work)
    if positions.max(initial=-1) >= length:
        raise UnevaluableError(f"the index {positions.max() + 1} is beyond the last, {length}")
    return positions
