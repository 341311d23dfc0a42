"""Safeguards for Poisson events among unlisted zeros.

There the blocks take Newton steps on -y log t. That quadratic underrates the cost of taking a
rate to zero, and its weights y / t^2 differ by many orders between events, so they say little of
how well a slice is known. Both are mended with the expected counts, which have closed forms.
"""

import jax.numpy as jnp
from jax import Array

from jsntd.admm.problem import Problem
from jsntd.tensor import Factors, contract, divide, outer, unfold

_NEGLIGIBLE = 0.05  # expected events: a coefficient that alone explains one has about 1
_WEIGHT_FLOOR = 0.1  # of the mean rate: an empty slice is not known infinitely well
STRICTER = 0.2  # of the usual tolerance: small rates matter here, and the norm hardly sees them


def has_events(problem: Problem) -> bool:
    return problem.noise.events and problem.data.zero_weight is not None


def row_counts(problem: Problem, core: Array, factors: Factors, mode: int) -> Array:
    """(r, n): the events that each entry of one factor accounts for."""
    sums = unfold(contract(core, [a.sum(0)[:, None] for a in factors], mode), mode)
    return factors[mode].T * sums * (problem.unit / problem.quantum)


def core_counts(problem: Problem, core: Array, factors: Factors) -> Array:
    """The events that each entry of the core accounts for."""
    return core * outer([a.sum(0) for a in factors]) * (problem.unit / problem.quantum)


def fisher_weights(problem: Problem, counts: Array, weights: Array) -> Array:
    """Row weights in inverse proportion to the slices' rates, except in the rough stages."""
    rates = counts.sum(0)
    inverse = divide(jnp.ones_like(rates), rates + _WEIGHT_FLOOR * rates.mean())
    return jnp.where(problem.settings.rough, weights, inverse)


def damped(problem: Problem, old: Array, new: Array, counts: Array, sparsity: Array) -> Array:
    """Let a coefficient at most halve in a step, until it accounts for too little to matter."""
    free = problem.settings.rough | (counts <= jnp.maximum(_NEGLIGIBLE, sparsity / 4))
    return jnp.where(free, new, jnp.maximum(new, old / 2))
