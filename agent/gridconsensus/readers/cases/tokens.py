"""MATLAB text as tokens, with a short cut through the plain rows that make up nearly all of a case."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from gridconsensus.readers.cases import limits
from gridconsensus.readers.cases.faults import UnevaluableError, UnreadableError

_CONTINUATION = r"\.\.\.[^\n]*+\n?"
_COMMENT = r"[%#][^\n]*+"
_TEXT = r"""'(?:[^'\n]++|'')*+'|"(?:[^"\n]++|"")*+\""""
_TOKEN = re.compile(
    rf"""(?:[^\S\n]++|{_CONTINUATION}|{_COMMENT})*+
    (?: (?P<newline>\n(?:\s++|{_COMMENT})*+)
      | (?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?)
      | (?P<name>[A-Za-z_][A-Za-z0-9_]*+(?:\.[A-Za-z_][A-Za-z0-9_]*+)*+)
      | (?P<transpose>(?<=[\w)\]}}.'])'|\.')
      | (?P<text>{_TEXT})
      | (?P<symbol>\.[*/^]|[-+*/^<>~!=]=|&&|\|\||.)
      | (?P<eof>\Z))""",
    re.VERBOSE,
)
_BETWEEN_ROWS = rf"(?:[\s;]++|{_COMMENT})*+"
_NUMBER_ROW = re.compile(rf"{_BETWEEN_ROWS}((?:[-+0-9eEInf \t\xa0,]++|{_CONTINUATION}|\.)++)(?=[;\]\n%#])")
_TEXT_ROW = re.compile(rf"{_BETWEEN_ROWS}({_TEXT})[ \t]*+(?=[;}}\]\n%#])")
_MISSING_VALUE = re.compile(r"(?:^|,)\s*+,")
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_LONGEST_PLAIN_ROW = 1_000_000
_LONGEST_NAME = 200
_CLOSERS = {"(": ")", "[": "]", "{": "}"}

ROW_ENDS = (";", "newline")
STATEMENT_ENDS = (";", ",", "newline", "eof")


class Token(NamedTuple):
    kind: str
    """One of number, name, text, transpose, newline and eof, or else the symbol itself."""
    text: str
    start: int
    spaced: bool
    """Whether space precedes it, which separates values inside brackets."""


def unquote(literal: str) -> str:
    return literal[1:-1].replace(literal[0] * 2, literal[0])


class Scanner:
    """A cursor over the tokens of one file."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = self._plain_rows = 0
        self.seek(0)

    def seek(self, position: int) -> None:
        """Make the first token from this position on the current one."""
        self._tokens += 1
        if self._tokens > limits.TOKENS:
            raise UnreadableError(f"over the limit of {limits.TOKENS:,} tokens outside plain table rows", position)
        match = _TOKEN.match(self._text, position)
        assert match and match.lastgroup, "every character is at least a symbol"
        kind, start = match.lastgroup, match.start(match.lastgroup)
        if kind == "name" and len(match[kind]) > _LONGEST_NAME:
            raise UnreadableError(f"a name is over the limit of {_LONGEST_NAME} characters", start)
        self.token = Token(match[kind] if kind == "symbol" else kind, match[kind], start, start > position)

    def take(self) -> Token:
        token = self.token
        self.seek(token.start + len(token.text))
        return token

    def accept(self, *kinds: str) -> Token | None:
        return self.take() if self.token.kind in kinds else None

    def skip(self, *kinds: str) -> bool:
        """Take every token of these kinds ahead, and say whether there was one."""
        found = self.token.kind in kinds
        while self.token.kind in kinds:
            self.take()
        return found

    def expect(self, kind: str) -> Token:
        if self.token.kind != kind:
            raise self.unexpected()
        return self.take()

    def unexpected(self) -> UnevaluableError:
        what = {"newline": "end of the line", "eof": "end of the file"}.get(self.token.kind, repr(self.token.text[:30]))
        return UnevaluableError(f"unexpected {what}")

    def space_follows(self) -> bool:
        after = self.token.start + len(self.token.text)
        return self._text[after : after + 1].isspace() or self._text.startswith("...", after)

    def number_rows(self) -> Iterator[tuple[int, list[float]]]:
        """Take the rows ahead that hold nothing but numbers, each with its position."""
        position = self.token.start
        while (match := _NUMBER_ROW.match(self._text, position)) and (row := _numbers(match[1])):
            self._count_row(position)
            yield match.start(1), row
            position = match.end()
        if position > self.token.start:
            self.seek(position)

    def text_rows(self) -> Iterator[str]:
        """Take the rows ahead that hold one quoted text each."""
        position = self.token.start
        while self.token.kind != "transpose" and (match := _TEXT_ROW.match(self._text, position)):
            self._count_row(position)
            yield unquote(match[1])
            position = match.end()
        if position > self.token.start:
            self.seek(position)

    def skip_statement(self) -> list[tuple[int, Token]]:
        """Pass over a statement unevaluated. Returns its tokens but for plain rows, each with its depth in brackets."""
        seen = []
        opened: list[Token] = []
        while opened or self.token.kind not in STATEMENT_ENDS:
            token = self.take()
            if token.kind in _CLOSERS.values() or token.kind == "eof":
                if not opened:
                    raise UnreadableError(f"this {token.text} closes nothing", token.start)
                if _CLOSERS[(opener := opened.pop()).kind] != token.kind:
                    raise UnreadableError(f"this {opener.text} is never closed", opener.start)
            seen.append((len(opened), token))
            if token.kind in _CLOSERS:
                opened.append(token)
                if len(opened) > limits.NESTING:
                    raise UnreadableError(f"nested deeper than the limit of {limits.NESTING} levels", token.start)
            elif opened and token.kind in ROW_ENDS and self.token.kind not in ROW_ENDS:
                for _ in self.number_rows():
                    pass
        return seen

    def _count_row(self, position: int) -> None:
        self._plain_rows += 1
        if self._plain_rows > limits.PLAIN_ROWS:
            raise UnreadableError(f"over the limit of {limits.PLAIN_ROWS:,} table rows in one file", position)


def without_block_comments(text: str) -> str:
    """Blank every `%{ ... %}` block, keeping all positions and line numbers."""
    if "%{" not in text and "#{" not in text:
        return text
    pieces = []
    depth = position = 0
    for count, mark in enumerate(_BLOCK_COMMENT_MARK.finditer(text)):
        if count > limits.TOKENS:
            raise UnreadableError(f"over the limit of {limits.TOKENS:,} block comment marks", mark.start())
        if mark[1] == "{":
            if depth == 0:
                pieces.append(text[position : mark.start()])
                position = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                block = text[position : mark.end()].encode("ascii", "replace")
                pieces.append(block.translate(b" " * 10 + b"\n" + b" " * 245).decode())
                position = mark.end()
    if depth:
        raise UnreadableError("this block comment is never closed", position)
    return "".join([*pieces, text[position:]])


def _numbers(row: str) -> list[float] | None:
    """The values of a row, or None if it takes the evaluator to tell them."""
    if len(row) > _LONGEST_PLAIN_ROW:
        return None
    if "..." in row:
        row = re.sub(_CONTINUATION, " ", row)
    if "," in row:
        if _MISSING_VALUE.search(row):
            return None
        row = row.replace(",", " ")
    try:
        return list(map(float, row.split()))
    except ValueError:
        return None
