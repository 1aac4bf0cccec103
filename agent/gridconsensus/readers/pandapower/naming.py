"""Ids for the elements of a network, which has names of any kind, or none."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

_LONGEST_ID = 32


def text_of(name: object) -> str:
    return "" if name is None or str(name) in ("nan", "<NA>") else str(name).strip()


def ids_for(elements: Sequence[tuple[str, object]]) -> list[str]:
    """Each has a fallback, such as `gen0`, and a name. The name serves if, spelt as an id, it is the only one."""
    spelt = [_as_id(text_of(name)) for _, name in elements]
    uses = Counter([*spelt, *(fallback for fallback, _ in elements)])
    return [name if name and uses[name] == 1 else fallback for name, (fallback, _) in zip(spelt, elements, strict=True)]


def _as_id(name: str) -> str:
    letters = "".join(part for part in unicodedata.normalize("NFKD", name) if not unicodedata.combining(part))
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", letters).strip("_.-")[:_LONGEST_ID]
