"""Finds an algorithm: built in, installed under an entry point, named as `module:Class`, or given as a class."""

import inspect
import re
import sys
from collections.abc import Iterable, Mapping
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

Method = str | type[Algorithm[Any]]
_given: dict[str, type[Algorithm[Any]]] = {}


def algorithm_names() -> list[str]:
    """The built-in methods, then the installed ones, which cannot take a built-in name."""
    return list(dict.fromkeys([*_BUILT_IN, *sorted(_installed())]))


def is_built_in(name: str) -> bool:
    return name in _BUILT_IN


def name_of(method: Method) -> str:
    """A class is known by this name from then on, in this process. One that is defined anew replaces the old."""
    if isinstance(method, str):
        return method
    try:
        found = _checked(method)
    except InputError as error:
        raise InputError(f"algorithm {repr(method)[:80]}: {error}") from None
    if is_built_in(found.name) and _named(found.name) is found:
        return found.name
    name = found.name if "name" in vars(found) and not is_built_in(found.name) else found.__name__
    _given[name] = found
    return name


def names_of(methods: Iterable[Method]) -> list[str]:
    """Without repeats. Raises InputError if two classes would go by one."""
    named: dict[str, Method] = {}
    for method in methods:
        known = named.setdefault(name := name_of(method), method)
        if known is not method and not (isinstance(known, str) or isinstance(method, str)):
            raise InputError(f"two of the methods are called {name}: give each a `name` of its own")
    return list(named)


def given_class(name: str) -> type[Algorithm[Any]] | None:
    """Another process cannot find such a one by its name."""
    return _given.get(name)


def find_algorithm(name: str) -> type[Algorithm[Any]]:
    return _given.get(name) or _named(name)


@cache
def _named(name: str) -> type[Algorithm[Any]]:
    reference = _BUILT_IN.get(name) or (name if ":" in name else _installed().get(name))
    if reference is None:
        known = ", ".join(algorithm_names())
        raise InputError(f"there is no algorithm {name!r}; choose from {known}, or give module:Class")
    try:
        return _checked(_load(reference))
    except InputError as error:
        raise InputError(f"algorithm {name!r}: {error}") from None


def parse_options(algorithm: type[Algorithm[Any]], options: Mapping[str, Any]) -> Record:
    """A command line cannot tell the bus 4 from the number, so a whole number will do for a text."""
    try:
        return algorithm.options_model.model_validate(options)
    except ValidationError as error:
        for_texts = (problem["loc"][0] for problem in error.errors() if problem["type"] == "string_type")
        if texts := {str(key): str(value) for key in for_texts if type(value := options.get(str(key))) is int}:
            return parse_options(algorithm, {**options, **texts})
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
