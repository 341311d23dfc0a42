"""The values of a tensor and which of them are observed, checked once on the host."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jsntd.data.dense import Dense
from jsntd.data.entries import Entries
from jsntd.data.gaps import dense_changes, listed_changes, no_changes
from jsntd.data.inputs import Data, checked_mask, checked_weights, per_reading, working_dtype
from jsntd.data.listed import Listed, padded_length
from jsntd.data.observations import Observations
from jsntd.pytrees import library, pad_to, traced

Number = float | jax.Array

_IN_CACHE = 2**15  # entries


class Support(Protocol):
    """What the checks ask of a likelihood."""

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str] | None: ...

    def stored(
        self, values: Any, weights: Any, observed: Any, arrays: Mapping[str, Any]
    ) -> tuple[Any, Any, tuple[Any, ...]]: ...


@dataclass(frozen=True)
class Summary:
    """Of the observed values that are stored: their number, and sums of y, |y| and y^2.

    Attributes:
        least: the least positive value, at most 1.
        seen: for each mode, which slices have an observation.
        changes: how the mask varies; see `gaps.dense_changes`.
        gaps: false if every stored value is known to be observed.
    """

    count: Number
    total: Number
    size: Number
    squares: Number
    least: Number
    seen: list[np.ndarray]
    changes: np.ndarray
    gaps: bool = True


def _sums(values: np.ndarray) -> tuple[float, float, float, float]:
    """Those of y, |y| and y^2 in float64, and the least positive y up to 1, in one pass."""
    flat, sums, bits = values.ravel("K"), np.zeros(3), f"u{values.itemsize}"
    least = np.ones(1, values.dtype).view(bits) - 1
    for start in range(0, flat.size, _IN_CACHE):
        wide = (chunk := flat[start : start + _IN_CACHE]).astype(np.float64)
        sums += wide.sum(), np.abs(wide).sum(), np.einsum("i,i", wide, wide)
        # Positive floats are in the order of their bits. Less 1, zeros and negative ones come last.
        least = np.minimum(least, (chunk.view(bits) - 1).min())
    return *sums, (least + 1).view(values.dtype)[0]


@dataclass(frozen=True)
class Readings:
    """The stored values, zero where not `observed`; `entries` if they are a list."""

    values: Any
    observed: Any
    shape: tuple[int, ...]
    entries: Entries | None = None
    weights: Any = None
    fields: tuple[Any, ...] = ()

    @property
    def unlisted_zero(self) -> bool:
        return self.entries is not None and self.entries.unlisted == "zero"

    def first(self, where: np.ndarray) -> str:
        """The value and index of the first stored entry that `where` marks."""
        at = np.unravel_index(where.argmax(), where.shape)
        index = at if self.entries is None else self.entries.indices[at[0]]
        return f"{self.values[at]:g} at index {tuple(map(int, index))}"

    def summary(self) -> Summary:
        values, order = self.values, range(len(self.shape))
        seen = [np.ones(length, bool) for length in self.shape]
        if traced(values):
            # Under a trace integers have 32 bits, and would wrap at the sizes that a pod holds.
            parts = self.observed, values, jnp.abs(values), values**2
            count, total, size, squares = (jnp.sum(part, dtype=values.dtype) for part in parts)
            least = jnp.min(values, where=values > 0, initial=1)
            return Summary(count, total, size, squares, least, seen, self._changes(seen))
        stored = int(np.count_nonzero(self.observed))
        if self.entries is None and stored == values.size:
            return Summary(stored, *_sums(values), seen, no_changes(len(seen)), gaps=False)
        if self.entries is None:
            seen = [self.observed.any(tuple(k for k in order if k != mode)) for mode in order]
        elif not self.unlisted_zero:
            indices = self.entries.indices[self.observed].T
            seen = [
                np.bincount(at, minlength=length) > 0 for at, length in zip(indices, self.shape)
            ]
        return Summary(stored, *_sums(values), seen, self._changes(seen), stored < values.size)

    def _changes(self, seen: list[np.ndarray]) -> np.ndarray:
        if self.entries is None:
            return dense_changes(self.observed, seen)
        if self.unlisted_zero or traced(self.entries, self.observed):
            return no_changes(len(seen))
        return listed_changes(self.entries.indices[self.observed].T, seen)

    def is_complete(self, summary: Summary) -> bool:
        """Whether every entry of the tensor is known to be observed, and none has a weight."""
        covered = self.entries is None or self.unlisted_zero
        return covered and self.weights is None and not self.fields and not summary.gaps

    def observations(self, unit: Number, dtype: np.dtype, shape: tuple[int, ...]) -> Observations:
        """The solver's form, in multiples of `unit` and padded to `shape`. It is not moved."""
        arrays: dict[str, Any] = {
            "values": (self.values / unit).astype(dtype, copy=False),
            "observed": self.observed,
            "fields": tuple(a.astype(dtype) if a.dtype.kind == "f" else a for a in self.fields),
            "precision": None if self.weights is None else self.weights.astype(dtype),
        }
        sizes: dict[str, Any] = {"shape": shape, "lengths": np.array(self.shape, np.int32)}
        if self.entries is None:
            extra = np.subtract(shape, self.shape)
            return Dense(**jax.tree.map(lambda a: pad_to(a, a.shape + extra), arrays), **sizes)
        length, index = padded_length(len(self.values)), self.entries.indices.T
        arrays["listed"] = np.ones(len(self.values), bool)
        arrays = jax.tree.map(lambda a: pad_to(a, (length,)), arrays)
        arrays["zero_weight"] = np.ones((), dtype) if self.unlisted_zero else None
        return Listed(**arrays, index=pad_to(index, (len(index), length)), **sizes)


def _read_values(data: Data, mask: ArrayLike | None, weights: ArrayLike | None) -> Readings:
    """Resolve NaN, `mask` and a masked array into one mask, and clear what lies under it."""
    entries = data if isinstance(data, Entries) else None
    if entries is not None and mask is not None:
        raise ValueError("mask= does not go with coordinate data; set those values to NaN instead")
    raw = data if entries is None else entries.values
    xp = library(data, mask, weights)
    values = xp.asarray(raw)
    if values.dtype not in (np.float32, np.float64):
        values = values.astype(working_dtype(data) if xp is jnp or values.itemsize < 4 else float)
    observed = ~xp.isnan(values)
    if np.ma.isMaskedArray(raw):
        observed &= ~np.ma.getmaskarray(raw)
    if mask is not None:
        observed &= checked_mask(mask, values.shape)
    if weights is not None:
        weights = checked_weights(weights, data, observed)
        observed &= weights > 0
        weights = xp.where(observed, weights, 1)
    if xp is jnp or not observed.all():
        values = xp.where(observed, values, 0)
    return Readings(values, observed, tuple(data.shape), entries, weights)


def refusable(data: jax.Array, noise: Support) -> bool:
    """Whether `checked_readings` may refuse an array, found without moving it to the host."""
    impossible = noise.impossible(data)  # type: ignore[arg-type]
    bad = jnp.isinf(data) | (False if impossible is None else impossible[0] & ~jnp.isnan(data))
    return bool(bad.any())


def checked_readings(
    data: Data,
    mask: ArrayLike | None,
    noise: Support,
    weights: ArrayLike | None = None,
    arrays: Mapping[str, Any] | None = None,
) -> Readings:
    """The data's values. Infinite ones are refused, and those that the noise cannot produce.

    Given the likelihood's `arrays`, if only an empty set, they come as that wants them stored.
    """
    readings = _read_values(data, mask, weights)
    if arrays and readings.unlisted_zero:
        raise ValueError(
            f"with unlisted='zero' the zeros have no {min(arrays)}; pass a dense array"
        )
    if arrays is not None and (traced(readings.values) or not np.isinf(readings.values).any()):
        arrays = {k: per_reading(a, data, readings.values.shape, k) for k, a in arrays.items()}
        values, weights, fields = noise.stored(
            readings.values, readings.weights, readings.observed, arrays
        )
        readings = replace(readings, values=values, weights=weights, fields=fields)
    if traced(readings.values):
        return readings
    if (infinite := np.isinf(readings.values)).any():
        raise ValueError(
            f"data holds infinite values, first {readings.first(infinite)}; "
            "set them to NaN or mask them"
        )
    if (found := noise.impossible(readings.values)) and (bad := found[0] & readings.observed).any():
        raise ValueError(found[1].format(readings.first(bad)))
    return readings
