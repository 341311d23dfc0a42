"""Ridge penalties on the blocks, learned by variational Bayes.

The rows of each factor have a learned Gaussian prior (see `rows`), and the core has one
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

from jsntd import xp
from jsntd.priors.rows import RowPrior, flat_rows, update_rows
from jsntd.priors.slices import Slices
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
    sandwich,
    stack,
    tucker,
    unstack,
)

_MAX_SHRINKAGE = 100.0  # of prior to data precision in the core; keeps its solve well conditioned
_TILT = 0.8  # of the lag-one moments in the basis; below 1, no eigenvalue changes sign
_FLAT = 1e12  # a prior variance that is as good as none


class Shrinkage(NamedTuple):
    """What is carried between steps.

    Attributes:
        covariance: of a typical row of each factor, at temperature 1.
        rows: the prior on the rows.
        row_correction: the other blocks' posterior variance, as a ridge on a row of weight 1.
        variance: each mode's part of the core's prior variance, strongest component first.
        freedom: about how many unknowns the data decide, and not the priors.
        effective_rank: the same for one row of each factor.
    """

    covariance: Array
    rows: RowPrior
    row_correction: Array
    variance: Array
    freedom: Array
    effective_rank: Array

    def summed_covariance(self, rows: Array) -> Array:
        """Each factor's summed row covariances: what its Gram matrix lacks of its second moment."""
        return rows[:, :, None] * self.covariance

    def rescaled(self, sizes: Array) -> "Shrinkage":
        """The same priors for columns that are divided by `sizes`."""
        both = sizes[:, None] * sizes[:, :, None]
        return self._replace(
            covariance=self.covariance / both,
            rows=self.rows.rescaled(sizes),
            row_correction=self.row_correction * both,
        )

    def rebased(self, change: Array, inverse: Array) -> "Shrinkage":
        """The same priors for factors multiplied by `change`, whose inverse is `inverse`."""
        return Shrinkage(
            einsum("kia,kij,kjb->kab", change, self.covariance, change),
            self.rows.rebased(inverse),
            einsum("kai,kij,kbj->kab", inverse, self.row_correction, inverse),
            self.variance,
            self.freedom,
            self.effective_rank,
        )


class Evidence(NamedTuple):
    """What the priors are learned from, beside the blocks.

    Attributes:
        row_weights: the relative weight of each factor's rows, stacked.
        information: the weighted sum of squares of the fit.
        smooth: for each mode, whether its rows are in order; see `rows`.
        lengths: (modes, 1): the number of rows that are fitted.
    """

    row_weights: Array
    information: Array
    slices: Slices
    temperature: Array
    smooth: Array
    lengths: Array
    free_core: bool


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


def no_shrinkage(core: Array, factors: Factors) -> Shrinkage:
    """Flat priors and no uncertainty."""
    order, size = len(factors), max(core.shape)
    zero = xp.zeros((order, size, size), core.dtype)
    variance = xp.full((order, size), _FLAT ** (1 / order), core.dtype)
    return Shrinkage(zero, flat_rows(stack(factors)), zero, variance, zero[0, 0, 0], zero[:, 0, 0])


def _first(alive: Array) -> Array:
    """Where the live columns are once they are sorted to the front."""
    return jnp.arange(alive.shape[1], dtype=jnp.int32)[None] < alive.sum(
        1, keepdims=True, dtype=jnp.int32
    )


def _singular_basis(
    core: Array, moments: Array, ordered: Array, alive: Array
) -> tuple[Array, Array, Array]:
    """B with B B^T = moments that makes the core's slices orthogonal, B^-1, and that core.

    Among components of like strength that leaves B free. There the lag-one moments of the
    `ordered` factors decide, so that smooth and rough components come apart. Other modes are zero.
    """
    rank = core.shape
    lower = cholesky(moments)
    white = contract(core, unstack(jnp.where(alive[:, None], lower, 0), rank, rank))
    slices = stack([mode_inner(white, white, mode) for mode in range(core.ndim)])
    whitening = lower_inverse(lower)

    def tilted() -> Array:
        # Between square roots, the tilt cannot mix a strong component into a far weaker one.
        axes, energies = jax.lax.linalg.eigh(jax.lax.stop_gradient(slices), symmetrize_input=False)
        root = sandwich(axes, jnp.sqrt(energies.clip(0)))
        half = einsum("kab,kbi->kai", jnp.where(alive[:, :, None], root, 0), whitening)
        lagged = einsum("kia,kib->kab", ordered[:, 1:], ordered[:, :-1])
        return slices + _TILT / 2 * einsum(
            "kai,kij,kbj->kab", half, lagged + lagged.swapaxes(1, 2), half
        )

    slices = jax.lax.cond(ordered.any(), tilted, lambda: slices)
    # Negated, the strongest component comes first; dead columns and padding keep their order.
    top = jnp.max(slices, (1, 2), keepdims=True)
    last = jnp.diag(jnp.arange(1, alive.shape[1] + 1, dtype=core.dtype))[None]
    matrix = jnp.where(alive[:, None], -divide(slices, top), last)
    matrix += jnp.finfo(core.dtype).eps * last  # equal eigenvalues would have no derivative
    turn = jax.lax.linalg.eigh(matrix, symmetrize_input=False)[0]
    turn = jnp.where(alive[:, :, None] == _first(alive)[:, None], turn, 0)  # the two never mix
    inverse = einsum("kaj,kab->kjb", turn, whitening)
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
    old: Shrinkage, core: Array, factors: Factors, evidence: Evidence
) -> tuple[Shrinkage, CoreModel]:
    """One EM step on the priors. Columns that are all zero take no part."""
    row_weights, information, slices, temperature, smooth, lengths, free_core = evidence
    rank, order, info = core.shape, core.ndim, jnp.finfo(core.dtype)
    stacked = stack(factors)
    grams = einsum("kia,kib->kab", stacked * row_weights[:, :, None], stacked)
    alive = jnp.max(grams, 1) > info.tiny**0.5
    live = _first(alive)
    spread = jnp.where(
        alive[:, None] & alive[:, :, None], old.summed_covariance(temperature * lengths), 0
    )
    rooted = stacked * jnp.sqrt(jax.lax.stop_gradient(row_weights))[:, :, None]
    ordered = jnp.where(old.rows.smoothness[:, None, None] > 0, rooted, 0)
    basis, inverse, turned = _singular_basis(core, grams + spread, ordered, alive)
    # The share of each direction's second moment that is in the point value, and the rest.
    parts = einsum("kja,pkab->pkjb", inverse, jnp.stack([grams, spread])) * inverse[None]
    parts = parts.sum(3).clip(0)
    odds = divide(parts[1], parts[0] + info.eps * parts[1])
    log_share = -sum(along(v, k, order) for k, v in enumerate(unstack(jnp.log1p(odds), rank)))
    share, rest, used = jnp.exp(log_share), -jnp.expm1(log_share), outer(unstack(live, rank))
    energy = turned**2 * share
    gain = divide(information, jnp.sum(energy))

    variance, posterior, prior = (
        unstack(old.variance, rank),
        jnp.zeros_like(core),
        jnp.zeros_like(core),
    )
    if free_core:
        posterior = jnp.where(used, divide(temperature, gain + temperature / outer(variance)), 0)
        second = jnp.where(used, turned**2 + posterior + info.eps**2, 0)
        variance = _separable_variance(second, variance, live)
        prior = jnp.minimum(temperature / outer(variance), gain * _MAX_SHRINKAGE)

    # Kept apart, as the second can be far below the first's rounding error.
    both = jnp.stack([energy, posterior + turned**2 * rest])
    point, excess = stack([marginal(both, mode + 1, keep=(0,)) for mode in range(order)]).swapaxes(
        0, 1
    )
    correction_gain = jnp.where(temperature > 0, gain, 0)
    precision = jnp.where(live, gain * (point + excess), 0)
    row_prior, row_variance = update_rows(
        old.rows,
        einsum("kib,kjb->kij", stacked, inverse),
        precision,
        row_weights,
        slices,
        temperature=temperature,
        smooth=smooth,
    )
    ridge = jnp.where(used, prior + correction_gain * rest, 0)
    # Each pair of a mode's components can trade places with the core, and is not counted twice.
    effective_rank = jnp.sum(precision * row_variance, 1, keepdims=True)
    freedom = jnp.sum(effective_rank * (lengths - effective_rank).clip(0))
    if free_core:
        freedom += jnp.sum(jnp.where(used, divide(gain * share, gain * share + ridge), 0))
    new = Shrinkage(
        covariance=sandwich(basis, row_variance),
        rows=row_prior.rebased(inverse.swapaxes(1, 2)),
        row_correction=sandwich(
            inverse.swapaxes(1, 2), correction_gain * (excess - odds * point).clip(0)
        ),
        variance=stack(variance),
        freedom=freedom,
        effective_rank=effective_rank[:, 0],
    )
    return new, CoreModel(basis, inverse, ridge, gain + jnp.where(used, prior, 0))
