"""A whole tensor with its labels, as a file for other programs."""

import itertools
import math
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jsntd.atomic import check_writable, replacing
from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.arrays.netcdf import NAMES_ATTRIBUTE
from jsntd.io.guards import spell
from jsntd.io.labels import as_text, mode_names, own_labels
from jsntd.io.tables import verbatim

Beside = Mapping[str, np.ndarray]

_MATLAB_BYTES = 2**31  # the most that one variable of a version 5 file holds
_CSV_ROWS = 2**16  # formatted at a time


def _labels(tensor: Labelled) -> list[np.ndarray]:
    found = [own_labels(tensor, mode) for mode in range(len(tensor.shape))]
    return [np.arange(n) if labels is None else labels for labels, n in zip(found, tensor.shape)]


def text_cell(text: str) -> str:
    return '"' + verbatim.guard(text).replace('"', '""') + '"'


def label_cells(labels: np.ndarray) -> list[str]:
    return [*map(text_cell, as_text(labels))] if labels.dtype.kind in "US" else as_text(labels)


def _value_name(tensor: Labelled, value: str = "value") -> str:
    while value in map(str.casefold, mode_names(tensor)):
        value += "_"
    return value


def _write_csv(stream: BinaryIO, tensor: Labelled, beside: Beside) -> None:
    names, value = mode_names(tensor), _value_name(tensor)
    # The bare last name tells `read` to keep the labels as they are, and in their order.
    last = value if tensor.dims else text_cell(value)
    more = (_value_name(tensor, name) for name in beside)
    header = ",".join([*map(text_cell, names), last, *more]) + "\n"
    cells = [*map(label_cells, _labels(tensor))]
    # Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
    is_ascii = all(map(str.isascii, itertools.chain([header], *cells)))
    stream.write(header.encode("utf-8" if is_ascii else "utf-8-sig"))
    places = map(",".join, itertools.product(*cells))
    columns = [np.asarray(tensor).flat, *(array.flat for array in beside.values())]
    for start in range(0, len(columns[0]), _CSV_ROWS):
        texts = (column[start : start + _CSV_ROWS].astype(str).tolist() for column in columns)
        numbers = map(",".join, zip(*texts))
        stream.write("".join(f"{at},{x}\n" for x, at in zip(numbers, places)).encode())


def _write_mat(stream: BinaryIO, tensor: Labelled, beside: Beside) -> None:
    variables = {"tensor": np.asarray(tensor), **beside}
    if tensor.dims:
        cells = np.empty(len(tensor.dims), object)
        for mode, labels in enumerate(_labels(tensor)):
            numeric = labels.dtype.kind in "biuf"
            cells[mode] = labels if numeric else np.array(as_text(labels), object)
        kinds = np.array("".join(labels.dtype.kind for labels in _labels(tensor)))
        variables |= {"dims": np.array(tensor.dims, object), "labels": cells, "label_kinds": kinds}
    require("scipy.io", "io").savemat(stream, variables, oned_as="column")


def _write_netcdf(stream: BinaryIO, tensor: Labelled, beside: Beside) -> None:
    own = mode_names(tensor)
    allowed = all(re.fullmatch(r"\w([^/\x00-\x1f]*[^/\s])?", name) for name in own)
    dims = own if allowed else tuple(f"mode_{mode}" for mode in range(len(own)))
    found = {name: own_labels(tensor, mode) for mode, name in enumerate(dims)}
    array = require("xarray", "netcdf").DataArray(
        np.asarray(tensor),
        {name: labels for name, labels in found.items() if labels is not None},
        dims,
        name=_value_name(tensor),
        attrs={} if allowed else {NAMES_ATTRIBUTE: list(own)},
    )
    more = {_value_name(tensor, name): array.copy(data=part) for name, part in beside.items()}
    # HDF5 reads back what it has written, which `stream` does not allow.
    stream.write(array.to_dataset().assign(more).to_netcdf(engine="h5netcdf"))


def _write_npy(stream: BinaryIO, tensor: Labelled, beside: Beside) -> None:
    np.save(stream, np.asarray(tensor), allow_pickle=False)


_WRITERS = {".npy": _write_npy, ".mat": _write_mat, ".csv": _write_csv, ".nc": _write_netcdf}
SUFFIXES = tuple(_WRITERS)


def check_export(path: str | os.PathLike[str], shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse a file that `export` could not write for a tensor of this size."""
    suffix, cells = Path(path).suffix.lower(), math.prod(shape)
    if suffix not in SUFFIXES:
        raise ValueError(f"{path} has an unknown suffix; end it in {', '.join(SUFFIXES)}")
    if suffix == ".nc":
        require("xarray", "netcdf")
        require("h5netcdf", "netcdf")
    if suffix == ".mat":
        require("scipy.io", "io")
        if cells * itemsize >= _MATLAB_BYTES:
            raise ValueError(
                f"{path}: a {spell(shape)} tensor is too large for a .mat file, which holds 2 GB; "
                "use .npy"
            )
    least = cells * (2 * len(shape) + 4 if suffix == ".csv" else itemsize)
    if least > (free := shutil.disk_usage(check_writable(path).parent).free):
        raise OSError(
            f"{path}: a {spell(shape)} tensor is too large for the disk, with {least / 1e9:.3g} GB "
            f"or more where {free / 1e9:.3g} GB are free; use another disk"
        )


def export(tensor: Labelled, path: str | os.PathLike[str], beside: Beside | None = None) -> None:
    """Write a dense tensor as .npy, .mat, .nc or a long .csv table, by the suffix of `path`.

    `beside` names arrays of its shape, for further columns or variables. A .npy file has none.
    """
    check_export(path, tensor.shape, np.asarray(tensor).itemsize)
    with replacing(path) as stream:
        _WRITERS[Path(path).suffix.lower()](stream, tensor, beside or {})
