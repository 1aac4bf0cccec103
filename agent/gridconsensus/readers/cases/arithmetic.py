"""MATLAB's operators and functions on two-dimensional arrays, within a budget of work."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridconsensus.readers.cases import limits
from gridconsensus.readers.cases.faults import UnevaluableError, UnreadableError

Matrix = NDArray[Any]
"""Two dimensions of floats, or of booleans, which index differently."""

CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan, "eps": math.ulp(1)}
CONSTANTS |= {"true": True, "false": False}

_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "min": np.fmin,
    "max": np.fmax,
}
_ELEMENTWISE: dict[str, Callable[[Matrix], Matrix]] = {
    "abs": np.abs,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "ceil": np.ceil,
    "cos": np.cos,
    "exp": np.exp,
    "floor": np.floor,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "log": np.log,
    "log10": np.log10,
    "round": lambda x: np.trunc(x + np.copysign(np.nextafter(0.5, 0), x)),  # halves go away from zero
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
}
_REDUCTIONS: dict[str, np.ufunc] = {"sum": np.add, "min": np.fmin, "max": np.fmax}
FUNCTIONS = {*_ELEMENTWISE, *_REDUCTIONS, "find", "isempty", "length", "numel", "ones", "size", "zeros"}


def scalar(value: float) -> Matrix:
    return np.array([[value]])


def size_of(matrix: Matrix) -> str:
    return " × ".join(map(str, matrix.shape))


def one_number(matrix: Matrix) -> float:
    if matrix.size != 1 or not math.isfinite(matrix.item()):
        raise UnevaluableError("one finite number is needed here")
    return float(matrix.item())


def is_true(matrix: Matrix) -> bool:
    if np.isnan(matrix).any():
        raise UnevaluableError("NaN is neither true nor false")
    return bool(matrix.size and matrix.all())


class Arithmetic:
    """Every result is paid for before it is made, so that no file can take much time or memory."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, *shape: float) -> None:
        values = math.prod(max(length, 1) for length in shape)
        if values > limits.MATRIX_VALUES:
            raise UnreadableError(f"a matrix is over the limit of {limits.MATRIX_VALUES:,} values")
        self._spent += int(values)
        if self._spent > limits.COMPUTED_VALUES:
            raise UnreadableError(f"the file computes more than the limit of {limits.COMPUTED_VALUES:,} values")

    def binary(self, operator: str, left: Matrix, right: Matrix) -> Matrix:
        scalars = {"*": left.size == 1 or right.size == 1, "/": right.size == 1, "^": left.size == right.size == 1}
        if operator in scalars:
            if not scalars[operator]:
                raise UnevaluableError(f"the matrix operator {operator} is not supported; was .{operator} meant?")
            operator = f".{operator}"
        elif operator in ("&&", "||"):
            if left.size != 1 or right.size != 1:
                raise UnevaluableError(f"{operator} needs one value on each side")
            operator = operator[0]
        try:
            self.spend(*np.broadcast_shapes(left.shape, right.shape))
        except ValueError:
            raise UnevaluableError(f"the sizes {size_of(left)} and {size_of(right)} do not agree") from None
        return _real(operator, _OPERATORS[operator], left, right)

    def unary(self, operator: str, operand: Matrix) -> Matrix:
        self.spend(operand.size)
        return _real(operator, {"-": np.negative, "+": np.positive}.get(operator, np.logical_not), operand)

    def range(self, first: float, step: float, last: float) -> Matrix:
        # The small addition keeps the last value of 0:0.1:0.3, as MATLAB does.
        steps = max((last - first) / step + 1e-10, -1) if step else -1
        self.spend(steps + 1)
        return first + step * np.arange(math.floor(steps) + 1, dtype=float).reshape(1, -1)

    def join(self, parts: Sequence[Matrix], axis: int) -> Matrix:
        parts = [part for part in parts if part.size]
        if len(parts) < 2:
            return parts[0] if parts else np.empty((0, 0))
        if len({part.shape[1 - axis] for part in parts}) > 1:
            raise UnevaluableError("the parts of this row differ in height")
        self.spend(sum(part.size for part in parts))
        return np.concatenate(parts, axis)

    def call(self, name: str, arguments: Sequence[Matrix]) -> Matrix:
        for argument in arguments:
            self.spend(argument.size if name not in ("isempty", "length", "numel", "size") else 1)
        match name, arguments:
            case _, [x] if name in _ELEMENTWISE:
                return _real(name, _ELEMENTWISE[name], x)
            case _, [x] if name in _REDUCTIONS and x.size:
                return _real(name, lambda m: _REDUCTIONS[name].reduce(m, int(len(m) == 1), keepdims=True), x)
            case "min" | "max", [x, y]:
                return self.binary(name, x, y)
            case "find", [x]:
                found = np.flatnonzero(x.T) + 1.0
                return found.reshape(1, -1) if len(x) == 1 else found.reshape(-1, 1)
            case "isempty", [x]:
                return scalar(x.size == 0)
            case "length", [x]:
                return scalar(float(x.size and max(x.shape)))
            case "numel", [x]:
                return scalar(float(x.size))
            case "size", [x]:
                return np.array([x.shape], dtype=float)
            case "size", [x, axis] if one_number(axis) in (1, 2):
                return scalar(float(x.shape[int(one_number(axis)) - 1]))
            case "ones" | "zeros", [_] | [_, _]:
                return self._filled(float(name == "ones"), [n for x in arguments for n in x.ravel()[:3].tolist()])
        raise UnevaluableError(f"{name} is not supported with these arguments")

    def _filled(self, value: float, lengths: list[float]) -> Matrix:
        if len(lengths) not in (1, 2) or not all(length >= 0 and length % 1 == 0 for length in lengths):
            raise UnevaluableError("a size must be one or two whole numbers")
        self.spend(lengths[0], lengths[-1])
        return np.full((int(lengths[0]), int(lengths[-1])), value)


def _real(name: str, function: Callable[..., Matrix], *operands: Matrix) -> Matrix:
    """Apply a function, refusing where MATLAB would give a complex number or make a NaN."""
    try:
        with np.errstate(all="ignore", invalid="raise"):
            return function(*(operand.astype(float, copy=False) for operand in operands))
    except FloatingPointError:
        raise UnevaluableError(f"the result of {name} is not a real number") from None
