"""MATLAB files: v4 to v7 through SciPy, v7.3 through h5py."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.arrays import check_real, choose, dense
from jsntd.io.assembly import assemble
from jsntd.io.coordinates import to_indices
from jsntd.io.guards import Refusal, check_size, damaged, memory, parsing
from jsntd.io.options import Options

_KIND = "MATLAB file"
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _LAST_NUMERIC = 4, 5, 15
_SPTENSOR = (".subs", ".vals", ".size")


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


def _check_v5(kind: int, data: memoryview, order: str) -> None:
    """Check an element's tags, since SciPy trusts them and a wrong one crashes the interpreter."""
    if kind == _COMPRESSED:
        inflater = zlib.decompressobj()
        for inner in _elements(memoryview(inflater.decompress(data, memory() // 2)), order):
            _check_v5(*inner, order)
    elif kind == _MATRIX and len(data):
        parts = list(_elements(data, order))
        (flags,) = struct.unpack_from(order + "I", parts[0][1])
        category, is_complex = flags & 0xFF, bool(flags & 0x800)
        if _CHAR <= category <= _LAST_NUMERIC:
            expected = 4 + is_complex + 2 * (category == _SPARSE)
            if len(parts) != expected or any(k not in _PLAIN_TYPES for k, _ in parts):
                raise damaged(_KIND, "an array has the wrong parts")
        if category <= _LAST_NUMERIC and category != _SPARSE:
            count = math.prod(np.frombuffer(parts[1][1], order + "u4").tolist())
            if count > max(len(data), 2**16):
                raise damaged(_KIND, f"it claims {count:,} values in {len(data):,} bytes")
        for part in parts:
            _check_v5(*part, order)
    elif kind != _MATRIX and kind not in _PLAIN_TYPES:
        raise damaged(_KIND, f"unknown element type {kind}")


def _walk_v5(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    """Every numeric array under `node`, named as MATLAB would index it."""
    if hasattr(node, "toarray"):
        yield name, node
    elif not isinstance(node, np.ndarray) or type(node).__name__ == "MatlabOpaque":
        return
    elif node.dtype.names:
        for number, item in enumerate(node.ravel("F"), 1):
            stem = name if node.size == 1 else f"{name}({number})"
            for field in node.dtype.names:
                yield from _walk_v5(f"{stem}.{field}", item[field])
    elif node.dtype.kind == "O":
        for number, item in enumerate(node.ravel("F"), 1):
            yield from _walk_v5(f"{name}{{{number}}}", item)
    elif node.dtype.kind in "biufc" and node.size:
        yield name, node


def _walk_v73(name: str, node: Any, h5py: Any) -> Iterator[tuple[str, Any]]:
    """As `_walk_v5`, without loading anything, and never following a link to another file."""
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" in node.attrs:
            return
        for key in node:
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _walk_v73(f"{name}.{key}" if name else key, node[key], h5py)
    elif node.external or node.is_virtual or "MATLAB_empty" in node.attrs:
        return
    elif h5py.check_dtype(ref=node.dtype):
        check_size(node.shape)
        is_cell = "MATLAB_class" in node.attrs  # otherwise a field of a struct array
        stem, _, field = name.rpartition(".")
        for number, reference in enumerate(node[()].ravel(), 1):
            inner = f"{name}{{{number}}}" if is_cell else f"{stem}({number}).{field}"
            yield from _walk_v73(inner, node.file[reference], h5py)
    elif "MATLAB_object_decode" not in node.attrs and node.attrs.get("MATLAB_class") != b"char":
        yield name, node


def _select(arrays: dict[str, Any], options: Options, *, reverse: bool) -> list[np.ndarray]:
    """The chosen array, or the three fields of a Tensor Toolbox `sptensor`."""

    def load(name: str) -> np.ndarray:
        node = arrays[name]
        check_real(node.dtype)
        check_size(node.shape)
        array = node.toarray() if hasattr(node, "toarray") else node[()]
        return array.T if reverse else array

    shapes = {name: node.shape[:: -1 if reverse else 1] for name, node in arrays.items()}
    for stem in [name.removesuffix(".subs") for name in arrays if name.endswith(".subs")]:
        if all(stem + field in arrays for field in _SPTENSOR):
            shapes[stem] = tuple(int(n) for n in load(stem + ".size").ravel())
            for field in _SPTENSOR:
                del shapes[stem + field]
    name = choose(shapes, options.variable)
    return [load(name)] if name in arrays else [load(name + field) for field in _SPTENSOR]


def _load(path: Path, options: Options) -> list[np.ndarray]:
    with path.open("rb") as stream:
        head = stream.read(128)
    if head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        h5py = require("h5py", "io")
        with h5py.File(path, "r") as file:
            # HDF5 holds MATLAB's column-major arrays with their axes reversed.
            return _select(dict(_walk_v73("", file, h5py)), options, reverse=True)
    scipy_io = require("scipy.io", "io")
    if 0 not in head[:4]:  # a v4 file has no header, and a zero among its first bytes
        order = "<" if head[126:] == b"IM" else ">"
        for element in _elements(memoryview(path.read_bytes())[128:], order):
            _check_v5(*element, order)
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")  # about variables beside the tensor
        variables = scipy_io.loadmat(stream)
    arrays: dict[str, Any] = {}
    for name, node in variables.items():
        if isinstance(node, str) and node.startswith("Read error"):
            raise Refusal(f"variable {name} cannot be read ({node}); save the tensor on its own")
        if not name.startswith("__"):
            arrays.update(_walk_v5(name, node))
    for node in arrays.values():
        if hasattr(node, "check_format"):
            node.check_format()
    return _select(arrays, options, reverse=False)


def read_matlab(path: Path, options: Options) -> Labelled:
    with parsing(_KIND):
        parts = _load(path, options)
    if len(parts) == 1:
        options.allow("a MATLAB array", "variable")
        return dense(parts[0], options)
    options.allow("a MATLAB sptensor", "variable unlisted duplicates")
    subs, values, size = parts
    if subs.shape != (values.size, size.size):
        raise damaged(_KIND, "subs, vals and size of the sptensor disagree")
    rows = np.arange(1, len(subs) + 1)
    indices, shape = to_indices(subs.astype(float), rows, "1", tuple(map(int, size.ravel())))
    values = options.mark_gaps(values.ravel().astype(float))
    return Labelled(assemble(indices, values, shape, rows, options, unlisted="zero"))
