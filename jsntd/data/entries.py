"""Coordinate data, checked on the host."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

from jsntd.pytrees import bare_instance, library, traced


def check_indices(indices: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """`indices` as an (m, d) integer array within `shape`; an error names the first bad row."""
    found = library(indices).asarray(indices)
    if found.ndim != 2 or found.shape[1] != len(shape):
        raise ValueError(
            f"indices has shape {found.shape}; give one row per entry, (m, {len(shape)})"
        )
    if traced(found):
        return found
    whole = found.dtype.kind in "iu" or (found.dtype.kind == "f" and (found == found.round()).all())
    if not whole:
        raise ValueError(f"indices must be whole numbers, but holds other {found.dtype} values")
    outside = ((found < 0) | (found >= np.asarray(shape))).any(axis=1)
    if outside.any():
        row = int(outside.argmax())
        raise ValueError(
            f"index {tuple(found[row].tolist())} in row {row} is out of range for shape {shape}; "
            "indices count from 0"
        )
    return found.astype(np.int32 if max(shape) < 2**31 else np.int64)


def _refuse_repeats(indices: np.ndarray) -> None:
    undecided, rising = np.ones(max(len(indices) - 1, 0), bool), False
    for at in indices.T:
        rising, undecided = (
            rising | (undecided & (at[1:] > at[:-1])),
            undecided & (at[1:] == at[:-1]),
        )
    if np.all(rising):  # in order, as a compressed sparse array has them
        return
    order = np.lexsort(indices.T[::-1])
    repeats = order[1:][(indices[order[1:]] == indices[order[:-1]]).all(axis=1)]
    if repeats.size:
        row = int(repeats.min())
        raise ValueError(
            f"index {tuple(indices[row].tolist())} in row {row} is repeated; "
            "sum or average the repeated entries first"
        )


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False, eq=False, repr=False)
class Entries:
    """A tensor given as a list of its entries. It is a pytree of its indices and values.

    Args:
        indices: (m, d) integers, from 0, none repeated.
        values: the m values; NaN marks a listed entry as missing.
        shape: the d mode lengths.
        unlisted: what every other entry is: "missing", or "zero" for event counts.
    """

    indices: np.ndarray
    values: np.ndarray
    shape: tuple[int, ...]
    unlisted: str

    def __init__(
        self, indices: ArrayLike, values: ArrayLike, shape: Sequence[int], unlisted: str = "missing"
    ) -> None:
        if unlisted not in ("missing", "zero"):
            raise ValueError(f"unlisted is {unlisted!r}; use 'missing' or 'zero'")
        lengths = tuple(operator.index(n) for n in shape)
        if not lengths or min(lengths) < 1:
            raise ValueError(f"shape is {lengths}; every mode needs a length of 1 or more")
        where = check_indices(indices, lengths)
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        listed = library(values).asarray(values)
        if listed.shape != where.shape[:1]:
            raise ValueError(
                f"values has shape {listed.shape}; give one value per row of indices, {len(where)}"
            )
        if not traced(where):
            _refuse_repeats(where)
        vars(self).update(indices=where, values=listed, shape=lengths, unlisted=unlisted)

    def tree_flatten(self) -> tuple[tuple[np.ndarray, ...], tuple[tuple[int, ...], str]]:
        return (self.indices, self.values), (self.shape, self.unlisted)

    @classmethod
    def tree_unflatten(
        cls, kind: tuple[tuple[int, ...], str], leaves: Sequence[np.ndarray]
    ) -> "Entries":
        return bare_instance(
            cls, indices=leaves[0], values=leaves[1], shape=kind[0], unlisted=kind[1]
        )

    def to_dense(self) -> np.ndarray:
        """The whole tensor, with NaN for what is missing."""
        fill = np.nan if self.unlisted == "missing" else 0
        xp = library(self)
        dense = xp.full(self.shape, fill, xp.result_type(self.values, np.float32))
        if traced(self):
            return dense.at[tuple(self.indices.T)].set(self.values)
        dense[tuple(self.indices.T)] = self.values
        return dense

    def __repr__(self) -> str:
        return (
            f"Entries({len(self.values):,} of {math.prod(self.shape):,}, shape={self.shape}, "
            f"unlisted={self.unlisted!r})"
        )
