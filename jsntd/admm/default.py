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
from jsntd.admm.factors import relaxed, update_factor
from jsntd.admm.gauge import change_basis, column_scales, within_bounds
from jsntd.admm.likelihood import needs_dual, split_ceiling, split_likelihood, stiffness
from jsntd.admm.problem import Misfit, Problem
from jsntd.admm.shrinkage import Shrinkage, doubt, no_shrinkage, update_shrinkage
from jsntd.admm.state import State
from jsntd.admm.target import Target
from jsntd.tensor import (
    Factors,
    identity_like,
    relative_change,
    stack,
    within,
)

# Real data has flat valleys, in which the iterates wander by a few hundredths of their own error.
_LENIENCE = optax.linear_schedule(1.0, 10.0, transition_steps=300, transition_begin=30)


class Inner(NamedTuple):
    """The default method's own variables.

    Attributes:
        dual: the likelihood's multiplier. Gaussian and Poisson noise need none.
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
        dual=full if dual else zero,
        ceiling_dual=full if ceiling else zero,
        shrinkage=shrinkage,
        row_weights=weights,
        information=zero,
        dispersion=zero + 1,
        moves=optax.tree.zeros_like((core, factors)),
        basis=eye,
        inverse=eye,
    )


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
            core = relaxed(problem, state, old, new, last, upper).reshape(core.shape)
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
