"""What keeps gross errors out of the start, under a likelihood that bears them."""

from dataclasses import replace

import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.likelihood import local_terms
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.data.observations import Observations
from jsntd.pytrees import branch
from jsntd.tuning.scales import leverages

_TRIMS, _LEAST_BULK = 20, 1e-6  # enough to come down from errors a million times the rest
_TRUSTED = 10.0  # scales from the signed fit, beyond which a reading is drawn in
_ALONE, _OUTLYING = 0.2, 3.0  # Huber's limit on a leverage; and times the mean one


def without_lone(problem: Problem, state: State) -> Observations:
    """The data less each fibre that has a component to itself, which then fades.

    Its readings have no residuals by which to know them for gross errors. In a matrix a fibre is
    a whole sample, so there only single readings go.
    """
    data, shares, order = problem.data, leverages(state), len(problem.rank)
    along = range(order) if order > 2 else [order]
    usual = problem.ranks.astype(shares.dtype) / data.true_lengths().astype(shares.dtype)
    observed = data.observed
    for own in (np.arange(order) == mode for mode in along):
        limit = xp.maximum(_ALONE, _OUTLYING * xp.where(own, 1, usual.clip(max=1)).prod())
        observed = observed & (data.spread(xp.where(own[:, None], 1, shares), xp.multiply) <= limit)
    return replace(data, observed=observed)


def cleaned(problem: Problem, state: State) -> Observations:
    """The data drawn in to a band about the fit, so that least squares can bear gross errors."""
    data, local = without_lone(problem, state), local_terms(problem, state)
    fitted = data.model(state.scaled_core, state.factors) + local.baseline
    reach = _TRUSTED * state.scale / xp.where(local.root > 0, local.root, 1)
    return replace(data, values=xp.clip(data.values, fitted - reach, fitted + reach))


def at_bulk(problem: Problem, state: State) -> State:
    """The first state scaled to the bulk of the data, where gross errors have set the mean."""
    data, local = problem.data, local_terms(problem, state)
    sizes = xp.abs(data.values - local.baseline) * local.root

    def trim(_: Array, size: Array) -> Array:
        return data.total(xp.minimum(sizes, _TRUSTED * size)) / problem.count

    size = xp.repeated(_TRIMS, trim, state.scale).clip(_LEAST_BULK)
    if not problem.core_constraint.free:
        return replace(state, scale=size)
    gain = size / state.inner.slices.level
    return replace(state, scaled_core=state.scaled_core * gain, scale=size)


def likelier(problem: Problem, first: State, second: State) -> State:
    data, noise = problem.data, problem.noise.working(problem.estimate_noise, second.parameter)

    def score(state: State) -> Array:
        local = local_terms(problem, state)
        fitted = data.model(state.scaled_core, state.factors) + local.baseline
        return noise.score(fitted, data.values, local.root)

    return branch(data.total(score(second) - score(first)) < 0, second, first)
