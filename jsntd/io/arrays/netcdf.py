"""NetCDF. The netCDF4 library unpacks and masks the values, and xarray finds the coordinates."""

import mmap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jsntd.data.labelled import Labelled, from_xarray
from jsntd.extras import require
from jsntd.io.arrays.plain import check_real, choose, dense
from jsntd.io.guards import check_size, damaged, parsing
from jsntd.io.options import Options
from jsntd.io.tables import dates

if TYPE_CHECKING:
    import xarray as xr

NAMES_ATTRIBUTE = "jsntd_modes"  # the modes' own names, where NetCDF does not allow them
_OF_GAPS = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file, mapped to memory: there the library refuses one that is cut short, and no URL."""
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")  # about conventions that the file does not keep
        library, mapped = (
            require("netCDF4", "netcdf"),
            mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ),
        )
        try:
            with parsing("NetCDF file"), library.Dataset("file.nc", memory=mapped) as file:
                yield file
        except PermissionError:
            raise damaged("NetCDF file", "it ends too soon") from None


def groups_of(group: Any) -> Iterator[Any]:
    yield group
    for inner in group.groups.values():
        yield from groups_of(inner)


def variables_of(file: Any, stored: int) -> dict[str, "xr.DataArray"]:
    """By path, those of numbers that are no coordinates, with their labels, and not yet read."""
    xarray, found, labels = require("xarray", "netcdf"), {}, dict[str, Any]()
    for group in groups_of(file):
        for name in group.variables.keys() & group.dimensions.keys():
            check_size(group[name].shape, stored)
        store = xarray.backends.NetCDF4DataStore(group)
        own = xarray.open_dataset(
            store, decode_times=False, decode_timedelta=False, decode_coords="all"
        )
        labels[group.path] = labels.get(getattr(group.parent, "path", ""), {}) | {
            k: own[k].variable for k in own.indexes
        }
        for name, array in own.data_vars.items():
            if array.dtype.kind in "biufcV":
                coords = {
                    k: a for k, a in labels[group.path].items() if array.sizes.get(k) == len(a)
                }
                found[f"{group.path}/{name}".lstrip("/")] = array.assign_coords(coords)
    return found


def values_of(variable: Any, stored: int) -> np.ndarray:
    """Unpacked, and as floats with NaN if any is masked. Bytes have no default mark of a gap."""
    check_size(variable.shape, stored)
    variable.set_auto_maskandscale(True)
    variable.set_auto_mask(variable.dtype.itemsize > 1 or bool(_OF_GAPS & {*variable.ncattrs()}))
    values = variable[...]
    return np.ma.filled(values * 1.0, np.nan) if np.ma.is_masked(values) else np.asarray(values)


def with_times(array: "xr.DataArray") -> "xr.DataArray":
    """With the labels of its dimensions decoded as times, in any calendar, where they can be."""
    xarray = require("xarray", "netcdf")
    for name in set(array.dims) & set(array.coords):
        with suppress(ValueError, OverflowError):
            alone = xarray.Dataset({"labels": array[name].variable.to_base_variable()})
            array = array.assign_coords(
                {name: xarray.decode_cf(alone, decode_timedelta=True)["labels"].to_numpy()}
            )
    return array


def read_netcdf(path: Path, options: Options) -> Labelled:
    options.allow("a NetCDF file", "variable")
    with opened(path) as file:
        arrays = variables_of(file, stored := path.stat().st_size)
        name = choose({name: array.shape for name, array in arrays.items()}, options.variable)
        check_real(arrays[name].dtype, name)
        found, array = dense(values_of(file[name], stored), options), with_times(arrays[name])
    names = np.atleast_1d(array.attrs.get(NAMES_ATTRIBUTE, [])).tolist()
    dims, coords = tuple(map(str, names if len(names) == array.ndim else array.dims)), {}
    for own, dim in zip(dims, array.dims):
        if dim in array.indexes:
            # NumPy has no other calendars, so those keep their numbers.
            labels = from_xarray(
                arrays[name] if array[dim].dtype == object else array, found.data
            ).coords[str(dim)]
            labels = (
                np.char.decode(labels, errors="replace") if labels.dtype.kind == "S" else labels
            )
            coords[own] = dates.coarsest(labels) if labels.dtype.kind == "M" else labels
    return replace(found, dims=dims, coords=coords)
