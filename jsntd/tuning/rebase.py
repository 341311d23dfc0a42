"""From signed factors to a sparse nonnegative basis of the same subspaces.

A rotation finds the axes roughly, but keeps them orthogonal, which nonnegative columns are not.
Each column is then sheared along the others until as many of its entries as possible lie within
noise of zero and none far below. All modes are handled at once, padded to one size.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jsntd.admm.gauge import change_basis, column_scales, within_bounds
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.priors.shrinkage import no_shrinkage
from jsntd.pytrees import select
from jsntd.tensor import (
    cholesky,
    einsum,
    identity_like,
    lower_inverse,
    outer,
    stack,
)
from jsntd.tuning.effects import upper_quartile

_ROTATIONS = 40  # the rotation need only be rough, as the shears go on from it
_SHEARS = 36  # enough for the band to narrow by a factor of 5,000
_SHARP_SHEARS = 6  # the last ones, which ignore every entry that is clearly not zero
_NARROWING = 0.75  # a band that narrows faster loses the entries that are on their way to zero
_PASSES = 2
_MIN_ANGLE = 0.1  # least singular value of the sheared unit columns; below it, two have merged


def _times(left: Array, right: Array) -> Array:
    return einsum("kia,kab->kib", left, right)


def _most_skewed(white: Array, typical: Array) -> Array:
    """The rotation that maximises the sum of cubes.

    Sparse nonnegative columns are skewed. Varimax's fourth powers ignore the sign, and so have
    false optima: at rank 10 they miss the basis more often than not.
    """

    def rotate(_: Array, turn: Array) -> Array:
        slope = einsum("kia,kib->kab", white, _times(white, turn) ** 2)
        left, _, right = jnp.linalg.svd(slope + 1e-3 * turn * typical[:, :, None])
        return _times(left, right)

    eye = jnp.tile(jnp.eye(white.shape[2], dtype=white.dtype), (len(white), 1, 1))
    return jax.lax.fori_loop(0, _ROTATIONS, rotate, eye)


def _shear(columns: Array, covariance: Array, typical: Array) -> Array:
    """For each column, the mix of the others that brings the most entries to zero.

    Reweighted least squares, in which an entry counts less the further it is above zero. The
    band that counts as zero narrows from a `typical` entry to the entries' standard error.
    """
    eye = identity_like(covariance)

    def refit(step: Array, mix: Array) -> Array:
        error = jnp.sqrt(jnp.sum(mix * _times(covariance, mix), 1).clip(0))
        band = jnp.maximum(
            jnp.minimum(error, typical / 2), typical * _NARROWING ** step.astype(mix.dtype)
        )
        height = (_times(columns, mix).clip(0) / band[:, None]) ** 2
        sharp = step >= _SHEARS - _SHARP_SHEARS
        weight = jnp.where(sharp, jax.nn.sigmoid(2 - height / 2), 1 / (1 + height))

        def one(inputs: tuple[Array, Array, Array]) -> Array:
            own, width, axis = inputs
            moments = einsum("kia,kib->kab", columns * own[:, :, None], columns)
            lower = cholesky(moments + width[:, None, None] ** 2 * eye)
            solved = jax.scipy.linalg.cho_solve((lower, True), axis[:, :, None])[:, :, 0]
            return solved / jnp.sum(solved * axis, 1, keepdims=True)

        found = jax.lax.map(one, (weight.transpose(2, 0, 1), band.T, eye.transpose(1, 0, 2)))
        return found.transpose(1, 2, 0)

    return jax.lax.fori_loop(0, _SHEARS, refit, eye)


def _sparse_basis(columns: Array, covariance: Array, typical: Array, flipped: Array) -> Array:
    """`_shear`, and once more if two columns have merged, or from the `flipped` ones' opposites.

    Of a merged pair, the one that moved further is put back. In a basis that has the other's
    result, it cannot reach that again.
    """
    eye = identity_like(covariance)

    def shear(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, wanted, count = last
        turned = einsum("kia,kij,kjb->kab", basis, covariance, basis)
        mix = _times(basis, _shear(_times(columns, basis), turned, typical))
        mix /= jnp.linalg.norm(mix, axis=1, keepdims=True)
        alike = jnp.abs(einsum("kia,kib->kab", mix, mix)) > 1 - _MIN_ANGLE**2
        own = jnp.abs(jnp.sum(mix * basis, 1))
        merged = jnp.any(alike & (own[:, :, None] > own[:, None]), 1, keepdims=True)
        mix = jnp.where(merged, basis, mix)
        sound = wanted & (jnp.linalg.svd(mix, compute_uv=False)[:, -1, None, None] > _MIN_ANGLE)
        mix, flip = jnp.where(sound, mix, basis), flipped[:, None] & (count == 0)
        again = ((sound & merged) | flip).any(2, keepdims=True)
        return jnp.where(flip, -mix, mix), again, count + 1

    start = eye, jnp.ones((len(eye), 1, 1), bool), jnp.int32(0)
    return jax.lax.while_loop(lambda now: now[1].any() & (now[2] < _PASSES), shear, start)[0]


def _row_scales(state: State) -> Array:
    """Each row counts by its precision, but one of extraordinary size no more than a usual one.

    Whitening would give such a row an axis of its own, which no nonnegative basis need have.
    """
    scales, sizes = jnp.sqrt(state.inner.row_weights), state.inner.slices.sizes
    usual = upper_quartile(scales * sizes, scales > 0)
    return jnp.minimum(scales, jnp.where(sizes > 1, usual / sizes, jnp.inf))


def no_columns(problem: Problem) -> np.ndarray:
    """(modes, largest rank) marks, none of them set."""
    return np.zeros((len(problem.rank), max(problem.rank)), bool)


def rebase(problem: Problem, state: State, flipped: Array) -> State:
    """A feasible state close to the signed `state`, with its priors cleared.

    The span of the other columns has a sparse column on each side. If the data lie on the side
    not found, that slice of the core is clipped away. Columns marked `flipped` try the other side.
    """
    factors, inner = stack(state.factors), state.inner
    weighted = factors * _row_scales(state)[:, :, None]
    lower = cholesky(einsum("kia,kib->kab", weighted, weighted))
    change = lower_inverse(lower).transpose(0, 2, 1)
    typical = jax.lax.rsqrt(problem.data.true_lengths().astype(lower.dtype))[:, None]
    turn = _most_skewed(_times(weighted, change), typical)
    change = _times(change, turn)
    covariance = einsum("kia,kij,kjb->kab", change, inner.shrinkage.covariance, change)
    mix = _sparse_basis(_times(weighted, change), covariance, typical, flipped)
    change = _times(change, mix)
    inverse = einsum("kab,kcb,kdc->kad", jnp.linalg.inv(mix), turn, lower)
    sizes = column_scales(problem, _times(factors, change).clip(0))
    turned = change_basis(problem, state, change / sizes[:, None], inverse * sizes[:, :, None])

    used = [a.any(0, keepdims=True) for a in state.factors]  # rounding must not revive the rest
    clipped = tuple(jnp.where(own, a.clip(0), 0) for own, a in zip(used, turned.factors))
    core = jnp.where(outer([own[0] for own in used]), turned.scaled_core.clip(0), 0)
    # After a non-finite step there is no basis to find, only the last good blocks to clip.
    plain = jax.tree.map(lambda a: a.clip(0), (state.scaled_core, state.factors))
    found = jnp.isfinite(optax.tree.norm((core, clipped), ord=jnp.inf))
    core, clipped = select(found, (core, clipped), plain)
    inner = inner._replace(shrinkage=no_shrinkage(core, clipped))
    feasible = replace(turned, scaled_core=core, factors=clipped, inner=inner)
    return within_bounds(problem.with_settings(signed=False), feasible)
