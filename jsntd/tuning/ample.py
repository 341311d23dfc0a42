"""Complete data whose readings far outnumber the unknowns of a CP model.

No setting then moves the estimate by much, and a search on held-out entries would cost several
times the fit. The sparsity is read from the factors, and the slices from a sample of the entries.
"""

import math
from dataclasses import replace

from jax import Array

from jsntd import xp
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.data.dense import Dense
from jsntd.data.listed import padded_length
from jsntd.noise import Gaussian
from jsntd.pytrees import library
from jsntd.tensor import divide, stack

_LEAST_SAMPLE, _PER_SLICE = 2**16, 64  # entries: a slice's noise is then known to a tenth
_FLOOR = 0.3  # of a typical level: else components are spent on single counts in empty slices
_THRESHOLDS, _BAND = (0, 1, 1.5, 2, 2.5, 3), 1.0  # in standard errors
# With less, components of pure noise would linger. But the factors of sparse counts are as a rule
# very skewed, and a Gaussian prior suits them poorly.
_RIDGE, _EVENT_RIDGE = 0.5, 0.1
_WORTHWHILE = 4  # times the sample; a smaller tensor is read whole


def sampled(problem: Problem) -> Problem:
    """The problem on a sample of its entries, if it is ample and dense."""
    data = problem.data
    count = padded_length(max(_LEAST_SAMPLE, _PER_SLICE * max(data.shape)))
    if not (problem.ample and isinstance(data, Dense)) or _WORTHWHILE * count > math.prod(
        data.shape
    ):
        return problem
    sample = data.sample(count)
    return replace(problem, data=sample, count=sample.count(), complete=False, ample=False)


def with_usual_ridge(problem: Problem) -> Problem:
    """The problem with the ridge that suits most such data, if that is left open."""
    usual, own = _EVENT_RIDGE if problem.has_events else _RIDGE, problem.settings.ridge
    return problem.with_settings(ridge=library(own).where(problem.choose.ridge, usual, own))


def starts_on_squares(problem: Problem) -> bool:
    """Whether least squares is to stand in for a likelihood whose variance grows with its mean."""
    noise = problem.noise
    return problem.ample and problem.data.zero_weight is None and noise.pole and not noise.robust


def on_squares(problem: Problem) -> Problem:
    """Least squares with a variance for each slice, so that the rows share their Gram matrix."""
    ones = library(problem.unit).ones_like(problem.unit)
    plain = replace(problem, likelihood=Gaussian().at(ones), estimate_noise=ones > 0)
    return plain.with_settings(uneven=True)


def with_level_variances(problem: Problem, state: State) -> State:
    """Each slice's variance as the likelihood has it at that slice's level."""
    slices = state.inner.slices
    variances = (slices.levels + _FLOOR) ** (1 if problem.noise.discrete else 2)
    return replace(state, inner=state.inner._replace(slices=slices._replace(variances=variances)))


def evident_sparsity(problem: Problem, state: State) -> Array:
    """For each mode, the penalty whose threshold has the least estimated risk, if it is left open.

    Stein's unbiased estimate: zeroing an entry of z standard errors adds z^2 - 2 to the squared
    error, and the threshold's own jump adds twice its height times the density of entries there.
    """
    inner, factors = state.inner, stack(state.factors)
    variances = xp.diagonal(inner.shrinkage.covariance, 0, 1, 2)[:, None]
    scores = factors * xp.sqrt(divide(inner.row_weights[:, :, None], variances))

    def risk(threshold: Array) -> Array:
        threshold = threshold[..., None, None, None]
        terms = xp.where(scores < threshold, scores**2 - 2, 0)
        terms += xp.where(xp.abs(scores - threshold) < _BAND / 2, 2 * threshold / _BAND, 0)
        return xp.where(scores > 0, terms, 0).sum((-2, -1))

    thresholds = xp.asarray(_THRESHOLDS, factors.dtype)
    found = thresholds[xp.argmin(xp.in_turn(risk, thresholds), 0)] ** 2 / 2 * inner.dispersion
    # Among sparse counts the standard errors are those of no single entry.
    found *= problem.sparse_modes * float(not problem.has_events)
    return xp.where(problem.choose.sparsity, found, problem.settings.sparsity)
