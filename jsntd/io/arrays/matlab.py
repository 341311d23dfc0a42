"""MATLAB files: v4 to v7 through SciPy, v7.3 through h5py."""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.arrays.hdf5 import is_elsewhere
from jsntd.io.arrays.matlab_tags import check_tags
from jsntd.io.arrays.plain import check_real, choose, dense
from jsntd.io.assembly import assemble
from jsntd.io.guards import Refusal, check_size, damaged, parsing
from jsntd.io.options import Options, flag
from jsntd.io.tables import verbatim
from jsntd.io.tables.coordinates import to_indices

if TYPE_CHECKING:
    import h5py
    from scipy.sparse import sparray, spmatrix

_KIND = "MATLAB file"
_SPTENSOR = (".subs", ".vals", ".size")
_NOT_DATA = {"string", "datetime", "duration", "calendarDuration", "categorical", "function_handle"}
_FACTORED = re.compile(r"(k|t|sum|sym|symk)tensor|(sp)?tenmat")


@dataclass(frozen=True)
class _Array:
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


# By the name that MATLAB would index it with: an array, or what a variable is that cannot be read.
Found = Iterator[tuple[str, _Array | str]]


def _held(array: np.ndarray) -> _Array:
    return _Array(array.shape, lambda: array)


def _sparse(matrix: "sparray | spmatrix") -> _Array:
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return _Array(matrix.shape, matrix.toarray)


def _walk_v5(name: str, node: object) -> Found:
    if hasattr(node, "toarray"):
        yield name, _sparse(node)
    elif not isinstance(node, np.ndarray) or type(node).__name__ == "MatlabFunction":
        return
    elif type(node).__name__ == "MatlabOpaque":
        kind = node[0]["_Class" if "_Class" in (node.dtype.names or ()) else "s2"]
        yield name, kind.decode("latin1") if isinstance(kind, bytes) else str(kind)
    elif node.dtype.names:
        if _FACTORED.fullmatch(kind := getattr(node, "classname", None) or ""):
            yield name, kind
        for number, item in enumerate(node.ravel("F"), 1):
            stem = name if node.size == 1 else f"{name}({number})"
            for field in node.dtype.names:
                yield from _walk_v5(f"{stem}.{field}", item[field])
    elif node.dtype.kind == "O":
        for number, item in enumerate(node.ravel("F"), 1):
            yield from _walk_v5(f"{name}{{{number}}}", item)
    elif node.dtype.kind in "biufc":
        yield name, _held(node)


def _walk_v73(name: str, node: "h5py.Group | h5py.Dataset", size: int, seen: set[object]) -> Found:
    """As `_walk_v5`, without loading dense arrays. HDF5 holds them with their axes reversed."""
    hdf, kind = require("h5py", "io"), np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()

    def load(dataset: "h5py.Dataset") -> np.ndarray:
        check_size(dataset.shape, stored=size)
        if dataset.external or dataset.is_virtual:
            raise Refusal(f"{name} is stored in another file, which is not opened; read that one")
        return dataset[()]

    is_group = isinstance(node, hdf.Group)
    if is_group or hdf.check_dtype(ref=node.dtype):
        if node.id in seen:
            raise damaged(_KIND, f"{name} holds itself")
        seen.add(node.id)
    if _FACTORED.fullmatch(kind) or (not is_group and "MATLAB_object_decode" in node.attrs):
        yield name, kind
    if "MATLAB_sparse" in node.attrs:
        parts = [np.ravel(load(node[k]) if k in node else []) for k in ("data", "ir", "jc")]
        shape = (int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1)
        yield name, _sparse(require("scipy.sparse", "io").csc_array(tuple(parts), shape))
    elif is_group:
        for key in node:
            inner = f"{name}.{key}" if name else key
            if is_elsewhere(node, key):
                yield inner, "tensor in another file"
            elif not key.startswith("#") and isinstance(node.get(key, getlink=True), hdf.HardLink):
                yield from _walk_v73(inner, node[key], size, seen)
    elif "MATLAB_empty" in node.attrs:
        yield name, _held(np.empty((0, 0)))
    elif hdf.check_dtype(ref=node.dtype):
        stem, _, field = name.rpartition(".")
        for number, reference in enumerate(load(node).ravel(), 1):
            # With no class, it is a field of a struct array.
            inner = f"{name}{{{number}}}" if kind else f"{stem}({number}).{field}"
            yield from _walk_v73(inner, node.file[reference], size, seen)
    elif "MATLAB_object_decode" not in node.attrs and kind != "char":
        yield name, _Array(node.shape[::-1], lambda: load(node).T)


def _select(found: dict[str, _Array | str], variable: str | None) -> list[np.ndarray]:
    """The chosen array, or the three fields of a Tensor Toolbox `sptensor`."""
    arrays = {name: node for name, node in found.items() if isinstance(node, _Array)}
    unread = {
        n: kind for n, kind in found.items() if isinstance(kind, str) and kind not in _NOT_DATA
    }

    def load(name: str) -> np.ndarray:
        check_size(arrays[name].shape)
        array = arrays[name].load()
        check_real(array.dtype, name)
        return array

    shapes = {name: node.shape for name, node in arrays.items() if 0 not in node.shape}
    for stem in [name.removesuffix(".size") for name in shapes if name.endswith(".size")]:
        if all(stem + field in arrays for field in _SPTENSOR):
            shapes = {
                name: n for name, n in shapes.items() if name.removeprefix(stem) not in _SPTENSOR
            }
            shapes[stem] = tuple(int(n) for n in load(stem + ".size").ravel())
    for name in arrays:  # a model that was saved as a plain struct
        stem, _, field = name.removesuffix(".data").rpartition(".")
        if field in ("core", "lambda") and {f"{stem}.u{{1}}", f"{stem}.U{{1}}"} & arrays.keys():
            unread[stem] = "ttensor" if field == "core" else "ktensor"
    # An object may be the data, unless a plain tensor stands beside one that is no tensor.
    has_tensor = any(len(shape) >= 3 for shape in shapes.values())
    for name, kind in unread.items():
        rival = not has_tensor or re.search("tens?or|tenmat|array|dataset", kind, re.I)
        if name == variable or (rival and variable is None):
            raise Refusal(
                f"variable {name} is a {kind}, which is not read; save it as a plain array, such "
                f"as double({name}), or choose another with {flag('variable')}"
            )
    name = choose(shapes, variable)
    return [load(name)] if name in arrays else [load(name + field) for field in _SPTENSOR]


def _labels(variables: dict[str, np.ndarray], tensor: Labelled) -> Labelled:
    """`tensor` with the names and labels that `export` puts beside it."""

    def texts(cells: np.ndarray) -> list[str]:
        return ["".join(cell.ravel().tolist()) for cell in cells.ravel()]

    dims, coords = tuple(texts(variables["dims"])), {}
    kinds = "".join(variables.get("label_kinds", ["?" * len(dims)]))
    for name, kind, cells in zip(dims, kinds, variables["labels"].ravel(), strict=True):
        if cells.dtype.kind != "O":
            coords[name] = cells.ravel().astype(bool) if kind == "b" else cells.ravel()
        else:
            labels = verbatim.restore(texts(cells))
            is_time = kind in "Mm?" and labels.dtype.kind in "Mm"
            coords[name] = labels if is_time else np.array(texts(cells))
    return replace(tensor, dims=dims, coords=coords)


def _load(path: Path, variable: str | None) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
    """The chosen parts, and the file's variables if `export` seems to have written it."""
    with path.open("rb") as stream:
        head = stream.read(128)
    if head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        with require("h5py", "io").File(path, "r") as file:
            return _select(dict(_walk_v73("", file, path.stat().st_size, set())), variable), {}
    scipy_io = require("scipy.io", "io")
    # A v4 file has no header, and a zero among its first bytes.
    objects = {} if 0 in head[:4] else check_tags(path.read_bytes())
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")  # about variables beside the tensor
        variables = scipy_io.loadmat(stream)
    found: dict[str, _Array | str] = dict(objects)
    for name, node in variables.items():
        if isinstance(node, str) and node.startswith("Read error"):
            raise Refusal(f"variable {name} cannot be read ({node}); save the tensor on its own")
        if not name.startswith("__") and not (name == "None" and objects):
            found.update(_walk_v5(name, node))
    if {"tensor", "dims", "labels"} <= variables.keys() and variable in (None, "tensor"):
        return _select({n: x for n, x in found.items() if n[:7] != "labels{"}, variable), variables
    return _select(found, variable), {}


def read_matlab(path: Path, options: Options) -> Labelled:
    with parsing(_KIND):
        parts, variables = _load(path, options.variable)
    if len(parts) == 1:
        options.allow("a MATLAB array", "variable")
        tensor = dense(parts[0], options)
        try:
            return _labels(variables, tensor) if variables else tensor
        except (AttributeError, TypeError, ValueError):  # another program's variables
            return tensor
    options.allow("a MATLAB sptensor", "variable unlisted duplicates")
    subs, values, size = parts
    subs = subs if subs.size else subs.reshape(0, size.size)
    if subs.shape != (values.size, size.size) or size.size < 2 or not (size >= 1).all():
        raise damaged(_KIND, "subs, vals and size of the sptensor disagree")
    rows = np.arange(1, len(subs) + 1)
    indices, shape = to_indices(subs.astype(float), rows, "1", tuple(map(int, size.ravel())))
    values = options.mark_gaps(values.ravel().astype(float))
    return Labelled(assemble(indices, values, shape, rows, options, unlisted="zero"))
