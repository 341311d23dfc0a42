"""From the start, which asks only for signs, to blocks that meet their own constraints."""

from collections.abc import Sequence
from dataclasses import replace

from jax import Array

from jsntd import xp
from jsntd.admm.gauge import change_basis, column_scales, rescaled, under_core
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.constraints import Known
from jsntd.constraints.custom import SHORT_STEP
from jsntd.tensor import identity_like, stack

_LAST = 1e6  # the cost of a place of which nothing is known, so that it takes what is left


def needs_imposing(problem: Problem) -> bool:
    asks_more = (
        own.free and not own.plain for own in (problem.core_constraint, *problem.constraints)
    )
    return any(asks_more) or (problem.start_rank > 0 and not problem.core_constraint.free)


def _assignment(costs: Array) -> Array:
    """The permutation matrix that pairs rows with columns, cheapest first."""
    position = xp.arange(len(costs))

    def pair(_: Array, taken: Array) -> Array:
        left = xp.where(taken.any(1)[:, None] | taken.any(0)[None], xp.inf, costs)
        row, column = xp.divmod(xp.argmin(left), len(costs))
        return taken | ((position == row)[:, None] & (position == column)[None])

    return xp.repeated(len(costs), pair, xp.zeros(costs.shape, bool)).astype(costs.dtype)


def _in_known_order(problem: Problem, state: State, modes: Sequence[int]) -> State:
    """The components of `modes`, which move together, where they best suit the known entries."""
    known = {k: own for k in modes if isinstance(own := problem.constraints[k], Known)}
    if not known or any(problem.start_factors[k] is not None for k in modes):
        return state
    rank, eye = problem.rank[modes[0]], identity_like(state.inner.basis)
    costs = sum(own.mismatch(state.factors[k]) for k, own in known.items())
    told = xp.stack([own.mask.any(0) for own in known.values()]).any(0)
    stays = xp.arange(rank, dtype=xp.int32) >= problem.ranks[modes[0]]
    for own in known.values():
        stays = stays if own.whole is None else stays | own.whole
    costs = xp.where(told[:, None], xp.nan_to_num(costs), _LAST)
    order = _assignment(xp.where(xp.diag(stays), -1, costs))
    for mode in modes:
        eye = xp.updated(eye, (mode, slice(rank), slice(rank)), order)
    return change_basis(problem, state, eye.swapaxes(1, 2), eye)


def imposed(problem: Problem, state: State) -> State:
    """Each block scaled to come nearest to its set, and then projected on it."""
    if problem.free_basis:
        for mode in problem.modes:
            state = _in_known_order(problem, state, [mode])
    elif not problem.core.mixes:
        state = _in_known_order(problem, state, problem.modes)
    pairs, held = list(zip(problem.constraints, state.factors)), problem.core_constraint
    sizes = 1 / stack([xp.ones_like(a[0]) * own.fitting_scales(a) for own, a in pairs]).clip(1e-30)
    if held.free:
        state = rescaled(problem, state, sizes)
    elif not problem.core.mixes:
        sizes *= column_scales(problem, stack(state.factors))
        state = under_core(problem, state, held.prox(state.scaled_core, 1), sizes)
    step = SHORT_STEP * xp.ones_like(state.scale)
    factors = (own.prox(a, step) for own, a in zip(problem.constraints, state.factors))
    return replace(state, scaled_core=held.prox(state.scaled_core, step), factors=tuple(factors))
