"""JSON Schemas of payloads, with each field's docstring as its description.

Pydantic can read those as it defines a model, but every process would then take twice as long to start.
"""

import ast
import inspect
import textwrap
from itertools import pairwise
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core.core_schema import ModelSchema


def schema_of(model: type[BaseModel]) -> dict[str, Any]:
    return {"$schema": _Described.schema_dialect, **model.model_json_schema(schema_generator=_Described)}


class _Described(GenerateJsonSchema):
    def model_schema(self, schema: ModelSchema) -> JsonSchemaValue:
        found, model = super().model_schema(schema), schema["cls"]
        texts: dict[str, str | None] = {}
        for base in reversed(model.__mro__):
            if issubclass(base, BaseModel) and base is not BaseModel:
                texts |= _docstrings_of(base)
        for name, field in model.model_fields.items():
            if (text := texts.get(name)) and (
                entry := found["properties"].get(field.serialization_alias or field.alias or name)
            ):
                entry["description"] = text
        return found


def _docstrings_of(model: type[BaseModel]) -> dict[str, str | None]:
    try:
        definition = ast.parse(textwrap.dedent(inspect.getsource(model))).body[0]
    except OSError:  # made in a notebook
        return {}
    assert isinstance(definition, ast.ClassDef)
    return {
        field.target.id: _text_of(after)
        for field, after in pairwise([*definition.body, ast.Pass()])
        if isinstance(field, ast.AnnAssign) and isinstance(field.target, ast.Name)
    }


def _text_of(statement: ast.stmt) -> str | None:
    if isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant):
        return inspect.cleandoc(str(statement.value.value))
    return None
