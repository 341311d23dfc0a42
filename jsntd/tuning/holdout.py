"""Observed entries set aside, and the comparison of two fits on them."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsntd.admm.likelihood import off_zero
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.admm.target import unlisted_sums
from jsntd.data.observations import scatter_uniform

_SHARE = 0.1  # more would leave the training fit too unlike the last one
_ENOUGH = 200_000  # held-out entries; more would tell nothing new
_RATE_FLOOR = 0.02  # of the mean: one count at a rate of zero must not decide a comparison


class Split(NamedTuple):
    """The parts of a problem that differ on its training entries."""

    observed: Array
    size: Array
    zero_weight: Array | None


class Comparison(NamedTuple):
    """Mean held-out scores; see `Noise.score`.

    Attributes:
        loss: the new fit's.
        excess: how much higher that is than the old fit's.
        error: the standard error of `excess`, from the entries' paired differences.
    """

    loss: Array
    excess: Array
    error: Array


def draw_split(problem: Problem, seed: Array, wanted: Array) -> Split:
    """Keep nine tenths of the entries, or all if no split is `wanted`. Zeros go by weight."""
    data = problem.data
    share = jnp.where(wanted, jnp.minimum(_SHARE, _ENOUGH / problem.count), 0)
    kept = data.observed & (scatter_uniform(seed, data.coordinates(), share.dtype) >= share)
    count = replace(data, observed=kept).count().clip(1)
    return Split(kept, count, None if data.zero_weight is None else 1 - share)


def training(problem: Problem, split: Split) -> Problem:
    """The problem without the held-out entries. It shares the values, so it copies nothing."""
    data = replace(problem.data, observed=split.observed, zero_weight=split.zero_weight)
    return replace(problem, data=data, count=split.size)


def compare(problem: Problem, split: Split, new: State, old: State) -> Comparison:
    """Score two fits on the entries of `problem` that `split` leaves out."""
    data, noise = problem.data, problem.noise
    weight = None if split.zero_weight is None else 1 - split.zero_weight
    held = replace(data, observed=data.observed & ~split.observed, zero_weight=weight)
    count = held.count()

    def losses(state: State) -> tuple[Array, Array, Array]:
        fitted = data.model(state.scaled_core, state.factors)
        stored = noise.score(off_zero(problem, fitted, _RATE_FLOOR), data.values)
        if (zeros := unlisted_sums(held, state.scaled_core, state.factors, fitted)) is None:
            return stored, 0 * count, count.clip(1)
        return stored, noise.zeros_score(zeros), (count + zeros.size).clip(1)

    (stored, unlisted, size), (old_stored, old_unlisted, _) = losses(new), losses(old)
    # Outside a loss's domain a fit is as bad as can be, but two such fits still tie.
    gap = jnp.nan_to_num(stored - old_stored, posinf=1e6, neginf=-1e6)
    return Comparison(
        (held.total(stored) + unlisted) / size,
        (held.total(gap) + unlisted - old_unlisted) / size,
        jnp.sqrt(held.total(gap**2)) / size,
    )
