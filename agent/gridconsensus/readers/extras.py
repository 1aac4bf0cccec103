"""Libraries that only some users need."""

from importlib import import_module
from typing import Any

from gridconsensus.errors import InputError


def optional_module(name: str, extra: str, purpose: str) -> Any:
    """Import a module, or say what to install."""
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {name} ({error}): `pip install {name}`, or install gridconsensus with its [{extra}] extra"
        ) from None
