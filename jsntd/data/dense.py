"""Observations held as a full array and a mask."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd import xp
from jsntd.cores import Core, kind_of
from jsntd.data.listed import Listed
from jsntd.data.observations import Observations, scatter_bits
from jsntd.pytrees import Tree, pytree, static
from jsntd.tensor import (
    Factors,
    along,
    einsum,
    marginal,
    stack,
    take,
)


@pytree
@dataclass(frozen=True, kw_only=True)
class Dense(Observations):
    """The whole tensor or, on a mesh, the slices `slices` of it along mode `split`.

    Slices added to even out the shards have an index past the end and nothing observed.
    """

    slices: Array | None = None
    split: int = static(0)

    def coordinates(self) -> list[Array]:
        indices = [xp.arange(length, dtype=jnp.int32) for length in self.shape]
        if self.slices is not None:
            indices[self.split] = self.slices
        return [along(index, mode, len(indices)) for mode, index in enumerate(indices)]

    def _local(self, factors: Factors) -> Factors:
        if self.slices is None:
            return tuple(factors)
        own = factors[self.split].at[self.slices].get(mode="fill", fill_value=0)
        return (*factors[: self.split], own, *factors[self.split + 1 :])

    def spread(self, stacked: Array, combine: Callable[[Array, Array], Array]) -> Array:
        parts = [row[:length] for row, length in zip(stacked, self.shape)]
        if self.slices is not None:
            parts[self.split] = parts[self.split].at[self.slices].get(mode="clip")
        return functools.reduce(combine, (along(a, k, len(parts)) for k, a in enumerate(parts)))

    def by_slice(self, terms: Array) -> Array:
        terms = xp.where(self.observed, terms, 0)
        # As products with ones, the two large sums take the fast kernels.
        flat = terms.reshape(len(terms), -1)
        rest = einsum("i,im->m", xp.ones_like(flat[:, 0]), flat).reshape(terms.shape[1:])
        sums = [einsum("im,m->i", flat, xp.ones_like(flat[0]))]
        sums += [marginal(rest, mode) for mode in range(rest.ndim)]
        if self.slices is not None:
            sums[self.split] = self._placed(sums[self.split])
        return self.gather(stack(sums))

    def model(self, core: Array, factors: Factors) -> Array:
        return kind_of(core).tensor(core, self._local(factors))

    def row_systems(
        self, weight: Array, pull: Array, core: Array, factors: Factors, mode: int
    ) -> tuple[Array, Array]:
        kind, local = kind_of(core), self._local(factors)
        systems = kind.row_grams(weight, core, local, mode), kind.row_sums(pull, core, local, mode)
        return self._whole(systems, mode)

    def row_sums(self, pull: Array, core: Array, factors: Factors, mode: int) -> Array:
        return self._whole(kind_of(core).row_sums(pull, core, self._local(factors), mode), mode)

    def _whole(self, parts: Tree, mode: int) -> Tree:
        sharded = self.slices is not None and mode == self.split
        return self.gather(jax.tree.map(self._placed, parts) if sharded else parts)

    def _placed(self, part: Array) -> Array:
        whole = jnp.zeros((*part.shape[:-1], self.shape[self.split]), part.dtype)
        return whole.at[..., self.slices].add(part, mode="drop")

    def project(self, kind: Core, pull: Array, factors: Factors) -> Array:
        return self.gather(kind.project(pull, self._local(factors)))

    def curvature(self, weight: Array, core: Array, factors: Factors) -> Array:
        return self.gather(kind_of(core).curvature(weight, core, self._local(factors)))

    def sample(self, count: int) -> Listed:
        """So many entries, spread evenly over the longest mode and at random over the others."""
        numbers, longest = jnp.arange(count, dtype=jnp.int32), int(np.argmax(self.shape))
        index = [
            (scatter_bits(jnp.uint32(mode), [numbers]) % length).astype(jnp.int32)
            for mode, length in enumerate(self.shape)
        ]
        index[longest] = numbers % self.shape[longest]
        local, here = list(index), jnp.ones(count, bool)
        if self.slices is not None:
            places = self._placed(jnp.arange(1, len(self.slices) + 1, dtype=jnp.int32))
            local[self.split] = take(places, index[self.split]) - 1
            here = local[self.split] >= 0
        values, observed = (
            a.at[tuple(local)].get(mode="clip") for a in (self.values, self.observed)
        )
        return Listed(
            values=values,
            observed=observed & here,
            index=jnp.stack(index),
            listed=here,
            lengths=self.lengths,
            shape=self.shape,
            axes=self.axes,
        )
