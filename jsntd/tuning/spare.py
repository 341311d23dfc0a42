"""The start of a CP model, which has spare components until it has found the parts.

From a random point, two components may share one part while another goes unfitted, and no step
mends that. With a few to spare every part gets one, and those that the rest can stand in for go.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.feasible import new_inner
from jsntd.admm.likelihood import local_terms
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.constraints import Fixed
from jsntd.pytrees import library
from jsntd.tensor import divide, einsum, identity_like, stack, unstack

_DAMPING = 1e-4  # of the components' correlations: copies of one another make those singular


def widened(rank: Any) -> Any:
    """The components of the start. The more parts there are, the more are missed at first."""
    own = library(rank)
    return rank + 1 + own.ceil(own.sqrt(own.asarray(rank, np.float32))).astype(np.int32)


def with_spare(problem: Problem) -> Problem:
    """The problem of the start. Held weights would only set the columns' scale, so there are 1."""
    if not problem.start_rank:
        return problem
    rank, ranks = (problem.start_rank,) * len(problem.rank), widened(problem.ranks)
    wide = replace(problem, rank=rank, ranks=ranks)
    if problem.core_constraint.free:
        return wide
    used = (
        library(ranks)
        .arange(problem.start_rank, dtype=np.int32)
        .reshape((1,) * (ranks.ndim - 1) + (-1,))
    )
    ones = (used < ranks[..., :1]).astype(problem.unit.dtype)
    return replace(
        wide, start_core=ones, core_constraint=Fixed(ones, problem.core_constraint.signed)
    )


def _visibility(problem: Problem, state: State) -> Array:
    """How well each component is observed, beside the signal. One may lie mostly in the gaps."""
    data, ones = problem.data, xp.ones_like(state.scaled_core)
    if problem.complete or data.zero_weight is not None:
        return ones
    squares = tuple(a**2 for a in state.factors)
    weights = xp.where(data.observed, local_terms(problem, state).root ** 2, 0)
    seen = xp.sum(data.row_sums(weights, ones, squares, 0) * squares[0].T, 1)
    shares = divide(seen, xp.sum(stack(squares) * state.inner.row_weights[:, :, None], 1).prod(0))
    return divide(shares, divide(xp.sum(seen * shares), seen.sum())).clip(max=1)


def _dropped(
    factors: Array, row_weights: Array, seen: Array, worth: Array, kept: Array
) -> tuple[Array, Array]:
    """The stacked factors without the component that costs least, once one factor makes up for it.

    That factor is refitted by least squares, so the halves of a part that was split join again.
    """
    grams = einsum("kia,kib->kab", factors * row_weights[:, :, None], factors)
    modes = np.eye(len(grams), dtype=bool)[:, :, None, None]
    others = xp.where(modes, 1, grams[None]).prod(1)
    sizes = xp.sqrt(xp.diagonal(others, 0, 1, 2))
    both, eye = sizes[:, None] * sizes[:, :, None], identity_like(grams)
    inverse = xp.linalg.inv(divide(others, both) + _DAMPING * eye)
    costs = worth[None] * xp.diagonal(grams, 0, 1, 2) * sizes**2 / xp.diagonal(inverse, 0, 1, 2)
    mode, worst = xp.divmod(xp.argmin(xp.where(kept[None], costs, xp.inf)), len(kept))
    shares = (
        divide(inverse[mode, worst] * sizes[mode, worst], sizes[mode]) / inverse[mode, worst, worst]
    )
    refitted = factors[mode] - factors[mode, :, worst][:, None] * (seen[worst] * shares)[None]
    kept = kept & (xp.arange(len(kept)) != worst)
    return xp.where(kept[None, None], xp.updated(factors, mode, refitted), 0), kept


def without_spare(problem: Problem, state: State) -> State:
    """The start at the problem's own rank."""
    return narrowed(problem, state, widened(problem.ranks[0]))


def _spread(factors: Array) -> Array:
    """The share of each component that is outside its strongest slice, in its narrowest mode."""
    return 1 - divide((factors**2).max(1), (factors**2).sum(1)).max(0)


def narrowed(problem: Problem, state: State, count: Array, shared: bool = False) -> State:
    """A fit of `count` components at the problem's own rank, with its priors cleared.

    With `shared`, a component is worth only what it gives to more than one slice.
    """
    core, rank = state.scaled_core, problem.rank[0]
    # Every factor takes an equal share of the weights, so that any of them can make up for a loss.
    shares = core ** (1 / len(problem.rank))
    first = (
        stack(state.factors) * shares[None, None],
        xp.arange(len(core), dtype=xp.int32) < count,
    )
    seen = _visibility(problem, state)
    worth = seen * _spread(first[0]) if shared else seen
    factors, kept = xp.while_loop(
        lambda now: now[1].sum(dtype=xp.int32) > problem.ranks[0],
        lambda now: _dropped(now[0], state.inner.row_weights, seen, worth, now[1]),
        first,
    )
    order = xp.argsort(~kept, stable=True)[:rank]
    each = unstack(
        divide(factors, shares[None, None])[:, :, order], problem.data.shape, problem.rank
    )
    core, columns = (
        core[order] * kept[order].astype(core.dtype),
        tuple(own.prox(a, 1) for own, a in zip(problem.constraints, each)),
    )
    inner = new_inner(problem, core, columns, state.inner.slices)
    inner = inner._replace(dispersion=state.inner.dispersion)
    return replace(state, scaled_core=core, factors=columns, inner=inner)
