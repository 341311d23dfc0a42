"""Observations held as a list of entries. Time and memory follow the length of the list."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd import xp
from jsntd.cores import Core, kind_of
from jsntd.data.observations import Observations
from jsntd.pytrees import Tree, pytree
from jsntd.tensor import Factors, pair_products, pair_table, take


class _Chunking(NamedTuple):
    """The most entries to take at once, the most elements of a temporary, and whether to sort."""

    entries: int
    elements: int
    sort: bool


# On a CPU a chunk's partial contractions stay in cache, and a scatter is a plain loop.
_CPU = _Chunking(2**13, 2**22, sort=False)
# An accelerator needs many entries to be busy, and its threads would contend for a row's sums.
_ACCELERATOR = _Chunking(2**20, 2**27, sort=True)
_LENGTHS_PER_OCTAVE = 16


def padded_length(count: int) -> int:
    """A length that chunks divide. Lists of nearly equal length then share a program."""
    octave = 2 ** max(count - 1, 1).bit_length()
    grain = min(octave, max(_CPU.entries, octave // (2 * _LENGTHS_PER_OCTAVE)))
    return max(1, -(-count // grain)) * grain


def _chunk_length(chunking: _Chunking, rank: tuple[int, ...], count: int) -> int:
    per_entry = max(math.prod(rank) // min(rank), max(rank) ** 2)
    most = min(chunking.entries, 2 ** max(0, int(math.log2(chunking.elements / per_entry))))
    # XLA inlines a loop of one turn, and then computes an entry's weight anew for each of its uses.
    return math.gcd(count, most if count > most else count // 2 or 1)


def _rows(factors: Factors, index: Array) -> list[Array]:
    return [take(factor, at) for factor, at in zip(factors, index)]


def _scan(
    step: Callable[..., tuple[Tree, Array | None]],
    start: Tree,
    rank: tuple[int, ...],
    index: Array,
    *arrays: Array,
    by: int | None = None,
) -> tuple[Tree, Array]:
    """`lax.scan` of `step(carry, is_sorted, index, *arrays)` over chunks sized for the back end.

    Where the back end gains by it, each chunk is sorted by its indices along mode `by`.
    """
    if xp.is_host():  # the list is short
        return step(start, False, index, *arrays)  # type: ignore[return-value]

    def scan(chunking: _Chunking) -> tuple[Tree, Array]:
        length = _chunk_length(chunking, rank, index.shape[-1])
        # Chunks are counted, not entries, whose offsets could pass 2^31.
        parts = [a.reshape(*a.shape[:-1], -1, length) for a in (index, *arrays)]

        def visit(carry: Tree, number: Array) -> tuple[Tree, Array | None]:
            chunks = [jax.lax.dynamic_index_in_dim(a, number, -2, keepdims=False) for a in parts]
            if is_sorted := chunking.sort and by is not None:
                order = jnp.argsort(chunks[0][by])
                chunks = [take(chunk.T, order).T for chunk in chunks]
            return step(carry, is_sorted, *chunks)

        end, found = jax.lax.scan(visit, start, jnp.arange(parts[0].shape[-2], dtype=jnp.int32))
        return end, jax.tree.map(jnp.ravel, found)

    return jax.lax.platform_dependent(
        cpu=functools.partial(scan, _CPU), default=functools.partial(scan, _ACCELERATOR)
    )


def values_at(core: Array, factors: Factors, index: Array) -> Array:
    """The model at a (d, m) array of indices, with m a `padded_length`."""

    def step(carry: None, _: bool, at: Array) -> tuple[None, Array]:
        return carry, kind_of(core).at(core, _rows(factors, at))

    return _scan(step, None, core.shape, index)[1]


def predict(core: Array, factors: Factors, indices: Array) -> Array:
    """The model at an (m, d) array of indices. One out of range gives NaN."""
    shape = jnp.array([len(factor) for factor in factors], indices.dtype)[None]
    inside = (indices >= 0) & (indices < shape)
    extra = padded_length(len(indices)) - len(indices)
    index = jnp.pad(jnp.where(inside, indices, 0).T, ((0, 0), (0, extra)))
    return jnp.where(inside.all(1), values_at(core, factors, index)[: len(indices)], jnp.nan)


def _add_rows(sums: Array, rows: Array, terms: Array, is_sorted: bool) -> Array:
    if xp.is_host():
        np.add.at(sums := xp.array(sums), rows, terms)
        return sums
    return sums.at[rows].add(
        terms, mode="promise_in_bounds", wrap_negative_indices=False, indices_are_sorted=is_sorted
    )


@pytree
@dataclass(frozen=True, kw_only=True)
class Listed(Observations):
    """Entries at `index`, of shape (d, m). `listed` is false on the padding."""

    index: Array
    listed: Array

    def coordinates(self) -> list[Array]:
        return list(self.index)

    def by_slice(self, terms: Array) -> Array:
        def step(
            sums: Array, is_sorted: bool, at: Array, t: Array, mode: int
        ) -> tuple[Array, None]:
            return _add_rows(sums, at[mode], t, is_sorted), None

        start, terms = xp.zeros(max(self.shape), terms.dtype), xp.where(self.observed, terms, 0)
        sums = [
            _scan(functools.partial(step, mode=mode), start, (1,), self.index, terms, by=mode)[0]
            for mode in range(len(self.shape))
        ]
        return self.gather(xp.stack(sums))

    def model(self, core: Array, factors: Factors) -> Array:
        return values_at(core, factors, self.index)

    def row_systems(
        self, weight: Array, pull: Array, core: Array, factors: Factors, mode: int
    ) -> tuple[Array, Array]:
        length, size = factors[mode].shape

        def step(sums: Array, is_sorted: bool, at: Array, w: Array, p: Array) -> tuple[Array, None]:
            design = kind_of(core).at(core, _rows(factors, at), mode).T
            terms = xp.concatenate([pair_products(design) * w[None], design * p[None]])
            return _add_rows(sums, at[mode], terms.T, is_sorted), None

        start = xp.zeros((length, size * (size + 3) // 2), core.dtype)
        sums = self.gather(_scan(step, start, core.shape, self.index, weight, pull, by=mode)[0]).T
        return take(sums, pair_table(size)), sums[-size:]

    def row_sums(self, pull: Array, core: Array, factors: Factors, mode: int) -> Array:
        def step(sums: Array, is_sorted: bool, at: Array, p: Array) -> tuple[Array, None]:
            terms = kind_of(core).at(core, _rows(factors, at), mode) * p[:, None]
            return _add_rows(sums, at[mode], terms, is_sorted), None

        start = xp.zeros_like(factors[mode])
        return self.gather(_scan(step, start, core.shape, self.index, pull, by=mode)[0]).T

    def project(self, kind: Core, pull: Array, factors: Factors) -> Array:
        def step(sums: Array, _: bool, at: Array, p: Array) -> tuple[Array, None]:
            return sums + kind.project_rows(p, _rows(factors, at)), None

        start = xp.zeros(kind.shape([factor.shape[1] for factor in factors]), pull.dtype)
        return self.gather(_scan(step, start, start.shape, self.index, pull)[0])
