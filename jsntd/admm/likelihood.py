"""The split of the likelihood from the Tucker tensor, on the observed entries alone.

With t the Tucker tensor, the constraint x = t has a multiplier and a penalty per entry. The
penalty is the entry's Fisher information, so it needs no tuning and has no units. The likelihood
itself takes the step, and answers with a quadratic in t.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jsntd.admm.problem import Misfit, Problem
from jsntd.admm.schedule import Ramp
from jsntd.admm.state import State
from jsntd.admm.target import Target, unlisted_sums
from jsntd.noise import Fit, Quadratic
from jsntd.tensor import divide

# At a kink the multiplier circles its limit for ever under a fixed penalty. So that grows by
# 3% a step, to a hundredfold.
_LOG_STIFFNESS = Ramp(0.0, math.log(100), begin=10, steps=156)
_MOST_ABSORBED = 0.5  # of the noise; shrinkage keeps a fit with more unknowns from taking more


def first_dual(problem: Problem) -> Array | None:
    """Zeros, if the likelihood has a multiplier."""
    return jnp.zeros_like(problem.data.values) if problem.noise.multiplier else None


def stiffness(problem: Problem, state: State) -> Array:
    """How many times the Fisher information the penalty has grown to."""
    growing = problem.noise.multiplier & ~problem.settings.rough
    return jnp.where(growing, jnp.exp(_LOG_STIFFNESS(state.iteration, state.scale.dtype)), 1)


def overall_mean(problem: Problem) -> Array:
    """The size of the data's mean, unlisted zeros included; 1 if that is 0."""
    mean = jnp.abs(problem.mean)
    if problem.data.zero_weight is not None:
        mean *= problem.count / float(math.prod(problem.data.shape))
    return jnp.where(mean > 0, mean, 1)


def off_zero(problem: Problem, fitted: Array, share: float | Array) -> Array:
    """The fit raised by a share of the data's mean, for losses that are infinite at zero."""
    if not problem.noise.pole:
        return fitted
    return jnp.maximum(fitted, 0) + share * overall_mean(problem)


def view(problem: Problem, state: State) -> Fit:
    """The iterate as the likelihood sees it."""
    data, core, factors, settings = problem.data, state.scaled_core, state.factors, problem.settings
    fitted = data.model(core, factors)
    size, squares = problem.count, data.total((data.values - fitted) ** 2)
    if (unlisted := unlisted_sums(data, core, factors, fitted)) is not None:
        size, squares = size + unlisted.size, squares + unlisted.squares
    return Fit(
        y=data.values,
        mean=fitted,
        total=data.total,
        size=size,
        squares=squares,
        inflation=1 / (1 - jnp.minimum(float(problem.unknowns) / size, _MOST_ABSORBED)),
        unlisted=unlisted,
        level=overall_mean(problem),
        magnitude=jnp.sqrt(problem.count / size),
        mean_square=problem.mean_square,
        unit=problem.unit,
        quantum=problem.quantum,
        scale=state.scale,
        estimate=problem.estimate_noise,
        dual=state.inner.dual,
        stiffness=stiffness(problem, state),
        first=state.iteration == 0,
        rough=settings.rough,
        signed=settings.signed,
        wary=settings.wary,
    )


def split_likelihood(problem: Problem, state: State) -> tuple[Target, Quadratic, Misfit]:
    """Estimate the noise level, take the likelihood's step, and form the blocks' target."""
    data, fit = problem.data, view(problem, state)
    step = problem.noise.quadratic(fit)
    weight, pull = (jnp.where(data.observed, part, 0) for part in (step.weight, step.pull))
    if step.dual is not None:
        step = step._replace(dual=jnp.where(data.observed, step.dual, 0))
    target = Target(data, step.gain / step.dispersion, weight, pull, step.zeros, step.dispersion)
    residual = jnp.sqrt(divide(fit.squares, problem.mean_square * problem.count))
    return target, step, Misfit(step.loss, residual)


def split_ceiling(problem: Problem, state: State, target: Target) -> tuple[Target, Array]:
    """Add the bound t <= c on every entry, by the method of multipliers.

    Only entries that press on the bound get a penalty, so the others converge as without it.
    """
    data, ceiling = problem.data, problem.bounds.tensor
    fitted = data.model(state.scaled_core, state.factors)
    dual = jnp.maximum(state.inner.ceiling_dual + (fitted - ceiling) / 2, 0)
    dual = jnp.where(problem.settings.signed, 0, dual)
    weight = jnp.where(dual > 0, 2 * data.total(target.weight) / problem.count, 0)
    pull = weight * (ceiling - dual)
    return replace(target, weight=target.weight + weight, pull=target.pull + pull), dual
