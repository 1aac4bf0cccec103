"""Evaluate MATLAB expressions straight from their tokens."""

from array import array
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from gridconsensus.readers.cases import indexing, limits
from gridconsensus.readers.cases.arithmetic import CONSTANTS, FUNCTIONS, Arithmetic, Matrix, one_number, scalar
from gridconsensus.readers.cases.faults import UnevaluableError, UnreadableError
from gridconsensus.readers.cases.tokens import ROW_ENDS, Scanner, unquote

Value = Matrix | str | list[str]

_LOOSEST_FIRST = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {operator: level for level, group in enumerate(_LOOSEST_FIRST) for operator in group.split()}
_SIGNS = ("-", "+", "~", "!")
_WORK_PER_COPIED_ROW = 20


def numeric(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise UnevaluableError("text stands where a number is needed")
    return value


class _Rows:
    """The rows of a matrix that is being written out, with the position of each."""

    def __init__(self, work: Arithmetic) -> None:
        self.positions: list[int] = []
        self._work = work
        self._values = array("d")
        self._width = 0

    def add(self, position: int, row: list[float]) -> None:
        if self.positions and len(row) != self._width:
            error = UnevaluableError(f"this row has {len(row)} values, but the rows above have {self._width}")
            error.position = position
            raise error
        if len(self.positions) >= limits.MATRIX_ROWS or len(self._values) > limits.MATRIX_VALUES:
            cause = f"a table is over the limit of {limits.MATRIX_ROWS:,} rows or {limits.MATRIX_VALUES:,} values"
            raise UnreadableError(cause, position)
        self._width = len(row)
        self._values.fromlist(row)
        self.positions.append(position)

    def matrix(self) -> Matrix:
        self._work.spend(len(self._values))
        return np.frombuffer(self._values).reshape(len(self.positions), self._width)


class Evaluator:
    """Reads one expression at a time from the scanner. It changes no variable."""

    def __init__(self, scanner: Scanner, variables: Mapping[str, Value | UnevaluableError], work: Arithmetic) -> None:
        self.last_table: tuple[Matrix, list[int]] | None = None
        """The latest matrix that was written out, and the position of each of its rows."""
        self._scanner = scanner
        self._variables = variables
        self._work = work
        self._depth = 0
        self._space_separates = False
        self._end: int | None = None

    def expression(self, loosest: int = 0) -> Value:
        left = self._signed(with_powers=True)
        while (level := _PRECEDENCE.get(self._scanner.token.kind, -1)) >= loosest and not self._next_value_starts():
            operator = self._scanner.take().kind
            right = numeric(self.expression(level + 1))
            if operator != ":":
                left = self._work.binary(operator, numeric(left), right)
            elif self._scanner.accept(":"):
                last = numeric(self.expression(level + 1))
                left = self._work.range(one_number(numeric(left)), one_number(right), one_number(last))
            else:
                left = self._work.range(one_number(numeric(left)), 1, one_number(right))
        return left

    def subscripts(self, matrix: Matrix) -> list[indexing.Subscript]:
        """Read `(index)` or `(rows, columns)`."""
        self._scanner.expect("(")
        start = self._scanner.token.start
        first = self._subscript(matrix.shape[0])
        if self._scanner.accept(","):
            found = [first, self._subscript(matrix.shape[1])]
        elif matrix.shape[0] == matrix.size:
            found = [first]
        else:
            # Only now is it known that `end` meant the number of elements.
            self._scanner.seek(start)
            found = [self._subscript(matrix.size)]
        self._scanner.expect(")")
        return found

    def variable(self, name: str) -> Value:
        value = self._variables.get(name)
        if value is None:
            owner = self._variables.get(name.partition(".")[0])
            if not isinstance(owner, UnevaluableError):
                raise UnevaluableError(f"{name} is neither a variable defined above nor a supported function")
            value = owner
        if isinstance(value, UnevaluableError):
            raise UnevaluableError(f"the value of {name} is not known", value)
        return value

    def _subscript(self, end: int) -> indexing.Subscript:
        if self._scanner.accept(":"):
            return None
        with self._inside(space_separates=False, end=end):
            return numeric(self.expression())

    def _next_value_starts(self) -> bool:
        """`[1 -2]` holds two values; `[1 - 2]` and `[1-2]` hold one."""
        token = self._scanner.token
        return self._space_separates and token.kind in ("+", "-") and token.spaced and not self._scanner.space_follows()

    def _signed(self, *, with_powers: bool) -> Value:
        signs = []
        while sign := self._scanner.accept(*_SIGNS):
            signs.append(sign.kind)
        value = self._primary()
        while with_powers and (operator := self._scanner.accept("^", ".^", "transpose")):
            if operator.kind != "transpose":
                value = self._work.binary(operator.kind, numeric(value), numeric(self._signed(with_powers=False)))
            elif not isinstance(value, list):
                value = numeric(value).T
        for symbol in reversed(signs):
            value = self._work.unary(symbol, numeric(value))
        return value

    def _primary(self) -> Value:
        scanner = self._scanner
        if scanner.token.kind not in ("number", "text", "name", "(", "[", "{"):
            raise scanner.unexpected()
        token = scanner.take()
        if token.kind == "number":
            return scalar(float(token.text.lower().replace("d", "e")))
        if token.kind == "text":
            return unquote(token.text)
        if token.kind == "name":
            return self._named(token.text)
        with self._inside(space_separates=token.kind != "(", end=self._end):
            if token.kind == "(":
                value = self.expression()
                scanner.expect(")")
                return value
            return self._texts("}") if token.kind == "{" else self._matrix()

    def _named(self, name: str) -> Value:
        token = self._scanner.token
        has_arguments = token.kind == "(" and not (self._space_separates and token.spaced)
        if name not in self._variables:
            if name == "end" and self._end is not None:
                return scalar(float(self._end))
            if name in CONSTANTS and not has_arguments:
                return scalar(CONSTANTS[name])
            if name in FUNCTIONS and has_arguments:
                return self._work.call(name, self._arguments())
        value = self.variable(name)
        return indexing.select(numeric(value), self.subscripts(numeric(value)), self._work) if has_arguments else value

    def _arguments(self) -> list[Matrix]:
        self._scanner.expect("(")
        with self._inside(space_separates=False, end=self._end):
            arguments = [numeric(self.expression())]
            while self._scanner.accept(","):
                arguments.append(numeric(self.expression()))
        self._scanner.expect(")")
        return arguments

    def _matrix(self) -> Value:
        scanner = self._scanner
        scanner.skip(*ROW_ENDS)
        if scanner.token.kind == "text":
            return self._texts("]")
        rows = _Rows(self._work)
        logical = True
        while True:
            for position, row in scanner.number_rows():
                rows.add(position, row)
                logical = False
            if scanner.accept("]"):
                break
            if not scanner.skip(*ROW_ENDS):
                position = scanner.token.start
                block = self._work.join([numeric(value) for value in self._row("]")], axis=1)
                logical &= block.dtype == bool or not block.size
                self._work.spend(block.size)
                self._work.spend(len(block), _WORK_PER_COPIED_ROW)
                for values in block if block.size else ():
                    rows.add(position, values.tolist())
        matrix = rows.matrix().astype(bool) if logical and rows.positions else rows.matrix()
        self.last_table = (matrix, rows.positions)
        return matrix

    def _texts(self, closer: str) -> list[str]:
        """A list of names, as a cell array or as the rows of a character matrix."""
        texts: list[str] = []
        while True:
            texts += self._scanner.text_rows()
            if self._scanner.accept(closer):
                return texts
            if not self._scanner.skip(*ROW_ENDS):
                row = self._row(closer)
                pieces = [value for value in row if isinstance(value, str)]
                if len(pieces) < len(row):
                    raise UnevaluableError("a list of names may hold only quoted texts")
                self._work.spend(sum(map(len, pieces)))
                texts += pieces if closer == "}" else ["".join(pieces)]

    def _row(self, closer: str) -> list[Value]:
        values = []
        while self._scanner.token.kind not in (closer, *ROW_ENDS):
            values.append(self.expression())
            token = self._scanner.token
            if not self._scanner.accept(",") and not token.spaced and token.kind not in (closer, *ROW_ENDS):
                raise self._scanner.unexpected()
        return values

    @contextmanager
    def _inside(self, *, space_separates: bool, end: int | None) -> Iterator[None]:
        if self._depth >= limits.NESTING:
            raise UnreadableError(f"nested deeper than the limit of {limits.NESTING} levels")
        outside = self._depth, self._space_separates, self._end
        self._depth, self._space_separates, self._end = self._depth + 1, space_separates, end
        try:
            yield
        finally:
            self._depth, self._space_separates, self._end = outside
