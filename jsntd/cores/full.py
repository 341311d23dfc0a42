"""The core of a Tucker model. It is only ever multiplied mode by mode."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd import xp
from jsntd.cores.base import Core
from jsntd.priors.shrinkage import CoreModel, Evidence, Shrinkage, update_shrinkage
from jsntd.pytrees import pytree
from jsntd.tensor import (
    Factors,
    contract,
    divide,
    einsum,
    gram,
    inner,
    mode_inner,
    on_diagonal,
    outer,
    pair_products,
    pair_table,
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


def _moments_pay(shape: tuple[int, ...], rank: tuple[int, ...]) -> bool:
    """Whether it is cheaper to contract the weights mode by mode, which modes can share."""
    return max(n * (math.prod(rank) // r) ** 2 for n, r in zip(shape, rank)) <= math.prod(shape)


@pytree
@dataclass(frozen=True)
class Full(Core):
    """One value for each choice of a component in every mode."""

    name, mixes = "full", True

    def shape(self, rank: Sequence[int]) -> tuple[int, ...]:
        return tuple(rank)

    def adopt(self, core: Array, order: int) -> Array:
        return on_diagonal(core, order) if core.ndim == 1 else core

    def outer(self, vectors: Sequence[Array]) -> Array:
        return outer(vectors)

    def times(self, core: Array, matrices: Sequence[Array]) -> Array:
        return tucker(core, matrices)

    def tensor(self, core: Array, factors: Factors) -> Array:
        return tucker(core, factors)

    def project(self, tensor: Array, factors: Factors) -> Array:
        return contract(tensor, factors)

    def row_sums(self, tensor: Array, core: Array, factors: Factors, mode: int) -> Array:
        return mode_inner(core, contract(tensor, factors, mode), mode)

    def row_grams(self, weight: Array, core: Array, factors: Factors, mode: int) -> Array:
        if _moments_pay(weight.shape, core.shape):
            flat = unfold(core, mode)
            half = einsum("ap,pqi->aqi", flat, _moments(weight, factors, mode))
            return einsum("bq,aqi->bai", flat, half)
        design = unfold(tucker(core, factors, mode), mode)
        return take(_weighted_pairs(design, weight, mode), pair_table(len(design)))

    def curvature(self, weight: Array, core: Array, factors: Factors) -> Array:
        if not _moments_pay(weight.shape, core.shape):
            return super().curvature(weight, core, factors)
        spread = einsum("pc,ic->pi", core.reshape(-1, core.shape[-1]), factors[-1])
        image = jnp.sum(_moments(weight, factors, core.ndim - 1) * spread[:, None], 0)
        return einsum("qi,ic->qc", image, factors[-1]).reshape(core.shape)

    def mode_gram(self, left: Array, right: Array, grams: Sequence[Array], mode: int) -> Array:
        return mode_inner(left, tucker(right, grams, mode), mode)

    def hessian_factors(self, grams: Sequence[Array]) -> list[Array]:
        return list(grams)

    def at(self, core: Array, rows: Sequence[Array], skip: int | None = None) -> Array:
        """The short sums are written out, so that they fuse into one loop over the entries.

        As batched products they run three times slower.
        """
        first, *others = (mode for mode in range(core.ndim) if mode != skip)
        order = (first, *others) if skip is None else (first, *others, skip)
        flat = core.transpose(order).reshape(core.shape[first], -1)
        partial = einsum("ab,am->bm", flat, rows[first].T)
        for mode in others:
            parts = partial.reshape(core.shape[mode], -1, partial.shape[-1])
            partial = functools.reduce(
                xp.add, (part * row[None] for part, row in zip(parts, rows[mode].T))
            )
        return partial[0] if skip is None else partial.T

    def project_rows(self, pull: Array, rows: Sequence[Array]) -> Array:
        partial = pull[None]
        for row in rows[:-1]:
            partial = (partial[:, None] * row.T[None]).reshape(-1, len(pull))
        return einsum("am,bm->ab", partial, rows[-1].T).reshape([row.shape[1] for row in rows])

    def relative_change(self, old_core: Array, old: Factors, core: Array, new: Factors) -> Array:
        """The difference has the factors [old, new - old]."""
        rank = old_core.shape
        grams = [gram(xp.concatenate([a, b - a], 1)) for a, b in zip(old, new)]
        both = xp.tile(core, (2,) * len(rank)) - xp.pad(old_core, [(0, r) for r in rank])
        moved = inner(both, tucker(both, grams))
        size = inner(old_core, tucker(old_core, [g[:r, :r] for g, r in zip(grams, rank)]))
        return xp.sqrt(divide(xp.maximum(moved, 0), size))

    def update_priors(
        self, old: Shrinkage, core: Array, factors: Factors, evidence: Evidence
    ) -> tuple[Shrinkage, CoreModel]:
        return update_shrinkage(old, core, factors, evidence)
