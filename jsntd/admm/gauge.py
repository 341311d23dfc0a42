"""Changes of the blocks that leave the tensor as it is."""

from dataclasses import replace

import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.constraints import Box, Constraint
from jsntd.tensor import (
    divide,
    einsum,
    identity_like,
    root,
    stack,
    unstack,
    within,
)


def scalable_columns(problem: Problem) -> Array:
    """(modes, largest rank): which columns may change their scale."""
    return stack(
        [xp.broadcast_to(c.scalable(), (r,)) for c, r in zip(problem.constraints, problem.rank)]
    )


def column_scales(problem: Problem, factors: Array, least: Array | float = 0.0) -> Array:
    """What to divide stacked columns by: to unit length or, under a bound, to just reach it."""
    sizes = root(xp.sum(factors**2, 1))
    for mode, constraint in enumerate(problem.constraints):
        if constraint.upper is not None:
            sizes = xp.updated(sizes, mode, xp.abs(factors[mode]).max(0) / constraint.upper)
    sound = scalable_columns(problem) & (sizes > xp.finfo(sizes.dtype).tiny ** 0.25)
    return xp.where(sound, xp.maximum(sizes, least), 1)


def change_basis(problem: Problem, state: State, change: Array, inverse: Array) -> State:
    """Multiply each factor by its `change` and the core by the inverse: the same tensor."""
    rank, inner = problem.rank, state.inner
    factors = einsum("kia,kab->kib", stack(state.factors), change)
    return replace(
        state,
        scaled_core=problem.core.times(state.scaled_core, unstack(inverse, rank, rank)),
        factors=unstack(factors, problem.data.shape, rank),
        inner=inner._replace(shrinkage=inner.shrinkage.rebased(change, inverse)),
    )


def rescaled(problem: Problem, state: State, sizes: Array) -> State:
    """Divide the columns by `sizes`, (modes, largest rank), and multiply the core by them."""
    each, inner = unstack(sizes, problem.rank), state.inner
    return replace(
        state,
        scaled_core=state.scaled_core * problem.core.outer(each),
        factors=tuple(factor / size[None] for factor, size in zip(state.factors, each)),
        inner=inner._replace(shrinkage=inner.shrinkage.rescaled(sizes)),
    )


def under_core(problem: Problem, state: State, core: Array, sizes: Array) -> State:
    """A CP model with these weights, whose scalable columns are in proportion to `sizes`."""
    movable = scalable_columns(problem)
    excess = divide(state.scaled_core * sizes.prod(0), core)
    share = xp.where(excess > 0, excess, 1) ** (1 / movable.sum(0, dtype=core.dtype).clip(1))
    state = rescaled(problem, state, xp.where(movable, sizes / share[None], sizes))
    return replace(state, scaled_core=core)


def normalised(problem: Problem, state: State) -> State:
    """Move the columns' scale into the core; factors that are wholly free are whitened outright.

    Beside held weights, a component's columns get equal lengths, so that none drifts out of range.
    """
    inner, settings, factors = state.inner, problem.settings, stack(state.factors)
    if not problem.core_constraint.scalable():
        if problem.core.mixes or problem.bounded:
            return state
        return under_core(problem, state, state.scaled_core, column_scales(problem, factors))
    eye, rows = identity_like(inner.basis), settings.ridge * problem.lengths[:, None]
    # Where a column's posterior variance exceeds its norm, normalising would inflate it.
    variances = xp.sum(inner.shrinkage.summed_covariance(rows) * eye, 1).clip(0)
    sizes = column_scales(problem, factors, xp.sqrt(xp.stop_gradient(variances)))
    if not problem.core.mixes:
        return within_bounds(problem, rescaled(problem, state, sizes))
    change, inverse = eye / sizes[:, None], eye * sizes[:, None]
    if problem.core_constraint.plain:
        free = xp.stack([own.signed & own.plain for own in problem.constraints])
        free &= problem.core_constraint.signed & (settings.sparsity + settings.core_sparsity == 0)
        change = xp.where(free[:, None, None], inner.inverse.transpose(0, 2, 1), change)
        inverse = xp.where(free[:, None, None], inner.basis.transpose(0, 2, 1), inverse)
    # A column that the penalty has emptied has no prior, and its core would revive it unshrunk.
    emptied = (settings.sparsity[:, None] > 0) & ~factors.any(1)
    inverse = xp.where(emptied[:, :, None], 0, inverse)
    return within_bounds(problem, change_basis(problem, state, change, inverse))


def off_underflow(constraint: Constraint, factor: Array) -> Array:
    """Hold the fading columns of a signed fit at a norm that adds only rounding to the tensor.

    One that underflowed would lose its prior, and return unshrunk and overflow. Held, it keeps
    turning towards the residuals' leading direction, which the nonnegative fit may need.
    """
    norms = xp.linalg.norm(xp.stop_gradient(factor), axis=0, keepdims=True)
    least = xp.finfo(factor.dtype).eps ** 0.75 * norms.max()
    return xp.where(constraint.signed & (norms < least), divide(factor, norms) * least, factor)


def first_columns(problem: Problem, state: State, ranks: Array) -> State:
    """The state with its further components zeroed. Those take no part in a step."""
    keep = within(ranks, max(problem.rank)).astype(state.scale.dtype)
    kept, mask = unstack(keep, problem.rank), identity_like(state.inner.basis) * keep[:, None]
    return replace(
        state,
        scaled_core=state.scaled_core * problem.core.outer(kept),
        factors=tuple(factor * row[None] for factor, row in zip(state.factors, kept)),
        inner=state.inner._replace(shrinkage=state.inner.shrinkage.rebased(mask, mask)),
    )


def within_bounds(problem: Problem, state: State) -> State:
    """Clip rounding off bounded blocks. A bound on the core alone is met by rescaling."""
    bound, modes = problem.core_constraint, problem.scalable_modes
    if isinstance(bound, Box) and bound.upper is not None and not bound.binds:
        excess = xp.where(bound.signed, 1, xp.maximum(state.scaled_core.max() / bound.upper, 1))
        own = np.isin(problem.modes, modes)[:, None] & np.ones((1, max(problem.rank)), bool)
        state = rescaled(problem, state, xp.where(own, excess ** (-1 / len(modes)), 1))

    def clipped(block: Array, own: Constraint) -> Array:
        return (
            block if own.upper is None else xp.where(own.signed, block, block.clip(max=own.upper))
        )

    factors = tuple(map(clipped, state.factors, problem.constraints))
    return replace(state, scaled_core=clipped(state.scaled_core, bound), factors=factors)
