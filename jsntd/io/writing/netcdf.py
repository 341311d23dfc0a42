"""A NetCDF file, written again with its variables packed and described as they were."""

import shutil
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from jsntd.data.datasets import chosen_variables
from jsntd.extras import require
from jsntd.io.arrays.hdf5 import UNWRITTEN, open_groups, with_times
from jsntd.io.arrays.plain import choose
from jsntd.io.guards import check_size, parsing
from jsntd.io.options import Options
from jsntd.io.tables.clocks import Clock
from jsntd.io.writing.protocol import Extras, Fills, Gappy, Series, Tally, counted
from jsntd.io.writing.steps import absent_steps, longest_pause

if TYPE_CHECKING:
    import xarray as xr

_OF_DAY = ("hour", "hours", "minute", "slot")  # dimensions that go with one of days
_KEPT = ("units", "coordinates", "grid_mapping")  # of a variable's attributes, by its ends


def _no_value(variable: "xr.Variable") -> Any:
    """What a variable stores for no value, or None if it has no way to."""
    declared = variable.attrs.get("_FillValue", variable.attrs.get("missing_value"))
    usual = {"f": np.nan, "U": "", "O": "", "S": b""}.get(variable.dtype.kind)
    return usual if declared is None else np.ravel(declared)[0]


def _packed(variable: "xr.Variable", values: np.ndarray) -> np.ndarray:
    """The values as the variable stores them. None of them becomes its mark of a gap."""
    attrs, dtype = variable.attrs, variable.dtype
    raw = (values.astype(float) - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)
    if dtype.kind == "f":
        return raw.astype(dtype)
    own = np.dtype(f"u{dtype.itemsize}") if attrs.get("_Unsigned") == "true" else dtype
    limits, raw = np.iinfo(own), raw.round().clip(np.iinfo(own).min, np.iinfo(own).max)
    taken = raw.astype(own).astype(dtype) == _no_value(variable)
    return (raw + taken * np.where(raw == limits.max, -1, 1)).astype(own).astype(dtype)


class GappyNetCDF(Gappy):
    """The variables on one set of dimensions are filled, or the one that `variable` names."""

    def __init__(
        self, path: Path, groups: list[str] | None, options: Options, max_gap: object
    ) -> None:
        super().__init__()
        options.allow("a NetCDF file", "variable")
        self.options, self.classic = options, groups is None and path.read_bytes()[3:4]
        with open_groups(path, groups, raw=True) as opened:
            for dataset in opened.values():
                for array in dataset.variables.values():
                    check_size(array.shape, path.stat().st_size)
            self.groups = {name: dataset.load() for name, dataset in opened.items()}
        self.group, self.names = self._chosen()
        self.raw = self.groups[self.group]
        self.dims = self.raw[self.names[0]].dims
        stamps = with_times(self.raw[self.names[0]]).coords
        timed = [dim for dim in self.dims if dim in stamps and stamps[dim].dtype.kind == "M"]
        self.time, self.new = timed[0] if len(timed) == 1 else None, np.zeros(0, bool)
        if self.time is not None:
            self._add_steps(stamps[self.time].to_numpy().astype("M8[us]"), max_gap)
        self.data = self._decoded(self.raw)[self.names]
        self.data = self.data.assign_coords(with_times(self.data[self.names[0]]).coords)
        # A place that never has a reading, such as land among seas, has no gaps.
        seen = self.data.notnull()
        hours = [dim for dim in self.dims if str(dim).lower() in _OF_DAY]
        self.where = seen.any([self.time, *hours] if self.time else self.dims).broadcast_like(seen)
        self.gaps = int((self.where & ~seen).to_dataarray().sum())
        if never := int((~self.where).to_dataarray().sum()):
            self.remarks.append(
                ("left", f"{counted(never, 'cell')} at places that never have a reading")
            )
        self.carried = {
            str(n): "another variable" for n in self.raw.data_vars if n not in self.names
        }

    def _decoded(self, raw: "xr.Dataset") -> "xr.Dataset":
        with parsing("NetCDF file"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about conventions that the file does not keep
            found = require("xarray", "netcdf").decode_cf(
                raw, decode_times=False, decode_timedelta=False, decode_coords="all"
            )
            for name, array in found.data_vars.items():
                if array.dtype.kind == "f" or (array.dtype.kind in "iu" and self.options.missing):
                    values = np.array(array, array.dtype if array.dtype.kind == "f" else float)
                    values[values == UNWRITTEN] = np.nan
                    found[name] = array.copy(data=self.options.mark_gaps(values))
        return found

    def _chosen(self) -> tuple[str, list[Any]]:
        decoded = {group: self._decoded(dataset) for group, dataset in self.groups.items()}
        holding = [
            g for g, own in decoded.items() if any(a.dtype.kind == "f" for a in own.values())
        ]
        if self.options.variable is None and len(holding) == 1:
            return holding[0], chosen_variables(decoded[holding[0]])
        shapes = {
            f"{group}/{name}".lstrip("/"): array.shape
            for group, dataset in decoded.items()
            for name, array in dataset.items()
            if array.dtype.kind in "iuf" and array.ndim
        }
        group, _, name = choose(shapes, self.options.variable).rpartition("/")
        return group, [name]

    def _add_steps(self, times: np.ndarray, max_gap: object) -> None:
        """Give every variable along time the absent steps, with no value there."""
        raw, time, zeros = self.raw, self.time, np.zeros(len(times), int)
        if np.isnat(times).any() or not (np.diff(times).astype(int) > 0).all():
            return
        clock = Clock(times, zeros.astype("m8[m]"))
        after, new, remarks = absent_steps(
            clock, zeros, longest_pause(len(times), max_gap), zoned=True
        )
        self.remarks += [("left", remark) for remark in remarks]
        edges = [time, *[name for name in [raw[time].attrs.get("bounds")] if name in raw]]
        along = [
            name for name, own in raw.variables.items() if time in own.dims and name not in edges
        ]
        stiff = [name for name in along if _no_value(raw.variables[name]) is None]
        if len(after) and (stiff or len(self.groups) > 1):
            cause = f"{stiff[0]} has no _FillValue" if stiff else "the file has groups"
            self.remarks.append(("left", f"{counted(len(after), 'absent step')}, as {cause}"))
        elif len(after):
            moments = np.append(times, new.wall)
            order, numbers = np.argsort(moments), raw[time].to_numpy().astype(float)
            rows, self.new = np.append(np.arange(len(times)), after)[order], order >= len(times)
            leads = (
                np.interp(moments[order].astype(int), times.astype(int), numbers) - numbers[rows]
            )
            self.raw = raw = raw.isel({time: rows})
            for name in (*edges, *along):
                own = raw.variables[name].to_base_variable()
                moved = np.moveaxis(values := np.array(own), own.dims.index(time), -1)
                if name in edges:
                    moved += (leads if own.dtype.kind == "f" else leads.round()).astype(own.dtype)
                else:
                    moved[..., self.new] = _no_value(own)
                raw[name] = own.copy(data=values)

    def readings(self) -> np.ndarray:
        return np.stack([self.data[name].transpose(*self.dims) for name in self.names], -1)

    def _parts(self, fills: Fills) -> list[Fills]:
        stacked = [own.reshape(*self.data[self.names[0]].shape, -1) for own in fills]
        return [Fills(*(own[..., k] for own in stacked)) for k in range(len(self.names))]

    def _with_fills(self, name: Any, fills: Fills, extras: Extras) -> dict[str, "xr.Variable"]:
        xarray, old = require("xarray", "netcdf"), self.raw.variables[name]
        values = np.array(own := old.transpose(*self.dims))
        values[fills.filled] = _packed(old, fills.values[fills.filled])
        found = {name: own.copy(data=values).transpose(*old.dims)}
        for kind in extras.names:
            title, attrs = f"{name}_{kind}", {k: v for k, v in old.attrs.items() if k in _KEPT}
            while title in self.raw.variables:
                title += "_"
            if (array := getattr(fills, kind)).dtype == bool:
                array, attrs = array.astype("i1"), {k: v for k, v in attrs.items() if k != "units"}
                attrs |= {"flag_values": np.array([0, 1], "i1"), "flag_meanings": "as_given filled"}
            found[title] = xarray.Variable(self.dims, array, attrs).transpose(*old.dims)
        return found

    def write(self, stream: BinaryIO, fills: Fills, extras: Extras) -> list[Tally]:
        parts, dataset = self._parts(fills), self.raw.copy()
        for name, part in zip(self.names, parts):
            dataset.update(self._with_fills(name, part, extras))
        if self.new.any():
            axis = self.dims.index(self.time)
            useful = np.any(
                [np.moveaxis(p.filled, axis, 0).reshape(len(self.new), -1).any(1) for p in parts], 0
            )
            kept = np.flatnonzero(~self.new | useful)
            dataset, parts = (
                dataset.isel({self.time: kept}),
                [Fills(*(a.take(kept, axis) for a in p)) for p in parts],
            )
            self.remarks.insert(
                0, ("added", counted(np.count_nonzero(self.new & useful), "absent step"))
            )
        form = {b"\x01": "NETCDF3_CLASSIC", b"\x02": "NETCDF3_64BIT"}.get(self.classic or b"")
        with tempfile.TemporaryDirectory(prefix="jsntd-") as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for group, own in (self.groups | {self.group: dataset}).items():
                for variable in own.variables.values():
                    if "_FillValue" not in variable.attrs:
                        variable.encoding["_FillValue"] = None  # or xarray would declare one
                place = (
                    {"format": form, "engine": "scipy"}
                    if form
                    else {"group": group or None, "engine": "h5netcdf"}
                )
                own.to_netcdf(Path(folder, "filled.nc"), "a" if group else "w", **place)
            with Path(folder, "filled.nc").open("rb") as written:
                shutil.copyfileobj(written, stream)
        units = (str(self.raw[name].attrs.get("units", "")) for name in self.names)
        return [
            Tally.of(str(name), part, unit) for name, part, unit in zip(self.names, parts, units)
        ]

    def series(self, fills: Fills) -> Series:
        first = self.data[self.names[0]]
        along = self.time or self.dims[int(np.argmax(first.shape))]
        others, parts = [dim for dim in self.dims if dim != along], self._parts(fills)
        places = require("pandas", "io").MultiIndex.from_product(
            [self.names, *(first[dim].to_numpy() for dim in others)]
        )
        names = [
            ", ".join([str(own[0]), *(f"{d} {at}" for d, at in zip(others, own[1:]))])
            for own in places
        ]
        columns = (
            np.hstack(
                [
                    np.moveaxis(a, self.dims.index(along), 0).reshape(first.sizes[along], -1)
                    for a in own
                ]
            )
            for own in zip(*parts)
        )
        return Series(str(along), first[along].to_numpy(), names, Fills(*columns))
