"""The tables of a MATLAB `.mat` file: one case struct, or the tables as separate variables."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from gridconsensus.errors import InputError
from gridconsensus.readers.cases import limits
from gridconsensus.readers.cases.mat73 import is_mat73, mat73_variables
from gridconsensus.readers.cases.mat_layout import LayoutError, unpacked
from gridconsensus.readers.cases.tables import Tables
from gridconsensus.readers.text import read_bytes


def read_mat_file(path: Path) -> Tables:
    data = read_bytes(path, limits.FILE_BYTES)
    try:
        variables = mat73_variables(data, path) if is_mat73(data) else _variables(unpacked(data), path)
    except LayoutError as error:
        raise InputError(f"{path}: {error}") from None
    fields = {name: _plain(value) for name, value in _case_among(variables, path).items() if name[:2] != "__"}
    if isinstance(version := fields.get("version"), list) and len(version) == 1:
        fields["version"] = version[0]
    return Tables(str(path), fields)


def _variables(data: bytes, path: Path) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="error"):
            return dict(loadmat(io.BytesIO(data)))  # type: ignore[arg-type, unused-ignore]  # streams work too
    except Exception as error:  # SciPy has no one class for a bad file.
        raise InputError(f"{path}: the file is damaged: {str(error)[:200]!r}") from None


def _case_among(variables: dict[str, Any], path: Path) -> dict[str, Any]:
    cases = [
        name
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and "bus" in (value.dtype.names or ())
    ]
    if not cases:
        return variables
    name = "mpc" if "mpc" in cases else cases[0]
    if variables[name].size != 1 or (name != "mpc" and len(cases) > 1):
        raise InputError(f"{path}: it holds several cases; save the one that you want as a single struct named mpc")
    struct = variables[name].flat[0]
    return {field: struct[field] for field in struct.dtype.names}


def _plain(value: Any) -> object:
    """Turn character arrays, and cell arrays of them, into lists of texts."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind == "U":
        return [str(text) for text in value.flat]
    if value.dtype.kind == "O" and all(_is_one_text(cell) for cell in value.flat):
        return [str(cell.item()) if cell.size else "" for cell in value.flat]
    return value


def _is_one_text(cell: object) -> bool:
    return isinstance(cell, np.ndarray) and (cell.size == 0 or (cell.size == 1 and cell.dtype.kind == "U"))
