"""Finds an algorithm: built in, installed under an entry point, or named as `module:Class`."""

import inspect
import re
import sys
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from gridconsensus.algorithms.base import Algorithm
from gridconsensus.errors import InputError, explain
from gridconsensus.grid.fields import Record

DEFAULT_ALGORITHM = "offer-consensus"
FULL_AC_ALGORITHM = "tree-newton"
"""The default where the other cannot serve."""
ENTRY_POINT_GROUP = "gridconsensus.algorithms"
_BUILT_IN = {
    "offer-consensus": "gridconsensus.algorithms.offer_consensus:OfferConsensus",
    "tree-clearing": "gridconsensus.algorithms.tree_clearing:TreeClearing",
    "tree-newton": "gridconsensus.algorithms.tree_newton:TreeNewton",
    "lambda-consensus": "gridconsensus.algorithms.lambda_consensus:LambdaConsensus",
    "event-triggered": "gridconsensus.algorithms.event_triggered:EventTriggered",
    "projected-gradient": "gridconsensus.algorithms.projected_gradient:ProjectedGradient",
    "optimal-control": "gridconsensus.algorithms.optimal_control:OptimalControl",
}
_REFERENCE = re.compile(r"(\w+(?:\.\w+)*):(\w+)")


def algorithm_names() -> list[str]:
    """The built-in methods, then the installed ones, which cannot take a built-in name."""
    return list(dict.fromkeys([*_BUILT_IN, *sorted(_installed())]))


def is_built_in(name: str) -> bool:
    return name in _BUILT_IN


@cache
def find_algorithm(name: str) -> type[Algorithm[Any]]:
    reference = _BUILT_IN.get(name) or (name if ":" in name else _installed().get(name))
    if reference is None:
        known = ", ".join(algorithm_names())
        raise InputError(f"there is no algorithm {name!r}; choose from {known}, or give module:Class")
    try:
        return _checked(_load(reference))
    except InputError as error:
        raise InputError(f"algorithm {name!r}: {error}") from None


def parse_options(algorithm: type[Algorithm[Any]], options: Mapping[str, Any]) -> Record:
    try:
        return algorithm.options_model.model_validate(options)
    except ValidationError as error:
        known = ", ".join(algorithm.options_model.model_fields) or "none"
        raise InputError(f"options.{explain(error)} ({algorithm.name} has these options: {known})") from None


def _installed() -> dict[str, str]:
    return {entry.name: entry.value for entry in entry_points(group=ENTRY_POINT_GROUP)}


def _load(reference: str) -> object:
    if not (parts := _REFERENCE.fullmatch(reference)):
        raise InputError(f"write module:Class, with dots between packages and no .py, not {reference!r}")
    module_name, class_name = parts.groups()
    try:
        # Last on the path, so that a file in the working directory cannot shadow an installed module.
        if find_spec(module_name.partition(".")[0]) is None and (here := str(Path.cwd())) not in sys.path:
            sys.path.append(here)
        module = import_module(module_name)
    except Exception as error:  # the user's own code, which may raise anything
        raise InputError(f"cannot import {module_name}: {type(error).__name__}: {error}") from None
    if not hasattr(module, class_name):
        raise InputError(f"the module {module_name} has no {class_name}")
    return getattr(module, class_name)


def _checked(found: object) -> type[Algorithm[Any]]:
    if not (isinstance(found, type) and issubclass(found, Algorithm)):
        raise InputError("it is not a subclass of gridconsensus.algorithms.Algorithm")
    if inspect.isabstract(found):
        raise InputError(f"{found.__name__} must define {', '.join(sorted(found.__abstractmethods__))}")
    if not isinstance(getattr(found, "name", None), str):
        raise InputError(f"{found.__name__} must set `name`, by which agents recognise each other's messages")
    return found
