"""Ridge penalties on the blocks, learned by variational Bayes.

The rows of each factor have a Gaussian prior whose covariance is learned, and the core has one
whose variance is a product over modes. Each block is also fitted against the others' posterior
second moments, not their point values. All of it is diagonal in the higher-order SVD basis of
the current tensor, so it does not depend on which nonnegative basis the factors are in. Strong
components are barely touched, and those that the noise could explain fade out.

The `ridge` setting is a temperature. It scales the noise variance in this
inference: 1 is Bayes, 0 is maximum likelihood.
Arrays hold one padded matrix per mode (see `tensor.stack`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.tensor import (
    Factors,
    along,
    cholesky,
    contract,
    divide,
    einsum,
    lower_inverse,
    marginal,
    mode_inner,
    outer,
    stack,
    tucker,
    unstack,
)

_MAX_SHRINKAGE = 100.0  # of prior to data precision in the core; keeps its solve well conditioned
_FLAT = 1e12  # a prior variance that is as good as none


class Shrinkage(NamedTuple):
    """What is carried between steps.

    Attributes:
        covariance: of a typical row of each factor, at temperature 1.
        row_ridge: the ridge matrix of every row.
        row_blur: a further one, in proportion to the row's weight, for the other blocks' doubt.
        variance: each mode's part of the core's prior variance, strongest component first.
    """

    covariance: Array
    row_ridge: Array
    row_blur: Array
    variance: Array

    def on_rows(self, mode: int, size: int, weights: Array) -> Array:
        """(r, r, n): what the prior adds to the normal equations of one factor's rows."""
        ridge, blur = (m[mode, :size, :size, None] for m in (self.row_ridge, self.row_blur))
        return ridge + blur * weights[None, None]

    def doubt(self, rows: Array) -> Array:
        """Each factor's summed row covariances: what its Gram matrix lacks of its second moment."""
        return rows[:, :, None] * self.covariance

    def rebased(self, change: Array, inverse: Array) -> "Shrinkage":
        """The same priors for factors multiplied by `change`, whose inverse is `inverse`."""
        return Shrinkage(
            einsum("kia,kij,kjb->kab", change, self.covariance, change),
            einsum("kai,kij,kbj->kab", inverse, self.row_ridge, inverse),
            einsum("kai,kij,kbj->kab", inverse, self.row_blur, inverse),
            self.variance,
        )


class CoreModel(NamedTuple):
    """The core's problem in a basis where it is diagonal.

    `basis` times its transpose is each factor's weighted second moment. The data's Hessian is
    about `gain` times their Kronecker product, less its uncertain part.

    Attributes:
        ridge: the penalty on each coefficient of the core in this basis.
        hessian: the ridge plus the approximation to the data's Hessian.
    """

    basis: Array
    inverse: Array
    ridge: Array
    hessian: Array

    def _bases(self, stacked: Array) -> Factors:
        return unstack(stacked, self.ridge.shape, self.ridge.shape)

    def _times(self, diagonal: Array, core: Array) -> Array:
        basis = self._bases(self.basis)
        return tucker(diagonal * contract(core, basis), basis)

    def pull(self, core: Array) -> Array:
        """The gradient of the ridge at `core`."""
        return self._times(self.ridge, core)

    def cost(self, core: Array) -> Array:
        """Twice the ridge at `core`, coefficient by coefficient."""
        return self.ridge * contract(core, self._bases(self.basis)) ** 2

    def apply(self, core: Array) -> Array:
        """The model's Hessian times `core`."""
        return self._times(self.hessian, core)

    def solve(self, slope: Array) -> Array:
        """The inverse of `apply`."""
        inverse = self._bases(self.inverse)
        return contract(divide(tucker(slope, inverse), self.hessian), inverse)

    def diagonal(self) -> Array:
        """That of the model's Hessian."""
        return tucker(self.hessian, self._bases(self.basis**2))


def no_shrinkage(core: Array) -> Shrinkage:
    """Flat priors and no uncertainty."""
    order, size = core.ndim, max(core.shape)
    zero = jnp.zeros((order, size, size), core.dtype)
    return Shrinkage(zero, zero, zero, jnp.full((order, size), _FLAT ** (1 / order), core.dtype))


def _sandwich(left: Array, middle: Array) -> Array:
    return einsum("kaj,kbj->kab", left * middle[:, None], left)


def _first(alive: Array) -> Array:
    """Where the live columns are once they are sorted to the front."""
    return jnp.arange(alive.shape[1], dtype=jnp.int32)[None] < alive.sum(
        1, keepdims=True, dtype=jnp.int32
    )


def _singular_basis(core: Array, moments: Array, alive: Array) -> tuple[Array, Array, Array]:
    """B with B B^T = moments that makes the core's slices orthogonal, B^-1, and that core."""
    rank = core.shape
    lower = cholesky(moments)
    white = contract(core, unstack(jnp.where(alive[:, None], lower, 0), rank, rank))
    slices = stack([mode_inner(white, white, mode) for mode in range(core.ndim)])
    # Negated, the strongest component comes first; dead columns and padding keep their order.
    top = jnp.max(slices, (1, 2), keepdims=True)
    last = jnp.diag(jnp.arange(1, alive.shape[1] + 1, dtype=core.dtype))[None]
    matrix = jnp.where(alive[:, None], -divide(slices, top), last)
    turn = jax.lax.linalg.eigh(jax.lax.stop_gradient(matrix), symmetrize_input=False)[0]
    turn = jnp.where(alive[:, :, None] == _first(alive)[:, None], turn, 0)  # the two never mix
    inverse = einsum("kaj,kab->kjb", turn, lower_inverse(lower))
    return einsum("kab,kbj->kaj", lower, turn), inverse, contract(white, unstack(turn, rank, rank))


def _separable_variance(second: Array, variance: Factors, live: Array) -> Factors:
    """One sweep of the maximum-likelihood fit of a product of vectors to second moments."""
    ratio, fitted = second / outer(variance), []
    counts = live.sum(1, dtype=second.dtype).clip(1)
    for mode, old in enumerate(variance):
        change = marginal(ratio, mode) * (counts[mode] / counts.prod())
        change = jnp.where(change > 0, change, 1)
        ratio = ratio / along(change, mode, second.ndim)
        fitted.append(old * change)
    return tuple(fitted)


def update_shrinkage(
    old: Shrinkage,
    core: Array,
    factors: Factors,
    row_weights: Array,
    information: Array,
    *,
    temperature: Array,
    rows: Array,
    free_core: bool,
) -> tuple[Shrinkage, CoreModel]:
    """One EM step on the priors. Columns that are all zero take no part.

    Args:
        row_weights: the relative weight of each factor's rows, stacked.
        information: the weighted sum of squares of the fit.
        rows: (modes, 1): the temperature times the number of rows that are fitted.
    """
    rank, order, info = core.shape, core.ndim, jnp.finfo(core.dtype)
    stacked = stack(factors)
    plain = einsum("kia,kib->kab", stacked, stacked)
    grams = einsum("kia,kib->kab", stacked * row_weights[:, :, None], stacked)
    alive = jnp.max(grams, 1) > info.tiny**0.5
    live = _first(alive)
    spread = jnp.where(alive[:, None] & alive[:, :, None], old.doubt(rows), 0)
    basis, inverse, turned = _singular_basis(core, grams + spread, alive)
    # The share of each direction's second moment that is in the point value, and the rest.
    parts = einsum("kja,pkab->pkjb", inverse, jnp.stack([grams, spread])) * inverse[None]
    parts = parts.sum(3).clip(0)
    odds = divide(parts[1], parts[0] + info.eps * parts[1])
    log_share = -sum(along(v, k, order) for k, v in enumerate(unstack(jnp.log1p(odds), rank)))
    share, rest, used = jnp.exp(log_share), -jnp.expm1(log_share), outer(unstack(live, rank))
    energy = turned**2 * share
    gain = divide(information, jnp.sum(energy))

    variance, unsure, prior = (
        unstack(old.variance, rank),
        jnp.zeros_like(core),
        jnp.zeros_like(core),
    )
    if free_core:
        unsure = jnp.where(used, divide(temperature, gain + temperature / outer(variance)), 0)
        second = jnp.where(used, turned**2 + unsure + info.eps**2, 0)
        variance = _separable_variance(second, variance, live)
        prior = jnp.minimum(temperature / outer(variance), gain * _MAX_SHRINKAGE)

    # Kept apart, as the second can be far below the first's rounding error.
    both = jnp.stack([energy, unsure + turned**2 * rest])
    point, excess = stack([marginal(both, mode + 1, keep=(0,)) for mode in range(order)]).swapaxes(
        0, 1
    )
    whitening = lower_inverse(cholesky(plain + spread))
    blur = jnp.where(temperature > 0, gain, 0)
    precision = gain * (point + excess) + rows
    new = Shrinkage(
        covariance=_sandwich(basis, divide(live.astype(core.dtype), precision)),
        row_ridge=rows[:, :, None] * einsum("kja,kjb->kab", whitening, whitening),
        row_blur=_sandwich(inverse.swapaxes(1, 2), blur * (excess - odds * point).clip(0)),
        variance=stack(variance),
    )
    ridge = jnp.where(used, prior + blur * rest, 0)
    return new, CoreModel(basis, inverse, ridge, gain + jnp.where(used, prior, 0))
