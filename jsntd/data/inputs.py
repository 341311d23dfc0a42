"""Data as users bring it, put into one form."""

import sys
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jsntd.data.entries import Entries
from jsntd.data.labelled import Labelled, Layout, from_xarray, plain, same_labels
from jsntd.pytrees import library, traced

# An array, a `DataArray`, `Entries`, a sparse array or `Labelled`: they share no base class.
Data: TypeAlias = Any


def _holds_masks(parts: list[object] | tuple[object, ...]) -> bool:
    nested = (list, tuple)
    return any(_holds_masks(a) if isinstance(a, nested) else np.ma.isMaskedArray(a) for a in parts)


def as_labelled(data: Data) -> Labelled:
    """Any accepted kind of data as an array or `Entries`, with its labels. Nothing is copied."""
    if isinstance(data, Labelled):
        return data
    xarray, scipy, sparse = (sys.modules.get(name) for name in ("xarray", "scipy.sparse", "sparse"))
    if xarray and isinstance(data, xarray.DataArray):
        return from_xarray(data, as_labelled(data.data).data)
    if scipy and scipy.issparse(data):
        coo = data.tocoo()
        return Labelled(Entries(np.stack(coo.coords, 1), coo.data, coo.shape, "zero"))
    if sparse and isinstance(data, sparse.SparseArray):
        coo, fill = data.asformat("coo"), data.fill_value
        if fill != 0 and not np.isnan(fill):
            raise ValueError(f"the array's fill_value is {fill}; use 0, or NaN for missing")
        unlisted = "zero" if fill == 0 else "missing"
        return Labelled(Entries(coo.coords.T, coo.data, coo.shape, unlisted))
    if isinstance(data, (str, bytes)) or hasattr(data, "__fspath__"):
        raise ValueError(f"data is a path; pass jsntd.read({str(data)!r}) instead")
    if isinstance(data, (list, tuple)) and _holds_masks(data):
        return Labelled(np.ma.stack([np.ma.asarray(as_labelled(part).data) for part in data]))
    kept = isinstance(data, (Entries, np.ndarray, jax.Array))
    return Labelled(data if kept else np.asarray(data))


def is_frame(data: object) -> bool:
    return isinstance(data, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def framed(data: Data, dims: tuple[str, ...] | None = None) -> Labelled:
    """`as_labelled`, but a `DataFrame` keeps its labels, as a matrix with these `dims` if given."""
    if not is_frame(data):
        return as_labelled(data)
    if others := [name for name, dtype in data.dtypes.items() if dtype.kind not in "biuf"]:
        raise ValueError(
            f"the column {others[0]!r} holds no numbers; make it the index, or leave it out"
        )
    axes, single = (data.index, data.columns), all(own == np.float32 for own in data.dtypes)
    names = [
        str(own if axis.name is None else axis.name) for axis, own in zip(axes, ("row", "column"))
    ]
    dims = dims or (tuple(names) if names[0] != names[1] else (names[0], f"{names[1]}_column"))
    values = data.to_numpy(np.float32 if single else float, na_value=np.nan)
    return Labelled(values, dims, dict(zip(dims, map(plain, axes))), layout=Layout(axes, across=1))


def working_dtype(data: Data) -> np.dtype:
    """float64 where the data is not in a smaller float and JAX's x64 mode is on, else float32."""
    dtype = np.dtype(data.values.dtype if isinstance(data, Entries) else data.dtype)
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise ValueError(f"data has dtype {dtype}; give real numbers, with NaN for missing entries")
    small = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4
    return np.dtype(np.float32 if small else jax.dtypes.canonicalize_dtype(np.float64))


def checked_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    """`mask` as booleans of the data's shape."""
    mask = mask if traced(mask) else np.asarray(np.ma.filled(mask, 0))
    if mask.shape != shape:
        raise ValueError(f"mask has shape {mask.shape} but the data has shape {shape}; match them")
    if mask.dtype != bool and not traced(mask) and not ((mask == 0) | (mask == 1)).all():
        raise ValueError("mask must be boolean or 0/1: true or 1 where an entry is observed")
    return mask.astype(bool, copy=False)


def per_reading(given: Any, data: Data, stored: tuple[int, ...], name: str) -> Any:
    """An argument with one number per stored value. For `Entries` it may come that way."""
    xp = library(given, data)
    found = xp.asarray(given)
    if found.dtype.kind not in "biuf":
        raise ValueError(f"{name} has dtype {found.dtype}; give numbers")
    if found.shape == stored:
        return found
    try:
        found = xp.broadcast_to(found, data.shape)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} has shape {found.shape}, which does not broadcast to the data's "
            f"{tuple(data.shape)}; add axes of length 1, as in array[:, None, None]"
        ) from None
    return found[tuple(data.indices.T)] if isinstance(data, Entries) else found


def checked_weights(weights: Any, data: Data, observed: Any) -> Any:
    """`weights` with one number per stored value."""
    weights = np.ma.filled(weights, 0) if np.ma.isMaskedArray(weights) else weights
    found = per_reading(weights, data, observed.shape, "weights")
    if not traced(found, observed) and (bad := observed & ~((found >= 0) & (found < np.inf))).any():
        raise ValueError(
            f"weights must be finite and not negative, but holds {found[bad][0]:g}; "
            "give 0 for an entry that is missing"
        )
    return found.astype(working_dtype(data))


def label_order(have: np.ndarray, wanted: np.ndarray, name: str, dim: str | None) -> np.ndarray:
    """Where each `wanted` label stands among those that the argument `name` has."""
    if same_labels(have, wanted):
        return np.arange(len(have))
    if have.dtype.kind == wanted.dtype.kind == "M":
        have, wanted = (
            part.astype(np.promote_types(have.dtype, wanted.dtype)) for part in (have, wanted)
        )
    places = {label: place for place, label in enumerate(have.tolist())}
    if len(places) < len(have) or (missing := set(wanted.tolist()) - places.keys()):
        fault = "repeats a label" if len(places) < len(have) else f"lacks {min(missing)!r}"
        raise ValueError(f"{name} {fault} along {dim!r}; give it the data's labels")
    return np.array([places[label] for label in wanted.tolist()])


def aligned(extra: Any, source: Labelled, name: str) -> Any:
    """A mask or weights in the data's own order, if both have names or labels to match by."""
    xarray = sys.modules.get("xarray")
    if not (isinstance(extra, Labelled) or (xarray and isinstance(extra, xarray.DataArray))):
        return extra
    own, dims = as_labelled(extra), source.dims
    values = np.asarray(own)
    if not (own.dims and dims) or not set(own.dims) & set(dims):
        return values
    if stray := set(own.dims) - set(dims):
        raise ValueError(
            f"{name} has a mode {stray.pop()!r}, but the data's are {dims}; match them"
        )
    for axis, dim in enumerate(own.dims):
        if dim in own.coords and dim in source.coords:
            order = label_order(plain(own.coords[dim]), plain(source.coords[dim]), name, dim)
            values = (
                values
                if np.array_equal(order, range(values.shape[axis]))
                else values.take(order, axis)
            )
    values = values.transpose([own.dims.index(dim) for dim in dims if dim in own.dims])
    values = np.expand_dims(values, [k for k, dim in enumerate(dims) if dim not in own.dims])
    full = [n if dim not in own.dims else m for dim, n, m in zip(dims, source.shape, values.shape)]
    return np.broadcast_to(values, full)


def in_order_of(extra: Any, data: Data, source: Labelled, name: str) -> Any:
    """An array for each reading, `aligned`. Beside a frame, a `Series` goes by its columns."""
    if is_frame(data) and (is_frame(extra) or hasattr(extra, "to_frame")):
        source, whole = framed(data), is_frame(extra)
        extra = framed(extra if whole else extra.to_frame().T, source.dims)
        if not whole:
            column = extra.dims[1]
            extra = Labelled(extra.data[0], (column,), {column: extra.coords[column]})
    extra = aligned(extra, source, name)
    extra = np.ma.filled(extra * 1.0, np.nan) if np.ma.isMaskedArray(extra) else extra
    return extra if traced(extra) else np.asarray(extra)
