"""The default method: reweighted alternating least squares, on blocks that stay feasible."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jsntd.admm.baseline import update_baseline
from jsntd.admm.core import update_core
from jsntd.admm.factors import INERTIA, update_factor
from jsntd.admm.first import first_blocks, plain_slices
from jsntd.admm.gauge import change_basis, column_scales, within_bounds
from jsntd.admm.likelihood import first_dual, split_ceiling, split_likelihood, stiffness
from jsntd.admm.problem import Method, Misfit, Problem
from jsntd.admm.schedule import Ramp
from jsntd.admm.state import State, new_state
from jsntd.admm.target import Target
from jsntd.priors.shrinkage import CoreModel, Shrinkage, no_shrinkage, update_shrinkage
from jsntd.priors.slices import Slices
from jsntd.pytrees import pytree
from jsntd.tensor import Factors, divide, identity_like, relative_change, stack, unstack

# Real data has flat valleys, in which the iterates wander by a few hundredths of their own error.
_LENIENCE = Ramp(1.0, 10.0, begin=15, steps=100)
_FOR_EVENTS = 0.2  # of the usual tolerance: small rates matter there, and the norm hardly sees them
_COPIES, _COPIES_WITH_MULTIPLIER = 8, 9  # of the data at a dense fit's peak, as measured


class Inner(NamedTuple):
    """The default method's own variables.

    Attributes:
        dual: the likelihood's multiplier, if it has one.
        ceiling_dual: the multiplier of the bound on the tensor, if there is one.
        row_weights: (modes, longest): how well each slice is observed, relative to its mode.
        usual: (modes,): the trace of the normal equations of a row of weight 1.
        information: the weighted sum of squares of the fit, in units of the noise.
        dispersion: how much more the residuals vary than the noise model says.
        moves: the last step's change of the factors.
        basis, inverse: the whitening of each factor that the last step found.
        split: the further variables of `ADMM`.
    """

    dual: Array | None
    ceiling_dual: Array | None
    shrinkage: Shrinkage
    slices: Slices
    row_weights: Array
    usual: Array
    information: Array
    dispersion: Array
    moves: Factors
    basis: Array
    inverse: Array
    split: Any = None


def _new_inner(problem: Problem, core: Array, factors: Factors, slices: Slices) -> Inner:
    """Zero multipliers and flat priors."""
    zero, shrinkage = jnp.zeros((), core.dtype), no_shrinkage(core, factors)
    eye, ceiling = identity_like(shrinkage.covariance), problem.bounds.tensor is not None
    return Inner(
        dual=first_dual(problem),
        ceiling_dual=jnp.zeros_like(problem.data.values) if ceiling else None,
        shrinkage=shrinkage,
        slices=slices,
        row_weights=problem.data.inside().astype(core.dtype),
        usual=jnp.ones(core.ndim, core.dtype),
        information=zero,
        dispersion=zero + 1,
        moves=optax.tree.zeros_like(factors),
        basis=eye,
        inverse=eye,
    )


def small(state: State) -> State:
    """The state without its full-size multipliers, which a stage sets afresh."""
    return replace(state, inner=state.inner._replace(dual=None, ceiling_dual=None))


def with_duals(state: State, source: State) -> State:
    """`state` with the multipliers of `source`."""
    duals = {"dual": source.inner.dual, "ceiling_dual": source.inner.ceiling_dual}
    return replace(state, inner=state.inner._replace(**duals))


def _tempered_rows(problem: Problem) -> Array:
    """(modes, 1): the ridge times the number of rows that are fitted."""
    return problem.settings.ridge * problem.lengths[:, None]


def update_priors(problem: Problem, state: State, image: Array) -> tuple[State, CoreModel]:
    """Learn the priors from the blocks. `image` is the target's Hessian times the core."""
    core, inner = state.scaled_core, state.inner
    information = jnp.sum(core * image).clip(0)
    shrinkage, model = update_shrinkage(
        inner.shrinkage,
        core,
        state.factors,
        inner.row_weights,
        information,
        inner.slices,
        temperature=problem.settings.ridge,
        smooth=problem.settings.smooth,
        lengths=problem.lengths[:, None],
        free_core="core" not in problem.fixed,
    )
    inner = inner._replace(
        shrinkage=shrinkage,
        information=information / stiffness(problem, state),
        basis=model.basis,
        inverse=model.inverse,
    )
    return replace(state, inner=inner), model


@pytree
@dataclass(frozen=True)
class Default(Method):
    """The update functions of the default method."""

    def copies(self, multipliers: int) -> int:
        return _COPIES + _COPIES_WITH_MULTIPLIER * (multipliers > 0)

    def slices(self, state: State) -> Slices:
        return state.inner.slices

    def freedom(self, state: State) -> Array:
        return state.inner.shrinkage.freedom

    def kept(self, state: State) -> Inner:
        return small(state).inner

    def first_state(self, problem: Problem, seed: Array, slices: Slices | None = None) -> State:
        slices = plain_slices(problem) if slices is None else slices
        core, factors = first_blocks(problem, seed, slices)
        inner = _new_inner(problem, core, factors, slices)
        return within_bounds(
            problem, new_state(core, factors, problem.unit, inner, problem.capacity)
        )

    def update_estimate(self, problem: Problem, state: State) -> tuple[State, Target, Misfit]:
        chex.assert_shape(state.scaled_core, problem.rank)
        chex.assert_shape(state.factors, list(zip(problem.data.shape, problem.rank)))
        target, step, misfit = split_likelihood(problem, state)
        inner = state.inner._replace(dual=step.dual, dispersion=step.dispersion)
        if problem.bounds.tensor is not None:
            target, ceiling_dual = split_ceiling(problem, state, target)
            inner = inner._replace(ceiling_dual=ceiling_dual)
        state = replace(state, scale=step.scale, parameter=step.parameter, inner=inner)
        return state, target, misfit

    def next_factor(
        self, problem: Problem, state: State, factors: Factors, target: Target, mode: int
    ) -> tuple[Array, Array]:
        """One factor given the other `factors`, and its rows' weights."""
        return update_factor(problem, state, factors, target, mode)

    def solve_core(
        self, problem: Problem, state: State, target: Target, gradient: Array, model: CoreModel
    ) -> Array:
        """The core given the factors. `gradient` is the target's, at the present core."""
        core, inertia = state.scaled_core, INERTIA(state.iteration, gradient.dtype)
        return update_core(problem, core, state.factors, target, gradient, model, inertia)

    def update_blocks(self, problem: Problem, state: State, target: Target) -> State:
        factors, weights = state.factors, []
        for mode in problem.modes:
            factor, weight = self.next_factor(problem, state, factors, target, mode)
            factors = (*factors[:mode], factor, *factors[mode + 1 :])
            weights.append(weight)
        stacked = stack(weights)
        usual = stacked.sum(1) / problem.data.true_lengths().astype(stacked.dtype)
        inner = state.inner._replace(row_weights=divide(stacked, usual[:, None]), usual=usual)
        new = replace(state, factors=factors, inner=inner)
        image = target.curvature(new.scaled_core, factors)
        new, model = update_priors(problem, new, image)
        core, moves = new.scaled_core, optax.tree.sub(factors, state.factors)
        if "core" not in problem.fixed:
            core = self.solve_core(problem, new, target, image - target.project(factors), model)
        new = replace(new, scaled_core=core, inner=new.inner._replace(moves=moves))
        return update_baseline(problem, new, target)

    def measure_change(self, problem: Problem, old: State, new: State) -> tuple[Array, Array]:
        """Each slice of continuous data counts by its noise, as in the statistical error."""
        slices, noise = new.inner.slices, problem.noise
        sizes = jnp.ones_like(slices.sizes) if noise.discrete else slices.sizes
        if not noise.pole:
            sizes = jnp.where(problem.settings.uneven, jnp.sqrt(slices.variances), sizes)
        sizes = unstack(sizes, problem.data.shape)
        before, after = ([a / s[:, None] for a, s in zip(x.factors, sizes)] for x in (old, new))
        change = relative_change(old.scaled_core, tuple(before), new.scaled_core, tuple(after))
        return change, self.tolerance(problem, new)

    def tolerance(self, problem: Problem, state: State) -> Array:
        """The relative change at which to stop."""
        size = problem.unknowns.clip(1)
        error = jnp.sqrt(size / jnp.maximum(state.inner.information, size))
        precision = problem.settings.precision * _LENIENCE(state.iteration, error.dtype)
        if problem.has_events:
            precision *= _FOR_EVENTS
        return jnp.maximum(problem.settings.tol, precision * error)

    def update_constraints(self, problem: Problem, state: State) -> State:
        """Move the columns' scale into the core; signed factors are whitened outright."""
        if "core" in problem.fixed:
            return state
        inner, signed = state.inner, problem.settings.signed
        eye = identity_like(inner.basis)
        # Where a column's posterior variance exceeds its norm, normalising would inflate it.
        variances = jnp.sum(
            inner.shrinkage.summed_covariance(_tempered_rows(problem)) * eye, 1
        ).clip(0)
        sizes = column_scales(
            problem, stack(state.factors), jnp.sqrt(jax.lax.stop_gradient(variances))
        )[:, None]
        change = jnp.where(signed, inner.inverse.transpose(0, 2, 1), eye / sizes)
        inverse = jnp.where(signed, inner.basis.transpose(0, 2, 1), eye * sizes)
        # A column that the penalty has emptied has no prior, and its core would revive it unshrunk.
        emptied = (problem.settings.sparsity[:, None] > 0) & ~stack(state.factors).any(1)
        inverse = jnp.where(emptied[:, :, None], 0, inverse)
        state = change_basis(problem, state, change, inverse)
        bounded = problem.bounds.core is not None or problem.bounds.factors is not None
        return within_bounds(problem, state) if bounded else state
