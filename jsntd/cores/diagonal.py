"""The core of a CP model, stored as its r weights. Its products are Khatri-Rao products."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from jax import Array

from jsntd import xp
from jsntd.cores.base import Core
from jsntd.priors.components import update_components
from jsntd.priors.shrinkage import CoreModel, Evidence, Shrinkage
from jsntd.pytrees import pytree
from jsntd.tensor import (
    Factors,
    divide,
    einsum,
    gram,
    khatri_rao,
    pair_products,
    pair_table,
    take,
    two_groups,
)


def _product(arrays: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, arrays)


def _mttkrp(tensor: Array, factors: Sequence[Array], mode: int) -> Array:
    """(r, n): the unfolded tensor times the Khatri-Rao product of the other factors.

    The modes form two groups. Those of a group start with the same large product, which the
    compiler computes once, so a sweep over all modes reads the tensor twice.
    """
    split = two_groups(tensor.shape)
    flat = tensor.reshape(math.prod(tensor.shape[:split]), -1)
    if mode < split:
        after = khatri_rao(factors[split:])
        group, partial = range(split), xp.apart(einsum("lm,mr->lr", flat, after)).T
    else:
        before = xp.apart(khatri_rao(factors[:split]).T)
        group, partial = range(split, tensor.ndim), einsum("rl,lm->rm", before, flat)
    partial = partial.reshape(-1, *(tensor.shape[k] for k in group))
    for k in reversed(group):
        if k != mode:
            axis = 1 + k - group[0]
            others = [a for a in range(1, partial.ndim) if a != axis]
            partial = xp.sum(partial * xp.expand_dims(factors[k].T, others), axis)
    return partial


@pytree
@dataclass(frozen=True)
class Diagonal(Core):
    """One weight for each component, which has a column in every factor."""

    name, mixes = "diagonal", False

    def shape(self, rank: Sequence[int]) -> tuple[int, ...]:
        return (rank[0],)

    def adopt(self, core: Array, order: int) -> Array:
        return core[(np.arange(len(core)),) * core.ndim] if core.ndim > 1 else core

    def outer(self, vectors: Sequence[Array]) -> Array:
        return _product(vectors)

    def times(self, core: Array, matrices: Sequence[Array]) -> Array:
        return einsum("ab,b->a", _product(matrices), core)

    def tensor(self, core: Array, factors: Factors) -> Array:
        split = two_groups(shape := tuple(map(len, factors)))
        left, right = khatri_rao(factors[:split]) * core[None], khatri_rao(factors[split:])
        return einsum("lr,mr->lm", left, right).reshape(shape)

    def project(self, tensor: Array, factors: Factors) -> Array:
        last = tensor.ndim - 1
        return xp.sum(_mttkrp(tensor, factors, last) * factors[last].T, 1)

    def row_sums(self, tensor: Array, core: Array, factors: Factors, mode: int) -> Array:
        return core[:, None] * _mttkrp(tensor, factors, mode)

    def row_grams(self, weight: Array, core: Array, factors: Factors, mode: int) -> Array:
        pairs = [pair_products(factor.T).T for factor in factors]
        packed = self.row_sums(weight, pair_products(core), tuple(pairs), mode)
        return take(packed, pair_table(len(core)))

    def mode_gram(self, left: Array, right: Array, grams: Sequence[Array], mode: int) -> Array:
        others = (matrix for k, matrix in enumerate(grams) if k != mode)
        return left[:, None] * right[None] * _product(others)

    def hessian_factors(self, grams: Sequence[Array]) -> list[Array]:
        return [_product(grams)]

    def at(self, core: Array, rows: Sequence[Array], skip: int | None = None) -> Array:
        terms = _product(row for mode, row in enumerate(rows) if mode != skip)
        return einsum("mr,r->m", terms, core) if skip is None else terms * core[None]

    def project_rows(self, pull: Array, rows: Sequence[Array]) -> Array:
        return einsum("m,mr->r", pull, _product(rows))

    def relative_change(self, old_core: Array, old: Factors, core: Array, new: Factors) -> Array:
        """The difference is a sum with one term for the change of each factor."""
        old, new = ((w[None] * a[0], *a[1:]) for w, a in ((old_core, old), (core, new)))
        rank, order, grams = len(core), len(old), []
        for mode, (before, after) in enumerate(zip(old, new)):
            # In the terms of the earlier modes this factor is the old one, and then the new one.
            shares = [(1, 0)] * mode + [(0, 1)] + [(1, 1)] * (order - 1 - mode)
            mix = np.array(shares, core.dtype)
            both = gram(xp.concatenate([before, after - before], 1)).reshape(2, rank, 2, rank)
            grams.append((both[0, :, 0], einsum("kp,paqb,lq->klab", mix, both, mix)))
        size, moved = (xp.sum(_product(each)) for each in zip(*grams))
        return xp.sqrt(divide(xp.maximum(moved, 0), size))

    def update_priors(
        self, old: Shrinkage, core: Array, factors: Factors, evidence: Evidence
    ) -> tuple[Shrinkage, CoreModel]:
        return update_components(old, core, factors, evidence)
