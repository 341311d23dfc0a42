"""The weighted least-squares problem that the block updates share."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jsntd.admm.splitting import factor_gram
from jsntd.data.listed import Listed
from jsntd.data.observations import Observations
from jsntd.noise.fit import Unlisted, Zeros
from jsntd.tensor import (
    Factors,
    contract,
    gram,
    outer,
    squared_norm,
    tucker,
    tucker_inner,
    unfold,
)


def _column_sums(factors: Factors) -> list[Array]:
    return [factor.sum(0) for factor in factors]


def unlisted_sums(
    data: Observations, core: Array, factors: Factors, fitted: Array
) -> Unlisted | None:
    """The sums over the unlisted entries, if they are zeros."""
    if data.zero_weight is None:
        return None
    assert isinstance(data, Listed)
    whole = [
        data.size(),
        jnp.sum(core * outer(_column_sums(factors))),
        squared_norm(core, factors),
    ]
    listed = (jnp.where(data.listed, part, 0) for part in (1 + 0 * fitted, fitted, fitted**2))
    count, total, squares = (
        data.zero_weight * jnp.maximum(full - data.gather(jnp.sum(part)), 0)
        for full, part in zip(whole, listed)
    )
    return Unlisted(data.zero_weight, count, total, squares)


@dataclass(frozen=True)
class Target:
    """gain * sum(weight * t^2 / 2 - pull * t) over the entries t of the Tucker tensor.

    `weight` and `pull` cover the stored entries, and `zeros` the unlisted ones. A sum over those
    is the closed form for all entries, less the listed ones. `dispersion` is how much more the
    residuals vary than the noise model says.
    """

    data: Observations
    gain: Array
    weight: Array
    pull: Array
    zeros: Zeros | None
    dispersion: Array

    def stored(self) -> tuple[Array, Array]:
        """The weight and the pull, less what the closed form for all entries counts of them."""
        if self.zeros is None:
            return self.weight, self.pull
        assert isinstance(self.data, Listed)
        listed = self.data.listed.astype(self.weight.dtype)
        return self.weight - listed * self.zeros.weight, self.pull - listed * self.zeros.pull

    def row_systems(self, core: Array, factors: Factors, mode: int) -> tuple[Array, Array]:
        """The normal equations of each row of one factor: (r, r, n) and (r, n)."""
        grams, right = self.data.row_systems(*self.stored(), core, factors, mode)
        if self.zeros is not None:
            shared = factor_gram(core, [gram(a) for a in factors], mode)
            sums = contract(core, [total[:, None] for total in _column_sums(factors)], mode)
            grams += self.zeros.weight * shared[:, :, None]
            right += self.zeros.pull * unfold(sums, mode)
        return self.gain * grams, self.gain * right

    def project(self, factors: Factors) -> Array:
        """The right side of the core's normal equations."""
        right = self.data.project(self.stored()[1], factors)
        if self.zeros is not None:
            right += self.zeros.pull * outer(_column_sums(factors))
        return self.gain * right

    def curvature(self, core: Array, factors: Factors) -> Array:
        """The Hessian in the core, applied to `core`."""
        image = self.data.curvature(self.stored()[0], core, factors)
        if self.zeros is not None:
            image += self.zeros.weight * tucker(core, [gram(a) for a in factors])
        return self.gain * image

    def inner(self, left: tuple[Array, Factors], right: tuple[Array, Factors]) -> Array:
        """The weighted inner product of two Tucker tensors."""
        terms = self.stored()[0] * self.data.model(*left) * self.data.model(*right)
        total = self.data.gather(jnp.sum(terms))
        if self.zeros is not None:
            total += self.zeros.weight * tucker_inner(left, right)
        return self.gain * total
