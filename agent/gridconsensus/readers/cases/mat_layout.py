"""Check the layout of a MAT 5 file before SciPy sees it.

SciPy trusts the sizes and type codes in a file: a damaged one can exhaust memory or crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Iterator

from gridconsensus.readers.cases import limits

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_VERSION_5 = 0x0100
_ARRAY, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800
_MOST_PLAIN_PARTS = 7

Element = tuple[int, memoryview]


class LayoutError(Exception):
    """The file is of another version, damaged, or over a limit."""


def unpacked(data: bytes) -> bytes:
    """The same file without compression, once its layout has been found sound."""
    order = _BYTE_ORDERS.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None or struct.unpack_from(f"{order}H", data, _HEADER_BYTES - 4)[0] != _VERSION_5:
        raise LayoutError("this is not a MAT file of version 5 to 7.3; save it with save('name.mat', 'mpc', '-v7')")
    layout = _Layout(order)
    pieces = [data[:_HEADER_BYTES]]
    room = limits.UNPACKED_MAT_BYTES
    for kind, body in layout.elements(memoryview(data)[_HEADER_BYTES:], padded=False):
        if kind == _COMPRESSED:
            kind, body = next(layout.elements(memoryview(_inflate(body, room)), padded=False), (0, body))
        _require(kind == _ARRAY)
        room -= len(body)
        layout.check_array(body, depth=0)
        pieces += [struct.pack(f"{order}II", kind, len(body)), bytes(body)]
    return b"".join(pieces)


def _require(sound: bool) -> None:
    if not sound:
        raise LayoutError("the file is damaged or cut short")


def _inflate(packed: memoryview, room: int) -> bytes:
    inflater = zlib.decompressobj()
    try:
        body = inflater.decompress(packed, max(room, 0) + 1)
    except zlib.error as error:
        raise LayoutError(f"the file is damaged: {error}") from None
    if len(body) > room:
        raise LayoutError(f"it unpacks to more than the limit of {limits.UNPACKED_MAT_BYTES:,} bytes")
    _require(inflater.eof)
    return body


class _Layout:
    def __init__(self, order: str) -> None:
        self._order = order
        self._arrays = 0

    def elements(self, data: memoryview, *, padded: bool = True) -> Iterator[Element]:
        position = 0
        while position < len(data):
            _require(position + 8 <= len(data))
            kind, size = struct.unpack_from(f"{self._order}II", data, position)
            if small_size := kind >> 16:
                _require(small_size <= 4 and kind & 0xFFFF in _DATA_TYPES)
                yield kind & 0xFFFF, data[position + 4 : position + 4 + small_size]
                position += 8
            else:
                _require(position + 8 + size <= len(data))
                yield kind, data[position + 8 : position + 8 + size]
                position += 8 + size + (-size % 8 if padded else 0)

    def check_array(self, body: memoryview, depth: int) -> None:
        self._arrays += 1
        if self._arrays > limits.MAT_ARRAYS:
            raise LayoutError(f"it holds more than the limit of {limits.MAT_ARRAYS:,} arrays")
        if depth > limits.NESTING:
            raise LayoutError(f"its data is nested deeper than the limit of {limits.NESTING} levels")
        parts: list[memoryview] = []
        children = 0
        for kind, part in self.elements(body):
            if kind == _ARRAY:
                children += 1
                self.check_array(part, depth + 1)
            else:
                _require(kind in _DATA_TYPES and not children and len(parts) < _MOST_PLAIN_PARTS)
                parts.append(part)
        if body:
            _require((len(parts), children) == self._expected_counts(parts))

    def _expected_counts(self, parts: list[memoryview]) -> tuple[int, int]:
        """The numbers of plain parts and of nested arrays that an array's header promises."""
        _require(len(parts) >= 3 and len(parts[0]) == 8)
        flags = self._integers(parts[0])[0]
        kind, imaginary = flags & 0xFF, bool(flags & _COMPLEX)
        if kind == _OPAQUE:
            return 4, 1
        shape = self._integers(parts[1])
        _require(len(shape) >= 2)
        if kind == _SPARSE:
            return 6 + imaginary, 0
        if math.prod(max(length, 1) for length in shape) > limits.MATRIX_VALUES:
            raise LayoutError(f"an array is over the limit of {limits.MATRIX_VALUES:,} values")
        size = math.prod(shape)
        if kind in (_CELL, _FUNCTION):
            return 3, size if kind == _CELL else 1
        if kind in (_STRUCT, _OBJECT):
            name_length = self._integers(parts[-2])[0]
            _require(name_length > 0 and (len(parts[-1]) >= name_length or size <= 1))
            return 5 + (kind == _OBJECT), size * (len(parts[-1]) // name_length)
        _require(_CHAR <= kind < _FUNCTION and (len(parts[-1]) >= size or size == 1))
        return 4 + (imaginary and kind != _CHAR), 0

    def _integers(self, part: memoryview) -> tuple[int, ...]:
        _require(0 < len(part) <= 128 and len(part) % 4 == 0)
        return struct.unpack(f"{self._order}{len(part) // 4}I", part)
