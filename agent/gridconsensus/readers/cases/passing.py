"""What a MATLAB statement could change, judged from its tokens alone."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from gridconsensus.readers.cases.faults import UnreadableError
from gridconsensus.readers.cases.tokens import Token

OPENERS = {"if", "for", "parfor", "while", "switch", "try", "function"}
CLOSERS = {"end", "endif", "endfor", "endparfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}
KEYWORDS = {*OPENERS, *CLOSERS, "else", "elseif", "case", "otherwise", "catch", "return", "break", "continue"}

_ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=", "^=")
_RUNS_CODE = {"assignin", "builtin", "eval", "evalc", "evalin", "feval", "run", "source", "str2func"}
_LOADS_VARIABLES = {"load", "uiimport", "uiopen", "syms", "keyboard"}
_FORGETS_VARIABLES = {"clear", "clearvars", "global", "persistent"}
_FAMILIAR = {
    *("clc", "disp", "display", "format", "fprintf", "printf", "puts", "tic", "toc", "warning", "error", "assert"),
    *("save", "savecase", "fclose", "csvwrite", "dlmwrite", "xlswrite", "writematrix", "writetable", "diary"),
    *("figure", "plot", "close", "clf", "hold", "grid", "title", "xlabel", "ylabel", "legend", "drawnow"),
    *("addpath", "more", "pkg", "pause", "who", "whos", "narginchk", "nargoutchk"),
}
"""Known to be functions, not scripts, and to change no variable."""


class Effect(NamedTuple):
    targets: Sequence[str] = ()
    """The variables that it may change."""
    calls: Sequence[str] = ()
    """The function that it calls, unless that is a familiar one."""
    cause: str | None = None
    """Why the targets are unknown afterwards, if it is not that an expression failed."""


def effect_of(
    tokens: Sequence[tuple[int, Token]], is_variable: Callable[[str], bool], after: str | None = None
) -> Effect:
    """`after` is a keyword before the tokens, such as `if`. Raises UnreadableError if they could do anything."""
    for _, token in tokens:
        if token.text.strip("'\"") in _RUNS_CODE and not _is_named_as_data(token, is_variable):
            raise UnreadableError(f"{token.text} is not supported: no code is executed", token.start)
    if after:
        return Effect(_names_that_may_be_assigned(tokens))
    first = tokens[0][1]
    equals = [place for place, (depth, token) in enumerate(tokens) if not depth and token.kind in _ASSIGNMENTS]
    if len(equals) == 1 and first.kind == "[":
        return Effect([token.text for _, token in tokens[: equals[0]] if token.kind == "name"])
    if len(equals) == 1 and first.kind == "name" and tokens[1][1].kind != "name":
        return Effect([first.text])
    if not equals and first.kind == "name" and (effect := _command(tokens, is_variable)):
        return effect
    raise UnreadableError(f"the statement that starts with {first.text[:30]!r} is not supported", first.start)


def _is_named_as_data(token: Token, is_variable: Callable[[str], bool]) -> bool:
    return token.text.strip("'\"") == "source" and (token.kind == "text" or is_variable(token.text))


def _names_that_may_be_assigned(tokens: Sequence[tuple[int, Token]]) -> list[str]:
    """A statement may follow a condition with nothing but a space between them."""
    names = [token.text for (_, token), (_, following) in pairwise(tokens) if following.kind == "="]
    last = max(
        (place for place, (depth, token) in enumerate(tokens) if not depth and token.kind in _ASSIGNMENTS), default=0
    )
    outermost = [token for depth, token in tokens[:last] if not depth and token.kind in ("name", "[")]
    if outermost and outermost[-1].kind == "[":
        return [token.text for _, token in tokens[:last] if token.kind == "name"]
    return [name for name in names if name.isidentifier()] + [token.text for token in outermost[-1:]]


def _command(tokens: Sequence[tuple[int, Token]], is_variable: Callable[[str], bool]) -> Effect | None:
    name, arguments = tokens[0][1].text, [token for _, token in tokens[1:]]
    if is_variable(name):  # shows a value, unless it is Octave's `x++`
        return None if arguments and arguments[-1].kind in "+-" else Effect()
    if name in _FORGETS_VARIABLES:
        return _forgetting(name, arguments)
    if name in _FAMILIAR:
        return Effect()
    # A bare name may be a script, which shares these variables; a script takes no arguments.
    takes_arguments = (
        arguments and arguments[0].kind in ("(", "name", "text") and [a.kind for a in arguments] != ["(", ")"]
    )
    return Effect(calls=[name]) if takes_arguments and name not in _LOADS_VARIABLES else None


def _forgetting(command: str, arguments: list[Token]) -> Effect | None:
    words = [token.text.strip("'\"") for token in arguments if token.kind not in "(,)"]
    if words[:2] == ["-", "except"]:  # whatever is used afterwards must be among those kept
        return Effect()
    if words and all(word.isidentifier() and word not in ("all", "variables") for word in words):
        return Effect(words, cause=f"{command} leaves the case without a value that it needs")
    return None
