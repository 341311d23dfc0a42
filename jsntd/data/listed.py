"""Observations held as a list of entries. Time and memory follow the length of the list."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.data.observations import Observations
from jsntd.tensor import Factors, einsum, pair_products, pair_table, take, tucker_rows

_CHUNK = 8192  # entries at a time: their partial contractions then stay in cache
_CHUNK_ELEMENTS = 2**22


def chunk_length(rank: tuple[int, ...]) -> int:
    """How many entries to handle at once, a power of two."""
    per_entry = max(math.prod(rank) // min(rank), max(rank) ** 2)
    return min(_CHUNK, 2 ** max(0, int(math.log2(_CHUNK_ELEMENTS / per_entry))))


def padded_length(count: int) -> int:
    """A length that every chunk divides. Lists of nearly equal length then share a program."""
    return -(-count // _CHUNK) * _CHUNK if count > _CHUNK else 2 ** max(count - 1, 1).bit_length()


def _rows(factors: Factors, index: Array) -> list[Array]:
    return [take(factor, at).T for factor, at in zip(factors, index)]


def _scan(step: Callable[..., Any], start: Any, rank: tuple[int, ...], *arrays: Array) -> Any:
    """`lax.scan` of `step(carry, *chunks)` along the arrays' last axis."""
    count = arrays[0].shape[-1]
    length = min(chunk_length(rank), count)

    def visit(carry: Any, offset: Array) -> Any:
        return step(carry, *(jax.lax.dynamic_slice_in_dim(a, offset, length, -1) for a in arrays))

    return jax.lax.scan(visit, start, jnp.arange(0, count, length, dtype=jnp.int32))


def values_at(core: Array, factors: Factors, index: Array) -> Array:
    """The Tucker tensor at a (d, m) array of indices, with m a `padded_length`."""

    def step(_: None, at: Array) -> tuple[None, Array]:
        return None, tucker_rows(core, _rows(factors, at))

    return _scan(step, None, core.shape, index)[1].reshape(-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Listed(Observations):
    """Entries at `index`, of shape (d, m). `listed` is false on the padding."""

    index: Array
    listed: Array

    def coordinates(self) -> list[Array]:
        return list(self.index)

    def model(self, core: Array, factors: Factors) -> Array:
        return values_at(core, factors, self.index)

    def row_systems(
        self, weight: Array, pull: Array, core: Array, factors: Factors, mode: int
    ) -> tuple[Array, Array]:
        length, size = factors[mode].shape

        def step(sums: Array, at: Array, w: Array, p: Array) -> tuple[Array, None]:
            design = tucker_rows(core, _rows(factors, at), mode)
            terms = jnp.concatenate([pair_products(design) * w[None], design * p[None]])
            own = sums.at[at[mode]]
            return own.add(terms.T, mode="promise_in_bounds", wrap_negative_indices=False), None

        start = jnp.zeros((length, size * (size + 3) // 2), core.dtype)
        sums = self.gather(_scan(step, start, core.shape, self.index, weight, pull)[0]).T
        return take(sums, pair_table(size)), sums[-size:]

    def project(self, pull: Array, factors: Factors) -> Array:
        rank = tuple(factor.shape[1] for factor in factors)

        def step(sums: Array, at: Array, p: Array) -> tuple[Array, None]:
            *rows, last = _rows(factors, at)
            partial = p[None]
            for row in rows:
                partial = (partial[:, None] * row[None]).reshape(-1, len(p))
            return sums + einsum("am,bm->ab", partial, last).reshape(rank), None

        return self.gather(_scan(step, jnp.zeros(rank, pull.dtype), rank, self.index, pull)[0])
