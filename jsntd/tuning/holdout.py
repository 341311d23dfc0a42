"""Observed entries set aside, and the comparison of two fits on them."""

from dataclasses import replace
from typing import NamedTuple

from jax import Array

from jsntd import xp
from jsntd.admm.likelihood import local_terms
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.admm.target import unlisted_sums
from jsntd.data.observations import Observations, scatter_uniform
from jsntd.noise.fit import Unlisted
from jsntd.tensor import divide

_SHARE = 0.1  # more would leave the training fit too unlike the last one
_ENOUGH = 200_000  # held-out entries; more would tell nothing new
_CHANCE = 2.0  # standard errors
_RATE_FLOOR = 0.02  # of the level: one count at a rate of zero must not decide a comparison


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
    """Keep nine tenths of the entries, or all if no split is `wanted`. Zeros go by weight.

    Entries go in blocks where the gaps come in blocks: single entries would reward a fit that
    cannot bridge a missing day.
    """
    data, gaps, places = problem.data, problem.gaps, problem.data.coordinates()
    share = xp.where(wanted, xp.minimum(_SHARE, _ENOUGH / problem.count), 0)
    blocks = [index // extent for index, extent in zip(places, gaps.extent)]
    kept = data.observed & (scatter_uniform(seed, places, share.dtype) >= share * (1 - gaps.share))
    kept &= scatter_uniform(~seed, blocks, share.dtype) >= share * gaps.share
    if data.held is not None:
        kept = data.observed & ~(data.held & wanted)
    count = replace(data, observed=kept).count().clip(1)
    return Split(kept, count, None if data.zero_weight is None else 1 - share)


def training(problem: Problem, split: Split) -> Problem:
    """The problem without the held-out entries. It shares the values, so it copies nothing."""
    data = replace(problem.data, observed=split.observed, zero_weight=split.zero_weight)
    return replace(problem, data=data, count=split.size)


class Guess(NamedTuple):
    """An estimate at the stored entries, and its sums over the held-out zeros, if there are any."""

    stored: Array
    zeros: Unlisted | None = None


def _held(problem: Problem, split: Split) -> Observations:
    weight = None if split.zero_weight is None else 1 - split.zero_weight
    data = problem.data
    return replace(data, observed=data.observed & ~split.observed, zero_weight=weight)


def _guess(problem: Problem, part: Observations, state: State) -> Guess:
    fitted = problem.data.model(state.scaled_core, state.factors)
    zeros = unlisted_sums(part, state.scaled_core, state.factors, fitted)
    return Guess(fitted + local_terms(problem, state).baseline, zeros)


def guess(problem: Problem, split: Split, state: State) -> Guess:
    """What `state` predicts."""
    return _guess(problem, _held(problem, split), state)


def _scores(
    problem: Problem, part: Observations, judge: State, found: Guess
) -> tuple[Array, Array, Array]:
    """Each stored entry's score, the sum over the unlisted zeros of `part`, and its size."""
    local, count = local_terms(problem, judge), part.count()
    noise = problem.noise.working(problem.estimate_noise, judge.parameter)
    mean = found.stored.clip(0) + _RATE_FLOOR * local.level if noise.pole else found.stored
    stored = noise.score(mean, part.values, local.root)
    if found.zeros is None:
        return stored, 0 * count, count.clip(1)
    return stored, noise.zeros_score(found.zeros), (count + found.zeros.size).clip(1)


def compare_guesses(
    problem: Problem, split: Split, judge: State, new: Guess, old: Guess
) -> Comparison:
    """Score two estimates on the entries that `split` leaves out, with the noise of `judge`."""
    held = _held(problem, split)
    stored, unlisted, size = _scores(problem, held, judge, new)
    old_stored, old_unlisted, _ = _scores(problem, held, judge, old)
    # Outside a loss's domain a fit is as bad as can be, but two such fits still tie.
    gap = xp.nan_to_num(stored - old_stored, posinf=1e6, neginf=-1e6)
    return Comparison(
        (held.total(stored) + unlisted) / size,
        (held.total(gap) + unlisted - old_unlisted) / size,
        xp.sqrt(held.total(gap**2)) / size,
    )


def overfitting(problem: Problem, split: Split, state: State) -> tuple[Array, Array]:
    """The mean held-out deviance, and its ratio to the training one as far as chance cannot be.

    The ratio is at least 1.
    """
    noise, values = (
        problem.noise.working(problem.estimate_noise, state.parameter),
        problem.data.values,
    )
    least = noise.score(values, values, local_terms(problem, state).root)

    def deviance(part: Observations) -> tuple[Array, Array]:
        stored, unlisted, size = _scores(problem, part, state, _guess(problem, part, state))
        stored = xp.nan_to_num(stored - least, posinf=0, neginf=0)
        return (part.total(stored) + unlisted) / size, xp.sqrt(part.total(stored**2)) / size

    (loss, error), (fitted, _) = map(
        deviance, (_held(problem, split), training(problem, split).data)
    )
    return loss, xp.fmax(divide(loss - _CHANCE * error, fitted), 1)


def compare(problem: Problem, split: Split, new: State, old: State) -> Comparison:
    """Score two fits on the entries of `problem` that `split` leaves out."""
    return compare_guesses(problem, split, old, *(guess(problem, split, s) for s in (new, old)))


def largest_gap(problem: Problem, split: Split, new: State, old: State) -> Array:
    """About the most that one held-out entry gives to the excess in `compare`, from sums alone."""
    held = _held(problem, split)
    scores = [_scores(problem, held, old, _guess(problem, held, own)) for own in (new, old)]
    gap = xp.where(held.observed, xp.nan_to_num(scores[0][0] - scores[1][0], posinf=0), 0).clip(0)
    return divide(held.total(gap**4), held.total(gap**3)) / scores[0][2]


def effective_size(problem: Problem, split: Split, state: State) -> Array:
    """As many held-out entries as would, under Gaussian noise, give a mean score this uncertain."""
    held = _held(problem, split)
    stored = _scores(problem, held, state, _guess(problem, held, state))[0]
    return xp.fmin(3 * divide(held.total(stored) ** 2, held.total(stored**2)), held.count()).clip(1)
