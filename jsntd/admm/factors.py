"""The update of one factor."""

import jax.numpy as jnp
import optax
from jax import Array

from jsntd.admm import events
from jsntd.admm.problem import Problem
from jsntd.admm.rows import box_rows, diagonals, solve_rows
from jsntd.admm.state import State
from jsntd.admm.target import Target
from jsntd.tensor import (
    Factors,
    divide,
)

# Easy problems end within a few plain steps. Those that go on are creeping, and gain from
# overshooting each block's minimiser.
_OVERSHOOT, _UNDERSHOOT = 0.6, 0.4
_RAMP = optax.linear_schedule(0.0, 1.0, transition_steps=6, transition_begin=3)
# The weights move with the fit, so an entry at the threshold could join and leave for ever.
_INERTIA = optax.linear_schedule(0.0, 1.0, transition_steps=60, transition_begin=10)


def relaxed(
    problem: Problem, state: State, old: Array, new: Array, last: Array, upper: Array | None
) -> Array:
    """Go past `new` in each column that keeps its direction, and stop short where it turns back.

    Support and box are kept. Stopping short ends the cycles that moving weights can set up.
    """
    onward = jnp.sum((new - old) * last, 0, keepdims=True) >= 0
    ramp = _RAMP(state.iteration).astype(new.dtype)
    further = new + ramp * jnp.where(onward, _OVERSHOOT, -_UNDERSHOOT) * (new - old)
    further = jnp.clip(further, new / 2, upper)
    return jnp.where(problem.settings.signed | (new <= 0), new, further)


def _l1_slope(grams: Array, old: Array) -> Array:
    """The gradient of each column's l1 norm at a fixed l2 norm, in standard errors of an entry.

    A free l2 norm would let the penalty be escaped by moving the column's scale into the core.
    """
    per_error = jnp.sqrt(diagonals(grams).clip(0))
    total, squares = (jnp.sum(a, 1, keepdims=True) for a in (per_error * old, old**2))
    return per_error - old * divide(total, squares)


def update_factor(
    problem: Problem, state: State, factors: Factors, target: Target, mode: int
) -> tuple[Array, Array]:
    """Minimise target + ridge + sparsity over one factor; return it and its rows' weights."""
    settings, bounds, old = problem.settings, problem.bounds, factors[mode].T
    grams, right = target.row_systems(state.scaled_core, factors, mode)
    weights = diagonals(grams).sum(0).clip(0)
    if events.has_events(problem):
        counts = events.row_counts(problem, state.scaled_core, factors, mode)
        weights = events.fisher_weights(problem, counts, weights)
    weights = divide(weights, weights.mean())
    if mode in problem.fixed:
        return factors[mode], weights
    size, shrinkage = len(old), state.inner.shrinkage
    ridge, blur = (m[mode, :size, :size, None] for m in (shrinkage.row_ridge, shrinkage.row_blur))
    grams = grams + ridge + blur * weights[None, None]
    sparsity = jnp.where(settings.signed, 0, settings.sparsity[mode] / target.dispersion)
    if problem.penalty == "l1":
        right, sparsity = right - sparsity * _l1_slope(grams, old), 0 * sparsity
    inertia = _INERTIA(state.iteration).astype(old.dtype)
    rows, upper = solve_rows(grams, right, old, sparsity, settings.signed, inertia), None
    if bounds.factors is not None and (bounds.core is not None or "core" in problem.fixed):
        upper = bounds.factors[mode]
        rows = jnp.where(settings.signed, rows, box_rows(grams, right, rows, upper))
    if events.has_events(problem):
        rows = events.cautious(problem, old, rows, counts, sparsity)
    if "core" in problem.fixed:
        # From a random point a whole column can hit zero at once, and with a held core its
        # partners in the other modes then follow. So a rough fit only approaches zero.
        rows = jnp.where(settings.rough, jnp.maximum(rows, old / 3), rows)
    return relaxed(problem, state, old, rows, state.inner.moves[1][mode].T, upper).T, weights
