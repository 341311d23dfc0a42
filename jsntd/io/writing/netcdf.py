"""A NetCDF file, with its fills written into a copy of it."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jsntd.data.clocks import as_times
from jsntd.data.codes import is_code
from jsntd.data.datasets import chosen_variables
from jsntd.extras import require
from jsntd.io.arrays.netcdf import groups_of, opened, values_of, variables_of, with_times
from jsntd.io.arrays.plain import choose
from jsntd.io.options import Options
from jsntd.io.tables.clocks import Clock
from jsntd.io.writing.netcdf_copy import Steps, attributes, copy_group
from jsntd.io.writing.protocol import Extras, Fills, Gappy, Series, Tally, counted
from jsntd.io.writing.steps import absent_steps, longest_pause

_OF_DAY = ("hour", "hours", "minute", "slot")  # dimensions that go with one of days
_KEPT = ("units", "coordinates", "grid_mapping")  # of a variable's attributes, by its ends
_FLAGS = {"flag_values": np.array([0, 1], "i1"), "flag_meanings": "as_given filled"}


def _packed(variable: Any, values: np.ndarray) -> np.ndarray | None:
    """Fills as the variable stores them, within its valid range; None if its packing cannot."""
    own, dtype = attributes(variable), variable.dtype
    raw = (values.astype(float) - own.get("add_offset", 0)) / own.get("scale_factor", 1)
    valid = own.get("valid_range", (own.get("valid_min", -np.inf), own.get("valid_max", np.inf)))
    if dtype.kind == "f":
        return raw.clip(*valid).astype(dtype)
    stored = np.dtype(f"u{dtype.itemsize}") if own.get("_Unsigned") == "true" else dtype
    limits, raw = np.iinfo(stored), raw.round().clip(*valid) if stored == dtype else raw.round()
    # Where the valid range is all that the type holds, it is no limit of the quantity.
    if (
        "scale_factor" in own
        and ((raw < limits.min + 3) & (raw != 0) | (raw > limits.max - 3)).any()
    ):
        return None
    raw = raw.clip(limits.min, limits.max).astype(stored).astype(dtype)
    taken = np.isin(raw, np.append(own.get("missing_value", []), own.get("_FillValue", []))).astype(
        dtype
    )
    return np.where(raw > 0, raw - taken, raw + taken)


class GappyNetCDF(Gappy):
    """The variables on one set of dimensions are filled, or the one that `variable` names."""

    def __init__(self, path: Path, options: Options, max_gap: object) -> None:
        super().__init__()
        options.allow("a NetCDF file", "variable")
        self.contents = path.read_bytes()
        self.steps: Steps | None = None
        with opened(path) as file:
            arrays = variables_of(file, len(self.contents))
            self.data = self._chosen(file, arrays, options)
            self.names = list(self.data)
            self.dims = self.data[self.names[0]].dims
            self.carried = {name: "another variable" for name in arrays if name not in self.data}
            self.time = self._with_clock(file, max_gap)
        # A place that never has a reading, such as land among seas, has no gaps.
        seen, hours = self.data.notnull(), [k for k in self.dims if str(k).lower() in _OF_DAY]
        self.where = seen.any([self.time, *hours] if self.time else self.dims).broadcast_like(seen)
        self.gaps = int((self.where & ~seen).to_dataarray().sum())
        if never := int((~self.where).to_dataarray().sum()):
            self.remarks.append(
                ("left", f"{counted(never, 'cell')} at places that never have a reading")
            )

    def _chosen(self, file: Any, arrays: dict[str, Any], options: Options) -> Any:
        """A `Dataset`. Flags are no readings, and nor are integers that have no gap."""
        shapes, groups = {name: a.shape for name, a in arrays.items() if a.ndim}, dict[str, Any]()
        for name in [choose(shapes, options.variable)] if options.variable else shapes:
            values, own = values_of(file[name], len(self.contents)), arrays[name]
            whole = file[name].dtype.kind != "f" and "scale_factor" not in own.encoding
            coded = "flag_meanings" in own.attrs or (whole and is_code(own.name, values * 1.0))
            if options.variable or not (
                coded or (values.dtype.kind != "f" and not options.missing)
            ):
                options.mark_codes(values := options.mark_gaps(values * 1.0), by_column=False)
                groups.setdefault(name.rpartition("/")[0], {})[name] = own.copy(
                    data=values
                ).reset_coords(drop=True)
        if len(groups) != 1:
            return self._chosen(file, arrays, replace(options, variable=choose(shapes, None)))
        dataset = require("xarray", "netcdf").Dataset(*groups.values())
        return dataset[chosen_variables(dataset)]

    def _with_clock(self, file: Any, max_gap: object) -> Any:
        """Give the data its times and their absent steps. Returns that dimension, if any."""
        first = self.data[self.names[0]]
        dated = {k: own for k, own in with_times(first).indexes.items() if own.dtype.kind in "MO"}
        clocks = {k: times for k, own in dated.items() if (times := as_times(own)) is not None}
        named = [k for k in self.dims if str(k).lower() == "time"]
        self.data = self.data.assign_coords(clocks)
        if len(clocks) != 1:
            return named[0] if named else None
        ((time, times),) = clocks.items()
        if (
            times.dtype.kind != "M"
            or np.isnat(times).any()
            or (np.diff(times).astype(int) <= 0).any()
        ):
            return time
        times, zeros = times.astype("M8[us]"), np.zeros(len(times), int)
        longest = longest_pause(len(times), max_gap)
        after, new, remarks = absent_steps(
            Clock(times, zeros.astype("m8[m]")), zeros, longest, zoned=True
        )
        self.remarks += [("left", remark) for remark in remarks]
        if len(after) and any(g.cmptypes or g.enumtypes or g.vltypes for g in groups_of(file)):
            self.remarks.append(
                ("left", f"{counted(len(after), 'absent step')}, as the file has types of its own")
            )
        elif len(after):
            order, numbers = (
                np.argsort(moments := np.append(times, new.wall)),
                first[time].to_numpy(),
            )
            rows = np.append(np.arange(len(times)), after)[order]
            leads = (
                np.interp(moments[order].astype(int), times.astype(int), numbers) - numbers[rows]
            )
            dimension = file[self.names[0]].get_dims()[self.dims.index(time)]
            self.steps = Steps(
                (dimension.group().path, dimension.name), rows, order >= len(times), leads
            )
            self.data = self.data.reindex({time: moments[order]})
        return time

    def readings(self) -> np.ndarray:
        return np.stack([self.data[name].transpose(*self.dims) for name in self.names], -1)

    def _parts(self, fills: Fills) -> list[Fills]:
        stacked = [own.reshape(*self.data[self.names[0]].shape, -1) for own in fills]
        return [Fills(*(own[..., k] for own in stacked)) for k in range(len(self.names))]

    def _useful(self, parts: list[Fills]) -> tuple[Steps | None, list[Fills]]:
        """Without the new steps that got no fill."""
        if self.steps is None:
            return None, parts
        axis, new = self.dims.index(self.time), self.steps.new
        filled = [np.moveaxis(own.filled, axis, 0).reshape(len(new), -1).any(1) for own in parts]
        kept = np.flatnonzero(~new | np.any(filled, 0))
        self.remarks.insert(0, ("added", counted(new[kept].sum(), "absent step")))
        steps = Steps(self.steps.dimension, *(own[kept] for own in self.steps[1:]))
        return steps, [Fills(*(a.take(kept, axis) for a in own)) for own in parts]

    def _write_into(self, variable: Any, fills: Fills, extras: Extras) -> None:
        order = [self.dims.index(dim) for dim in variable.dimensions]
        fills, group = Fills(*(a.transpose(order) for a in fills)), variable.group()
        variable.set_auto_maskandscale(False)
        values = variable[...]
        values[fills.filled] = _packed(variable, fills.values[fills.filled])
        variable[...] = values
        for kind in extras.names:
            title, array = f"{variable.name}_{kind}", getattr(fills, kind)
            while title in group.variables:
                title += "_"
            flags = array.dtype == bool
            new = group.createVariable(title, "i1" if flags else array.dtype, variable.dimensions)
            kept = {k: v for k, v in attributes(variable).items() if k in _KEPT[flags:]}
            new.setncatts(kept | (_FLAGS if flags else {}))
            new[...] = array

    def write(self, stream: BinaryIO, fills: Fills, extras: Extras) -> list[Tally]:
        library, (steps, parts) = require("netCDF4", "netcdf"), self._useful(self._parts(fills))
        with tempfile.TemporaryDirectory(prefix="jsntd-") as folder:
            # HDF5 cannot recover from a full disk, so the room is tried first.
            with (path := Path(folder, "filled.nc")).open("wb") as trial:
                for _ in range(3 + len(extras.names)):
                    trial.write(bytes(max(len(self.contents), 8 * fills.values.size, 2**15)))
            path.write_bytes(self.contents)
            with library.Dataset("file.nc", memory=self.contents) as old:
                pairs = list(zip(self.names, parts))
                unpacked = [
                    k for k, own in pairs if _packed(old[k], own.values[own.filled]) is None
                ]
                if unpacked or (steps and steps.new.any()):
                    with library.Dataset(path, "w", format=old.data_model) as new:
                        copy_group(old, new, steps, unpacked)
            with library.Dataset(path, "a") as new:
                for name, part in pairs:
                    self._write_into(new[name], part, extras)
            with path.open("rb") as written:
                shutil.copyfileobj(written, stream)
        self.remarks += [
            ("unpacked", f"{k}, as its packing cannot hold the fills") for k in unpacked
        ]
        return [Tally.of(k, own, str(self.data[k].attrs.get("units", ""))) for k, own in pairs]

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
