"""The cases that come with PYPOWER."""

import importlib
import pkgutil
import re

import pypower

from gridconsensus.readers.cases.tables import Tables


def pypower_case_names() -> list[str]:
    """The names that `read_case` accepts in place of a path, smallest case first."""
    found = (re.fullmatch(r"case(\d+)\w*", module.name) for module in pkgutil.iter_modules(pypower.__path__))
    return [name for _, name in sorted((int(match[1]), match[0]) for match in found if match)]


def read_bundled(name: str) -> Tables:
    return Tables(name, getattr(importlib.import_module(f"pypower.{name}"), name)())
