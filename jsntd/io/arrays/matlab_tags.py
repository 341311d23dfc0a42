"""The tags of a MATLAB v5 file, checked first: SciPy trusts them, and a wrong one crashes it."""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from jsntd.io.guards import check_size, damaged

_KIND = "MATLAB file"
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 4, 5, 15, 17
_UNSTORED = 2**16  # elements that may take no bytes, as a struct with no fields does


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and contents of each element of a v5 stream."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes are packed into the tag
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise damaged(_KIND, "a variable ends early")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check(kind: int, data: memoryview, order: str) -> tuple[str, str] | None:
    """Check an element, and give its name and class if it is an object that SciPy cannot open."""
    if kind == _COMPRESSED:
        (size,) = struct.unpack_from(order + "I", zlib.decompressobj().decompress(data, 8), 4)
        check_size((size // 4,))  # it is held twice
        inner = memoryview(zlib.decompressobj().decompress(data, size + 8))
        return _check(*next(_elements(inner, order)), order)
    if kind == _MATRIX and len(data):
        parts = list(_elements(data, order))
        flags, _ = struct.unpack(order + "II", parts[0][1])
        category, is_complex = flags & 0xFF, bool(flags & 0x800)
        if category != _OPAQUE and len(parts[1][1]) < 4:
            raise damaged(_KIND, "an array has no dimensions")
        if _CHAR <= category <= _LAST_NUMERIC:
            expected = 4 + is_complex + 2 * (category == _SPARSE)
            if len(parts) != expected or any(k not in _PLAIN_TYPES for k, _ in parts):
                raise damaged(_KIND, "an array has the wrong parts")
        if category <= _LAST_NUMERIC and category != _SPARSE:
            count = math.prod(np.frombuffer(parts[1][1], order + "u4").tolist())
            if count > max(len(data), _UNSTORED):
                raise damaged(_KIND, f"it claims {count:,} values in {len(data):,} bytes")
        for part in parts:
            _check(*part, order)
        if category == _OPAQUE:
            return bytes(parts[1][1]).decode("latin1"), bytes(parts[3][1]).decode("latin1")
    elif kind != _MATRIX and kind not in _PLAIN_TYPES:
        raise damaged(_KIND, f"unknown element type {kind}")
    return None


def check_tags(file: bytes) -> dict[str, str]:
    """Refuse a damaged file, and give the class of each variable that SciPy leaves nameless."""
    order = "<" if file[126:128] == b"IM" else ">"
    found = [_check(*element, order) for element in _elements(memoryview(file)[128:], order)]
    return dict(filter(None, found))
