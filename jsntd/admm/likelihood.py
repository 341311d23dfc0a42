"""The likelihood as the default method's blocks see it: a quadratic in the Tucker tensor t.

Its weights are the entries' Fisher information, so they need no tuning and have no units. Only a
user's model is split off, as x = t with a multiplier for each observed entry.
"""

import math
from dataclasses import replace
from typing import NamedTuple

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
# Shares of the noise that a fit takes up. Shrinkage keeps one with more unknowns near the first.
# One that goes through every reading would see no noise and never shrink, but for the second.
_USUALLY_ABSORBED, _MOST_ABSORBED = 0.5, 0.98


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
        mean *= problem.count / problem.data.size()
    return jnp.where(mean > 0, mean, 1)


def off_zero(problem: Problem, fitted: Array, share: float) -> Array:
    """The fit raised by a share of the data's mean, for losses that are infinite at zero."""
    if not problem.noise.pole:
        return fitted
    return jnp.maximum(fitted, 0) + share * overall_mean(problem)


class Local(NamedTuple):
    """At each stored entry: the baseline, the size of the data, and the root of its precision."""

    baseline: Array
    level: Array
    root: Array


def local_terms(problem: Problem, state: State) -> Local:
    """What the slices of each entry, and the user's weights, say of it."""
    data, slices = problem.data, problem.method.slices(state)
    root = jnp.ones_like(state.scale) if data.precision is None else jnp.sqrt(data.precision)
    if slices is None:
        return Local(0 * state.scale, overall_mean(problem), root)
    return Local(
        data.spread(slices.baseline, jnp.add),
        data.spread(slices.floors, jnp.multiply),
        root * data.spread(jnp.sqrt(slices.precision(problem.settings.uneven)), jnp.multiply),
    )


def view(problem: Problem, state: State, local: Local, frozen: bool = False) -> Fit:
    """The iterate as the likelihood sees it."""
    data, core, factors, settings = problem.data, state.scaled_core, state.factors, problem.settings
    fitted, slices = data.model(core, factors), problem.method.slices(state)
    residual = (data.values - local.baseline - fitted) * local.root
    size, squares = problem.count, data.total(residual**2)
    if (unlisted := unlisted_sums(data, core, factors, fitted)) is not None:
        size, squares = size + unlisted.size, squares + unlisted.squares
    absorbed = jnp.maximum(
        jnp.minimum(problem.unknowns / size, _USUALLY_ABSORBED),
        jnp.minimum(problem.method.freedom(state) / size, _MOST_ABSORBED),
    )
    magnitude = jnp.sqrt(problem.count / size)
    return Fit(
        y=data.values,
        mean=fitted + local.baseline,
        precision=local.root**2,
        residual=residual,
        total=data.total,
        size=size,
        squares=squares,
        inflation=1 / (1 - absorbed),
        unlisted=unlisted,
        level=local.level,
        magnitude=magnitude if slices is None else slices.magnitude,
        mean_square=problem.mean_square,
        unit=problem.unit,
        quantum=problem.quantum,
        scale=state.scale,
        parameter=state.parameter,
        estimate=problem.estimate_noise,
        frozen=frozen,
        dual=state.inner.dual,
        stiffness=stiffness(problem, state),
        first=state.iteration == 0,
        rough=settings.rough,
        signed=settings.signed,
        redescending=settings.redescending,
    )


def split_likelihood(
    problem: Problem, state: State, frozen: bool = False
) -> tuple[Target, Quadratic, Misfit]:
    """Estimate the noise level, take the likelihood's step, and form the blocks' target."""
    data, local = problem.data, local_terms(problem, state)
    fit = view(problem, state, local, frozen)
    step = problem.noise.quadratic(fit)
    parts = step.weight, step.pull - step.weight * local.baseline
    weight, pull = (jnp.where(data.observed, fit.precision * part, 0) for part in parts)
    if step.dual is not None:
        step = step._replace(dual=jnp.where(data.observed, step.dual, 0))
    target = Target(data, step.gain / step.dispersion, weight, pull, step.zeros, step.dispersion)
    return target, step, misfit_of(problem, fit, step)


def misfit_of(problem: Problem, fit: Fit, step: Quadratic) -> Misfit:
    squares = fit.total((fit.y - fit.mean) ** 2)
    squares += 0 if fit.unlisted is None else fit.unlisted.squares
    return Misfit(step.loss, jnp.sqrt(divide(squares, problem.mean_square * problem.count)))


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
