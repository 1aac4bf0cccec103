"""What all payloads share, and how they become bytes and back."""

from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gridconsensus.errors import explain
from gridconsensus.grid.fields import ID_PATTERN

FORMAT_VERSION = 1
MOST_PAYLOAD_BYTES = 16_000_000
MOST_BUSES = 20_000
MOST_LINKS = 1_000

Name = Annotated[str, Field(pattern=ID_PATTERN)]
Names = Annotated[tuple[Name, ...], Field(max_length=MOST_LINKS)]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Text = Annotated[str, Field(max_length=1000)]
Stamp = tuple[Count, Count]
"""[incarnation, counter]. The later incarnation is newer; within one, the higher counter."""


class Part(BaseModel):
    """Unknown keys are ignored, so that a later release can add some."""

    model_config = ConfigDict(
        allow_inf_nan=False, populate_by_name=True, serialize_by_alias=True, use_attribute_docstrings=True
    )


class Message(Part):
    v: Literal[1] = 1
    """Format version."""


M = TypeVar("M", bound=Message)


class PeerError(Exception):
    """A message that is another process's fault. It is counted and dropped."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(f"{cause}: {detail}")
        self.cause, self.detail = cause, detail


def encode(message: Message) -> bytes:
    return message.__pydantic_serializer__.to_json(message, by_alias=True, exclude_none=True, warnings=False)


def decode(model: type[M], payload: bytes) -> M:
    if len(payload) > MOST_PAYLOAD_BYTES:
        raise PeerError("oversized", f"{len(payload)} bytes")
    try:
        return model.model_validate_json(payload)
    except ValidationError as error:
        raise PeerError(_cause_of(error), explain(error)) from None


def _cause_of(error: ValidationError) -> str:
    problems = error.errors(include_url=False, include_input=False)
    places, kinds = {problem["loc"] for problem in problems}, {problem["type"] for problem in problems}
    if ("v",) in places:
        return "wrong-version"
    if "finite_number" in kinds:
        return "non-finite"
    return "oversized" if "too_long" in kinds else "malformed"
