"""Apply the statements of a `.m` file to a table of variables.

An assignment that cannot be evaluated makes its target unknown, and so does everything computed from that target.
The caller refuses the case if a field that it needs is unknown. Any other statement that is not understood could do
anything, so it stops the reading.
"""

import numpy as np

from gridconsensus.grid.readers.cases import indexing, limits
from gridconsensus.grid.readers.cases.arithmetic import Arithmetic, is_true, scalar
from gridconsensus.grid.readers.cases.columns import INDEX_FUNCTIONS
from gridconsensus.grid.readers.cases.expressions import Evaluator, Value, numeric
from gridconsensus.grid.readers.cases.faults import UnevaluableError, UnreadableError
from gridconsensus.grid.readers.cases.tokens import STATEMENT_ENDS, Scanner, Token

_OPENERS = {"if", "for", "parfor", "while", "switch", "try", "function"}
_CLOSERS = {"end", "endif", "endfor", "endparfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}
_KEYWORDS = {*_OPENERS, *_CLOSERS, "else", "elseif", "return"}
_HARMLESS = {"clc", "close", "disp", "display", "format", "fprintf", "printf", "tic", "toc", "warning"}
_RUNS_CODE = {"assignin", "builtin", "eval", "evalc", "evalin", "feval", "run", "str2func"}
_ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=", "^=")


class Script:
    """The variables that a file leaves behind. A field of a struct is a variable with a dotted name."""

    def __init__(self, text: str) -> None:
        self.variables: dict[str, Value | UnevaluableError] = {}
        self.row_positions: dict[str, list[int]] = {}
        """For each table that still has the rows it was written with, where they are in the text."""
        self.outputs: list[str] = []
        """What the file's function returns; empty for a plain script."""
        self._structs: set[str] = set()
        self._scanner = Scanner(text)
        self._work = Arithmetic()
        self._evaluator = Evaluator(self._scanner, self.variables, self._work)
        self._open_ifs: list[int] = []
        self._finished = False

    def run(self) -> None:
        if self._next_statement().text == "function":
            self._read_header()
        while not self._finished and (first := self._next_statement()).kind != "eof":
            try:
                if first.text in _KEYWORDS:
                    self._control(self._scanner.take())
                else:
                    self._statement(first)
            except (UnreadableError, UnevaluableError) as error:
                if error.position is None:
                    error.position = first.start
                raise
        if self._open_ifs and not self._finished:
            raise UnreadableError("this if has no end", self._open_ifs[-1])

    def _next_statement(self) -> Token:
        self._scanner.skip(";", ",", "newline")
        return self._scanner.token

    def _read_header(self) -> None:
        self._scanner.take()
        while token := self._scanner.accept("name", "[", "]", ","):
            if token.kind == "name":
                self.outputs.append(token.text)
        if not self._scanner.accept("="):
            raise UnreadableError("this function returns nothing, so it is no case", self._scanner.token.start)
        self._scanner.skip_statement()

    def _control(self, keyword: Token) -> None:
        if keyword.text == "if":
            self._open_ifs.append(keyword.start)
            self._enter_true_branch()
        elif keyword.text in ("else", "elseif", *_CLOSERS) and self._open_ifs:
            if keyword.text not in _CLOSERS and self._skip_until(set()) is None:
                return
            self._open_ifs.pop()
        elif keyword.text in _CLOSERS and self.outputs:
            if self._next_statement().text not in ("function", ""):
                raise UnreadableError("statements follow the end of the function")
            self._finished = True
        elif keyword.text == "return":
            self._finished = True
        elif keyword.text == "function":
            self._skip_until(set())
        elif keyword.text in _OPENERS:
            raise UnreadableError(f"a {keyword.text} block is not supported")
        else:
            raise UnreadableError(f"this {keyword.text} belongs to no if")

    def _enter_true_branch(self) -> None:
        while not self._condition():
            keyword = self._skip_until({"else", "elseif"})
            if keyword in _CLOSERS:
                self._open_ifs.pop()
            if keyword != "elseif":
                return

    def _condition(self) -> bool:
        start = self._scanner.token.start
        try:
            value = numeric(self._evaluator.expression())
            if self._scanner.token.kind not in (*STATEMENT_ENDS, "name"):
                raise self._scanner.unexpected()
            self._work.spend(value.size)
            return is_true(value)
        except UnevaluableError as error:
            error.position = start
            raise

    def _skip_until(self, stops: set[str]) -> str | None:
        """Pass over statements up to the end of this block or one of these keywords. None at the end of the file."""
        depth = 0
        while (first := self._next_statement()).kind != "eof":
            if first.text not in _KEYWORDS:
                # One line may hold `x = 1 end`.
                tokens = self._scanner.skip_statement()
                if keyword := next((token for level, token in tokens if not level and token.text in _KEYWORDS), None):
                    self._scanner.seek(keyword.start)
                continue
            self._scanner.take()
            if depth == 0 and (first.text in _CLOSERS or first.text in stops):
                return first.text
            depth += (first.text in _OPENERS) - (first.text in _CLOSERS)
        return None

    def _statement(self, first: Token) -> None:
        try:
            if first.kind == "[":
                self._assign_column_numbers()
            elif first.text == "define_constants":
                self._scanner.take()
                self._expect_end()
                for constants in INDEX_FUNCTIONS.values():
                    for name, number in constants.items():
                        self._set(name, scalar(float(number)))
            else:
                self._assign(self._scanner.expect("name").text)
        except UnevaluableError as error:
            if error.position is None:
                error.position = self._scanner.token.start
            self._scanner.seek(first.start)
            self._give_up_on(self._scanner.skip_statement(), error.with_traceback(None))

    def _expect_end(self) -> None:
        if self._scanner.token.kind not in STATEMENT_ENDS:
            raise self._scanner.unexpected()

    def _assign_column_numbers(self) -> None:
        self._scanner.take()
        targets = []
        while not self._scanner.accept("]"):
            targets.append((self._scanner.accept("~") or self._scanner.expect("name")).text)
            self._scanner.accept(",")
        self._scanner.expect("=")
        function = self._scanner.expect("name").text
        if len(targets) > len(INDEX_FUNCTIONS.get(function, ())):
            raise UnevaluableError(f"{function} is not supported with {len(targets)} results")
        if self._scanner.accept("("):
            self._scanner.expect(")")
        self._expect_end()
        for target, number in zip(targets, INDEX_FUNCTIONS.get(function, {}).values(), strict=False):
            self._set(target, scalar(float(number)))

    def _assign(self, name: str) -> None:
        if self._scanner.token.kind == "(":
            self._assign_part(name)
            return
        self._scanner.expect("=")
        if self._scanner.token.text == "struct":
            self._scanner.take()
            if self._scanner.accept("(") and not self._scanner.accept(")"):
                raise UnevaluableError("struct is not supported with arguments; assign each field by itself")
            self._expect_end()
            self._set(name, np.empty((0, 0)))
            return
        value = self._evaluator.expression()
        self._expect_end()
        table = self._evaluator.last_table
        if table and value is table[0]:
            self._evaluator.last_table = None
            self._set(name, value)
            self.row_positions[name] = table[1]
        elif isinstance(value, np.ndarray):
            # Parts are assigned in place, so no two variables may share a matrix.
            self._work.spend(value.size)
            self._set(name, value.copy())
        else:
            self._set(name, value)

    def _assign_part(self, name: str) -> None:
        known = name in self.variables or name in self._structs
        matrix = numeric(self._evaluator.variable(name)) if known else np.empty((0, 0))
        subscripts = self._evaluator.subscripts(matrix)
        self._scanner.expect("=")
        written_out = self._scanner.token.kind == "["
        value = numeric(self._evaluator.expression())
        self._expect_end()
        if written_out and value.shape == (0, 0):
            self._set(name, indexing.delete(matrix, subscripts, self._work))
        elif (changed := indexing.assign(matrix, subscripts, value, self._work)) is not self.variables.get(name):
            self._set(name, changed)

    def _give_up_on(self, tokens: list[tuple[int, Token]], error: UnevaluableError) -> None:
        """Ignore a statement that only prints, mark the targets of an assignment as unknown, or else stop."""
        first = tokens[0][1]
        for _, token in tokens:
            if token.text.strip("'\"") in _RUNS_CODE:
                raise UnreadableError(f"{token.text} is not supported: no code is executed", token.start)
        equals = [place for place, (depth, token) in enumerate(tokens) if not depth and token.kind in _ASSIGNMENTS]
        if len(equals) > 1 or any(not depth and token.text in _KEYWORDS for depth, token in tokens):
            raise error
        if equals and first.kind == "[":
            targets = [token.text for _, token in tokens[: equals[0]] if token.kind == "name"]
        elif equals and first.kind == "name" and tokens[1][1].kind != "name":
            targets = [first.text]
        elif (
            first.text in _HARMLESS
            or (first.text in ("clear", "clearvars") and not self.variables)
            or (len(tokens) == 1 and (first.text in self.variables or first.text in self._structs))
        ):
            targets = []
        else:
            raise UnreadableError(f"the statement that starts with {first.text[:30]!r} is not supported")
        for target in targets:
            if error.origin is None or error.origin is not self.variables.get(target):
                self._set(target, error)

    def _set(self, name: str, value: Value | UnevaluableError) -> None:
        if name.count(".") > limits.NESTING:
            raise UnreadableError(f"nested deeper than the limit of {limits.NESTING} levels")
        if name in self._structs:
            self._work.spend(10 * len(self.variables))
            for field in [field for field in self.variables if field.startswith(f"{name}.")]:
                del self.variables[field]
        owner = name
        while owner := owner.rpartition(".")[0]:
            self._structs.add(owner)
            held = self.variables.get(owner)
            if isinstance(held, np.ndarray) and not held.size:
                del self.variables[owner]
            elif held is not None and not isinstance(held, UnevaluableError):
                raise UnreadableError(f"{owner} is not a struct, so it has no fields")
        self.variables[name] = value
        self.row_positions.pop(name, None)
