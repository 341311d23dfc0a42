"""Changes of the blocks that leave the tensor as it is."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.tensor import (
    divide,
    einsum,
    identity_like,
    outer,
    root,
    stack,
    tucker,
    unstack,
    within,
)


def column_scales(problem: Problem, factors: Array, least: Array | float = 0.0) -> Array:
    """What to divide stacked columns by: to unit length or, under a bound, to just reach it."""
    if problem.bounds.factors is None:
        sizes = root(jnp.sum(factors**2, 1))
    else:
        sizes = jnp.max(jnp.abs(factors), 1) / problem.bounds.factors[:, None]
    return jnp.where(sizes > jnp.finfo(sizes.dtype).tiny ** 0.25, jnp.maximum(sizes, least), 1)


def change_basis(problem: Problem, state: State, change: Array, inverse: Array) -> State:
    """Multiply each free factor by its `change` and the core by the inverse: the same tensor."""
    rank, inner = problem.rank, state.inner
    if len(problem.free_modes) < len(rank):
        free = jnp.array([mode in problem.free_modes for mode in range(len(rank))])[:, None, None]
        change, inverse = (jnp.where(free, m, identity_like(m)) for m in (change, inverse))
    factors = einsum("kia,kab->kib", stack(state.factors), change)
    return replace(
        state,
        scaled_core=tucker(state.scaled_core, unstack(inverse, rank, rank)),
        factors=unstack(factors, problem.data.shape, rank),
        inner=inner._replace(shrinkage=inner.shrinkage.rebased(change, inverse)),
    )


def off_underflow(problem: Problem, factor: Array) -> Array:
    """Hold the fading columns of a signed fit at a norm that adds only rounding to the tensor.

    One that underflowed would lose its prior, and return unshrunk and overflow. Held, it keeps
    turning towards the residuals' leading direction, which the nonnegative fit may need.
    """
    norms = jnp.linalg.norm(jax.lax.stop_gradient(factor), axis=0, keepdims=True)
    least = jnp.finfo(factor.dtype).eps ** 0.75 * norms.max()
    return jnp.where(
        problem.settings.signed & (norms < least), divide(factor, norms) * least, factor
    )


def first_columns(problem: Problem, state: State, ranks: Array) -> State:
    """The state with its further components zeroed. Those take no part in a step."""
    keep = within(ranks, max(problem.rank)).astype(state.scale.dtype)
    kept, mask = unstack(keep, problem.rank), jax.vmap(jnp.diag)(keep)
    return replace(
        state,
        scaled_core=state.scaled_core * outer(kept),
        factors=tuple(factor * row[None] for factor, row in zip(state.factors, kept)),
        inner=state.inner._replace(shrinkage=state.inner.shrinkage.rebased(mask, mask)),
    )


def within_bounds(problem: Problem, state: State) -> State:
    """Clip rounding off bounded blocks. A bound on the core alone is met by rescaling."""
    bounds = problem.bounds
    if bounds.core is not None and bounds.factors is None and problem.free_modes:
        excess = jnp.maximum(state.scaled_core.max() / bounds.core, 1)
        growth = jnp.where(problem.settings.signed, 1, excess ** (1 / len(problem.free_modes)))
        eye = identity_like(state.inner.basis)
        state = change_basis(problem, state, eye * growth, eye / growth)
    core, factors = state.scaled_core, list(state.factors)
    if bounds.core is not None:
        core = jnp.minimum(core, bounds.core)
    if bounds.factors is not None:
        factors = [jnp.minimum(factor, upper) for factor, upper in zip(factors, bounds.factors)]
    signed = problem.settings.signed
    core, factors = jax.tree.map(
        lambda a, b: jnp.where(signed, a, b),
        (state.scaled_core, list(state.factors)),
        (core, factors),
    )
    return replace(state, scaled_core=core, factors=tuple(factors))
