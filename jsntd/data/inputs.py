"""Data as users bring it, checked once on the host and put into one form."""

import sys
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsntd.data.dense import Dense
from jsntd.data.entries import Entries
from jsntd.data.labelled import Labelled, from_xarray
from jsntd.data.listed import Listed, padded_length
from jsntd.data.observations import Observations


def traced(*values: Any) -> bool:
    """Whether any of the values is abstract, so that only its shape can be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_labelled(data: Any) -> Labelled:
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


def working_dtype(data: Any) -> np.dtype:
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


@dataclass(frozen=True)
class Summary:
    """Of the observed values that are stored: their number, and sums of y, |y| and y^2.

    Attributes:
        least: the least positive value, at most 1.
        seen: for each mode, which slices have an observation.
    """

    count: Any
    total: Any
    size: Any
    squares: Any
    least: Any
    seen: list[np.ndarray]


@dataclass(frozen=True)
class Readings:
    """The stored values, zero where not `observed`; `entries` if they are a list."""

    values: Any
    observed: Any
    shape: tuple[int, ...]
    entries: Entries | None = None

    @property
    def unlisted_zero(self) -> bool:
        return self.entries is not None and self.entries.unlisted == "zero"

    def first(self, where: np.ndarray) -> str:
        """The value and index of the first stored entry that `where` marks."""
        at = np.unravel_index(where.argmax(), where.shape)
        index = at if self.entries is None else self.entries.indices[at[0]]
        return f"{self.values[at]:g} at index {tuple(map(int, index))}"

    def summary(self) -> Summary:
        flat = self.values.reshape(-1)
        xp: Any = jnp if traced(flat) else np
        wide = flat.dtype if xp is jnp else np.float64
        if xp is jnp or self.unlisted_zero:
            seen = [np.ones(length, int) for length in self.shape]
        elif self.entries is None:
            order = range(len(self.shape))
            seen = [self.observed.any(tuple(k for k in order if k != mode)) for mode in order]
        else:
            indices = self.entries.indices[self.observed].T
            seen = [np.bincount(at, minlength=length) for at, length in zip(indices, self.shape)]
        return Summary(
            count=xp.count_nonzero(self.observed),
            total=xp.sum(flat, dtype=wide),
            size=xp.sum(xp.abs(flat), dtype=wide),
            squares=jnp.sum(flat**2) if xp is jnp else np.einsum("i,i", flat, flat, dtype=wide),
            least=xp.min(xp.where(flat > 0, flat, 1), initial=1),
            seen=[part > 0 for part in seen],
        )

    def observations(self, unit: Any, dtype: np.dtype) -> Observations:
        """The solver's form, in multiples of `unit`. Host data stays on the host."""
        values = (self.values / unit).astype(dtype, copy=False)
        if self.entries is None:
            return Dense(values=values, observed=self.observed, shape=self.shape)
        extra = (0, padded_length(len(values)) - len(values))
        arrays: dict[str, Any] = {
            "values": np.pad(values, extra),
            "observed": np.pad(self.observed, extra),
            "listed": np.pad(np.ones(len(values), bool), extra),
            "index": np.pad(self.entries.indices.T, ((0, 0), extra)),
            "zero_weight": np.ones((), dtype) if self.unlisted_zero else None,
        }
        return Listed(**arrays, shape=self.shape)


def read_values(data: Any, mask: Any) -> Readings:
    """Resolve NaN, `mask` and a masked array into one mask, and clear what lies under it."""
    entries = data if isinstance(data, Entries) else None
    if entries is not None and mask is not None:
        raise ValueError("mask= does not go with coordinate data; set those values to NaN instead")
    raw = data if entries is None else entries.values
    xp: Any = jnp if traced(raw, mask) else np
    values = xp.asarray(raw)
    if values.dtype not in (np.float32, np.float64):
        values = values.astype(working_dtype(data) if xp is jnp or values.itemsize < 4 else float)
    observed = ~xp.isnan(values)
    if np.ma.isMaskedArray(raw):
        observed &= ~np.ma.getmaskarray(raw)
    if mask is not None:
        observed &= checked_mask(mask, values.shape)
    return Readings(xp.where(observed, values, 0), observed, tuple(data.shape), entries)


def check_values(readings: Readings, counts: bool) -> None:
    """Refuse infinite values and, for `counts`, negative ones."""
    if (infinite := np.isinf(readings.values)).any():
        raise ValueError(
            f"data holds infinite values, first {readings.first(infinite)}; "
            "set them to NaN or mask them"
        )
    if counts and (negative := readings.values < 0).any():
        raise ValueError(
            f"Poisson counts cannot be negative, but data holds {readings.first(negative)}; "
            "set such entries to NaN, or use noise='gaussian' or 'laplace'"
        )
