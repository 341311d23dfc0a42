"""Plain HDF5 through h5py, and NetCDF through xarray."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jsntd.data.labelled import Labelled, from_xarray
from jsntd.extras import require
from jsntd.io.arrays import stores
from jsntd.io.arrays.plain import check_real, choose, dense
from jsntd.io.guards import Refusal, check_size, parsing
from jsntd.io.options import Options
from jsntd.io.tables import dates

if TYPE_CHECKING:
    import h5py
    import xarray as xr

MAGIC = b"\x89HDF\r\n\x1a\n"
NAMES_ATTRIBUTE = "jsntd_modes"  # the modes' own names, where NetCDF does not allow them
UNWRITTEN = 9.969209968386869e36  # NetCDF's fill for floats where the file declares none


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


def with_times(array: "xr.DataArray") -> "xr.DataArray":
    """With the labels of its dimensions decoded as times, where they can be."""
    xarray = require("xarray", "netcdf")
    for name in set(array.dims) & set(array.coords):
        with suppress(ValueError, OverflowError, ImportError):  # as numbers in other calendars
            alone = xarray.Dataset({"labels": array[name].variable.to_base_variable()})
            times = xarray.decode_cf(alone, decode_timedelta=True)["labels"].to_numpy()
            if times.dtype.kind in "Mm":
                array = array.assign_coords({name: times})
    return array


def _labelled(array: "xr.DataArray", options: Options) -> Labelled:
    """The values as xarray unpacks and masks them."""
    values = np.asarray(found := dense(array.to_numpy(), options))
    if "_FillValue" not in array.encoding:
        values[values == UNWRITTEN] = np.nan
    array = with_times(array)
    named = from_xarray(array, values)
    names = np.atleast_1d(array.attrs.get(NAMES_ATTRIBUTE, [])).tolist()
    dims = tuple(map(str, names if len(names) == array.ndim else array.dims))
    coords = {}
    for own, name in zip(dims, map(str, array.dims)):
        if (labels := named.coords.get(name)) is not None:
            labels = (
                np.char.decode(labels, errors="replace") if labels.dtype.kind == "S" else labels
            )
            coords[own] = dates.coarsest(labels) if labels.dtype.kind == "M" else labels
    return replace(found, dims=dims, coords=coords)


@contextmanager
def open_groups(
    path: Path, groups: list[str] | None, *, raw: bool = False
) -> Iterator[dict[str, "xr.Dataset"]]:
    """A classic file, or with `groups` those of a NetCDF-4 file; if `raw`, packed as they are."""
    xarray = require("xarray", "netcdf")
    require("scipy" if groups is None else "h5netcdf", "netcdf")
    with parsing("NetCDF file"), warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore")  # about conventions that the file does not keep
        opened = {}
        for group in groups or [""]:
            # Given a name, xarray would also take it for a URL.
            stream = stack.enter_context(path.open("rb"))
            engine = {"engine": "h5netcdf", "group": group or None, "phony_dims": "sort"}
            opened[group] = stack.enter_context(
                xarray.open_dataset(
                    stream,
                    mask_and_scale=not raw,
                    decode_times=False,
                    decode_timedelta=False,
                    decode_coords=False if raw else "all",
                    **({"engine": "scipy"} if groups is None else engine),
                )
            )
        yield opened


def read_netcdf(path: Path, options: Options, groups: list[str] | None = None) -> Labelled:
    options.allow("a NetCDF file", "variable")
    with open_groups(path, groups) as opened:
        arrays = {}
        for group, dataset in opened.items():
            for name, array in dataset.data_vars.items():
                for parent in (opened[above] for above in opened if group.startswith(above)):
                    inherited = set(array.dims) & set(parent.coords) - set(array.coords)
                    array = array.assign_coords({dim: parent[dim].variable for dim in inherited})
                if array.dtype.kind in "biufcV":
                    arrays[f"{group}/{name}".lstrip("/")] = array
        name = choose({name: array.shape for name, array in arrays.items()}, options.variable)
        check_real(arrays[name].dtype, name)
        check_size(arrays[name].shape, stored=path.stat().st_size)
        return _labelled(arrays[name], options)


def netcdf_groups(path: Path) -> list[str] | None:
    """Those of an HDF5 file in which some dataset has NetCDF's dimensions or its packing."""
    marks = {"DIMENSION_LIST", "_FillValue", "scale_factor", "add_offset"}
    with parsing("HDF5 file"), require("h5py", "io").File(path, "r") as file:
        datasets = list(_datasets(file, {file.id}))
        if not any(marks & set(node.attrs) for node in datasets):
            return None
        for node in datasets:
            if node.is_scale or node.ndim == 1:  # xarray loads these as it opens the file
                check_size(node.shape, stored=path.stat().st_size)
        return sorted({"", *(node.name.lstrip("/").rpartition("/")[0] for node in datasets)})


def read_hdf5(path: Path, options: Options) -> Labelled:
    """NetCDF-4, a data frame, or plain arrays."""
    if (groups := netcdf_groups(path)) is not None:
        return read_netcdf(path, options, groups)
    options.allow("an HDF5 file", "variable")
    size, asked = path.stat().st_size, options.variable and options.variable.strip("/")
    with parsing("HDF5 file"), require("h5py", "io").File(path, "r") as file:
        datasets = {node.name.lstrip("/"): node for node in _datasets(file, {file.id})}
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
