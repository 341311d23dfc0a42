"""HDF5, through h5py: which convention a file follows, and plain arrays."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.arrays import annotated, stores, tenx
from jsntd.io.arrays.netcdf import read_netcdf
from jsntd.io.arrays.plain import check_real, choose, dense
from jsntd.io.guards import Refusal, check_size, parsing
from jsntd.io.options import Options

if TYPE_CHECKING:
    import h5py

MAGIC = b"\x89HDF\r\n\x1a\n"


def is_elsewhere(group: "h5py.Group", name: str) -> bool:
    """Whether a member's data is in another file, which is never opened."""
    h5py = require("h5py", "io")
    if isinstance(group.get(name, getlink=True), h5py.ExternalLink):
        return True
    node = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
    return isinstance(node, h5py.Dataset) and bool(node.external or node.is_virtual)


def _datasets(group: "h5py.Group", seen: set[object]) -> Iterator["h5py.Dataset"]:
    h5py = require("h5py", "io")
    for name in group:
        if is_elsewhere(group, name):
            raise Refusal(f"{name} is stored in another file, which is not opened; read that one")
        if isinstance(group.get(name, getlink=True), h5py.HardLink):
            node = group[name]
            if isinstance(node, h5py.Dataset) and node.shape is not None:
                yield node
            elif isinstance(node, h5py.Group) and node.id not in seen:
                seen.add(node.id)
                yield from _datasets(node, seen)


def is_netcdf(path: Path) -> bool:
    """Whether some dataset of an HDF5 file has NetCDF's dimensions or its packing."""
    marks = {"DIMENSION_LIST", "_FillValue", "scale_factor", "add_offset"}
    with parsing("HDF5 file"), require("h5py", "io").File(path, "r") as file:
        return any([marks & set(node.attrs) for node in _datasets(file, {file.id})])


def read_hdf5(path: Path, options: Options) -> Labelled:
    """NetCDF-4, AnnData, 10x counts, a data frame, or plain arrays."""
    if is_netcdf(path):
        return read_netcdf(path, options)
    size, asked = path.stat().st_size, options.variable and options.variable.strip("/")
    with parsing("HDF5 file"), require("h5py", "io").File(path, "r") as file:
        datasets = {node.name.lstrip("/"): node for node in _datasets(file, {file.id})}
        if (is_annotated := annotated.is_anndata(file)) or tenx.groups_of(file):
            for node in datasets.values():
                check_size(node.shape, stored=size)
            return (annotated.read_anndata if is_annotated else tenx.read_group)(
                file, options, size
            )
        options.allow("an HDF5 file", "variable")
        parents = {node.parent.name.lstrip("/"): node.parent for node in datasets.values()}
        frames = [
            own for name, own in parents.items() if stores.is_frame(own) and asked in (None, name)
        ]
        if len(frames) == 1 and (frame := stores.read_store(frames[0], options, size)):
            return frame
        shapes = {name: d.shape for name, d in datasets.items() if d.dtype.kind in "biufcV"}
        name = choose(shapes, asked)
        check_real(datasets[name].dtype, name)
        check_size(shapes[name], stored=size)
        return dense(datasets[name][()], options)
