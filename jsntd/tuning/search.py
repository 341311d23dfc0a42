"""The choice of the settings on held-out entries, and the stages of a whole fit.

The path is warm-started and greedy. One noise level is tried against one per slice. The ridge
doubles while the held-out loss falls. A sparsity that suits the factors' signal-to-noise ratio is
tried, and cut down until it does no harm. A penalty on the core doubles while the loss falls.
Every trial of a batch walks its own path, so the decisions are traced.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.feasible import small, with_duals
from jsntd.admm.problem import Choices, Method, Problem, Settings
from jsntd.admm.state import State, Status
from jsntd.noise import Gaussian
from jsntd.priors.rows import IF_EVIDENT
from jsntd.pytrees import branch, select, traced
from jsntd.tensor import divide, identity_like, stack
from jsntd.tuning.ample import evident_sparsity, with_usual_ridge
from jsntd.tuning.annealing import Signed, annealed
from jsntd.tuning.basis import in_sparsest_basis
from jsntd.tuning.ending import conclude
from jsntd.tuning.holdout import Split, compare, draw_split, training
from jsntd.tuning.runner import Runner
from jsntd.tuning.scales import earn
from jsntd.tuning.settle import folded, made_feasible
from jsntd.tuning.start import (
    adopted,
    feasible_start,
    find_scales,
    first_fit,
    opening,
    signed_problem,
    starts_signed,
    surveyed_state,
)

_FIRST, _EVEN, _RIDGE, _SPARSITY = range(4)
_CORE = _SPARSITY + 3  # the phases between are further tries of the sparsity
_DONE = _CORE + 1
_BEFORE_FADING = 0.7  # halfway from 0.5 to 1, in ratio
_CUT = 3.0  # of a penalty that did harm
_MAX_SPARSITY = 5.0  # noise passes it once in a thousand entries; more would only remove signal
_FIRST_CORE_SPARSITY = 2.0  # nats, or two standard errors; it doubles from there
_LARGE_CORE = 0.25  # of the unknowns
_SLIGHTLY = 0.25  # standard errors
_UNRESOLVED = 0.002  # of the loss: a standard error that could hide a real gain
_FURTHEST = 2.0  # the ridge up to which the path looks past an inconclusive trial
_OVERDISPERSED, _UNSETTLED = 4.0, 0.005  # times the model's variance; a step's relative change
_TELLING = 1.5  # standard errors; one gross error alone gives at most 1
_STAGE_ITER = 10  # each stage goes on from the last, so it can be short
_SLOW_ITER = 20  # for going back to the start, and for a ridge near 1, where weak components fade
_PREVIEW_ITER = 8
_SETTLING_ITER = 2  # the priors need so many to give the factors' standard errors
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
        trained: the state that got it, which saw no held-out entry.
        loss_ratio: that score over the main effects', if it is clearly worse; else 0.
    """

    state: State
    settings: Settings
    loss: Array | None
    trained: State | None = None
    loss_ratio: Array | None = None


def natural_sparsity(problem: Problem, state: State) -> Array:
    """For each mode, the penalty in nats at which an entry is as likely zero as not.

    Under a prior that is zero or spread over the column's range, those odds grow with the range
    over the standard error, so the penalty grows with the log of that ratio. Where the data decide
    only a share of the columns, the rest are copies, which a full penalty would empty at random.
    """
    covariance, factors = state.inner.shrinkage.covariance, stack(state.factors)
    lengths = problem.data.true_lengths().astype(factors.dtype)[:, None]
    signal = xp.sum(factors**2 * state.inner.row_weights[:, :, None], 1) / lengths
    noise = xp.sum(covariance * identity_like(covariance), 1)
    alive = (signal > 0) & (noise > 0)
    columns = alive.sum(1, dtype=factors.dtype).clip(1)
    logs = xp.where(alive, xp.log1p(signal / noise), 0).sum(1) / columns
    share = xp.minimum(state.inner.shrinkage.effective_rank / columns, 1)
    return (
        xp.clip(0.9 + logs / 2, 0, _MAX_SPARSITY)
        * share**2
        * state.inner.dispersion
        * problem.sparse_modes
    )


def _removes_signal(problem: Problem, search: Search, state: State) -> Array:
    """Whether a stage's new zeros cost the training entries over a nat each, as by Akaike's rule.

    Held-out entries stand for the gaps alone, and with few readings in a row they are so hard to
    predict that a fit may lose what was measured well, and seem no worse.
    """

    def loss_and_count(own: State, settings: Settings) -> tuple[Array, Array]:
        blocks = own.scaled_core, own.factors
        penalty = replace(problem, settings=settings).sparsity_penalty(*blocks)
        return own.records[0, (own.iteration - 1).clip(0)] - penalty, problem.nonzeros(*blocks)

    new, old = loss_and_count(state, search.trying), loss_and_count(search.best, search.chosen)
    allowed = problem.leeway * (old[1] - new[1]).clip(0) + xp.sqrt(problem.unknowns)
    return problem.measured * (new[0] - old[0]) > allowed * search.best.inner.dispersion


def _judge(problem: Problem, split: Split, search: Search, state: State) -> tuple[Array, ...]:
    """Whether a stage's fit beats the best so far, whether that is inconclusive, and its loss."""
    problem = replace(problem, settings=search.chosen)
    score = compare(problem, split, state, search.best)
    # Only one second measure is formed, as each holds several copies of the data.
    squares = replace(problem, likelihood=Gaussian())
    second = xp.cond(
        search.phase == _EVEN,
        lambda: compare(problem.with_settings(uneven=False), split, state, search.best),
        lambda: compare(squares, split, state, search.best) if problem.noise.robust else score,
    )
    # More ridge has to earn its place. Zeros in the factors need only do no harm.
    phase, harmless = search.phase, score.excess <= _SLIGHTLY * score.error
    earned = score.excess < -_SLIGHTLY * score.error
    better = xp.where((phase == _RIDGE) | (phase == _CORE), earned, harmless)
    if problem.noise.robust:
        # Absolute loss cannot tell a hedged estimate from a confident one that is often wrong.
        better |= harmless & (second.excess < -_TELLING * second.error)
        better &= second.excess <= _TELLING * second.error
    even = ~earn(*(divide(c.loss - c.excess, c.loss) for c in (score, second)))
    inconclusive = (score.excess < _TELLING * score.error) & (
        score.error > _UNRESOLVED * xp.abs(score.loss)
    )
    better &= ~((phase >= _SPARSITY) & _removes_signal(problem, search, state))
    if problem.noise.discrete:
        # Fisher scoring chases single counts that are far more variable than their model. The
        # score of such a fit is that of one iterate among very different ones: no ground for less
        # ridge than Bayes has.
        wild = search.best.inner.dispersion > _OVERDISPERSED * problem.quantum
        doubtful = inconclusive | (search.trying.ridge <= 1)
        better |= doubtful & (phase == _RIDGE) & wild & (search.best.change > _UNSETTLED)
    better, loss = select(phase == _EVEN, (even, second.loss), (better, score.loss))
    return better, inconclusive, loss


def _next_ridge(ridge: Array) -> Array:
    """Twice as much, with one more stop below 1, where weak components begin to fade whole."""
    stop = xp.where(ridge < _BEFORE_FADING, _BEFORE_FADING, 1).astype(ridge.dtype)
    return xp.where((2 * ridge >= 1) & (ridge < 1), stop, 2 * ridge)


def _next_phase(problem: Problem, choose: Choices, search: Search, keep: Array) -> Array:
    """The first phase from the natural next one on that has anything to choose."""
    phase, chosen, slices = search.phase, search.chosen, search.best.inner.slices
    again = keep & ((phase == _RIDGE) | (phase == _CORE))
    penalised = keep & (phase >= _SPARSITY) & (phase < _CORE)
    least = xp.where(again, phase, xp.where(penalised, _CORE, phase + 1))
    wanted = [
        # A slice in other units has to keep its weight, or it would be all that is fitted.
        choose.uneven & (slices.variances != 1).any() & (slices.units == 1).all(),
        choose.ridge & (_next_ridge(chosen.ridge) <= problem.most_ridge),
        *[choose.sparsity] * (_CORE - _SPARSITY),
        # Zeros in a core that is a small part of the unknowns would gain little.
        choose.core_sparsity
        & (problem.core_unknowns > _LARGE_CORE * problem.unknowns)
        & (chosen.core_sparsity < _MAX_SPARSITY * search.best.inner.dispersion),
    ]
    phases = xp.arange(_EVEN, _DONE, dtype=xp.int32)
    return xp.where(xp.stack(wanted) & (phases >= least), phases, _DONE).min()


def _review(
    problem: Problem, split: Split, choose: Choices, search: Search, state: State, start: State
) -> tuple[Search, State, Array]:
    """Keep or drop the stage that just ended. Returns also the state to go on from."""
    phase, tried = search.phase, search.trying
    better, inconclusive, loss = _judge(problem, split, search, state)
    sound = (state.status != Status.NON_FINITE) & (phase < _DONE)
    keep = (phase == _FIRST) | (sound & better)
    best, chosen, loss = branch(keep, (state, tried, loss), search[:3])

    following = _next_phase(problem, choose, Search(best, chosen, loss, tried, phase), keep)
    # With heavy tails or few entries, one doubling gains too little to show, where several would.
    further = sound & ~keep & inconclusive & (phase == _RIDGE) & (tried.ridge < _FURTHEST)
    further &= _next_ridge(tried.ridge) <= problem.most_ridge
    following = xp.where(further, _RIDGE, following)
    ridge = xp.where(further, tried.ridge, chosen.ridge)
    sparsity = xp.where(
        following == _SPARSITY, natural_sparsity(problem, best), tried.sparsity / _CUT
    )
    core = xp.maximum(2 * chosen.core_sparsity, _FIRST_CORE_SPARSITY * best.inner.dispersion)
    ridge = xp.where(following == _RIDGE, _next_ridge(ridge), chosen.ridge)
    fading = (following == _RIDGE) & (ridge >= _BEFORE_FADING) & (ridge <= 1)
    slow = fading | (following == _SPARSITY)
    steps = xp.where(slow, _SLOW_ITER, _STAGE_ITER).clip(max=problem.settings.max_iter)
    trying = chosen._replace(
        uneven=chosen.uneven & (following != _EVEN),
        ridge=ridge,
        sparsity=xp.where(
            (following >= _SPARSITY) & (following < _CORE), sparsity, chosen.sparsity
        ),
        core_sparsity=xp.where(following == _CORE, core, chosen.core_sparsity),
        max_iter=xp.where(following == _DONE, 0, steps).astype(xp.int32),
    )
    # Dense fits drift from the sparsest basis, which the start is still in. The last try is safe.
    onward = branch(
        (following >= _SPARSITY) & (following < _CORE - 1), start, branch(further, state, best)
    )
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
        return (search, with_duals(onward, state)), more

    search = Search(start, first, problem.unit, first, run.each(np.int32(_FIRST)))
    search, state = run.repeat(step, (search, state))
    return search._replace(best=with_duals(search.best, state))


def holds_out(problem: Problem, plan: Plan) -> Array:
    """Whether entries are set aside, for tuning or for comparing restarts."""
    return (problem.choose.ridge | problem.choose.sparsity | plan.scored) & (not problem.ample)


def adaptive(problem: Problem) -> Problem:
    """The problem with the priors and the scales that were left open free to follow the data."""
    choose, settings = problem.choose, problem.settings
    smooth = settings.smooth + IF_EVIDENT * choose.smooth[..., None].astype(np.int32)
    settings = settings._replace(smooth=smooth, uneven=choose.uneven, redescending=choose.ridge)
    return replace(problem, settings=settings)


def _briefly(problem: Problem, steps: int, wanted: Array) -> Problem:
    most = problem.settings.max_iter.clip(0, steps)
    return problem.with_settings(max_iter=most * wanted.astype(np.int32))


def _shrunk(
    run: Runner, problem: Problem, split: Split, train: Problem, state: State, wanted: Array
) -> State:
    """The start at its best ridge, for a method that has none.

    Such a method leaves what the data do not decide as it finds it, however wild that is.
    """
    no, first = run.each(False), train.with_settings(ridge=Method.first_ridge, sparsity=0)
    return _walk(run, problem, split, Choices(wanted, no, no, no, no, no), first, state).best


def _resumed(
    run: Runner, problem: Problem, train: Problem, plan: Plan, given: Signed
) -> tuple[Problem, Signed]:
    """Go on from a signed fit of other padding, and perhaps of another likelihood."""

    def overlaid(own: Array, other: Array) -> np.ndarray:
        common, found = tuple(map(slice, np.minimum(own.shape, other.shape))), np.array(own)
        found[common] = np.asarray(other)[common]
        return found

    first = run(surveyed_state, train, plan.start_seed)
    state = with_duals(jax.tree.map(overlaid, small(first), small(given.state)), first)
    state = find_scales(run, problem, state)
    signed = signed_problem(run, train, state)
    stage = signed.with_settings(ridge=given.ridge, max_iter=_STAGE_ITER)
    return signed, Signed(run.stage("start", stage, state), given.ridge)


def _first_training_fit(
    run: Runner, problem: Problem, split: Split, plan: Plan, given: Signed | None
) -> tuple[Problem, State, Signed | None]:
    """The problem on which the start goes on, its fit so far, and that as `Signed` if it is."""
    train, wanted = training(problem, split), holds_out(problem, plan)
    if given is not None:
        signed, given = _resumed(run, problem, train, plan, given)
        return signed, given.state, given
    state = first_fit(run, train, plan.start_seed, True)
    if not starts_signed(problem):
        return train, state, None
    signed = signed_problem(run, train, state)
    given = annealed(run, problem, split, signed, state, wanted)
    return signed, given.state, given


def preview(
    run: Runner, problem: Problem, plan: Plan, given: Signed | None
) -> tuple[Outcome, Signed | None]:
    """The start, after a few steps under the likelihood itself, and what a fit can go on from."""
    problem = opening(adaptive(problem))
    split = run(draw_split, problem, plan.split_seed, holds_out(problem, plan))
    begun, state, given = _first_training_fit(run, problem, split, plan, given)
    ridge = begun.settings.ridge if given is None else given.ridge
    own = replace(training(problem, split), settings=begun.settings).constrained_as(begun)
    own = own.with_settings(rough=False, ridge=ridge, max_iter=_PREVIEW_ITER)
    state = folded(run, problem, small(run.stage("start", own, state)))
    return Outcome(state, own.settings, None), given


def _tune(run: Runner, problem: Problem, plan: Plan, given: Signed | None) -> Outcome:
    """The start and the search. With nothing held out, the search's stages have no steps."""
    if problem.ample:
        problem = with_usual_ridge(problem)
        state = feasible_start(run, problem, plan.start_seed, True)
        state = run.stage("tuning", problem.with_settings(max_iter=_SETTLING_ITER), state)
        sparsity = run.fetch(run(evident_sparsity, problem, state))
        return Outcome(state, problem.settings._replace(sparsity=sparsity), None)
    wanted = holds_out(problem, plan)
    if not run.any(wanted):
        return Outcome(feasible_start(run, problem, plan.start_seed, True), problem.settings, None)
    split = run(draw_split, begun := opening(problem), plan.split_seed, wanted)
    train = training(problem, split)
    signed, state, given = _first_training_fit(run, begun, split, plan, given)
    if given is not None:
        state = made_feasible(run, begun, signed, *given)
        # Nonnegative blocks need less ridge than signed ones, but seldom less than a quarter.
        least = given.ridge / 4 * problem.choose.ridge.astype(given.ridge.dtype)
        train = train.with_settings(ridge=train.settings.ridge.clip(least))
    train = _briefly(train, _STAGE_ITER, wanted).with_settings(precision=_STAGE_PRECISION)
    choose = Choices(*(flag & wanted for flag in problem.choose))
    if given is not None and "ridge" not in problem.method.chooses:
        state = _shrunk(run, begun, split, opening(train), state, wanted)
    search = _walk(run, problem, split, choose, train, adopted(run, train, state))
    own = problem.settings
    settings = search.chosen._replace(precision=own.precision, max_iter=own.max_iter)
    return Outcome(search.best, settings, search.loss, small(search.best))


def tuned_fit(run: Runner, problem: Problem, plan: Plan, given: Signed | None) -> Outcome:
    """Start, tune, and finish on all entries. Only that last stage is differentiated.

    A signed fit that the rank search has `given` takes the place of the start.
    """
    held = xp.stop_gradient(problem) if traced(problem) else problem
    begun = _tune(run, adaptive(held), plan, given)
    if traced(problem):  # a setting that was given keeps its derivative
        ridge = xp.where(problem.choose.ridge, begun.settings.ridge, problem.settings.ridge)
        begun = begun._replace(settings=begun.settings._replace(ridge=ridge))
    problem = replace(problem, settings=begun.settings)
    state = run.stage("fitting", problem, begun.state)
    problem, state = in_sparsest_basis(run, problem, state)
    trained = small(state) if begun.trained is None else begun.trained
    ended, loss_ratio = run(
        conclude, problem, plan.split_seed, holds_out(problem, plan), small(state), trained
    )
    ended, trained = (folded(run, problem, own) for own in (ended, trained))
    ended = with_duals(ended, state)
    return Outcome(
        ended, problem.settings, begun.loss, None if begun.trained is None else trained, loss_ratio
    )


def brief_outcome(problem: Problem, outcome: Outcome) -> Outcome:
    """The outcome without anything of the data's size."""
    return outcome._replace(state=replace(outcome.state, inner=problem.method.kept(outcome.state)))
