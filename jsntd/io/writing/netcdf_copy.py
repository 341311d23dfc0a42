"""A NetCDF file made anew, for when steps are added or a packing cannot hold the fills."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

_OF_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}
_OF_PACKING |= {"valid_range", "valid_min", "valid_max"}


class Steps(NamedTuple):
    """A dimension, by its group's path and its name, with more steps.

    Attributes:
        rows: for each step, the old one that it is or, if it is `new`, that it follows.
        leads: by how much its time is later than that one's.
    """

    dimension: tuple[str, str]
    rows: np.ndarray
    new: np.ndarray
    leads: np.ndarray


def attributes(node: Any) -> dict[str, Any]:
    return {name: node.getncattr(name) for name in node.ncattrs()}


def _copy_variable(old: Any, group: Any, steps: Steps | None, unpack: bool) -> None:
    own = {k: v for k, v in attributes(old).items() if not (unpack and k in _OF_PACKING)}
    filters, chunks = old.filters() or {}, old.chunking()
    new = group.createVariable(
        old.name,
        float if unpack else old.dtype,
        old.dimensions,
        fill_value=np.nan if unpack else own.pop("_FillValue", None),
        chunksizes=None if chunks == "contiguous" else chunks,
        endian=old.endian(),
        **{k: filters[k] for k in ("zlib", "complevel", "shuffle", "fletcher32") if k in filters},
    )
    new.setncatts(own)
    for variable in (old, new):
        variable.set_auto_maskandscale(unpack)
        variable.set_auto_chartostring(False)
    places = [(dim.group().path, dim.name) for dim in old.get_dims()]
    if steps is None or steps.dimension not in places:
        new[...] = old[...]
        return
    axis, time = places.index(steps.dimension), old.group().variables.get(steps.dimension[1])
    moved = np.moveaxis(values := old[...].take(steps.rows, axis), axis, -1)
    if time is not None and old.name in (time.name, getattr(time, "bounds", "")):
        moved += (steps.leads if old.dtype.kind == "f" else steps.leads.round()).astype(old.dtype)
    else:
        blank = (
            "" if old.dtype is str else np.nan if old.dtype.kind == "f" else new.get_fill_value()
        )
        moved[..., steps.new] = np.ravel(
            getattr(new, "_FillValue", own.get("missing_value", blank))
        )[0]
    new[...] = values


def copy_group(old: Any, new: Any, steps: Steps | None, unpacked: Collection[str]) -> None:
    """With its attributes and all below it. The variables at the paths `unpacked` become floats."""
    new.setncatts(attributes(old))
    for name, dim in old.dimensions.items():
        length = len(steps.rows) if steps and steps.dimension == (old.path, name) else len(dim)
        new.createDimension(name, None if dim.isunlimited() else length)
    for name, variable in old.variables.items():
        _copy_variable(variable, new, steps, f"{old.path}/{name}".lstrip("/") in unpacked)
    for name, group in old.groups.items():
        copy_group(group, new.createGroup(name), steps, unpacked)
