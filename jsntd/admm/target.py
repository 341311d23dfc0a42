"""The weighted least-squares problem that the block updates share."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsntd.data.listed import Listed
from jsntd.data.observations import Observations
from jsntd.tensor import Factors, contract, gram, mode_inner, outer, squared_norm, tucker, unfold


class Zeros(NamedTuple):
    """The weight and pull that all unlisted entries have in common."""

    weight: Array
    pull: Array


def _column_sums(factors: Factors) -> list[Array]:
    return [factor.sum(0) for factor in factors]


def unlisted_sums(
    data: Observations, core: Array, factors: Factors, fitted: Array
) -> tuple[Array, Array, Array]:
    """The sums of 1, t and t^2 over the unlisted entries, times their `zero_weight`."""
    assert isinstance(data, Listed) and data.zero_weight is not None
    whole = float(math.prod(data.shape)), jnp.sum(core * outer(_column_sums(factors)))
    count, total, squares = (
        data.zero_weight * jnp.maximum(full - data.gather(jnp.sum(data.listed * part)), 0)
        for full, part in zip(
            (*whole, squared_norm(core, factors)), (jnp.ones_like(fitted), fitted, fitted**2)
        )
    )
    return count, total, squares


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

    def _stored(self) -> tuple[Array, Array]:
        if self.zeros is None:
            return self.weight, self.pull
        assert isinstance(self.data, Listed)
        listed = self.data.listed
        return self.weight - listed * self.zeros.weight, self.pull - listed * self.zeros.pull

    def row_systems(self, core: Array, factors: Factors, mode: int) -> tuple[Array, Array]:
        """The normal equations of each row of one factor: (r, r, n) and (r, n)."""
        grams, right = self.data.row_systems(*self._stored(), core, factors, mode)
        if self.zeros is not None:
            shared = mode_inner(core, tucker(core, [gram(a) for a in factors], mode), mode)
            sums = contract(core, [total[:, None] for total in _column_sums(factors)], mode)
            grams += self.zeros.weight * shared[:, :, None]
            right += self.zeros.pull * unfold(sums, mode)
        return self.gain * grams, self.gain * right

    def project(self, factors: Factors) -> Array:
        """The right side of the core's normal equations."""
        right = self.data.project(self._stored()[1], factors)
        if self.zeros is not None:
            right += self.zeros.pull * outer(_column_sums(factors))
        return self.gain * right

    def curvature(self, core: Array, factors: Factors) -> Array:
        """The Hessian in the core, applied to `core`."""
        image = self.data.curvature(self._stored()[0], core, factors)
        if self.zeros is not None:
            image += self.zeros.weight * tucker(core, [gram(a) for a in factors])
        return self.gain * image
