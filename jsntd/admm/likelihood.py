"""The likelihood as the default method's blocks see it: a quadratic in the model's tensor t.

Its weights are the entries' Fisher information, so they need no tuning and have no units. Only a
user's model is split off, as x = t with a multiplier for each observed entry.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from jsntd import xp
from jsntd.admm.problem import Misfit, Problem
from jsntd.admm.schedule import Ramp
from jsntd.admm.state import State
from jsntd.admm.target import EventsTarget, SharedTarget, Target, unlisted_sums
from jsntd.data.observations import Observations
from jsntd.noise import Fit, Quadratic
from jsntd.tensor import Factors, divide, scaled_rows, unstack

# At a kink the multiplier circles its limit for ever under a fixed penalty. So there it grows by
# 3% a step, to 10^4 times.
_LOG_STIFFNESS = Ramp(0.0, math.log(1e4), begin=10, steps=312)
# Shares of the noise that a fit takes up. Shrinkage keeps one with more unknowns near the first.
# One that goes through every reading would see no noise and never shrink, but for the second.
_USUALLY_ABSORBED, _MOST_ABSORBED = 0.5, 0.98
_CANCELLED = 1e-3  # of the data's squares: a smaller difference of sums has lost its digits
_EVENT_FLOOR = 1e-3  # of the mean, added to a rate: keeps a count over its rate finite


def first_dual(problem: Problem) -> Array | None:
    """Zeros, if the likelihood has a multiplier."""
    return xp.zeros_like(problem.data.values) if problem.noise.multiplier else None


def stiffness(problem: Problem, state: State) -> Array:
    """How many times the penalty at a kink has grown."""
    growing = problem.noise.multiplier & ~problem.settings.rough
    return xp.where(growing, xp.exp(_LOG_STIFFNESS(state.iteration, state.scale.dtype)), 1)


def overall_mean(problem: Problem) -> Array:
    """The size of the data's mean, unlisted zeros included; 1 if that is 0."""
    mean = xp.abs(problem.mean)
    if problem.data.zero_weight is not None:
        mean *= problem.count / problem.data.size()
    return xp.where(mean > 0, mean, 1)


def off_zero(problem: Problem, fitted: Array, share: float) -> Array:
    """The fit raised by a share of the data's mean, for losses that are infinite at zero."""
    if not problem.noise.pole:
        return fitted
    return xp.maximum(fitted, 0) + share * overall_mean(problem)


class Local(NamedTuple):
    """At each stored entry: the baseline, the size of the data, and the root of its precision."""

    baseline: Array
    level: Array
    root: Array


def local_terms(problem: Problem, state: State) -> Local:
    """What the slices of each entry, and the user's weights, say of it."""
    data, slices = problem.data, problem.method.slices(state)
    root = xp.ones_like(state.scale) if data.precision is None else xp.sqrt(data.precision)
    if slices is None or (problem.majorised and problem.ample):  # their steps read neither
        return Local(0 * state.scale, overall_mean(problem), root)
    return Local(
        data.spread(slices.baseline, xp.add) if problem.baseline else 0 * state.scale,
        data.spread(slices.floors, xp.multiply),
        root * data.spread(xp.sqrt(slices.precision(problem.settings.uneven)), xp.multiply),
    )


def slice_weights(problem: Problem, state: State) -> Factors:
    """For each mode, its slices' relative precisions; 0 on padding."""
    precision = state.inner.slices.precision(problem.settings.uneven)
    return unstack(xp.where(problem.data.inside(), precision, 0), problem.data.shape)


def inflation(problem: Problem, state: State, size: Array) -> Array:
    """By how much the residuals of so many observations understate the noise's variance."""
    each = (1 - problem.method.zero_share(problem, state) / 2) / size  # a chosen zero takes up half
    absorbed = xp.maximum(
        xp.minimum(each * problem.unknowns, _USUALLY_ABSORBED),
        xp.minimum(each * problem.method.freedom(state), _MOST_ABSORBED),
    )
    return 1 / (1 - absorbed)


def _summed_squares(data: Observations, fitted: Array, local: Local) -> tuple[Array, Array]:
    """The stored entries' sum of squared residuals, with their precisions and without."""
    residual = data.values - local.baseline - fitted
    return data.total((residual * local.root) ** 2), data.total(residual**2)


def _expanded_squares(problem: Problem, state: State) -> tuple[Array, Array]:
    """The same for complete data, from products that the first factor's update needs anyway."""
    data, core, factors = problem.data, state.scaled_core, state.factors
    weights, whole = slice_weights(problem, state), problem.mean_square * problem.count
    sums = data.row_sums(data.values, core, scaled_rows(weights, factors), 0)
    squares = whole - 2 * xp.sum(sums * factors[0].T) + problem.core.squared_norm(core, factors)
    even = ~problem.settings.uneven | (state.inner.slices.variances == 1).all()
    return xp.cond(
        even & (squares > _CANCELLED * whole),
        lambda: (squares, squares),
        lambda: _summed_squares(data, data.model(core, factors), local_terms(problem, state)),
    )


def view(problem: Problem, state: State, local: Local, frozen: bool = False) -> Fit:
    """The iterate as the likelihood sees it."""
    data, core, factors, settings = problem.data, state.scaled_core, state.factors, problem.settings
    fitted, slices = data.model(core, factors), problem.method.slices(state)
    residual, size = (data.values - local.baseline - fitted) * local.root, problem.count
    if problem.ample and problem.shares_gram and data.zero_weight is None:
        squares, plain = _expanded_squares(problem, state)
    else:
        squares, plain = _summed_squares(data, fitted, local)
    if (unlisted := unlisted_sums(data, core, factors, fitted)) is not None:
        size, squares, plain = (
            size + unlisted.size,
            squares + unlisted.squares,
            plain + unlisted.squares,
        )
    magnitude = xp.sqrt(problem.count / size)
    fit = Fit(
        y=data.values,
        mean=fitted + local.baseline,
        precision=local.root**2,
        residual=residual,
        total=data.total,
        size=size,
        squares=squares,
        plain_squares=plain,
        inflation=inflation(problem, state, size),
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
        signed=problem.core_constraint.signed,
        redescending=settings.redescending,
    )
    return problem.noise.completed(fit)


def split_likelihood(
    problem: Problem, state: State, frozen: bool = False
) -> tuple[Target, Quadratic, Misfit]:
    """Estimate the noise level, take the likelihood's step, and form the blocks' target."""
    data, local = problem.data, local_terms(problem, state)
    fit = view(problem, state, local, frozen)
    step = problem.noise.quadratic(fit)
    parts = step.weight, step.pull - step.weight * local.baseline
    weight, pull = (xp.where(data.observed, fit.precision * part, 0) for part in parts)
    if step.dual is not None:
        step = step._replace(dual=xp.where(data.observed, step.dual, 0))
    target = Target(data, step.gain / step.dispersion, weight, pull, step.zeros, step.dispersion)
    return _cheapest(problem, state, target, fit, local), step, misfit_of(problem, fit, step)


def _cheapest(problem: Problem, state: State, target: Target, fit: Fit, local: Local) -> Target:
    """The target in the form that makes use of complete data."""
    data, parts = problem.data, vars(target)
    if problem.majorised:
        floor, gain = _EVENT_FLOOR * overall_mean(problem), problem.unit / problem.quantum
        own: dict[str, Any] = {
            "at": state.factors,
            "fitted": fit.mean,
            "floor": floor,
            "gain": gain,
        }
        return EventsTarget(**parts | own, held_out=not problem.ample)
    if not problem.shares_gram:
        return target
    weights, filled = slice_weights(problem, state), data.values
    if target.zeros is not None:
        (weight, pull), share = target.stored(), target.zeros.weight
        weights, filled = (share * weights[0], *weights[1:]), (pull - weight * fit.mean) / share
    elif not problem.ample:
        filled = xp.where(data.observed, data.values, fit.mean) - local.baseline
    return SharedTarget(**parts, slice_weights=weights, filled=filled)


def misfit_of(problem: Problem, fit: Fit, step: Quadratic) -> Misfit:
    whole = problem.mean_square * problem.count
    return Misfit(step.loss, xp.sqrt(divide(fit.plain_squares, whole)))


def split_ceiling(problem: Problem, state: State, target: Target) -> tuple[Target, Array]:
    """Add the bound t <= c on every entry, by the method of multipliers.

    Only entries that press on the bound get a penalty, so the others converge as without it.
    """
    data, ceiling = problem.data, problem.ceiling
    assert ceiling is not None
    fitted = data.model(state.scaled_core, state.factors)
    dual = xp.maximum(state.inner.ceiling_dual + (fitted - ceiling) / 2, 0)
    dual = xp.where(problem.core_constraint.signed & problem.settings.rough, 0, dual)
    weight = xp.where(dual > 0, 2 * data.total(target.weight) / problem.count, 0)
    pull = weight * (ceiling - dual)
    return replace(target, weight=target.weight + weight, pull=target.pull + pull), dual
