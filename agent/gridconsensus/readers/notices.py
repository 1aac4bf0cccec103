"""How a reader tells the user what it has repaired, assumed or left out."""

import logging
from collections.abc import Sequence

_MOST_EXAMPLES = 5


def some_of(items: Sequence[object], most: int = _MOST_EXAMPLES) -> str:
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def warn(source: object, what: str) -> None:
    logging.getLogger("gridconsensus").warning("%s: %s", source, what)


def warn_of(source: object, what: str, items: Sequence[object]) -> None:
    """One line about all of these items, if there are any."""
    if items:
        warn(source, f"{what}: {some_of(items)}")
