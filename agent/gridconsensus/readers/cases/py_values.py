"""Evaluate the few kinds of Python expression that a PYPOWER case uses, from their syntax trees."""

import ast
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gridconsensus.readers.cases.arithmetic import Arithmetic
from gridconsensus.readers.cases.columns import INDEX_FUNCTIONS
from gridconsensus.readers.cases.faults import UnevaluableError

OPERATORS: dict[type[ast.AST], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.float_power,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_NOT_COLUMNS = {"PQ", "PV", "REF", "NONE", "PW_LINEAR", "POLYNOMIAL"}
_CONSTANTS: dict[str, float] = {"inf": math.inf, "Inf": math.inf, "nan": math.nan, "NaN": math.nan, "pi": math.pi} | {
    name: number - (name not in _NOT_COLUMNS)  # PYPOWER counts columns from 0
    for constants in INDEX_FUNCTIONS.values()
    for name, number in constants.items()
}
_ELEMENTWISE: dict[str, Callable[[Any], Any]] = {"sqrt": np.sqrt, "abs": np.abs, "float": np.float64}
FUNCTIONS = {*_ELEMENTWISE, "array", "zeros", "ones", "dict", "len"}


def called_name(call: ast.Call) -> str:
    """Without its module, so that `np.array` is `array`."""
    return getattr(call.func, "id", None) or getattr(call.func, "attr", "this call")


class Values:
    """Changes no variable. Raises UnevaluableError, or whatever NumPy raises for shapes that do not fit."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables = variables
        self._work = Arithmetic()

    def of(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Constant(value=str() as text):
                return text
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.of(item) for item in items]
            case ast.Dict(keys=keys, values=values) if None not in keys:
                return {self.of(key): self.of(value) for key, value in zip(keys, values, strict=True) if key}
            case ast.Name(id=name) if name in self._variables:
                return _known(self._variables[name], name)
            case ast.Name(id=name) | ast.Attribute(attr=name) if name in _CONSTANTS:
                return float(_CONSTANTS[name])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                value, factor = self.of(operand), -1.0 if isinstance(sign, ast.USub) else 1.0
                return factor * value if isinstance(value, float) else self.combined(ast.Mult(), factor, value)
            case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]):
                return self.combined(op, self.of(left), self.of(right))
            case ast.Subscript(value=owner, slice=index):
                return self._part(self.of(owner), index)
            case ast.Call() if called_name(node) in FUNCTIONS:
                return self._call(node)
            case ast.Call():
                raise UnevaluableError(f"{called_name(node)} is not a supported function")
        raise UnevaluableError(f"{ast.unparse(node)[:40]} is not supported")

    def combined(self, operator: ast.AST, left: Any, right: Any) -> Any:
        if type(operator) not in OPERATORS or not all(isinstance(v, float | np.ndarray) for v in (left, right)):
            raise UnevaluableError("only + - * / ** and comparisons of numbers and arrays are supported")
        self._work.spend(*np.broadcast_shapes(np.shape(left), np.shape(right)))
        with np.errstate(all="ignore"):
            return OPERATORS[type(operator)](left, right)

    def index(self, node: ast.expr, owner: Any) -> Any:
        if isinstance(node, ast.Tuple):
            parts = tuple(self.index(part, None) for part in node.elts)
            picked = np.broadcast_shapes(
                *(part.shape for part in parts if isinstance(part, np.ndarray) and part.dtype != bool)
            )
            self._work.spend(*picked, np.size(owner) if len(picked) > 1 else 1)
            return parts
        if isinstance(node, ast.Slice):
            return slice(*(part and int(self.of(part)) for part in (node.lower, node.upper, node.step)))
        value = self.of(node)
        if isinstance(value, str | float):
            return value if isinstance(value, str) else int(value)
        places = value if isinstance(value, np.ndarray) else self.array(value)
        self._work.spend(places.size, np.size(owner) if isinstance(owner, np.ndarray) else 1)
        return places if places.dtype == bool else places.astype(np.intp)

    def array(self, value: Any) -> np.ndarray[Any, Any]:
        self._work.spend(self.size_of(value))
        return np.array(value, dtype=float)

    def size_of(self, value: Any) -> int:
        """Counted as it goes, since a list may hold another many times over."""
        if not isinstance(value, list):
            return int(np.size(value))
        self._work.spend(len(value), 10)
        return sum(1 if isinstance(item, float) else self.size_of(item) for item in value)

    def _part(self, owner: Any, index: ast.expr) -> Any:
        key = self.index(index, owner)
        return _known(owner[key], str(key) if isinstance(key, str) else "this element")

    def _call(self, call: ast.Call) -> Any:
        name = called_name(call)
        if name == "dict" and not call.args and all(keyword.arg for keyword in call.keywords):
            return {keyword.arg: self.of(keyword.value) for keyword in call.keywords}
        types = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
        if not call.args or not all("float" in (text := ast.unparse(kind)) or "double" in text for kind in types):
            raise UnevaluableError(f"{name} is not supported with these arguments")
        value = self.of(call.args[0])
        if name in ("zeros", "ones"):
            shape = [int(length) for length in np.atleast_1d(self.array(value))]
            self._work.spend(*shape)
            return np.full(shape, float(name == "ones"))
        if name == "len":
            return float(len(value))
        with np.errstate(all="ignore"):
            return _ELEMENTWISE.get(name, np.asarray)(self.array(value))


def _known(value: Any, name: str) -> Any:
    if isinstance(value, UnevaluableError):
        raise UnevaluableError(f"the value of {name} is not known", value)
    return value
