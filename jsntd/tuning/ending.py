"""What follows the last stage: totals, and a verdict on the fit."""

from dataclasses import replace

import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.likelihood import local_terms
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.admm.target import unlisted_sums
from jsntd.pytrees import branch
from jsntd.tensor import divide, stack, unstack
from jsntd.tuning.ample import sampled
from jsntd.tuning.effects import sum_effects
from jsntd.tuning.holdout import Guess, Split, compare, compare_guesses, draw_split, guess, training

_CLEARLY, _NOTABLY = 3.0, 1.02  # worse by so many standard errors, and by this ratio
_DIVERGED = 1.05  # more than a further hundred steps of shrinkage cost


def _with_slice_totals(problem: Problem, state: State) -> State:
    """Each row scaled as little as brings its slice's share of the counts within chance.

    A row that the penalty emptied, though its slice has counts, first gets the mean row.
    """
    data, old = problem.data, stack(state.factors)
    if data.zero_weight is not None:  # among unlisted zeros the steps themselves see to this
        return state
    weight = 1 if data.precision is None else data.precision
    seen, shapes = data.by_slice(weight * data.values), (data.shape, problem.rank)
    free = (
        np.array([own.plain for own in problem.constraints])[:, None]
        & ~state.inner.slices.carrier.any()
    )
    lost = free & (seen > 0) & ~old.any(2)
    rows = xp.where(lost[:, :, None], old.mean(1, keepdims=True), old)
    found = data.by_slice(weight * data.model(state.scaled_core, unstack(rows, *shapes)))
    found *= divide(seen[0].sum(), xp.where(lost, seen, found).sum(1, keepdims=True))
    variance = xp.maximum(seen, found) * state.inner.dispersion / problem.unit
    chance = xp.where(lost, 0, xp.sqrt(xp.stop_gradient(variance)))
    gain = divide(xp.clip(found, seen - chance, seen + chance), found)
    gain = xp.where(free & (gain > 0) & xp.isfinite(gain), gain, 1)
    return replace(state, factors=unstack(rows * gain[:, :, None], *shapes))


def _with_totals(problem: Problem, state: State) -> State:
    """Scaled to the total count, as by the likelihood alone. Shrinkage and zeros lose some."""
    data, core, local = problem.data, state.scaled_core, local_terms(problem, state)
    weight, fitted = (
        1 if data.precision is None else data.precision,
        data.model(core, state.factors),
    )
    found = data.total(weight * fitted)
    if (unlisted := unlisted_sums(data, core, state.factors, fitted)) is not None:
        found += unlisted.total
    gain = divide(data.total(weight * (data.values - local.baseline)), found)
    return replace(state, scaled_core=core * xp.where((gain > 0) & xp.isfinite(gain), gain, 1))


def _loss_ratio(problem: Problem, split: Split, trained: State, held_out: Array) -> Array:
    """The score over that of main effects, added or multiplied, if it is clearly worse.

    With nothing `held_out`, it is that of the entries which were fitted.
    """
    train = training(problem, split).data
    zero_weight = None if split.zero_weight is None else xp.where(held_out, split.zero_weight, 0)
    split = split._replace(observed=split.observed & held_out, zero_weight=zero_weight)
    local, ours = local_terms(problem, trained), guess(problem, split, trained)
    slices = trained.inner.slices
    effects = local.baseline + slices.level * problem.data.spread(slices.levels, xp.multiply)
    if ours.zeros is not None:
        if not problem.noise.discrete:
            return 0 * trained.scale
        levels, data = slices.levels, problem.data
        factors = [
            (row * own)[:n, None]
            for row, own, n in zip(levels, data.inside().astype(levels.dtype), data.shape)
        ]
        core = slices.level.reshape((1,) * len(factors))
        rivals = [guess(problem, split, replace(trained, scaled_core=core, factors=tuple(factors)))]
    elif problem.noise.pole:
        rivals = [Guess(effects)]
    else:
        added = problem.data.spread(sum_effects(train), xp.add)
        rivals = [Guess(effects), Guess(added)]
    scores = [compare_guesses(problem, split, trained, ours, rival) for rival in rivals]
    loss, excess, error = map(xp.stack, zip(*scores))
    ratio = divide(loss, loss - excess)
    # Main effects of a single sample go through every one of its readings.
    fair = held_out | (
        problem.data.size() > 2 * problem.data.true_lengths().max().astype(ratio.dtype)
    )
    return xp.where(fair & (excess > _CLEARLY * error) & (ratio > _NOTABLY), ratio, 0).max()


def conclude(
    problem: Problem, seed: Array, wanted: Array, state: State, trained: State
) -> tuple[State, Array]:
    """The last state with its totals mended, and `_loss_ratio` of the `trained` one.

    The last state has seen the held-out entries. If it still fits them far worse, it diverged,
    and the trained one takes its place.
    """
    held, (last, trained) = xp.stop_gradient(problem), xp.stop_gradient((state, trained))
    held = sampled(held)
    split = draw_split(held, seed, wanted)
    # With nothing held out of sparse counts, main effects cannot win, and scoring them is dear.
    settled = problem.ample and problem.has_events
    loss_ratio = 0 * state.scale if settled else _loss_ratio(held, split, trained, wanted)

    def is_worse() -> Array:
        loss, excess, error = compare(held, split, last, trained)
        return (excess > _CLEARLY * error) & (loss > _DIVERGED * xp.abs(loss - excess))

    if not problem.ample:
        # In a branch of its own, this comparison's copies of the data do not add to the first's.
        diverged = xp.cond(wanted & ~held.settings.held.any(), is_worse, lambda: xp.bool_(False))
        course = {
            name: getattr(state, name) for name in ("iteration", "status", "change", "records")
        }
        state = branch(diverged, replace(trained, unit=state.unit, **course), state)
    unbounded = problem.ceiling is None and not problem.bounded
    if problem.noise.keeps_total and problem.core_constraint.plain and unbounded:
        state = _with_totals(problem, _with_slice_totals(problem, state))
    return state, loss_ratio
