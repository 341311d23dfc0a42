"""A baseline far above the signal, which the step keeps apart from the Tucker tensor.

Inside the blocks it would swamp the start, the shrinkage and the stopping rule, and float32 with
them. It takes the last column of each factor, which stays empty until `fold_baseline` fills it.
"""

from dataclasses import replace

from jax import Array

from jsntd import xp
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.admm.target import Target
from jsntd.pytrees import select
from jsntd.tensor import divide, outer, stack, tucker, unstack


def signal_ranks(problem: Problem, carrier: Array) -> Array:
    """The columns that are left for the signal. A square factor has room for anything."""
    lends = carrier.any() & (problem.ranks < problem.data.true_lengths())
    return problem.ranks - lends.astype(problem.ranks.dtype)


def update_baseline(problem: Problem, state: State, target: Target) -> State:
    """Minimise the target over one nonnegative number per slice of the carrying mode."""
    data, slices = problem.data, state.inner.slices
    if not problem.baseline:
        return state

    def moved() -> Array:
        left = target.pull - target.weight * data.model(state.scaled_core, state.factors)
        step = divide(*map(data.by_slice, (left, target.weight)))
        return (slices.baseline + xp.where(slices.carrier & xp.isfinite(step), step, 0)).clip(0)

    baseline = xp.cond(slices.carrier.any(), moved, lambda: slices.baseline)
    return replace(state, inner=state.inner._replace(slices=slices._replace(baseline=baseline)))


def fold_baseline(problem: Problem, state: State) -> State:
    """The same estimate with its baseline as one more component of the blocks."""
    slices, shape, rank = state.inner.slices, problem.data.shape, problem.rank
    factors, inside = stack(state.factors), problem.data.inside().astype(state.scale.dtype)
    column = xp.where(slices.carrier, slices.baseline, inside)
    length = xp.linalg.norm(column, axis=1, keepdims=True)
    last = xp.arange(max(rank), dtype=xp.int32)[None] == problem.ranks[:, None] - 1
    # With no column to spare, the factor becomes the identity and goes into the core.
    square = (problem.ranks == problem.data.true_lengths())[:, None]
    eye = xp.eye(max(shape), max(rank), dtype=factors.dtype)[None] * inside[:, :, None]
    absorbed = xp.where(square[:, :, None], factors[:, : max(rank)], eye[:, : max(rank)])
    added = xp.where(square, column[:, : max(rank)], xp.where(last, length, 0))
    core = tucker(state.scaled_core, unstack(absorbed, rank, rank)) + outer(unstack(added, rank))
    factors = xp.where(last[:, None], divide(column, length)[:, :, None], factors)
    folded = core, unstack(xp.where(square[:, :, None], eye, factors), shape, rank)
    core, blocks = select(slices.carrier.any(), folded, (state.scaled_core, state.factors))
    slices = slices._replace(baseline=0 * slices.baseline, carrier=xp.zeros_like(slices.carrier))
    return replace(
        state, scaled_core=core, factors=blocks, inner=state.inner._replace(slices=slices)
    )
