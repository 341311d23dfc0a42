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


def _dropped(factors: Array, row_weights: Array, kept: Array) -> tuple[Array, Array]:
    """The stacked factors without the component that costs least, once one factor makes up for it.

    That factor is refitted by least squares, so the halves of a part that was split join again.
    """
    grams = einsum("kia,kib->kab", factors * row_weights[:, :, None], factors)
    modes = np.eye(len(grams), dtype=bool)[:, :, None, None]
    others = xp.where(modes, 1, grams[None]).prod(1)
    sizes = xp.sqrt(xp.diagonal(others, 0, 1, 2))
    both, eye = sizes[:, None] * sizes[:, :, None], identity_like(grams)
    inverse = xp.linalg.inv(divide(others, both) + _DAMPING * eye)
    costs = xp.diagonal(grams, 0, 1, 2) * sizes**2 / xp.diagonal(inverse, 0, 1, 2)
    mode, worst = xp.divmod(xp.argmin(xp.where(kept[None], costs, xp.inf)), len(kept))
    shares = (
        divide(inverse[mode, worst] * sizes[mode, worst], sizes[mode]) / inverse[mode, worst, worst]
    )
    refitted = factors[mode] - factors[mode, :, worst][:, None] * shares[None]
    kept = kept & (xp.arange(len(kept)) != worst)
    return xp.where(kept[None, None], xp.updated(factors, mode, refitted), 0), kept


def without_spare(problem: Problem, state: State) -> State:
    """The start at the problem's own rank, with its priors cleared."""
    core, rank = state.scaled_core, problem.rank[0]
    # Every factor takes an equal share of the weights, so that any of them can make up for a loss.
    shares = core ** (1 / len(problem.rank))
    first = (
        stack(state.factors) * shares[None, None],
        xp.arange(len(core), dtype=xp.int32) < widened(problem.ranks[0]),
    )
    factors, kept = xp.while_loop(
        lambda now: now[1].sum(dtype=xp.int32) > problem.ranks[0],
        lambda now: _dropped(now[0], state.inner.row_weights, now[1]),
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
