"""Where the baseline ends and the signal begins, from a signed fit that has room for both."""

from jax import Array

from jsntd import xp
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.tensor import (
    cholesky,
    contract,
    divide,
    einsum,
    identity_like,
    lower_inverse,
    mode_inner,
    stack,
    tucker,
    unstack,
)

_LEAST_DEPTH = 0.25  # of a slice's level: the signal is nonnegative, so it keeps a mean


def _solve(matrices: Array, right: Array) -> Array:
    inverse = lower_inverse(cholesky(matrices))
    return einsum("kja,kj->ka", inverse, einsum("kjb,kb->kj", inverse, right))


def located_baseline(problem: Problem, state: State) -> Array:
    """The baseline that leaves the fit one component short.

    Some average of another mode's slices cancels the signal, and leaves what is constant within
    each slice of the carrying mode. It is the average that varies least there.
    """
    slices, core, rank = state.inner.slices, state.scaled_core, problem.rank
    factors, carrier = stack(state.factors), slices.carrier
    lengths = problem.data.true_lengths().astype(core.dtype)[:, None]
    even = factors / xp.where(carrier, slices.levels, 1)[:, :, None]
    grams, means = einsum("kia,kib->kab", even, even), factors.sum(1) / lengths
    flat = xp.where(carrier[:, None], grams, lengths[:, None] * means[:, None] * means[:, :, None])
    whole, level = unstack(grams, rank, rank), unstack(flat, rank, rank)
    varying = stack(
        [
            mode_inner(core, tucker(core, whole, k) - tucker(core, level, k), k)
            for k in problem.modes
        ]
    )
    varying += (lengths * state.scale**2)[:, None] * identity_like(varying)
    ones = _solve(grams, lengths * means)
    mixes = _solve(varying, ones)
    sharpness = xp.where(carrier, 0, xp.sum(mixes * ones, 1, keepdims=True))
    best = (xp.arange(len(rank)) == xp.argmax(sharpness / lengths))[:, None]

    def profile(averages: Array) -> Array:
        columns = [a[:, None] for a in unstack(averages, rank)]
        rows = stack([contract(core, columns, k).reshape(-1) for k in problem.modes])
        return einsum("kia,ka->ki", factors, rows)

    found = profile(xp.where(best, divide(mixes, sharpness), means))
    found = xp.minimum(found, profile(means) - _LEAST_DEPTH * slices.level * slices.levels)
    return xp.where(
        carrier & xp.isfinite(found), (slices.baseline + found).clip(0), slices.baseline
    )
