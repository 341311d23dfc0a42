"""The priors of a CP model, learned by variational Bayes.

Each column has its own mean, variance and likeness of neighbouring rows (see `rows`). Each factor
is fitted against the others' posterior second moments, so a component that the noise could
explain fades as a whole. The weights have no prior: they only hold the columns' scale.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.priors.rows import update_rows
from jsntd.priors.shrinkage import CoreModel, Evidence, Shrinkage
from jsntd.tensor import Factors, cholesky, divide, einsum, lower_inverse, stack


def _uncertain_parts(squares: Array, spread: Array) -> tuple[Array, Array]:
    """For each mode, the product of the other modes' `squares`, and what `spread` adds to it.

    The two are kept apart, as the second can be far below the first's rounding error.
    """
    points, excesses = [], []
    for mode in range(len(squares)):
        point, excess = jnp.ones_like(squares[0]), jnp.zeros_like(squares[0])
        for k in (k for k in range(len(squares)) if k != mode):
            excess = excess * (squares[k] + spread[k]) + point * spread[k]
            point *= squares[k]
        points.append(point)
        excesses.append(excess)
    return jnp.stack(points), jnp.stack(excesses)


def update_components(
    old: Shrinkage, weights: Array, factors: Factors, evidence: Evidence
) -> tuple[Shrinkage, CoreModel]:
    """One EM step on the priors. A component with a column of zeros takes no part."""
    stacked, temperature, as_matrices = stack(factors), evidence.temperature, jax.vmap(jnp.diag)
    grams = einsum("kia,kib->kab", stacked * evidence.row_weights[:, :, None], stacked)
    squares, variances = (jnp.diagonal(a, 0, 1, 2) for a in (grams, old.covariance))
    least = jnp.finfo(weights.dtype).tiny ** 0.5
    alive = ((squares > least).all(0) & (weights != 0))[None]
    spread = jnp.where(alive, temperature * evidence.lengths * variances, 0)

    products = grams.prod(0)
    gain = divide(evidence.information, einsum("a,ab,b->", weights, products, weights))
    point, excess = (gain * weights[None] ** 2 * a for a in _uncertain_parts(squares, spread))
    moments = jnp.where(alive, squares + spread, 1)
    precision, unit = jnp.where(alive, (point + excess) * moments, 0), jax.lax.rsqrt(moments)
    rows, row_variance = update_rows(
        old.rows,
        stacked * unit[:, None],
        precision,
        evidence.row_weights,
        evidence.slices,
        temperature=temperature,
        smooth=evidence.smooth,
    )
    effective_rank = jnp.sum(precision * row_variance, 1)
    new = Shrinkage(
        covariance=as_matrices(row_variance * moments),
        rows=rows.rescaled(unit),
        row_correction=as_matrices(jnp.where(alive, excess, 0)),
        variance=old.variance,
        freedom=jnp.sum(effective_rank * (evidence.lengths[:, 0] - 1).clip(0)),
        effective_rank=effective_rank,
    )
    lower, flat = cholesky(products[None]), jnp.zeros_like(weights)
    return new, CoreModel(lower, lower_inverse(lower), flat, flat + gain)
