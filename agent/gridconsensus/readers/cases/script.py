"""Apply the statements of a `.m` file to a table of variables.

An assignment that cannot be evaluated makes its target unknown, and so does everything computed from that target.
So does any assignment in a block that may or may not run. The caller refuses the case if a field that it needs is
unknown. A call of a function cannot reach the caller's variables, so it is passed over. Any other statement that is
not understood could do anything, so it stops the reading.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridconsensus.readers.cases import indexing, limits
from gridconsensus.readers.cases.arithmetic import Arithmetic, is_true, scalar
from gridconsensus.readers.cases.columns import INDEX_FUNCTIONS
from gridconsensus.readers.cases.expressions import Evaluator, Value, numeric
from gridconsensus.readers.cases.faults import UnevaluableError, UnreadableError
from gridconsensus.readers.cases.passing import CLOSERS, KEYWORDS, OPENERS, effect_of
from gridconsensus.readers.cases.tokens import STATEMENT_ENDS, Scanner, Token

_JUMPS = {"break", "continue", "return"}


class _Block(NamedTuple):
    """A block that was read without being run."""

    targets: list[str]
    jumps: set[str]
    tokens: int
    end: int
    """Where its `end` is."""


class Script:
    """The variables that a file leaves behind. A field of a struct is a variable with a dotted name."""

    def __init__(self, text: str) -> None:
        self.variables: dict[str, Value | UnevaluableError] = {}
        self.row_positions: dict[str, list[int]] = {}
        """For each table that still has the rows it was written with, where they are in the text."""
        self.outputs: list[str] = []
        """What the file's function returns; empty for a plain script."""
        self.calls: dict[str, None] = {}
        """The unfamiliar functions whose calls were passed over, in order."""
        self._structs: set[str] = set()
        self._scanner = Scanner(text)
        self._work = Arithmetic()
        self._evaluator = Evaluator(self._scanner, self.variables, self._work)
        self._open_ifs: list[int] = []
        self._finished = False
        self._doubt: UnevaluableError | None = None
        """Set once the function may have returned, after which no assignment is certain."""
        self._loop_tokens_left = limits.LOOP_TOKENS
        self._loop_depth = 0

    def run(self) -> None:
        if self._next_statement().text == "function":
            self._read_header()
        self._run_to(None)
        if self._open_ifs and not self._finished:
            raise UnreadableError("this if has no end", self._open_ifs[-1])

    def _run_to(self, end: int | None) -> None:
        while not self._finished and (first := self._next_statement()).kind != "eof" and first.start != end:
            try:
                if first.text in KEYWORDS:
                    self._control(self._scanner.take())
                else:
                    self._statement(first)
            except (UnreadableError, UnevaluableError) as error:
                if error.position is None:
                    error.position = first.start
                raise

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
        self._set("nargin", scalar(0.0))
        self._set("nargout", scalar(float(len(self.outputs))))

    def _control(self, keyword: Token) -> None:
        if keyword.text == "if":
            self._open_ifs.append(keyword.start)
            self._enter_true_branch(keyword.start)
        elif keyword.text in ("else", "elseif", *CLOSERS) and self._open_ifs:
            if keyword.text not in CLOSERS and self._skip_until(set()) is None:
                return
            self._open_ifs.pop()
        elif keyword.text in CLOSERS and self.outputs:
            if self._next_statement().text not in ("function", ""):
                raise UnreadableError("statements follow the end of the function")
            self._finished = True
        elif keyword.text == "return":
            self._finished = True
        elif keyword.text == "function":
            self._skip_until(set())
        elif keyword.text in ("for", "parfor"):
            self._loop(keyword)
        elif keyword.text in OPENERS:
            self._pass_over(keyword.start, _failure(f"a {keyword.text} block is not supported", keyword.start))
        else:
            raise UnreadableError(f"this {keyword.text} belongs to no block")

    def _loop(self, keyword: Token) -> None:
        scanner = self._scanner
        block = self._scan_block(keyword.start)
        scanner.seek(keyword.start + len(keyword.text))
        try:
            in_brackets = scanner.accept("(")
            counter = scanner.expect("name").text
            scanner.expect("=")
            values = numeric(self._evaluator.expression()).copy()
            if in_brackets:
                scanner.expect(")")
            if block.jumps:
                raise UnevaluableError(f"a for block with {min(block.jumps)} is not supported")
            if values.shape[1] * block.tokens > self._loop_tokens_left or self._loop_depth >= limits.NESTING:
                raise UnevaluableError(f"this for block is over the limit of {limits.LOOP_TOKENS:,} tokens in loops")
        except UnevaluableError as error:
            error.position = keyword.start
            self._pass_over(keyword.start, error)
            return
        self._loop_tokens_left -= values.shape[1] * block.tokens
        body = scanner.token.start
        self._loop_depth += 1
        for column in values.T if values.size else ():
            self._set(counter, column.reshape(-1, 1).copy())
            scanner.seek(body)
            self._run_to(block.end)
        self._loop_depth -= 1
        scanner.seek(block.end)
        scanner.take()

    def _pass_over(self, start: int, error: UnevaluableError) -> None:
        """Leave unknown whatever the block that opens here might assign."""
        block = self._scan_block(start)
        self._mark_unknown(block.targets, error.with_traceback(None))
        if "return" in block.jumps:
            self._doubt = self._doubt or error

    def _scan_block(self, start: int) -> _Block:
        """Read from a keyword to just past the `end` of its block."""
        scanner = self._scanner
        scanner.seek(start)
        opener, targets, jumps, count, depth = scanner.token.text, list[str](), set[str](), 0, 0
        while (first := self._next_statement()).kind != "eof":
            count += 1
            if first.text in CLOSERS:
                scanner.take()
                if (depth := depth - 1) == 0:
                    return _Block(targets, jumps, count, first.start)
                continue
            keyword = scanner.take().text if first.text in KEYWORDS else None
            depth += keyword in OPENERS or first.start == start
            jumps |= _JUMPS & {keyword}
            if keyword in (None, "for", "parfor", "if", "elseif", "while", "switch", "case", "catch"):
                tokens = self._tokens_of_statement()
                count += len(tokens)
                effect = effect_of(tokens, self._is_variable, after=keyword)
                targets += effect.targets
                self.calls |= dict.fromkeys(effect.calls)
        raise UnreadableError(f"this {opener} has no end", start)

    def _tokens_of_statement(self) -> list[tuple[int, Token]]:
        """One line may hold `x = 1 end`, so this stops at a keyword."""
        tokens = self._scanner.skip_statement()
        for place, (depth, token) in enumerate(tokens):
            if not depth and token.text in KEYWORDS:
                self._scanner.seek(token.start)
                return tokens[:place]
        return tokens

    def _is_variable(self, name: str) -> bool:
        return name in self.variables or name.partition(".")[0] in self._structs

    def _enter_true_branch(self, start: int) -> None:
        while True:
            try:
                if self._condition():
                    return
            except UnevaluableError as error:
                self._open_ifs.pop()
                self._pass_over(start, error)
                return
            keyword = self._skip_until({"else", "elseif"})
            if keyword and keyword.text in CLOSERS:
                self._open_ifs.pop()
            if not keyword or keyword.text != "elseif":
                return
            start = keyword.start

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

    def _skip_until(self, stops: set[str]) -> Token | None:
        """Pass over statements up to the end of this block or one of these keywords. None at the end of the file."""
        depth = 0
        while (first := self._next_statement()).kind != "eof":
            if first.text not in KEYWORDS:
                self._tokens_of_statement()
                continue
            self._scanner.take()
            if depth == 0 and (first.text in CLOSERS or first.text in stops):
                return first
            depth += (first.text in OPENERS) - (first.text in CLOSERS)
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
            self._give_up_on(self._tokens_of_statement(), error.with_traceback(None))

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
        elif self._doubt:
            self._set(name, self._doubt)

    def _give_up_on(self, tokens: list[tuple[int, Token]], error: UnevaluableError) -> None:
        """Mark as unknown whatever a statement that could not be evaluated would have changed."""
        first = tokens[0][1]
        if first.text == "error":
            raise UnreadableError("the file stops here with an error of its own")
        if first.text in ("clear", "clearvars") and self.variables.keys() <= {"nargin", "nargout"}:
            return
        effect = effect_of(tokens, self._is_variable)
        self.calls |= dict.fromkeys(effect.calls)
        self._mark_unknown(effect.targets, _failure(effect.cause, first.start) if effect.cause else error)

    def _mark_unknown(self, targets: Sequence[str], error: UnevaluableError) -> None:
        for target in targets:
            if error.origin is None or error.origin is not self.variables.get(target):
                self._set(target, error)

    def _set(self, name: str, value: Value | UnevaluableError) -> None:
        value = self._doubt or value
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


def _failure(cause: str, position: int) -> UnevaluableError:
    error = UnevaluableError(cause)
    error.position = position
    return error
