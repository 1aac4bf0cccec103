"""Finds an algorithm by name."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from pydantic import ValidationError

from gridconsensus.algorithms.base import Algorithm
from gridconsensus.errors import InputError, explain
from gridconsensus.grid.fields import Record

DEFAULT_ALGORITHM = "offer-consensus"
_BUILT_IN = {
    "offer-consensus": "gridconsensus.algorithms.offer_consensus:OfferConsensus",
    "lambda-consensus": "gridconsensus.algorithms.lambda_consensus:LambdaConsensus",
}


def algorithm_names() -> list[str]:
    return list(_BUILT_IN)


def find_algorithm(name: str) -> type[Algorithm[Any]]:
    if name not in _BUILT_IN:
        raise InputError(f"there is no algorithm {name!r}; choose from {', '.join(algorithm_names())}")
    module, _, attribute = _BUILT_IN[name].partition(":")
    found: type[Algorithm[Any]] = getattr(import_module(module), attribute)
    return found


def parse_options(algorithm: type[Algorithm[Any]], options: Mapping[str, Any]) -> Record:
    try:
        return algorithm.options_model.model_validate(options)
    except ValidationError as error:
        known = ", ".join(algorithm.options_model.model_fields) or "none"
        raise InputError(f"options.{explain(error)} ({algorithm.name} has these options: {known})") from None
