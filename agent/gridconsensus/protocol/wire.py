"""What all payloads share, and how they become bytes and back."""

from functools import cache
from typing import Annotated, Any, Literal, TypeVar

import orjson
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gridconsensus.errors import explain
from gridconsensus.grid.fields import ID_PATTERN, LARGEST_NUMBER

MOST_PAYLOAD_BYTES = 16_000_000
MOST_BUSES = 20_000
"""Rows of a table, and so buses under a method that gossips the graph."""
MOST_BUSES_WITHOUT_GRAPH = 100_000
MOST_LINKS = 1_000

SPARSE = object()
"""In a field's annotation: leave it out while it is false or empty, which keeps heartbeats short."""
_ALWAYS_SENT = object()

Name = Annotated[str, Field(pattern=ID_PATTERN)]
Names = Annotated[tuple[Name, ...], Field(max_length=MOST_LINKS)]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Text = Annotated[str, Field(max_length=1000)]
Stamp = tuple[Count, Count]
"""[incarnation, counter]. The later incarnation is newer; within one, the higher counter."""


class Part(BaseModel):
    """Unknown keys are ignored, so that a later release can add some."""

    model_config = ConfigDict(allow_inf_nan=False, populate_by_name=True, serialize_by_alias=True)


class Message(Part):
    v: Literal[1] = 1
    """Format version."""


M = TypeVar("M", bound=Message)
P = TypeVar("P", bound=Part)
_set = object.__setattr__


class PeerError(Exception):
    """A message that is another process's fault. It is counted and dropped."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(f"{cause}: {detail}")
        self.cause, self.detail = cause, detail


def sendable(number: float) -> float:
    """Within what receivers accept, so that no wild input or message can silence the sender."""
    return -LARGEST_NUMBER if number < -LARGEST_NUMBER else LARGEST_NUMBER if number > LARGEST_NUMBER else number


def encode(message: Message) -> bytes:
    try:
        return orjson.dumps(message, default=_plain, option=orjson.OPT_SERIALIZE_NUMPY)
    except TypeError as error:
        if isinstance(error.__cause__, KeyboardInterrupt):  # orjson wraps whatever is raised within `_plain`
            raise error.__cause__ from None
        raise


def trusted(model: type[P], keys: dict[str, Any]) -> P:
    """Build a message from our own values. It is `model_construct` without the cost, which every round would pay."""
    part = object.__new__(model)
    _set(part, "__dict__", _defaults_of(model) | keys)
    _set(part, "__pydantic_fields_set__", set())
    _set(part, "__pydantic_extra__", None)
    _set(part, "__pydantic_private__", None)
    return part


def decode(model: type[M], payload: bytes) -> M:
    if len(payload) > MOST_PAYLOAD_BYTES:
        raise PeerError("oversized", f"{len(payload)} bytes")
    try:
        return model.model_validate_json(payload)
    except ValidationError as error:
        raise PeerError(_cause_of(error), explain(error)) from None


@cache
def _defaults_of(model: type[BaseModel]) -> dict[str, Any]:
    fields = model.model_fields.items()
    return {name: None if f.is_required() else f.get_default(call_default_factory=True) for name, f in fields}


@cache
def _layout_of(model: type[BaseModel]) -> list[tuple[str, str, object]]:
    """Each field's name, its key, and the value at which it is left out."""
    return [
        (name, f.serialization_alias or name, f.default if f.default is None or SPARSE in f.metadata else _ALWAYS_SENT)
        for name, f in model.model_fields.items()
    ]


def _plain(part: Any) -> object:
    if isinstance(part, tuple | set | frozenset):
        return list(part)
    values = part.__dict__
    return {key: value for name, key, unsaid in _layout_of(part.__class__) if (value := values[name]) is not unsaid}


def _cause_of(error: ValidationError) -> str:
    problems = error.errors(include_url=False, include_input=False)
    places, kinds = {problem["loc"] for problem in problems}, {problem["type"] for problem in problems}
    if ("v",) in places:
        return "wrong-version"
    if "finite_number" in kinds:
        return "non-finite"
    return "oversized" if "too_long" in kinds else "malformed"
