"""Data as users bring it, put into one form."""

import sys
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jsntd.data.entries import Entries
from jsntd.data.labelled import Labelled, from_xarray
from jsntd.pytrees import traced

# An array, a `DataArray`, `Entries`, a sparse array or `Labelled`: they share no base class.
Data: TypeAlias = Any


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
    kept = isinstance(data, (Entries, np.ndarray, jax.Array))
    return Labelled(data if kept else np.asarray(data))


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
