"""The split of the likelihood from the Tucker tensor, on the observed entries alone.

With t the Tucker tensor, the constraint x = t has a multiplier and a penalty per entry. The
penalty is the entry's Fisher information, so it needs no tuning and has no units. At that penalty
the Gaussian proximal step and multiplier update cancel to the plain target y. The Poisson step is
taken in the same form, which is Fisher scoring: its multiplier would oscillate at low counts.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jsntd.admm.problem import Misfit, Problem
from jsntd.admm.state import State
from jsntd.admm.target import Target, Zeros, unlisted_sums
from jsntd.noise import Gaussian, Laplace, Poisson
from jsntd.noise.newton import slope
from jsntd.tensor import divide

_RATE_FLOOR = 0.1  # of the mean, added to a rate: keeps 1 / rate finite
_ROUGH_RATE_FLOOR = 0.3  # higher while the rates are rough, and may be negative
_EVENT_RATE_FLOOR = 0.005  # lower among unlisted zeros, where it also biases the rate
_TRIM = 4.0  # Laplace scales beyond which a residual counts no further towards the scale
_WARY = 5.0  # and at which a wary start halves its weight
_OUTLIER_ROOM = 30.0  # gross errors inflate the data's unit, so the Laplace scale may go lower
# At a kink the multiplier circles its limit for ever under a fixed penalty.
_STIFFENING = optax.exponential_decay(1.0, 1, 1.03, transition_begin=10, end_value=100.0)


class _Fit(NamedTuple):
    """The iterate at the stored entries, and sums over everything observed, zeros included."""

    values: Array
    size: Array
    squares: Array
    unlisted: Array
    inflation: Array  # a fit absorbs part of the noise, so its residuals understate it by this


class Split(NamedTuple):
    """The outcome of the likelihood's step. The target's weights allow for `dispersion`."""

    target: Target
    dual: Array
    scale: Array
    loss: Array


def needs_dual(problem: Problem) -> bool:
    """Whether the multiplier has to be stored."""
    return type(problem.noise) not in (Gaussian, Poisson)


def stiffness(problem: Problem, state: State) -> Array:
    """How many times the Fisher information the penalty has grown to."""
    growing = needs_dual(problem) & ~problem.settings.rough
    return jnp.where(growing, _STIFFENING(state.iteration), 1).astype(state.scale.dtype)


def working_noise(problem: Problem, scale: Array) -> Any:
    """The noise model, with the current scale where that is estimated."""
    noise = problem.noise
    if type(noise) is Gaussian:
        return Gaussian(jnp.where(problem.estimate_scale, scale, noise.sigma))
    if type(noise) is Laplace:
        return Laplace(jnp.where(problem.estimate_scale, scale, noise.scale))
    return noise


def overall_mean(problem: Problem) -> Array:
    """The size of the data's mean, unlisted zeros included; 1 if that is 0."""
    mean = jnp.abs(problem.mean)
    if problem.data.zero_weight is not None:
        mean *= problem.count / float(math.prod(problem.data.shape))
    return jnp.where(mean > 0, mean, 1)


def off_zero(problem: Problem, fitted: Array, share: float | Array) -> Array:
    """The fit raised by a share of the data's mean, for losses that are infinite at zero."""
    if type(problem.noise) in (Gaussian, Laplace):
        return fitted
    return jnp.maximum(fitted, 0) + share * overall_mean(problem)


def _floored(problem: Problem, fit: _Fit, scale: Array) -> Array:
    """Noise-free data would take the scale down to rounding error, and the weights to infinity."""
    return jnp.maximum(
        scale, jnp.finfo(scale.dtype).eps ** 0.6 * jnp.sqrt(problem.count / fit.size)
    )


def _spread(problem: Problem, fit: _Fit) -> Array:
    return _floored(problem, fit, jnp.sqrt(fit.squares / fit.size * fit.inflation))


def _target(
    problem: Problem, penalty: Array, pull: Array, gain: Array, dispersion: Array
) -> Target:
    weight, pull = (jnp.where(problem.data.observed, part, 0) for part in (penalty, pull))
    return Target(problem.data, gain / dispersion, weight, pull, None, dispersion)


def _rate(problem: Problem, fit: _Fit) -> Array:
    share = jnp.where(problem.settings.rough, _ROUGH_RATE_FLOOR, _RATE_FLOOR)
    return off_zero(problem, fit.values, share)


def _total_loss(problem: Problem, fit: _Fit) -> Array:
    losses = problem.noise.loss(off_zero(problem, fit.values, 1e-6), problem.data.values)
    # A rough fit may leave the loss's domain; any fit may touch its edge.
    return problem.data.total(jnp.where(problem.settings.rough | jnp.isinf(losses), 0, losses))


def _gaussian(problem: Problem, state: State, fit: _Fit) -> Split:
    data, scale = problem.data, _spread(problem, fit)
    sigma, one = working_noise(problem, scale).sigma, jnp.ones_like(scale)
    target = _target(problem, one, data.values, 1 / sigma**2, (scale / sigma) ** 2)
    if data.zero_weight is not None:
        target = replace(target, zeros=Zeros(data.zero_weight, 0 * one))
    loss = fit.squares / (2 * sigma**2) + fit.size * (jnp.log(sigma) + jnp.log(problem.unit))
    return Split(target, state.inner.dual, scale, loss)


def _poisson(problem: Problem, state: State, fit: _Fit) -> Split:
    data, penalty = problem.data, 1 / _rate(problem, fit)
    pearson = data.total(penalty * (data.values - fit.values) ** 2) / fit.size * fit.inflation
    pearson = jnp.maximum(pearson, _floored(problem, fit, 0 * pearson) ** 2)
    dispersion = jnp.maximum(pearson * problem.unit, problem.quantum)
    target = _target(problem, penalty, penalty * data.values, problem.unit, dispersion)
    loss = _total_loss(problem, fit) * problem.unit
    return Split(target, state.inner.dual, _spread(problem, fit), loss)


def _poisson_events(problem: Problem, state: State, fit: _Fit) -> Split:
    """Counts among unlisted zeros, by a damped Newton step; the rough stages use least squares.

    The zeros' loss is linear, so all the curvature is on the events. There it is y / t^2, which
    for rare events is far above the Fisher information.
    """
    data, rough, scale = problem.data, problem.settings.rough, _spread(problem, fit)
    assert data.zero_weight is not None
    y, rate = data.values, off_zero(problem, fit.values, _EVENT_RATE_FLOOR)
    penalty = jnp.where(rough, 1, 1.5 * y / rate**2)
    pull = jnp.where(rough, y, penalty * fit.values + y / rate - 1)
    gain = jnp.where(rough, problem.quantum / scale**2, problem.unit)
    zeros = Zeros(jnp.where(rough, data.zero_weight, 0), jnp.where(rough, 0, -data.zero_weight))
    target = replace(_target(problem, penalty, pull, gain, problem.quantum), zeros=zeros)
    loss = (_total_loss(problem, fit) + fit.unlisted) * problem.unit
    return Split(target, state.inner.dual, scale, loss)


def _proximal_step(
    problem: Problem, state: State, noise: Any, fit: _Fit, dual: Array, penalty: Array
) -> tuple[Array, Array, Array]:
    """x = argmin loss(x) + dual (x - t) + penalty (x - t)^2 / 2, then the multiplier's update.

    Returns the penalty, the pull on the blocks and the multiplier. That starts as the loss's slope
    and is capped near that size: where an entry cannot move it would otherwise grow without end.
    The rough stages pull towards the data itself.
    """
    y, fitted, rough = problem.data.values, fit.values, problem.settings.rough
    cap = 2 * (penalty * jnp.abs(y - fitted) + jnp.sqrt(penalty))
    first = -slope(noise.loss, off_zero(problem, fitted, _RATE_FLOOR), y)
    dual = jnp.where(state.iteration == 0, jnp.clip(jnp.nan_to_num(first), -cap, cap), dual)
    penalty *= stiffness(problem, state)
    estimate = noise.prox(fitted - dual / penalty, y, 1 / penalty)
    dual = jnp.clip(dual + penalty * (estimate - fitted), -cap, cap)
    dual = jnp.where(problem.data.observed & ~rough, dual, 0)
    return penalty, jnp.where(rough, penalty * y, penalty * estimate + dual), dual


def _laplace(problem: Problem, state: State, fit: _Fit) -> Split:
    data, settings = problem.data, problem.settings
    sizes = jnp.abs(data.values - fit.values)
    scale = data.total(jnp.minimum(sizes, _TRIM * state.scale)) / fit.size / (1 - math.exp(-_TRIM))
    scale = _floored(problem, fit, _OUTLIER_ROOM * scale * jnp.sqrt(fit.inflation)) / _OUTLIER_ROOM
    # The step is taken at the estimated scale, and the gain converts to the stated one.
    penalty = jnp.where(settings.rough, 0.5, 1) / scale**2
    # Plain least squares overfits unless it is shrunk for the whole of its residuals.
    penalty = jnp.where(settings.signed & ~settings.wary, _spread(problem, fit) ** -2, penalty)
    penalty /= jnp.where(settings.wary, 1 + (sizes / (_WARY * scale)) ** 2, 1)
    dual = state.inner.dual * (state.scale / scale)
    penalty, pull, dual = _proximal_step(problem, state, Laplace(scale), fit, dual, penalty)
    stated = working_noise(problem, scale).scale
    loss = data.total(sizes) / stated + fit.size * (jnp.log(stated) + jnp.log(problem.unit))
    return Split(_target(problem, penalty, pull, scale / stated, scale / stated), dual, scale, loss)


def _any_model(problem: Problem, state: State, fit: _Fit) -> Split:
    """A user's model. Its curvature is a secant over a typical residual, so that kinks count."""
    data, noise = problem.data, problem.noise
    at = _rate(problem, fit)
    size = jnp.sqrt(problem.mean_square) + (problem.mean_square == 0)
    scale = size * _floored(problem, fit, jnp.sqrt(fit.squares / fit.size * fit.inflation) / size)
    up, down = (noise.loss(at + side * scale, at) - noise.loss(at, at) for side in (1, -1))
    rise = jnp.where(jnp.isfinite(up), up, down)
    curvature = jnp.where(jnp.isfinite(rise) & (rise > 0), 2 * rise, 1) / scale**2
    dispersion = data.total(curvature * (data.values - fit.values) ** 2) / fit.size * fit.inflation
    dispersion = jnp.maximum(dispersion, jnp.finfo(scale.dtype).eps)
    # Twice the curvature: a one-sided loss overshoots at less.
    step = _proximal_step(problem, state, noise, fit, state.inner.dual, 2 * curvature)
    target = _target(problem, *step[:2], jnp.ones_like(scale), dispersion)
    return Split(target, step[2], scale, _total_loss(problem, fit))


def split_likelihood(problem: Problem, state: State) -> tuple[Split, Misfit]:
    """Estimate the noise level, take the likelihood's step, and form the blocks' target."""
    data, core, factors = problem.data, state.scaled_core, state.factors
    fitted = data.model(core, factors)
    count, squares = problem.count, data.total((data.values - fitted) ** 2)
    splits = {Gaussian: _gaussian, Laplace: _laplace, Poisson: _poisson}
    unlisted = jnp.zeros_like(count)
    if data.zero_weight is not None:
        zeros, unlisted, zero_squares = unlisted_sums(data, core, factors, fitted)
        count, squares = count + zeros, squares + zero_squares
        splits[Poisson] = _poisson_events
    inflation = 1 / (1 - jnp.minimum(float(problem.unknowns) / count, 0.5))
    fit = _Fit(fitted, count, squares, unlisted, inflation)
    split = splits.get(type(problem.noise), _any_model)(problem, state, fit)
    residual = jnp.sqrt(divide(squares, problem.mean_square * problem.count))
    return split, Misfit(split.loss, residual)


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
