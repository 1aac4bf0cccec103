"""A network that pandapower's `to_json` has saved."""

import json
import warnings
from pathlib import Path
from typing import Any

from gridconsensus.errors import InputError
from gridconsensus.readers.cases import limits
from gridconsensus.readers.cases.convert import Case
from gridconsensus.readers.extras import optional_module
from gridconsensus.readers.pandapower.network import from_network
from gridconsensus.readers.text import parsed_json, read_text

_TABLE_KEYS = ("orient", "dtype", "index_name", "column_name")


def from_json_file(path: Path) -> Case:
    document = parsed_json(read_text(path, limits.FILE_BYTES), path)
    if not isinstance(document, dict) or document.get("_class") != "pandapowerNet":
        raise InputError(f"{path}: this is not a network that pandapower's to_json has saved")
    pandapower = optional_module("pandapower", "pandapower", f"{path}: a pandapower network")
    try:
        with warnings.catch_warnings(action="ignore"):
            network = pandapower.from_json_string(json.dumps(_data_only(document)), convert=True)
    except Exception as error:  # pandapower has no one class for a bad file.
        raise InputError(f"{path}: pandapower cannot read it: {str(error)[:200]!r}") from None
    return from_network(network, str(path))


def _data_only(value: Any) -> Any:
    """pandapower imports whichever module a file names for an object, so all but tables and numbers become null."""
    if isinstance(value, list):
        return [_data_only(item) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _data_only(item) for key, item in value.items()}
    kind, inner = value.get("_class"), value.get("_object")
    if kind == "pandapowerNet":
        inner = json.loads(inner) if isinstance(inner, str) else inner
        return {"_module": "pandapower.auxiliary", "_class": kind, "_object": _data_only(inner)}
    if kind == "DataFrame":
        options = {key: _data_only(value[key]) for key in _TABLE_KEYS if key in value}
        rows = json.dumps(_data_only(json.loads(inner or "")))
        return {"_module": "pandas.core.frame", "_class": kind, "_object": rows, **options}
    if value["_module"] == "numpy" and isinstance(inner, str):
        return json.loads(inner.lower()) if kind in ("bool", "bool_") else float(inner)
    return _data_only(inner) if value["_module"] in ("numpy", "builtins") else None
