"""The errors that a user can cause and mend."""

import re
from collections.abc import Iterable

from pydantic import ValidationError

_MOST_PROBLEMS_SHOWN = 5


class InputError(Exception):
    """Bad input. The message names the file, the place and the cause."""


class UnsupportedError(InputError):
    """Valid input that the chosen algorithm cannot handle."""


class RunError(Exception):
    """The input was fine, but a process or the broker failed."""


def printable(text: str) -> str:
    """Text from a file or the network, without what would command a terminal. Line breaks stay."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", " ", text)


def key_path(location: Iterable[str | int]) -> str:
    """Spell a place in a document as people count: `events[2].factor` is in the second event."""
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")


def explain(error: ValidationError, within: tuple[str | int, ...] = ()) -> str:
    """Name each bad key and what is wrong with it, in one line."""
    problems = []
    for problem in error.errors(include_url=False)[:_MOST_PROBLEMS_SHOWN]:
        plain = {"extra_forbidden": "unknown key", "missing": "this key is required"}
        cause = plain.get(problem["type"], problem["msg"].removeprefix("Value error, "))
        if problem["type"] not in {*plain, "value_error"} and isinstance(problem["input"], str | int | float):
            cause += f" (got {repr(problem['input'])[:40]})"
        place = key_path((*within, *problem["loc"]))
        problems.append(f"{place}: {cause}" if place else cause)
    if (more := error.error_count() - _MOST_PROBLEMS_SHOWN) > 0:
        problems.append(f"and {more} more")
    return "; ".join(problems)
