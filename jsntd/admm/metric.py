"""The target with a Hessian that is a product of one weight per slice.

All rows of a factor then share one Gram matrix, and the core's is a Kronecker product. The
gradient is exact, so the fixed points are the target's own.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jsntd.admm.target import Target
from jsntd.cores import Core, kind_of
from jsntd.tensor import (
    Factors,
    crossed,
    divide,
    einsum,
    gram,
    scaled_rows,
    stack,
    unstack,
)

Blocks = tuple[Array, Factors]
# Of the mean, so that a row of zeros has a weight of its own. Counts weigh its entries very
# heavily, and with more leverage they would inflate the other modes' weights.
_LEAST_LEVERAGE = 1e-4


def slice_weights(target: Target, factors: Factors) -> Factors:
    """Weights whose product has the sums of the target's weights over every slice.

    Each entry counts by its rows' squared lengths, as it does in the Gram matrices.
    """
    data, columns = target.data, stack(factors)
    inside = data.inside().astype(columns.dtype)
    leverage = jnp.sum(divide(columns**2, jnp.sum(columns**2, 1, keepdims=True)), 2)
    leverage = divide(leverage, leverage.sum(1, keepdims=True))
    leverage += _LEAST_LEVERAGE * inside / inside.sum(1, keepdims=True)
    leverage /= leverage.sum(1, keepdims=True)
    sums = data.by_slice(target.stored()[0] * data.spread(leverage, jnp.multiply))
    weights = divide(sums, leverage)
    if target.zeros is not None:
        weights += target.zeros.weight * inside
    mean = jnp.sum(weights[0] * leverage[0])
    return unstack(divide(weights, mean).at[0].multiply(mean * target.gain).clip(0), data.shape)


@dataclass(frozen=True)
class Surrogate:
    """g (t - t0) + margin * W (t - t0)^2 / 2, for the target's gradient g at the blocks `at`.

    Attributes:
        fitted, slope: t0 and g at the stored entries; g lacks the part of the unlisted zeros.
        weights: the `slice_weights`, whose product is W.
    """

    target: Target
    at: Blocks
    fitted: Array
    slope: Array
    weights: Factors
    margin: Array

    @classmethod
    def of(cls, target: Target, at: Blocks, fitted: Array, margin: Array) -> "Surrogate":
        weight, pull = target.stored()
        slope = target.gain * (weight * fitted - pull)
        return cls(target, at, fitted, slope, slice_weights(target, at[1]), margin)

    @property
    def kind(self) -> Core:
        return kind_of(self.at[0])

    def grams(self, factors: Factors) -> list[Array]:
        """Those of the factors under W."""
        return [gram(factor) for factor in self._rooted(factors)]

    def _rooted(self, factors: Factors) -> Factors:
        return scaled_rows([jnp.sqrt(weight) for weight in self.weights], factors)

    def _unlisted_terms(self) -> list[Blocks]:
        """The Tucker tensors that g has beside `slope`."""
        (core, factors), gain, zeros = self.at, self.target.gain, self.target.zeros
        if zeros is None:
            return []
        ones = tuple(jnp.ones_like(factor[:, :1]) for factor in factors)
        constant = self.kind.constant(-gain * zeros.pull, len(factors))
        return [(gain * zeros.weight * core, factors), (constant, ones)]

    def _dense_terms(self, core: Array, factors: Factors) -> list[Blocks]:
        """Those of the gradient at these blocks."""
        return [
            (-self.margin * self.at[0], scaled_rows(self.weights, self.at[1])),
            (self.margin * core, scaled_rows(self.weights, factors)),
            *self._unlisted_terms(),
        ]

    def factor_slope(self, core: Array, factors: Factors, mode: int) -> Array:
        """The gradient in one factor."""
        slopes = (
            einsum(
                "ia,ab->ib",
                own[mode],
                self.kind.mode_gram(core, inner, crossed(factors, own), mode).T,
            )
            for inner, own in self._dense_terms(core, factors)
        )
        return sum(slopes) + self.target.data.row_sums(self.slope, core, factors, mode).T

    def core_slope(self, core: Array, factors: Factors) -> Array:
        """The gradient in the core."""
        terms = self._dense_terms(core, factors)
        slopes = (self.kind.times(inner, crossed(factors, own)) for inner, own in terms)
        return sum(slopes) + self.target.data.project(self.kind, self.slope, factors)

    def size(self) -> Array:
        """The sum of W t0^2."""
        return self.kind.squared_norm(self.at[0], self._rooted(self.at[1]))

    def review(self, core: Array, factors: Factors) -> tuple[Array, Array]:
        """Along the step to those blocks: the target's rise, and its curvature over this one's."""
        target, data, (old_core, old) = self.target, self.target.data, self.at
        moved, eps = data.model(core, factors) - self.fitted, jnp.finfo(core.dtype).eps
        slope = data.gather(jnp.sum(self.slope * moved))
        bend = target.gain * data.gather(jnp.sum(target.stored()[0] * moved**2))
        if target.zeros is not None:
            change = self.kind.relative_change(old_core, old, core, factors)
            bend += (
                target.gain
                * target.zeros.weight
                * change**2
                * self.kind.squared_norm(old_core, old)
            )
            for term in self._unlisted_terms():
                slope += self.kind.inner(term, (core, factors)) - self.kind.inner(term, self.at)
        change = self.kind.relative_change(old_core, self._rooted(old), core, self._rooted(factors))
        # Below these, the differences between the two tensors are rounding error.
        change, rounding = jnp.maximum(change, 8 * eps), 8 * eps * self.size()
        return slope + bend / 2 - rounding, divide(bend, self.margin * change**2 * self.size())
