"""Field types shared by grid data, scenarios and messages."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

# Ids become topic levels, user names and service names, so they hold nothing that is special in any of them.
ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,31}$"
LARGEST_NUMBER = 1e12
_KILO_ENDINGS = ("_kw", "_kvar", "_kva", "_kwh", "_kw_per_s")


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


def in_base_units(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The same keys, with `load_kw = 15` turned into `load_mw = 0.015`, and likewise kVAr, kVA and kWh."""
    converted = {}
    for key, value in keys.items():
        if isinstance(key, str) and key.endswith(_KILO_ENDINGS):
            stem, _, unit = key.rpartition("_k")
            if (mega := f"{stem}_m{unit}") in keys:
                raise ValueError(f"give {key} or {mega}, not both")
            if isinstance(value, bool) or not isinstance(value, int | float | None):
                raise ValueError(f"{key}: give a number, not {repr(value)[:40]}")
            key, value = mega, value and value / 1000
        converted[key] = value
    return converted


def accept_kilo(keys: object) -> object:
    """A validator for a model that people write."""
    if not isinstance(keys, dict) or not any(isinstance(key, str) and key.endswith(_KILO_ENDINGS) for key in keys):
        return keys
    return in_base_units(keys)


class Record(BaseModel):
    """Immutable data that a person writes: a misspelt key is an error, and power may be given in kW."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _takes_kilo(cls, keys: object) -> object:
        return accept_kilo(keys)
