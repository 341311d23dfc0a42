"""The default method: only the likelihood is split, and the blocks stay feasible throughout."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jsntd.admm import events
from jsntd.admm.core import update_core
from jsntd.admm.likelihood import needs_dual, split_ceiling, split_likelihood, stiffness
from jsntd.admm.problem import Misfit, Problem
from jsntd.admm.rows import box_rows, diagonals, solve_rows
from jsntd.admm.shrinkage import Shrinkage, doubt, no_shrinkage, rebased, update_shrinkage
from jsntd.admm.state import State
from jsntd.admm.target import Target
from jsntd.tensor import (
    Factors,
    divide,
    einsum,
    identity_like,
    relative_change,
    stack,
    tucker,
    unstack,
    within,
)

# Easy problems end within a few plain steps. Those that go on are creeping, and gain from
# overshooting each block's minimiser.
_OVERSHOOT, _UNDERSHOOT = 0.6, 0.4
_RAMP = optax.linear_schedule(0.0, 1.0, transition_steps=6, transition_begin=3)
# The weights move with the fit, so an entry at the threshold could join and leave for ever.
_INERTIA = optax.linear_schedule(0.0, 1.0, transition_steps=60, transition_begin=10)
# Real data has flat valleys, in which the iterates wander by a few hundredths of their own error.
_LENIENCE = optax.linear_schedule(1.0, 10.0, transition_steps=300, transition_begin=30)


class Inner(NamedTuple):
    """The default method's own variables.

    Attributes:
        dual: the likelihood's multiplier. Under Gaussian noise it cancels, and is not stored.
        ceiling_dual: the multiplier of the bound on the tensor, if there is one.
        row_weights: (modes, longest): how well each slice is observed, relative to its mode.
        information: the weighted sum of squares of the fit, in units of the noise.
        dispersion: how much more the residuals vary than the noise model says.
        moves: the last step's change of the core and the factors.
        basis, inverse: the whitening of each factor that the last step found.
    """

    dual: Array
    ceiling_dual: Array
    shrinkage: Shrinkage
    row_weights: Array
    information: Array
    dispersion: Array
    moves: tuple[Array, Factors]
    basis: Array
    inverse: Array


def new_inner(problem: Problem, core: Array, factors: Factors) -> Inner:
    """Zero multipliers and flat priors."""
    zero, full = jnp.zeros((), core.dtype), jnp.zeros_like(problem.data.values)
    shrinkage = no_shrinkage(core)
    eye = identity_like(shrinkage.covariance)
    dual, ceiling = needs_dual(problem), problem.bounds.tensor is not None
    weights = within(problem.data.shape).astype(core.dtype)
    return Inner(
        full if dual else zero,
        full if ceiling else zero,
        shrinkage,
        weights,
        zero,
        zero + 1,
        optax.tree.zeros_like((core, factors)),
        eye,
        eye,
    )


def _relaxed(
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
    return _relaxed(problem, state, old, rows, state.inner.moves[1][mode].T, upper).T, weights


def column_scales(problem: Problem, factors: Array, least: Array | float = 0.0) -> Array:
    """What to divide stacked columns by: to unit length or, under a bound, to just reach it."""
    if problem.bounds.factors is None:
        sizes = jnp.sqrt(jnp.sum(factors**2, 1))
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
        inner=inner._replace(shrinkage=rebased(inner.shrinkage, change, inverse)),
    )


def within_bounds(problem: Problem, state: State) -> State:
    """Clip rounding off bounded blocks. A bound on the core alone is met by rescaling a factor."""
    bounds, core, factors = problem.bounds, state.scaled_core, list(state.factors)
    if bounds.core is not None and bounds.factors is None and problem.free_modes:
        excess = jnp.maximum(core.max() / bounds.core, 1)
        core = core / excess
        factors[problem.free_modes[0]] *= excess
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Default:
    """The update functions of the default method."""

    def update_estimate(self, problem: Problem, state: State) -> tuple[State, Target, Misfit]:
        chex.assert_shape(state.scaled_core, problem.rank)
        chex.assert_shape(state.factors, list(zip(problem.data.shape, problem.rank)))
        (target, dual, scale, _), misfit = split_likelihood(problem, state)
        inner = state.inner._replace(dual=dual, dispersion=target.dispersion)
        if problem.bounds.tensor is not None:
            target, ceiling_dual = split_ceiling(problem, state, target)
            inner = inner._replace(ceiling_dual=ceiling_dual)
        return replace(state, scale=scale, inner=inner), target, misfit

    def update_blocks(self, problem: Problem, state: State, target: Target) -> State:
        core, factors, weights = state.scaled_core, state.factors, []
        for mode in range(core.ndim):
            factor, weight = update_factor(problem, state, factors, target, mode)
            factors = (*factors[:mode], factor, *factors[mode + 1 :])
            weights.append(weight)
        row_weights = stack(weights)
        image = target.curvature(core, factors)
        information = jnp.sum(core * image).clip(0)
        shrinkage, model = update_shrinkage(
            problem, state.inner.shrinkage, core, factors, row_weights, information
        )
        if "core" not in problem.fixed:
            gradient = image - target.project(factors)
            solved = update_core(problem, core, factors, target, gradient, model)
            if events.has_events(problem):
                counts = events.core_counts(problem, core, factors)
                solved = events.cautious(
                    problem, core, solved, counts, problem.settings.core_sparsity
                )
            upper = None if problem.bounds.factors is None else problem.bounds.core
            old, new, last = (block.reshape(-1) for block in (core, solved, state.inner.moves[0]))
            core = _relaxed(problem, state, old, new, last, upper).reshape(core.shape)
        inner = state.inner._replace(
            shrinkage=shrinkage,
            row_weights=row_weights,
            information=information / stiffness(problem, state),
            moves=optax.tree.sub((core, factors), (state.scaled_core, state.factors)),
            basis=model.basis,
            inverse=model.inverse,
        )
        return replace(state, scaled_core=core, factors=factors, inner=inner)

    def measure_change(self, problem: Problem, old: State, new: State) -> tuple[Array, Array]:
        change = relative_change(old.scaled_core, old.factors, new.scaled_core, new.factors)
        size = float(max(problem.unknowns, 1))
        error = jnp.sqrt(size / jnp.maximum(new.inner.information, size))
        precision = problem.settings.precision * _LENIENCE(old.iteration).astype(error.dtype)
        if events.has_events(problem):
            precision *= events.STRICTER
        return change, jnp.maximum(problem.settings.tol, precision * error)

    def update_constraints(self, problem: Problem, state: State) -> State:
        """Move the columns' scale into the core; signed factors are whitened outright."""
        if "core" in problem.fixed:
            return state
        inner, signed = state.inner, problem.settings.signed
        eye = identity_like(inner.basis)
        # A column that is mostly doubt is left to fade; scaling it up would blow the doubt up.
        unsure = jnp.sum(doubt(problem, inner.shrinkage) * eye, 1).clip(0)
        sizes = column_scales(problem, stack(state.factors), jnp.sqrt(unsure))[:, None]
        change = jnp.where(signed, inner.inverse.transpose(0, 2, 1), eye / sizes)
        inverse = jnp.where(signed, inner.basis.transpose(0, 2, 1), eye * sizes)
        state = change_basis(problem, state, change, inverse)
        bounded = problem.bounds.core is not None or problem.bounds.factors is not None
        return within_bounds(problem, state) if bounded else state
