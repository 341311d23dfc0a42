"""The default method: reweighted alternating least squares, on blocks that stay feasible."""

from dataclasses import dataclass, replace

import chex
import optax
from jax import Array

from jsntd.admm.baseline import update_baseline
from jsntd.admm.factors import INERTIA, Update, update_factor
from jsntd.admm.feasible import Feasible
from jsntd.admm.likelihood import split_ceiling, split_likelihood
from jsntd.admm.problem import Misfit, Problem
from jsntd.admm.state import State
from jsntd.admm.target import Target
from jsntd.constraints.system import CoreSystem
from jsntd.priors.shrinkage import CoreModel, Evidence
from jsntd.pytrees import pytree
from jsntd.tensor import Factors, divide, stack


def update_priors(problem: Problem, state: State, information: Array) -> tuple[State, CoreModel]:
    """Learn the priors from the blocks, whose weighted sum of squares is `information`."""
    inner, settings = state.inner, problem.settings
    evidence = Evidence(
        inner.row_weights,
        information,
        inner.slices,
        settings.ridge,
        settings.smooth,
        problem.lengths[:, None],
        problem.core_constraint.free,
    )
    shrinkage, model = problem.core.update_priors(
        inner.shrinkage, state.scaled_core, state.factors, evidence
    )
    inner = inner._replace(shrinkage=shrinkage, information=information)
    if problem.core.mixes:
        inner = inner._replace(basis=model.basis, inverse=model.inverse)
    return replace(state, inner=inner), model


def core_system(problem: Problem, state: State, target: Target, model: CoreModel) -> CoreSystem:
    """The target and the priors, as a function of a step of the core."""

    def curvature(step: Array) -> Array:
        return target.curvature(step, state.factors) + model.pull(step)

    slope = curvature(state.scaled_core) - target.project(problem.core, state.factors)
    return CoreSystem(slope, model, curvature, problem.settings.precision)


@pytree
@dataclass(frozen=True)
class Default(Feasible):
    """The update functions of the default method."""

    def update_estimate(self, problem: Problem, state: State) -> tuple[State, Target, Misfit]:
        chex.assert_shape(state.scaled_core, problem.core.shape(problem.rank))
        chex.assert_shape(state.factors, list(zip(problem.data.shape, problem.rank)))
        target, step, misfit = split_likelihood(problem, state)
        inner = state.inner._replace(dual=step.dual, dispersion=step.dispersion, unrest=step.unrest)
        if problem.ceiling is not None:
            target, ceiling_dual = split_ceiling(problem, state, target)
            inner = inner._replace(ceiling_dual=ceiling_dual)
        state = replace(state, scale=step.scale, parameter=step.parameter, inner=inner)
        return state, target, misfit

    def next_factor(
        self, problem: Problem, state: State, factors: Factors, target: Target, mode: int
    ) -> Update:
        """One factor given the other `factors`."""
        return update_factor(problem, state, factors, target, mode)

    def next_core(self, problem: Problem, state: State, system: CoreSystem) -> Array:
        """The core given the factors."""
        sparsity = problem.settings.core_sparsity / state.inner.dispersion
        inertia = INERTIA(state.iteration, sparsity.dtype)
        return problem.core_constraint.charging(sparsity, inertia).solve_core(
            system, state.scaled_core
        )

    def update_blocks(self, problem: Problem, state: State, target: Target) -> State:
        factors, updates = state.factors, []
        for mode in problem.modes:
            updates.append(self.next_factor(problem, state, factors, target, mode))
            factors = (*factors[:mode], updates[-1].factor, *factors[mode + 1 :])
        weights = stack([update.weights for update in updates])
        usual = weights.sum(1) / problem.data.true_lengths().astype(weights.dtype)
        moves = optax.tree.sub(factors, state.factors)
        inner = state.inner._replace(
            row_weights=divide(weights, usual[:, None]), usual=usual, moves=moves
        )
        new = replace(state, factors=factors, inner=inner)
        new, model = update_priors(problem, new, updates[-1].information)
        if problem.moves_core:
            core = self.next_core(problem, new, core_system(problem, new, target, model))
            new = replace(new, scaled_core=core)
        return update_baseline(problem, new, target)
