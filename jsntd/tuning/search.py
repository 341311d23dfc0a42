"""The choice of ridge and sparsity on held-out entries, and the stages of a whole fit.

The path is warm-started and greedy. The ridge doubles while the held-out loss falls. Then a
sparsity that suits the factors' signal-to-noise ratio is tried, and cut down until it does no
harm. Every trial of a batch walks its own path, so the decisions are traced.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.admm.problem import Choices, Problem, Settings
from jsntd.admm.state import State, Status
from jsntd.noise import Gaussian
from jsntd.pytrees import select, traced
from jsntd.tensor import Factors, identity_like, stack
from jsntd.tuning.holdout import Split, compare, draw_split, training
from jsntd.tuning.runner import Runner
from jsntd.tuning.start import run_start

RIDGE = 0.25  # where the search starts, and the pure layer's default
_FIRST, _RIDGE, _SPARSITY = 0, 1, 2  # further phases are further tries of the sparsity
_DONE = _SPARSITY + 3
_MAX_RIDGE = 32.0  # by then nothing but the mean is left
_CUT = 3.0  # of a price that did harm
_MAX_PRICE = 5.0  # noise passes it once in a thousand entries; more would only remove signal
_CLEARLY = 4.0  # standard errors
_TELLING = 1.5  # standard errors; one gross error alone gives at most 1
_STAGE_ITER = 40  # each stage goes on from the last, so it can be short
_STAGE_PRECISION = 0.02


class Plan(NamedTuple):
    """One trial's seeds. The split's is apart, so that restarts share their split.

    Attributes:
        scored: whether a held-out loss is wanted even if nothing is to be chosen.
    """

    start_seed: Array
    split_seed: Array
    scored: Array


class Search(NamedTuple):
    """The best fit so far, with its settings and held-out loss, and the settings to try next."""

    best: State
    chosen: Settings
    loss: Array
    trying: Settings
    phase: Array


class Outcome(NamedTuple):
    """A finished fit.

    Attributes:
        loss: the mean held-out score, or None.
        trained: the scaled core and the factors that got it, which saw no held-out entry.
    """

    state: State
    settings: Settings
    loss: Array | None
    trained: tuple[Array, Factors] | None = None


def small(state: State) -> State:
    """The default method's state without its full-size multipliers, which a stage sets afresh."""
    return replace(state, inner=state.inner._replace(dual=None, ceiling_dual=None))


def _with_duals(state: State, source: State) -> State:
    duals = {"dual": source.inner.dual, "ceiling_dual": source.inner.ceiling_dual}
    return replace(state, inner=state.inner._replace(**duals))


def natural_sparsity(state: State) -> Array:
    """For each mode, the price in nats at which an entry is as likely zero as not.

    Under a prior that is zero or spread over the column's range, those odds grow with the range
    over the standard error, so the price grows with the log of that ratio.
    """
    covariance, factors = state.inner.shrinkage.covariance, stack(state.factors)
    lengths = jnp.array([len(factor) for factor in state.factors], factors.dtype)[:, None]
    signal = jnp.sum(factors**2 * state.inner.row_weights[:, :, None], 1) / lengths
    noise = jnp.sum(covariance * identity_like(covariance), 1)
    alive = (signal > 0) & (noise > 0)
    columns = alive.sum(1, dtype=factors.dtype).clip(1)
    logs = jnp.where(alive, jnp.log1p(signal / noise), 0).sum(1) / columns
    return jnp.clip(0.9 + logs / 2, 0, _MAX_PRICE) * state.inner.dispersion


def _judge(problem: Problem, split: Split, search: Search, state: State) -> tuple[Array, Array]:
    """Whether a stage's fit is better than the best so far, and its held-out loss."""
    score, signed = compare(problem, split, state, search.best), search.trying.signed
    # More ridge has to earn its place. Zeros are worth having, so they need only do no harm.
    # The signed fit must keep its weak components, which nonnegativity may yet make worth having.
    margin = score.error * jnp.where(signed, _CLEARLY, 0.25)
    harmless = score.excess <= margin
    better = jnp.where(search.phase == _RIDGE, score.excess < -margin, harmless)
    if problem.noise.robust:
        # Absolute loss cannot tell a hedged estimate from a confident one that is often wrong.
        squared = compare(replace(problem, noise=Gaussian()), split, state, search.best)
        better |= harmless & ~signed & (squared.excess < -_TELLING * squared.error)
        better &= squared.excess <= _TELLING * squared.error
    return better, score.loss


def _review(
    problem: Problem, split: Split, choose: Choices, search: Search, state: State, start: State
) -> tuple[Search, State, Array]:
    """Keep or drop the stage that just ended. Returns also the state to go on from."""
    phase, tried = search.phase, search.trying
    better, loss = _judge(problem, split, search, state)
    sound = (state.status != Status.NON_FINITE) & (phase < _DONE)
    keep = (phase == _FIRST) | (sound & better)
    best, chosen, loss = select(keep, (state, tried, loss), search[:3])

    climb = choose.ridge & keep & (phase <= _RIDGE)
    climb &= chosen.ridge < _MAX_RIDGE
    following = jnp.where(keep, _DONE, jnp.minimum(phase + 1, _DONE))
    following = jnp.where(phase <= _RIDGE, jnp.where(choose.sparsity, _SPARSITY, _DONE), following)
    following = jnp.where(climb, _RIDGE, following).astype(jnp.int32)
    sparsity = jnp.where(following == _SPARSITY, natural_sparsity(best), tried.sparsity / _CUT)
    trying = chosen._replace(
        ridge=jnp.where(climb, 2 * chosen.ridge, chosen.ridge),
        sparsity=jnp.where(climb, chosen.sparsity, sparsity),
        max_iter=jnp.where(following == _DONE, 0, chosen.max_iter),
    )
    # Dense fits drift from the sparsest basis, which the start is still in.
    onward = select(following == _SPARSITY, start, best)
    return Search(best, chosen, loss, trying, following), onward, following != _DONE


def _walk(
    run: Runner, problem: Problem, split: Split, choose: Choices, train: Problem, state: State
) -> Search:
    """Follow the path from `train`'s settings; its best state has the latest multipliers."""
    start, first = small(state), train.settings

    def step(carry: tuple[Search, State]) -> tuple[tuple[Search, State], Array]:
        search, state = carry
        state = run.stage("tuning", replace(train, settings=search.trying), state, offer=False)
        search, onward, more = run(_review, problem, split, choose, search, small(state), start)
        run.offer(search.best, search.chosen)
        return (search, _with_duals(onward, state)), more

    search = Search(start, first, problem.unit, first, run.each(np.int32(_FIRST)))
    search, state = run.repeat(step, (search, state))
    return search._replace(best=_with_duals(search.best, state))


def holds_out(problem: Problem, plan: Plan) -> Array:
    """Whether entries are set aside, for tuning or for comparing restarts."""
    return problem.choose.ridge | problem.choose.sparsity | plan.scored


def _tune(run: Runner, problem: Problem, plan: Plan) -> Outcome:
    """The start and the search. With nothing held out, the search's stages have no steps."""
    wanted = holds_out(problem, plan)
    if not problem.method.feasible or not run.any(wanted):
        return Outcome(run_start(run, problem, plan.start_seed), problem.settings, None)
    split = run(draw_split, problem, plan.split_seed, wanted)
    train = training(problem, split)
    brief = {"max_iter": problem.settings.max_iter.clip(0, _STAGE_ITER) * wanted.astype(np.int32)}

    def curb(signed: Problem, state: State) -> State:
        """Where the rank is high for the data, the signed fit overfits and its subspaces stray."""
        ridge_only = Choices(ridge=wanted, sparsity=run.each(False))
        return _walk(run, problem, split, ridge_only, signed.with_settings(**brief), state).best

    state = run_start(run, train, plan.start_seed, curb)
    train = train.with_settings(precision=_STAGE_PRECISION, **brief)
    search = _walk(run, problem, split, problem.choose, train, state)
    settings = problem.settings._replace(ridge=search.chosen.ridge, sparsity=search.chosen.sparsity)
    trained = search.best.scaled_core, search.best.factors
    return Outcome(search.best, settings, search.loss, trained)


def run_fit(run: Runner, problem: Problem, plan: Plan) -> Outcome:
    """Start, tune, and finish on all entries. Only that last stage is differentiated."""
    begun = _tune(run, jax.lax.stop_gradient(problem) if traced(problem) else problem, plan)
    if traced(problem):  # a setting that was given keeps its derivative
        ridge = jnp.where(problem.choose.ridge, begun.settings.ridge, problem.settings.ridge)
        begun = begun._replace(settings=begun.settings._replace(ridge=ridge))
    state = run.stage("fitting", replace(problem, settings=begun.settings), begun.state)
    return begun._replace(state=state)


def brief_outcome(problem: Problem, outcome: Outcome) -> Outcome:
    """The outcome without anything of the data's size."""
    return outcome._replace(state=replace(outcome.state, inner=problem.method.kept(outcome.state)))
