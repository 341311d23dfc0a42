"""From signed factors to a sparse nonnegative basis of the same subspaces.

A rotation finds the axes roughly, but keeps them orthogonal, which nonnegative columns are not.
Each column is then sheared along the others until as many of its entries as possible lie within
noise of zero and none far below. All modes are handled at once, padded to one size.
"""

from dataclasses import replace

import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.gauge import change_basis, column_scales, rescaled, within_bounds
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.priors.shrinkage import no_shrinkage
from jsntd.pytrees import select
from jsntd.tensor import (
    Factors,
    cholesky,
    divide,
    einsum,
    gram,
    identity_like,
    lower_inverse,
    outer,
    solve_definite,
    stack,
    unfold,
)
from jsntd.tuning.effects import upper_quartile
from jsntd.tuning.runner import Runner

_ROTATIONS = 40  # the rotation need only be rough, as the shears go on from it
_SHEARS = 36  # enough for the band to narrow by a factor of 5,000
_SHARP_SHEARS = 6  # the last ones, which ignore every entry that is clearly not zero
_NARROWING = 0.75  # a band that narrows faster loses the entries that are on their way to zero
_PASSES = 2
_LOWEST = 0.05  # of the largest fibre of a core; the signs of lesser ones are noise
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
        left, _, right = xp.linalg.svd(slope + 1e-3 * turn * typical[:, :, None])
        return _times(left, right)

    eye = xp.tile(xp.eye(white.shape[2], dtype=white.dtype), (len(white), 1, 1))
    return xp.repeated(_ROTATIONS, rotate, eye)


def _shear(columns: Array, covariance: Array, typical: Array) -> Array:
    """For each column, the mix of the others that brings the most entries to zero.

    Reweighted least squares, in which an entry counts less the further it is above zero. The
    band that counts as zero narrows from a `typical` entry to the entries' standard error.
    """
    eye = identity_like(covariance)

    def refit(step: Array, mix: Array) -> Array:
        error = xp.sqrt(xp.sum(mix * _times(covariance, mix), 1).clip(0))
        band = xp.maximum(
            xp.minimum(error, typical / 2), typical * _NARROWING ** step.astype(mix.dtype)
        )
        height = (_times(columns, mix).clip(0) / band[:, None]) ** 2
        sharp = step >= _SHEARS - _SHARP_SHEARS
        weight = xp.where(sharp, 1 / (1 + xp.exp(height / 2 - 2)), 1 / (1 + height))

        def one(own: Array, width: Array, axis: Array) -> Array:
            moments = einsum(
                "...kia,kib->...kab",
                own[..., None] * xp.broadcast_to(columns, (*own.shape, len(eye[0]))),
                columns,
            )
            solved = solve_definite(
                moments + width[..., None, None] ** 2 * identity_like(moments), axis
            )
            return solved / xp.sum(solved * axis, -1, keepdims=True)

        found = xp.in_turn(one, weight.transpose(2, 0, 1), band.T, eye.transpose(1, 0, 2))
        return found.transpose(1, 2, 0)

    return xp.repeated(_SHEARS, refit, eye)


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
        mix /= xp.linalg.norm(mix, axis=1, keepdims=True)
        alike = xp.abs(einsum("kia,kib->kab", mix, mix)) > 1 - _MIN_ANGLE**2
        own = xp.abs(xp.sum(mix * basis, 1))
        merged = xp.any(alike & (own[:, :, None] > own[:, None]), 1, keepdims=True)
        mix = xp.where(merged, basis, mix)
        sound = wanted & (xp.linalg.svd(mix, compute_uv=False)[:, -1, None, None] > _MIN_ANGLE)
        mix, flip = xp.where(sound, mix, basis), flipped[:, None] & (count == 0)
        again = ((sound & merged) | flip).any(2, keepdims=True)
        return xp.where(flip, -mix, mix), again, count + 1

    start = eye, xp.ones((len(eye), 1, 1), bool), xp.int32(0)
    return xp.while_loop(lambda now: now[1].any() & (now[2] < _PASSES), shear, start)[0]


def _row_scales(state: State) -> Array:
    """Each row counts by its precision, but one of extraordinary size no more than a usual one.

    Whitening would give such a row an axis of its own, which no nonnegative basis need have.
    """
    scales, sizes = xp.sqrt(state.inner.row_weights), state.inner.slices.sizes
    usual = upper_quartile(scales * sizes, scales > 0)
    return xp.minimum(scales, xp.where(sizes > 1, usual / sizes, xp.inf))


def _pointed(problem: Problem, state: State, signed: Array) -> State:
    """Bases of the `signed` factors in which the core is nonnegative, as far as there are any.

    Some mix of a mode's slices of the core is near the size of each fibre, and so positive. Each
    slice gets as much of that mix as lifts its lowest entry to zero.
    """
    for mode, rank in enumerate(problem.rank):
        fibres, eye = unfold(state.scaled_core, mode), identity_like(state.inner.basis)
        sizes = xp.linalg.norm(fibres, axis=0)
        mix = solve_definite(gram(fibres.T), einsum("am,m->a", fibres, sizes))
        fibres = xp.where(mix[:, None] < 0, -fibres, fibres)  # or a lift could make it singular
        heights = xp.maximum(einsum("a,am->m", xp.abs(mix), fibres), _LOWEST * sizes.max())
        lifts = divide(-fibres, heights[None]).max(1).clip(0)
        own = xp.diag(xp.where(mix < 0, -1, xp.ones_like(mix))) + lifts[:, None] * mix[None]
        inverse = xp.updated(eye, (mode, slice(rank), slice(rank)), own)
        inverse = xp.where(signed[mode], inverse, eye)
        state = change_basis(problem, state, xp.linalg.inv(inverse), inverse)
    return state


def no_columns(problem: Problem) -> np.ndarray:
    """(modes, largest rank) marks, none of them set."""
    return np.zeros((len(problem.rank), max(problem.rank)), bool)


def _rebase(problem: Problem, state: State, flipped: Array, any_signed: bool = False) -> State:
    """A state with the signs that `problem` asks for, close to the signed one, with no priors.

    The span of the other columns has a sparse column on each side. If the data lie on the side
    not found, that slice of the core is clipped away. Columns marked `flipped` try the other side.
    """
    factors, inner = stack(state.factors), state.inner
    weighted = factors * _row_scales(state)[:, :, None]
    lower = cholesky(einsum("kia,kib->kab", weighted, weighted))
    change = lower_inverse(lower).transpose(0, 2, 1)
    typical = xp.rsqrt(problem.data.true_lengths().astype(lower.dtype))[:, None]
    turn = _most_skewed(_times(weighted, change), typical)
    change = _times(change, turn)
    covariance = einsum("kia,kij,kjb->kab", change, inner.shrinkage.covariance, change)
    mix = _sparse_basis(_times(weighted, change), covariance, typical, flipped)
    change = _times(change, mix)
    inverse = einsum("kab,kcb,kdc->kad", xp.linalg.inv(mix), turn, lower)
    turns = xp.stack([own.plain & ~own.signed for own in problem.constraints])[:, None, None]
    change, inverse = (xp.where(turns, m, identity_like(m)) for m in (change, inverse))
    turned = change_basis(problem, state, change, inverse)
    positive = stack([own.prox(a, 1) for own, a in zip(problem.constraints, turned.factors)])
    turned = rescaled(problem, turned, column_scales(problem, positive))
    if any_signed:
        signed = xp.stack([own.plain & own.signed for own in problem.constraints])
        signed &= ~problem.core_constraint.signed
        turned = xp.cond(signed.any(), lambda: _pointed(problem, turned, signed), lambda: turned)

    def clipped(own: State) -> tuple[Array, Factors]:
        factors = (c.prox(a, 1) for c, a in zip(problem.constraints, own.factors))
        return problem.core_constraint.prox(own.scaled_core, 1), tuple(factors)

    used = [a.any(0, keepdims=True) for a in state.factors]  # rounding must not revive the rest
    core, columns = clipped(turned)
    core = xp.where(outer([own[0] for own in used]), core, 0)
    columns = tuple(xp.where(own, a, 0) for own, a in zip(used, columns))
    # After a non-finite step there is no basis to find, only the last good blocks to clip.
    found = xp.isfinite(core).all() & xp.isfinite(stack(columns)).all()
    core, columns = select(found, (core, columns), clipped(state))
    inner = inner._replace(shrinkage=no_shrinkage(core, columns))
    return within_bounds(problem, replace(turned, scaled_core=core, factors=columns, inner=inner))


def _rebase_with_signed(problem: Problem, state: State, flipped: Array) -> State:
    return _rebase(problem, state, flipped, any_signed=True)


def rebased(run: Runner, problem: Problem, state: State, flipped: Array) -> State:
    """`_rebase`, as a far shorter program if no factor stays signed."""
    any_signed = any(run.any(own.signed) for own in problem.constraints if own.plain)
    return run(_rebase_with_signed if any_signed else _rebase, problem, state, flipped)
