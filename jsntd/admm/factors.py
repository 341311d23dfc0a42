"""The update of one factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsntd.admm.gauge import off_underflow
from jsntd.admm.problem import Problem
from jsntd.admm.rows import box_rows, solve_rows
from jsntd.admm.schedule import Ramp
from jsntd.admm.state import State
from jsntd.admm.target import Target
from jsntd.tensor import Factors, diagonals, divide

# With a held core, alternating least squares is as slow as it is for CP models, and over-relaxation
# lowers the error by 16%. With a free core it gains nothing, and makes Fisher scoring cycle.
_OVERSHOOT, _RAMP = 0.6, Ramp(0.0, 1.0, begin=3, steps=6)
# The weights move with the fit, so an entry at its threshold could join and leave for ever.
INERTIA = Ramp(0.0, 1.0, begin=10, steps=60)


def over_relaxed(grams: Array, old: Array, new: Array, gain: Array, upper: Array | None) -> Array:
    """Go past the minimiser `new` by `gain` times the step, within its support and the box.

    Where columns are nearly collinear, the parts of a step cancel, and clipping undoes that. So a
    row that would end with a higher objective than `old` stays at the minimiser.
    """
    further = jnp.where(new > 0, jnp.clip(new + gain * (new - old), new / 2, upper), new)
    gaps = jnp.stack([further, old]) - new[None]
    now, before = jnp.sum(gaps[:, :, None] * grams[None] * gaps[:, None], (1, 2))
    return jnp.where((now <= before)[None], further, new)


class RowSystem(NamedTuple):
    """a G a / 2 - b a + sparsity * nonzeros(a) for each row a of a factor, rows on the last axis.

    Attributes:
        prior: the part of `grams` that is not the data's.
        weights: how well each row is observed.
    """

    grams: Array
    right: Array
    sparsity: Array
    prior: Array
    weights: Array


def factor_system(
    problem: Problem, state: State, factors: Factors, target: Target, mode: int
) -> RowSystem:
    """The target and the priors, as a function of one factor."""
    settings, old = problem.settings, factors[mode].T
    grams, right = target.row_systems(state.scaled_core, factors, mode)
    weights = diagonals(grams).sum(0).clip(0)
    inside, shrinkage = problem.data.inside()[mode, : len(old.T)], state.inner.shrinkage
    weights = jnp.where(inside, weights, 0)
    usual = weights.sum() / inside.sum(dtype=old.dtype)
    prior, pull = shrinkage.rows.on_rows(state.inner.slices, mode, *old.T.shape)
    prior += shrinkage.correction(mode, len(old), divide(weights, usual))
    right = jnp.where(inside[None], right + pull, 0)
    sparsity = jnp.where(settings.signed, 0, settings.sparsity[mode] / target.dispersion)
    right, sparsity = problem.penalty.on_rows(sparsity, grams + prior, right, old)
    return RowSystem(grams + prior, right, sparsity, prior, weights)


def update_factor(
    problem: Problem, state: State, factors: Factors, target: Target, mode: int
) -> tuple[Array, Array]:
    """Minimise target + ridge + sparsity over one factor; return it and its rows' weights."""
    settings, old = problem.settings, factors[mode].T
    grams, right, sparsity, _, weights = factor_system(problem, state, factors, target, mode)
    if mode in problem.fixed:
        return factors[mode], weights
    inertia = INERTIA(state.iteration, old.dtype)
    rows = solve_rows(grams, right, old, sparsity, settings.signed, inertia)
    if (upper := problem.upper(mode)) is not None:
        rows = jnp.where(settings.signed, rows, box_rows(grams, right, rows, upper))
    if "core" in problem.fixed:
        # From a random point a whole column can hit zero at once, and with a held core its
        # partners in the other modes then follow. So a rough fit only approaches zero.
        rows = jnp.where(settings.rough, jnp.maximum(rows, old / 3), rows)
        onward = jnp.sum((rows - old) * state.inner.moves[mode].T, 0, keepdims=True) >= 0
        gain = jnp.where(onward, _OVERSHOOT * _RAMP(state.iteration, old.dtype), 0)
        rows = over_relaxed(grams, old, rows, gain, upper)
    return off_underflow(problem, rows.T), weights
