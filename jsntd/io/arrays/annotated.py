"""AnnData's .h5ad, through anndata."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.arrays.market import check_lengths, from_matrix
from jsntd.io.guards import Refusal
from jsntd.io.options import Options, flag, some

if TYPE_CHECKING:
    import h5py


def is_anndata(file: "h5py.File") -> bool:
    marked = file.attrs.get("encoding-type") in ("anndata", b"anndata")
    return marked or {*file} >= {"X", "obs", "var"}


def _matrices(file: "h5py.File") -> list[str]:
    layers = [f"layers/{name}" for name in file.get("layers", ())]
    return [name for name in ("X", *layers, "raw/X") if name in file]


def _index(node: "h5py.Group | h5py.Dataset") -> np.ndarray:
    """A table's row names, without its columns, which may be of any kind."""
    io = require("anndata.io", "anndata")
    if "_index" in node.attrs:
        return np.array([*io.read_elem(node[node.attrs["_index"]])], str)
    records = io.read_elem(node)  # before anndata 0.7
    return np.array([*records[records.dtype.names[0]]], str)


def read_anndata(file: "h5py.File", options: Options, stored: int) -> Labelled:
    """Observation by variable: X, a layer or raw/X, from a file whose sizes are credible."""
    options.allow("an AnnData file", "variable unlisted")
    anndata, held = require("anndata", "anndata"), _matrices(file)
    asked = (options.variable or "X").strip("/")
    name = next((own for own in (asked, f"layers/{asked}", f"{asked}/X") if own in held), None)
    if name is None:
        among = f"choose {flag('variable')} among {some(held)}" if held else "save one in X"
        raise Refusal(f"it has no matrix {asked}; {among}")
    if "shape" in file[name].attrs:
        check_lengths(tuple(file[name].attrs["shape"]), stored)
    with warnings.catch_warnings(action="ignore", category=anndata.OldFormatWarning):
        matrix = anndata.io.read_elem(file[name])
        coords = {
            "obs": _index(file["obs"]),
            "var": _index(file["raw/var" if name == "raw/X" else "var"]),
        }
    if not isinstance(matrix, np.ndarray):
        matrix.check_format()
    return replace(from_matrix(matrix, options), dims=tuple(coords), coords=coords)
