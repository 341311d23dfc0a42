"""A whole tensor with its labels, as a file for other programs."""

import itertools
import math
import os
import re
import shutil
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.atomic import check_writable, replacing
from jsntd.io.cells import is_number
from jsntd.io.guards import spell
from jsntd.io.labels import as_text, mode_names, own_labels

__all__ = ["check_export", "export"]

_MATLAB_BYTES = 2**31  # the most that one variable of a version 5 file holds
_CSV_ROWS = 2**16  # formatted at a time
# A spreadsheet may also start a cell after a semicolon, a tab or a line break.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def _labels(tensor: Labelled) -> list[np.ndarray]:
    found = [own_labels(tensor, mode) for mode in range(len(tensor.shape))]
    return [np.arange(n) if labels is None else labels for labels, n in zip(found, tensor.shape)]


def _text_cell(text: str) -> str:
    """Quoted, and behind an apostrophe if a spreadsheet would make it a formula or a number."""
    guarded = _FORMULA.sub(r"\1'", text)
    if is_number(guarded.strip()) or guarded.startswith(("\t", "\r")):
        guarded = "'" + guarded
    return '"' + guarded.replace('"', '""') + '"'


def _write_csv(stream: BinaryIO, tensor: Labelled) -> None:
    names, value = mode_names(tensor), "value"
    while value in map(str.casefold, names):
        value += "_"
    header = ",".join(map(_text_cell, (*names, value))) + "\n"
    cells = [
        [*map(_text_cell, as_text(labels))] if labels.dtype.kind in "US" else as_text(labels)
        for labels in _labels(tensor)
    ]
    # Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
    is_ascii = all(map(str.isascii, itertools.chain([header], *cells)))
    stream.write(header.encode("utf-8" if is_ascii else "utf-8-sig"))
    places, values = map(",".join, itertools.product(*cells)), np.asarray(tensor).flat
    for start in range(0, len(values), _CSV_ROWS):
        numbers = values[start : start + _CSV_ROWS].astype(str).tolist()
        stream.write("".join(f"{at},{x}\n" for x, at in zip(numbers, places)).encode())


def _write_mat(stream: BinaryIO, tensor: Labelled) -> None:
    variables = {"tensor": np.asarray(tensor)}
    if tensor.dims:
        cells = np.empty(len(tensor.dims), object)
        for mode, labels in enumerate(_labels(tensor)):
            numeric = labels.dtype.kind in "biuf"
            cells[mode] = labels if numeric else np.array(as_text(labels), object)
        variables |= {"dims": np.array(tensor.dims, object), "labels": cells}
    require("scipy.io", "io").savemat(stream, variables, oned_as="column")


def _write_npy(stream: BinaryIO, tensor: Labelled) -> None:
    np.save(stream, np.asarray(tensor), allow_pickle=False)


_WRITERS = {".npy": _write_npy, ".mat": _write_mat, ".csv": _write_csv}
SUFFIXES = tuple(_WRITERS)


def check_export(path: str | os.PathLike[str], shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse a file that `export` could not write for a tensor of this size."""
    suffix, cells = Path(path).suffix.lower(), math.prod(shape)
    if suffix not in SUFFIXES:
        raise ValueError(f"{path} has an unknown suffix; end it in {', '.join(SUFFIXES)}")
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


def export(tensor: Labelled, path: str | os.PathLike[str]) -> None:
    """Write a dense tensor as .npy, .mat or a long .csv table, by the suffix of `path`."""
    check_export(path, tensor.shape, np.asarray(tensor).itemsize)
    with replacing(path) as stream:
        _WRITERS[Path(path).suffix.lower()](stream, tensor)
