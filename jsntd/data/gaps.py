"""The shape of the gaps in a tensor, read from how alike its mask is one and two steps apart."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jsntd.pytrees import library

_LAGS = (1, 2)
_SLIGHT = 0.25  # blocks that make up less of the gaps than this are not worth imitating
_ALIKE = 0.75  # of the leading mode's share; a mode with less has other gaps, not the same blocks
_FEWEST_BLOCKS = 100  # observed ones, so that a tenth of them is a sample


class Gaps(NamedTuple):
    """A typical gap's `extent` along each mode, and the `share` of gaps that are such blocks."""

    extent: Array
    share: Array


def no_changes(order: int) -> np.ndarray:
    """The `dense_changes` of a mask that shows no pattern."""
    return np.zeros((order, len(_LAGS), 2))


def dense_changes(observed: np.ndarray, seen: list[np.ndarray]) -> np.ndarray:
    """(modes, lags, 2): of the pairs so far apart, how many differ and how many there are.

    Slices that are not `seen` are left out: they cannot be imitated by holding entries out.
    """
    xp = library(observed)
    if not all(part.all() for part in seen):
        observed = observed[np.ix_(*seen)]

    def count(mode: int, lag: int) -> list[object]:
        ahead, behind = ((slice(None),) * mode + (s,) for s in (slice(lag, None), slice(-lag)))
        differ = observed[ahead] != observed[behind]
        total = np.count_nonzero(differ) if xp is np else differ.sum(dtype=np.float32)
        return [total, float(differ.size)]

    return xp.array([[count(mode, lag) for lag in _LAGS] for mode in range(observed.ndim)])


def listed_changes(indices: np.ndarray, seen: list[np.ndarray]) -> np.ndarray:
    """`dense_changes` for the (d, m) indices of the observed entries."""
    shape, found = [int(part.sum()) for part in seen], no_changes(len(seen))
    if not 0 < math.prod(shape) < 2**62:  # so sparse a list has no neighbours
        return found
    indices = [(part.cumsum() - 1)[at] for part, at in zip(seen, indices)]  # type: ignore[assignment]
    flat = np.sort(np.ravel_multi_index(tuple(indices), shape))
    for mode, length in enumerate(shape):
        stride = math.prod(shape[mode + 1 :])
        at = flat // stride % length
        for number, lag in enumerate(_LAGS):
            ahead = flat[at < length - lag] + lag * stride
            both = np.count_nonzero(
                flat[np.searchsorted(flat, ahead).clip(0, len(flat) - 1)] == ahead
            )
            differ = len(ahead) + np.count_nonzero(at >= lag) - 2 * both
            found[mode, number] = differ, max(length - lag, 0) * (math.prod(shape) / length)
    return found


def gap_shape(changes: np.ndarray, count: float | Array, seen: list[np.ndarray]) -> Gaps:
    """Blocks of length L that are a share s of the gaps give a correlation of s (1 - lag / L)."""
    xp, lengths = library(changes, count), np.array([max(part.sum(), 1) for part in seen], float)
    lengths = lengths.astype(changes.dtype)
    observed = count / math.prod(lengths.tolist())
    chance = 2 * observed * (1 - observed) * changes[..., 1]
    likeness = xp.where(chance > 0, 1 - changes[..., 0] / xp.where(chance > 0, chance, 1), 0)
    near, far = likeness[:, 0], xp.where(lengths > 2, likeness[:, 1], likeness[:, 0])
    # A few gaps, side by side by chance, show no pattern.
    near = xp.where(near * xp.sqrt(xp.abs(chance[:, 0])) > 3, near, 0)
    shares = xp.where(near > 0, (2 * near - xp.minimum(far, near)).clip(0, 1), 0)
    extent = xp.minimum(xp.round(1 + near / xp.maximum(near - far, 1e-6)), lengths)
    extent = xp.where(2 * extent > lengths, lengths, extent)
    extent = xp.where((shares >= _ALIKE * shares.max()) & (near > _SLIGHT), extent, 1)
    # A block must leave something of every slice, and there must be enough blocks to draw from.
    leading = xp.where(xp.arange(len(lengths)) == shares.argmax(), extent, 1)
    extent = xp.where(xp.sum(extent < lengths) >= 2, extent, leading)
    sound = (xp.sum(extent < lengths) >= 2) & (count / extent.prod() >= _FEWEST_BLOCKS)
    extent = xp.where(sound, xp.where(extent < lengths, extent, 2**30), 1)
    share = xp.where(shares.max() > _ALIKE, 1, shares.max())
    return Gaps(extent.astype(np.int32), xp.where(extent.max() > 1, share, 0))
