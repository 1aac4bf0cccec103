"""The variables of a MAT 7.3 file, which is HDF5, in the form that SciPy gives for older versions."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from gridconsensus.readers.cases import limits
from gridconsensus.readers.cases.mat_layout import LayoutError
from gridconsensus.readers.extras import optional_module

_HDF5_MARK, _HDF5_START = b"\x89HDF\r\n\x1a\n", 512


def is_mat73(data: bytes) -> bool:
    return data.startswith(_HDF5_MARK, _HDF5_START)


def mat73_variables(data: bytes, path: Path) -> dict[str, Any]:
    h5py = optional_module("h5py", "mat73", f"{path}: MAT version 7.3")
    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            return _Reader(h5py, file).members(file, depth=0)
    except LayoutError:
        raise
    except Exception as error:  # h5py has no one class for a bad file.
        raise LayoutError(f"the file is damaged: {str(error)[:200]!r}") from None


class _Reader:
    def __init__(self, h5py: Any, file: Any) -> None:
        self._h5py, self._file = h5py, file
        self._arrays = self._bytes = 0

    def members(self, group: Any, depth: int) -> dict[str, Any]:
        names = [name for name in group if not name.startswith("#")]  # MATLAB's own store of what cells point to
        if not all(isinstance(group.get(name, getlink=True), self._h5py.HardLink) for name in names):
            raise LayoutError("it links to data elsewhere, which MATLAB never writes")
        return {name: self._value(group[name], depth + 1) for name in names}

    def _value(self, node: Any, depth: int) -> Any:
        self._arrays += 1
        if self._arrays > limits.MAT_ARRAYS:
            raise LayoutError(f"it holds more than the limit of {limits.MAT_ARRAYS:,} arrays")
        if depth > limits.NESTING:
            raise LayoutError(f"its data is nested deeper than the limit of {limits.NESTING} levels")
        if isinstance(node, self._h5py.Group):
            fields = self.members(node, depth)
            struct = np.empty((1, 1), dtype=[(name, object) for name in fields])
            for name, value in fields.items():
                struct[name][0, 0] = value
            return struct
        if node.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        values = self._array(node)
        if self._h5py.check_ref_dtype(node.dtype):
            cells = np.empty(values.size, dtype=object)
            for place, reference in enumerate(values.flat):
                cells[place] = self._value(self._file[reference], depth + 1)
            return cells
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in values])
        return values

    def _array(self, node: Any) -> Any:
        if node.external or node.is_virtual:
            raise LayoutError("it links to data elsewhere, which MATLAB never writes")
        self._bytes += node.size * node.dtype.itemsize
        if self._bytes > limits.UNPACKED_MAT_BYTES:
            raise LayoutError(f"it unpacks to more than the limit of {limits.UNPACKED_MAT_BYTES:,} bytes")
        return np.atleast_2d(node[()]).T  # MATLAB stores columns first
