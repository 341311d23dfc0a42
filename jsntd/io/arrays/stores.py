"""A data frame in an HDF5 file, as pandas writes it. Its pickled attributes are never loaded."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.io.arrays.plain import dense
from jsntd.io.guards import Refusal, check_size
from jsntd.io.options import Options
from jsntd.io.tables import dates

if TYPE_CHECKING:
    import h5py


def _text(node: "h5py.HLObject", name: str) -> str:
    found = node.attrs.get(name, b"")
    return found.decode(errors="replace") if isinstance(found, bytes) else str(found)


def is_frame(group: "h5py.Group") -> bool:
    return _text(group, "pandas_type").startswith(("frame", "series"))


def _labels(node: "h5py.Dataset") -> np.ndarray:
    labels, kind = node[()], _text(node, "kind")
    if kind.startswith("datetime64"):
        return dates.coarsest(labels.astype("i8").view(kind if "[" in kind else "M8[ns]"))
    return np.char.decode(labels, "utf-8", "replace") if labels.dtype.kind == "S" else labels


def read_store(group: "h5py.Group", options: Options, stored: int) -> Labelled | None:
    """The frame's numbers with their labels, if it has plain ones."""
    blocks = [name for name in group if name.startswith("block") and name.endswith("_values")]
    if "table" in group:
        raise Refusal(
            "it holds a pandas table, whose labels are pickled; load it with pandas.read_hdf if "
            "you trust it, and save it with to_parquet or to_csv"
        )
    numeric = [
        name for name in blocks if group[name].dtype.kind in "biuf" and group[name].ndim == 2
    ]
    numeric = [name for name in numeric if "value_type" not in group[name].attrs]
    axes = ["axis1", "axis0", *(name.replace("values", "items") for name in numeric)]
    if not numeric or not all(name in group and group[name].dtype.kind in "iufS" for name in axes):
        return None
    for name in (*axes, *numeric):
        check_size(group[name].shape, stored)
    rows, titles, *items = (_labels(group[name]) for name in axes)
    found, own = np.hstack([group[name][()] for name in numeric]), np.concatenate(items).tolist()
    order = sorted(range(len(own)), key=lambda at: titles.tolist().index(own[at]))
    coords = {"row": rows, "column": np.concatenate(items)[order]}
    return replace(dense(found[:, order], options), dims=tuple(coords), coords=coords)
