"""Each slice's noise, from the residuals of a fit, shrunk to a common level."""

from dataclasses import replace

from jax import Array

from jsntd import xp
from jsntd.admm.likelihood import inflation, local_terms, view
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.tensor import divide
from jsntd.tuning.ample import sampled
from jsntd.tuning.effects import product_effects, upper_quartile
from jsntd.tuning.survey import ROBUST_POWER

_CHANCE = 3.0  # standard errors by which the slices must differ more than chance makes them
_LEAST_GAIN = 0.15  # in the log of an estimate's variance; misfit alone makes slices differ so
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


def reweigh(problem: Problem, state: State) -> State:
    """The state with the slices' variances that its residuals suggest."""
    whole, problem = problem, sampled(problem)
    data, noise, slices = problem.data, problem.noise, state.inner.slices
    even = problem.with_settings(uneven=False, rough=False)
    fit = view(even, state, local_terms(even, state))
    fit = replace(fit, inflation=inflation(whole, state, whole.count))
    squares, least = noise.deviation(fit)
    power = ROBUST_POWER / 2 if noise.robust else 1.0
    terms = (squares / data.spread(slices.units, xp.multiply) ** 2) ** power
    if not noise.discrete:  # exact zeros are no draws of continuous noise, and would pass for exact
        data = replace(data, observed=data.observed & (data.values != 0))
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
    logs = xp.log(ratios) / power + xp.log(counts.clip(1) / freedom)
    typical = logs - _centred(logs, among)
    typical = xp.where(among, typical, -xp.inf).max(1, keepdims=True)
    floor = xp.log(least) - xp.log(base) / power - (typical.sum() - typical)
    own = 2 * xp.log(slices.units)
    logs = _shrunk(xp.maximum(logs, floor), scatter / freedom, among)
    logs = _worthwhile(logs, among, fit.inflation) + own
    if not noise.pole:
        sharpness = 2 * xp.log(slices.levels) - logs
        sharpness -= upper_quartile(sharpness, among)
        logs += (sharpness - 2 * xp.log(_SHARPEST)).clip(0)
    else:
        logs = logs.clip(-2 * xp.log(_SHARPEST))
    variances = xp.exp(_centred(logs, among))
    sound = xp.isfinite(variances).all() & problem.settings.uneven
    slices = slices._replace(variances=xp.where(sound, variances, slices.variances))
    return replace(state, inner=state.inner._replace(slices=slices))
