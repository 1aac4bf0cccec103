"""Field types shared by grid data, scenarios and messages."""

import re
from typing import Annotated

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

# Ids become topic levels, user names and service names, so they hold nothing that is special in any of them.
ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,31}$"
LARGEST_NUMBER = 1e12


def checked_id(value: object) -> str:
    """Return an id as text; whole numbers are accepted, since case files number their buses."""
    text = str(value) if type(value) is int else value
    if not isinstance(text, str) or not re.fullmatch(ID_PATTERN, text):
        raise ValueError(
            f"{repr(value)[:40]} is not an id: use up to 32 letters, digits, '_', '.' or '-', "
            "starting with a letter or digit"
        )
    return text


def one_of(choices: str) -> WrapValidator:
    """For a union: one message that lists the choices, in place of one for each that failed."""

    def validate(value: object, handler: ValidatorFunctionWrapHandler) -> object:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"give {choices}, not {repr(value)[:40]}") from None

    return WrapValidator(validate)


Id = Annotated[str, BeforeValidator(checked_id, json_schema_input_type=Annotated[str, Field(pattern=ID_PATTERN)] | int)]
Number = Annotated[float, Field(ge=-LARGEST_NUMBER, le=LARGEST_NUMBER, allow_inf_nan=False, strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]


class Record(BaseModel):
    """Immutable data that a person writes: a misspelt key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)
