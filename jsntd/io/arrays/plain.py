"""NumPy files, and the choice of one array among several."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.io.guards import Refusal, check_size, damaged, parsing, spell
from jsntd.io.options import Options, flag, some

Shapes = Mapping[str, tuple[int, ...]]


def check_real(dtype: np.dtype, name: str = "it") -> None:
    if dtype.kind == "O":
        raise Refusal(f"{name} holds objects, which are never loaded; save a numeric array")
    if dtype.kind not in "biuf":
        raise Refusal(f"{name} holds {str(dtype)[:60]} values; save an array of real numbers")


def dense(array: np.ndarray, options: Options) -> Labelled:
    """`array` as native floats with its gaps marked; single precision stays single."""
    check_real(array.dtype)
    if array.ndim < 2 or array.size == 0:
        raise Refusal(
            f"the array has shape {array.shape}; a tensor needs two or more modes, none empty"
        )
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    values = np.require(array, np.float32 if single else np.float64, ["C", "W"])
    return Labelled(options.mark_gaps(values))


def choose(shapes: Shapes, variable: str | None, *, tie: bool = False) -> str:
    """`variable`, or else the only array of three or more modes, or else the only array.

    With `tie`, more modes are no reason to choose an array.
    """
    ranked = sorted(shapes, key=lambda name: -len(shapes[name]))
    held = some(f"{name} ({spell(shapes[name])})" for name in ranked)
    if not shapes:
        raise Refusal("it holds no numeric array; save the tensor as a plain array")
    if variable is None:
        found = [name for name in shapes if tie or len(shapes[name]) >= 3]
        found = found or [name for name in shapes if math.prod(shapes[name]) > 1] or ranked
        problem = "it holds several arrays"
    elif variable in shapes:
        return variable
    else:
        inside = [n for n in shapes if n.startswith(tuple(variable + mark for mark in ".{(/"))]
        found = [name for name in inside if len(shapes[name]) >= 3] or inside
        problem = f"{variable!r} does not name one numeric array"
    if len(found) != 1:
        raise Refusal(f"{problem}; choose with {flag('variable')} among {held}")
    return found[0]


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    return shape, dtype


def _load(stream: IO[bytes], size: int) -> np.ndarray:
    shape, dtype = _header(stream)
    check_real(dtype)
    claimed, held = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if claimed > held:
        raise damaged("array", f"it claims {spell(shape)} values but holds {held:,} bytes")
    if claimed < held:
        raise Refusal("more data follow the array; save one array per .npy file")
    check_size(shape)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def read_npy(path: Path, options: Options) -> Labelled:
    options.allow("a .npy file")
    with path.open("rb") as stream, parsing(".npy file"):
        array = _load(stream, path.stat().st_size)
    return dense(array, options)


def read_npz(path: Path, options: Options) -> Labelled:
    options.allow("a .npz file", "variable")
    with parsing(".npz file"), zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    shape, dtype = _header(stream)
                if dtype.kind in "biufcOV":
                    shapes[member.removesuffix(".npy")] = shape
        factors = any(name.startswith("factor") for name in shapes)
        if options.variable is None and "core" in shapes and factors:
            raise Refusal(
                "it holds a fitted model, not data; open it with jsntd.load (jsntd show), "
                f"or choose an array with {flag('variable')}"
            )
        info = archive.getinfo(choose(shapes, options.variable) + ".npy")
        with archive.open(info) as stream:
            array = _load(stream, info.file_size)
    return dense(array, options)
