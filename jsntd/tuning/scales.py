"""Each slice's noise, from the residuals of a fit, shrunk to a common level."""

from dataclasses import replace

from jax import Array

from jsntd import xp
from jsntd.admm.likelihood import inflation, local_terms, view
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.tensor import divide, einsum, solve_definite, stack
from jsntd.tuning.ample import sampled
from jsntd.tuning.effects import product_effects, upper_quartile, weighted_modes
from jsntd.tuning.holdout import Split, compare_guesses, guess
from jsntd.tuning.survey import ROBUST_POWER

_CHANCE = 3.0  # standard errors by which the slices must differ more than chance makes them
_LEAST_GAIN = 0.15  # in the log of an estimate's variance; misfit alone makes slices differ so
_PLAIN_VOTES = 2.0  # weights have to gain twice the share that they lose in the plain measure
_MOST_ABSORBED = 0.95
_LEAST_FREEDOM = 0.25  # of a slice's observations; shrinkage keeps its row from using up more
# A slice's signal-to-noise ratio over the typical one. Beyond it the slice alone would set the
# equations of the other modes, and float32 would lose the rest.
_SHARPEST = 10.0


def _centred(logs: Array, among: Array) -> Array:
    count = among.sum(1, keepdims=True, dtype=logs.dtype)
    return xp.where(among, logs - divide(xp.where(among, logs, 0).sum(1, keepdims=True), count), 0)


def _shrunk(logs: Array, sampling: Array, among: Array) -> Array:
    """Empirical Bayes for estimates of variance `sampling`: zeros, unless they differ."""
    logs, weight = _centred(logs, among), xp.where(among, 1 / sampling, 0)
    count = among.sum(1, keepdims=True, dtype=logs.dtype) - 1
    excess = xp.sum(weight * logs**2, 1, keepdims=True) - count
    excess -= _CHANCE * (xp.sqrt(2 * count.clip(0)) + 1)
    spread = divide(excess.clip(0), weight.sum(1, keepdims=True))
    return logs * spread / (spread + sampling)


def _worthwhile(logs: Array, among: Array, inflation: Array) -> Array:
    """Zeros for a mode whose weights would gain little, or could be the mark of overfitting."""
    count = among.sum(1, keepdims=True, dtype=logs.dtype).clip(1)
    up, down = (xp.where(among, xp.exp(a), 0).sum(1, keepdims=True) / count for a in (logs, -logs))
    least = _LEAST_GAIN + 2 * xp.log(inflation) ** 2
    return logs * (1 - (least / xp.maximum(xp.log(up * down), least)) ** 2)


def earn(own: Array, plain: Array) -> Array:
    """Whether weights are worth it, from a fit's loss with them over that of one without.

    Where slices differ in noise, weights gain by their `own` measure and lose nothing by the
    `plain` one. Where slices differ in what the rank leaves over, each measure favours its own fit.
    """
    return own * plain**_PLAIN_VOTES <= 1


def weights_earn(problem: Problem, weighed: State, plain: State) -> Array:
    """`earn` for two fits, on the entries that they were fitted to."""
    nothing = Split(xp.zeros_like(problem.data.observed), problem.count, None)
    fits = [guess(problem, nothing, state) for state in (weighed, plain)]
    scores = (compare_guesses(problem, nothing, judge, *fits) for judge in (weighed, plain))
    eps = xp.finfo(plain.scale.dtype).eps  # the difference loses a loss that is far the smaller
    return earn(*(divide(s.loss, xp.maximum(s.loss - s.excess, eps * s.loss)) for s in scores))


def leverages(state: State) -> Array:
    """(modes, longest): each slice's share in the estimates of the other modes."""
    rows = stack(state.factors) * xp.sqrt(state.inner.row_weights)[:, :, None]
    return xp.sum(rows * solve_definite(einsum("kia,kib->kab", rows, rows)[:, None], rows), 2)


def _absorbed(problem: Problem, state: State) -> Array:
    """(modes, longest): the share of a slice's noise that the other modes' unknowns take up.

    That is by its leverage. Left out, a slice that has a component to itself would seem exact.
    """
    rows = leverages(state)
    ranks = problem.ranks.astype(rows.dtype)
    others = xp.minimum(problem.unknowns, problem.method.freedom(state)) - problem.lengths * ranks
    share = problem.data.true_lengths().astype(rows.dtype) * others.clip(0) / ranks / problem.count
    return (rows * share.clip(max=1)[:, None]).clip(0, _MOST_ABSORBED)


def reweigh(problem: Problem, state: State) -> State:
    """The state with the slices' variances that its residuals suggest."""
    whole, problem = problem, sampled(problem)
    data, noise, slices = problem.data, problem.noise, state.inner.slices
    even = problem.with_settings(uneven=False, rough=False)
    fit = view(even, state, local_terms(even, state))
    fit = replace(fit, inflation=inflation(whole, state, whole.count))
    squares, least = noise.deviation(fit)
    if not noise.pole:  # below this, residuals show where the steps stopped, and no noise
        least += xp.finfo(least.dtype).eps * slices.level**2
    power = ROBUST_POWER / 2 if noise.robust else 1.0
    units = xp.where(stated := weighted_modes(data), 1, slices.units)
    terms = (squares / data.spread(units, xp.multiply) ** 2) ** power
    if not noise.discrete:  # exact zeros are no draws of continuous noise, and would pass for exact
        data = replace(data, observed=data.observed & (data.values != 0))
    if (
        fit.surprise is not None
    ):  # what is expected of censored readings only repeats the last guess
        data = replace(data, observed=data.observed & xp.isnan(fit.surprise))
    base, ratios = product_effects(data, terms, 0 * least)
    counts = data.by_slice(xp.ones_like(terms))
    # The spread of the entries about their expected size sets how well a slice's mean is known.
    relative = terms / (base * data.spread(ratios, xp.multiply))
    scatter = (data.total((relative - 1) ** 2) / counts[0].sum().clip(1)).clip(power**2) / power**2
    used = problem.ranks.astype(counts.dtype)[:, None] * (problem.lengths > 0)[:, None].astype(
        counts.dtype
    )
    used *= problem.count / whole.count
    freedom, among = xp.maximum(counts - used, _LEAST_FREEDOM * counts).clip(1e-3), counts > 0
    freedom *= 1 - _absorbed(whole, state)
    logs = xp.log(ratios) / power + xp.log(counts.clip(1) / freedom)
    typical = logs - _centred(logs, among)
    typical = xp.where(among, typical, -xp.inf).max(1, keepdims=True)
    floor = xp.log(least) - xp.log(base) / power - (typical.sum() - typical)
    own = 2 * xp.log(units)
    if not noise.pole:  # a small slice is rounded as finely as it is small
        floor = floor + (2 * xp.log(slices.levels) - own).clip(max=0)
    logs = xp.maximum(logs, floor)
    # Slices can differ in size and yet share their noise, as an image and its empty margin do.
    apart, alike = (xp.sum(freedom * _centred(a, among) ** 2, 1) for a in (logs, logs + own))
    shared = xp.where((alike < apart)[:, None], own, 0)
    logs, own = _shrunk(logs + shared, scatter / freedom, among), own - shared
    logs = _worthwhile(logs, among, fit.inflation) + own
    if not noise.pole:
        sharpness = 2 * xp.log(slices.levels) - logs
        sharpness -= upper_quartile(sharpness, among)
        logs += (sharpness - 2 * xp.log(_SHARPEST)).clip(0)
    else:
        logs = logs.clip(-2 * xp.log(_SHARPEST))
    variances = xp.exp(_centred(logs, among & ~stated))
    sound = xp.isfinite(variances).all() & problem.settings.uneven
    slices = slices._replace(variances=xp.where(sound, variances, slices.variances))
    return replace(state, inner=state.inner._replace(slices=slices))
