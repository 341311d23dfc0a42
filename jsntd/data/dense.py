"""Observations held as a full array and a mask."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.data.observations import Observations
from jsntd.pytrees import pytree, static
from jsntd.tensor import (
    Factors,
    along,
    contract,
    einsum,
    marginal,
    mode_inner,
    pair_products,
    pair_table,
    stack,
    take,
    tucker,
    unfold,
)

_IN_CACHE = 2**19  # elements of a temporary


def _moments(weight: Array, factors: Factors, mode: int) -> Array:
    """[p, q, i]: the sum over slice i of weight * k_p * k_q, for products k of factor entries."""
    packed = contract(weight, [pair_products(factor.T).T for factor in factors], mode)
    table = np.zeros((1, 1), np.int32)
    for factor in factors[:mode] + factors[mode + 1 :]:
        inner = pair_table(factor.shape[1])
        table = table[:, None, :, None] * (inner.max() + 1) + inner[None, :, None, :]
        table = table.reshape(table.shape[0] * len(inner), -1)
    return take(unfold(packed, mode).T, table)


def _weighted_pairs(design: Array, weight: Array, mode: int) -> Array:
    """[p, i]: the sum over m of unfold(weight, mode)[i, m] * pair_products(design)[p, m].

    It is taken in chunks of m. The weights of an outer mode are read as they lie, untransposed.
    """
    pairs, length = math.comb(len(design) + 1, 2), design.shape[1]
    last = mode == weight.ndim - 1
    weights = weight.reshape(length, -1) if last else unfold(weight, mode)
    subscripts = "pm,mi->pi" if last else "pm,im->pi"
    if (count := min(-(-pairs * length // _IN_CACHE), length)) == 1:
        return einsum(subscripts, pair_products(design), weights)
    size = -(-length // count)

    def add(number: Array, total: Array) -> Array:
        # A chunk that would pass the end is moved back, and its overlap is left out.
        start = jnp.minimum(number * size, length - size)
        fresh = start + jnp.arange(size, dtype=start.dtype) >= number * size
        part = jnp.where(fresh[None], jax.lax.dynamic_slice_in_dim(design, start, size, 1), 0)
        own = jax.lax.dynamic_slice_in_dim(weights, start, size, 0 if last else 1)
        return total + einsum(subscripts, pair_products(part), own)

    return jax.lax.fori_loop(0, count, add, jnp.zeros((pairs, weight.shape[mode]), design.dtype))


@pytree
@dataclass(frozen=True, kw_only=True)
class Dense(Observations):
    """The whole tensor or, on a mesh, the slices `slices` of it along mode `split`.

    Slices added to even out the shards have an index past the end and nothing observed.
    """

    slices: Array | None = None
    split: int = static(0)

    def coordinates(self) -> list[Array]:
        indices = [jnp.arange(length, dtype=jnp.int32) for length in self.shape]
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
        terms = jnp.where(self.observed, terms, 0)
        # As products with ones, the two large sums take the fast kernels.
        flat = terms.reshape(len(terms), -1)
        rest = einsum("i,im->m", jnp.ones_like(flat[:, 0]), flat).reshape(terms.shape[1:])
        sums = [einsum("im,m->i", flat, jnp.ones_like(flat[0]))]
        sums += [marginal(rest, mode) for mode in range(rest.ndim)]
        if self.slices is not None:
            sums[self.split] = self._placed(sums[self.split])
        return self.gather(stack(sums))

    def _moments_pay(self, rank: tuple[int, ...]) -> bool:
        """Whether it is cheaper to contract the weights mode by mode, which modes can share."""
        sizes = (n * (math.prod(rank) // r) ** 2 for n, r in zip(self.values.shape, rank))
        return max(sizes) <= self.values.size

    def model(self, core: Array, factors: Factors) -> Array:
        return tucker(core, self._local(factors))

    def _row_grams(self, weight: Array, core: Array, factors: Factors, mode: int) -> Array:
        if self._moments_pay(core.shape):
            flat = unfold(core, mode)
            half = einsum("ap,pqi->aqi", flat, _moments(weight, factors, mode))
            return einsum("bq,aqi->bai", flat, half)
        design = unfold(tucker(core, factors, mode), mode)
        return take(_weighted_pairs(design, weight, mode), pair_table(len(design)))

    def row_systems(
        self, weight: Array, pull: Array, core: Array, factors: Factors, mode: int
    ) -> tuple[Array, Array]:
        local = self._local(factors)
        systems = (
            self._row_grams(weight, core, local, mode),
            mode_inner(core, contract(pull, local, mode), mode),
        )
        if self.slices is not None and mode == self.split:
            systems = jax.tree.map(self._placed, systems)
        return self.gather(systems)

    def row_sums(self, pull: Array, core: Array, factors: Factors, mode: int) -> Array:
        sums = mode_inner(core, contract(pull, self._local(factors), mode), mode)
        sharded = self.slices is not None and mode == self.split
        return self.gather(self._placed(sums) if sharded else sums)

    def _placed(self, part: Array) -> Array:
        whole = jnp.zeros((*part.shape[:-1], self.shape[self.split]), part.dtype)
        return whole.at[..., self.slices].add(part, mode="drop")

    def project(self, pull: Array, factors: Factors) -> Array:
        return self.gather(contract(pull, self._local(factors)))

    def curvature(self, weight: Array, core: Array, factors: Factors) -> Array:
        if not self._moments_pay(core.shape):
            return super().curvature(weight, core, factors)
        local = self._local(factors)
        spread = einsum("pc,ic->pi", core.reshape(-1, core.shape[-1]), local[-1])
        image = jnp.sum(_moments(weight, local, core.ndim - 1) * spread[:, None], 0)
        return self.gather(einsum("qi,ic->qc", image, local[-1]).reshape(core.shape))
