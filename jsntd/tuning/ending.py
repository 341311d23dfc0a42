"""What follows the last stage: totals, and a verdict on the fit."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.admm.likelihood import local_terms
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.admm.target import unlisted_sums
from jsntd.pytrees import branch
from jsntd.tensor import divide, stack, unstack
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
    free = np.isin(range(len(old)), problem.free_modes)[:, None] & ~state.inner.slices.carrier.any()
    lost = free & (seen > 0) & ~old.any(2)
    rows = jnp.where(lost[:, :, None], old.mean(1, keepdims=True), old)
    found = data.by_slice(weight * data.model(state.scaled_core, unstack(rows, *shapes)))
    found *= divide(seen[0].sum(), jnp.where(lost, seen, found).sum(1, keepdims=True))
    variance = jnp.maximum(seen, found) * state.inner.dispersion / problem.unit
    chance = jnp.where(lost, 0, jnp.sqrt(jax.lax.stop_gradient(variance)))
    gain = divide(jnp.clip(found, seen - chance, seen + chance), found)
    gain = jnp.where(free & (gain > 0) & jnp.isfinite(gain), gain, 1)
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
    return replace(state, scaled_core=core * jnp.where((gain > 0) & jnp.isfinite(gain), gain, 1))


def _loss_ratio(problem: Problem, split: Split, trained: State, held_out: Array) -> Array:
    """The score over that of main effects, added or multiplied, if it is clearly worse.

    With nothing `held_out`, it is that of the entries which were fitted.
    """
    train = training(problem, split).data
    zero_weight = None if split.zero_weight is None else jnp.where(held_out, split.zero_weight, 0)
    split = split._replace(observed=split.observed & held_out, zero_weight=zero_weight)
    local, ours = local_terms(problem, trained), guess(problem, split, trained)
    slices = trained.inner.slices
    effects = local.baseline + slices.level * problem.data.spread(slices.levels, jnp.multiply)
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
        added = problem.data.spread(sum_effects(train), jnp.add)
        rivals = [Guess(effects), Guess(added)]
    scores = [compare_guesses(problem, split, trained, ours, rival) for rival in rivals]
    loss, excess, error = map(jnp.stack, zip(*scores))
    ratio = divide(loss, loss - excess)
    return jnp.where((excess > _CLEARLY * error) & (ratio > _NOTABLY), ratio, 0).max()


def conclude(
    problem: Problem, seed: Array, wanted: Array, state: State, trained: State
) -> tuple[State, Array]:
    """The last state with its totals mended, and `_loss_ratio` of the `trained` one.

    The last state has seen the held-out entries. If it still fits them far worse, it diverged,
    and the trained one takes its place.
    """
    held, (last, trained) = jax.lax.stop_gradient(problem), jax.lax.stop_gradient((state, trained))
    split = draw_split(held, seed, wanted)
    loss_ratio = _loss_ratio(held, split, trained, wanted)

    def is_worse() -> Array:
        loss, excess, error = compare(held, split, last, trained)
        return (excess > _CLEARLY * error) & (loss > _DIVERGED * jnp.abs(loss - excess))

    # In a branch of its own, this comparison's copies of the data do not add to the first one's.
    diverged = jax.lax.cond(wanted, is_worse, lambda: jnp.bool_(False))
    kept = replace(
        state,
        scaled_core=trained.scaled_core,
        factors=trained.factors,
        scale=trained.scale,
        parameter=trained.parameter,
        inner=trained.inner,
    )
    state = branch(diverged, kept, state)
    bounded = any(bound is not None for bound in vars(problem.bounds).values())
    if problem.noise.keeps_total and "core" not in problem.fixed and not bounded:
        state = _with_totals(problem, _with_slice_totals(problem, state))
    return state, loss_ratio
