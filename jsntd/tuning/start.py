"""The start: find the subspaces with signed blocks, then a nonnegative basis of them.

Signed least squares has no constraint to stick on, so it finds the subspaces in a few steps from
a random point. That point is nonnegative, so it overlaps every nonnegative component.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.baseline import fold_baseline, signal_ranks
from jsntd.admm.feasible import Feasible, small, with_duals
from jsntd.admm.gauge import first_columns
from jsntd.admm.likelihood import local_terms
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.data.observations import Observations
from jsntd.pytrees import branch
from jsntd.tensor import stack
from jsntd.tuning.ample import on_squares, starts_on_squares, with_level_variances
from jsntd.tuning.impose import imposed, needs_imposing
from jsntd.tuning.locate import located_baseline
from jsntd.tuning.rebase import no_columns, rebase
from jsntd.tuning.runner import Runner
from jsntd.tuning.scales import reweigh
from jsntd.tuning.spare import with_spare, without_spare
from jsntd.tuning.survey import survey

# Shrinkage starts low, as it would remove components that have not yet grown.
_SPROUT = {"ridge": 0.02, "max_iter": 6, "precision": 0.03}
_SLOW_SPROUT = {"ridge": 0.02, "max_iter": 100, "precision": 0.01}  # for nonnegative blocks
_AMPLE_SPROUT = {"ridge": 0.02, "max_iter": 100, "precision": 0.1}  # spare columns never settle
# The first multiplicative steps are short, and would pass for settled ones.
_EVENT_SPROUT = _AMPLE_SPROUT | {"precision": 0.03}
_ROBUST_SPROUT = {"ridge": 0.02, "max_iter": 25, "precision": 0.03}
_SUBSPACES = {"ridge": 0.25, "max_iter": 30, "precision": 0.03}
_SCARCE_RIDGE = 0.5  # the least of those stages' ridges, if there are fewer entries than fibres
_SETTLE = {"max_iter": 25, "precision": 0.03}  # mends what the change of basis cost
_SETTLING_RIDGE = 0.15  # of the signed fit's, as nonnegativity shrinks too
_TRIMS, _LEAST_BULK = 20, 1e-6  # enough to come down from errors a million times the rest
_UPSET = 25.0  # a fit that was this wrong about a slice's variance may have lost components
_ROUNDS = 3  # of starting anew for that reason
_LOST = 1.05  # times the signed fit's residuals: more than clipping noise costs
_PROGRESS = 0.01  # of the residuals, in a round of settling
_TRUSTED = 10.0  # scales from the signed fit, beyond which a reading is drawn in


def first_state(problem: Problem, seed: Array) -> State:
    """The method's own state before any step."""
    return problem.method.first_state(problem, seed)


def surveyed_state(problem: Problem, seed: Array) -> State:
    """The default method's first state, for slices as the data show them."""
    assert isinstance(problem.method, Feasible)
    return problem.method.first_state(problem, seed, survey(problem))


def cleaned(problem: Problem, state: State) -> Observations:
    """The data drawn in to a band about the fit, so that least squares can bear gross errors."""
    data, local = problem.data, local_terms(problem, state)
    fitted = data.model(state.scaled_core, state.factors) + local.baseline
    reach = _TRUSTED * state.scale / xp.where(local.root > 0, local.root, 1)
    return replace(data, values=xp.clip(data.values, fitted - reach, fitted + reach))


def _at_bulk(problem: Problem, state: State) -> State:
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


def _likelier(problem: Problem, first: State, second: State) -> State:
    data, noise = problem.data, problem.noise

    def score(state: State) -> Array:
        local = local_terms(problem, state)
        fitted = data.model(state.scaled_core, state.factors) + local.baseline
        return noise.score(fitted, data.values) * noise.weigh(local.root)

    return branch(data.total(score(second) - score(first)) < 0, second, first)


def _is_scarce(run: Runner, problem: Problem) -> Array:
    """Whether the longest mode has more fibres than there are entries.

    A component can then fit a few entries that share no fibre with others, and is slow to let go.
    """
    shape = problem.data.shape
    fibres = math.prod(shape) / max(shape) if problem.data.zero_weight is None else 0.0
    return run.fetch(problem.count) < fibres


def find_subspaces(run: Runner, problem: Problem, state: State) -> State:
    """Fit by least squares, with signed blocks if the core can take a change of basis."""
    signed = problem.free_basis
    rough = problem.with_settings(rough=True, sparsity=0, core_sparsity=0)
    rough = rough.lifted() if signed else rough
    least = _SCARCE_RIDGE * _is_scarce(run, problem).astype(state.scale.dtype)

    def grow(stages: Problem, state: State, sprout: dict[str, float]) -> State:
        each = [
            stages.with_settings(**own | {"ridge": least.clip(own["ridge"])})
            for own in (sprout, _SUBSPACES)
        ]
        return run.stages("start", stages, [own.settings for own in each], state)

    if problem.ample:
        sprout = _EVENT_SPROUT if problem.has_events else _AMPLE_SPROUT
        plain = run.stage("start", rough.with_settings(**sprout), state)
    else:
        plain = grow(rough, state, _SPROUT if signed else _SLOW_SPROUT)
    if not problem.noise.robust:
        return plain
    # Least squares spends components on gross errors. A fit that ignores them would also ignore
    # a sparse foreground. Only the likelihood can tell which the data holds.
    redescending = grow(
        rough.with_settings(redescending=True), run(_at_bulk, problem, state), _ROBUST_SPROUT
    )
    return run(_likelier, problem, plain, redescending)


class Round(NamedTuple):
    """The signed fit so far, the state that the next round starts from, and the rounds left."""

    found: State
    fresh: State
    left: Array


def review_round(problem: Problem, found: State, last: Round) -> Round:
    """Reweigh what was `found`, and start anew if the noise is not as it was taken to be."""
    state, before = reweigh(problem, found), found.inner.slices.variances
    upset = xp.abs(xp.log(state.inner.slices.variances / before)).max() > math.log(_UPSET)
    fresh = replace(last.fresh, inner=last.fresh.inner._replace(slices=state.inner.slices))
    upset |= (last.left == _ROUNDS) & state.inner.slices.carrier.any()
    new = Round(state, fresh, xp.where(upset, last.left - 1, 0))
    return branch(last.left > 0, new, last)


def _make_room(problem: Problem, last: Round) -> Round:
    """After the first round, the baseline is located and takes its column from the signal."""
    slices = last.fresh.inner.slices._replace(baseline=located_baseline(problem, last.found))
    fresh = replace(last.fresh, inner=last.fresh.inner._replace(slices=slices))
    fresh = first_columns(problem, fresh, signal_ranks(problem, slices.carrier))
    return last._replace(fresh=branch(last.left == _ROUNDS - 1, fresh, last.fresh))


def find_scales(run: Runner, problem: Problem, state: State) -> State:
    """Estimate each slice's noise from the residuals of `state`."""
    if not run.any(problem.settings.uneven):
        return state
    once = Round(small(state), small(state), run.each(np.int32(1)))
    return with_duals(run(review_round, problem, once.found, once).found, state)


def weighed_subspaces(run: Runner, problem: Problem, first: State) -> State:
    """`find_subspaces`, by turns with each slice's noise and the baseline."""
    raised = has_baseline(run, problem, first)
    if not (raised or run.any(problem.settings.uneven)):
        return find_subspaces(run, problem, first)

    def turn(last: Round) -> tuple[Round, Array]:
        found = small(find_subspaces(run, problem, with_duals(last.fresh, first)))
        new = run(review_round, problem, found, last)
        return run(_make_room, problem, new) if raised else new, new.left

    start = Round(small(first), small(first), run.each(np.int32(_ROUNDS)))
    return with_duals(run.repeat(turn, start).found, first)


def signed_problem(run: Runner, problem: Problem, state: State) -> Problem:
    """The least-squares problem on which a signed fit goes on."""
    if problem.noise.robust:
        # The change of basis can cost more than the noise, and a robust fit is slow to win that
        # back. So what follows is plain least squares, on data cleaned by the signed fit.
        problem = replace(problem, data=run(cleaned, problem, state))
    return problem.lifted().with_settings(rough=True, sparsity=0, core_sparsity=0, **_SUBSPACES)


class _Attempt(NamedTuple):
    """The signed fit to make nonnegative, the last and the best outcome, and the rounds so far.

    Attributes:
        emptied: each mode's columns that the first round lost.
    """

    signed: State
    last: State
    best: State
    emptied: Array
    number: Array
    wanted: Array


def _begun(now: _Attempt, clipped: State) -> State:
    return branch(now.number < 2, clipped, now.last)


def _review_attempt(problem: Problem, now: _Attempt, found: State) -> _Attempt:
    """Keep the closer fit. If the signal would not stay above its baseline, try both as one.

    Their columns are then nearly parallel, and steps are short: so that goes on while it gains.
    With no baseline, a fit that lost a column gets one more round.
    """
    first, signed = now.number == 0, now.signed
    best = branch(first | (now.wanted & (found.scale < now.best.scale)), found, now.best)
    lost = now.wanted & (found.scale > _LOST * signed.scale)
    raised = signed.inner.slices.carrier.any()
    emptied = stack(signed.factors).any(1) & ~stack(found.factors).any(1) & first & ~raised
    lost &= xp.where(first, raised | emptied.any(), ~now.emptied.any())
    gains = (now.number < 2) | (found.scale < (1 - _PROGRESS) * now.last.scale)
    # Where it ends behind the first try, that one goes on with its baseline among the blocks.
    back = lost & ~gains & best.inner.slices.carrier.any()
    joined = fold_baseline(problem, branch(back, best, signed))
    following = branch(back, (signed, joined, joined), (joined, found, best))
    return _Attempt(*following, emptied, now.number + 1, back | (lost & gains))


def has_baseline(run: Runner, problem: Problem, state: State) -> bool:
    """False only if no trial keeps a baseline apart from its blocks."""
    return problem.baseline and run.any(state.inner.slices.carrier)


def folded(run: Runner, problem: Problem, state: State) -> State:
    """The state with its baseline, if any, as a component of the blocks."""
    return run(fold_baseline, problem, state) if has_baseline(run, problem, state) else state


def made_feasible(
    run: Runner, problem: Problem, signed: Problem, state: State, ridge: Array
) -> State:
    """Blocks with the signs of `problem`, near the fit `state` of `signed` at that `ridge`."""
    settle = signed.constrained_as(problem).with_settings(ridge=_SETTLING_RIDGE * ridge, **_SETTLE)
    raised = has_baseline(run, signed, state)

    def attempt(now: _Attempt) -> tuple[_Attempt, Array]:
        begun = run(rebase, settle, now.signed, now.emptied)
        begun = run(_begun, now, begun) if raised else begun
        number = run.fetch(now.number)
        precision = settle.settings.precision * (number < 2).astype(np.float32)
        stage = settle.with_settings(precision=precision)
        found = small(run.stage("start", stage, with_duals(begun, state)))
        now = run(_review_attempt, signed, now, found)
        return now, now.wanted

    own, none = small(state), run.each(no_columns(signed))
    first = _Attempt(own, own, own, none, run.each(np.int32(0)), run.each(True))
    return with_duals(run.repeat(attempt, first).best, state)


def _fitted_on_squares(run: Runner, problem: Problem, state: State) -> State:
    squares = on_squares(problem).with_settings(rough=True, sparsity=0, **_AMPLE_SPROUT)
    found = run.stage("start", squares, run(with_level_variances, problem, state))
    inner = found.inner._replace(slices=state.inner.slices, dispersion=state.inner.dispersion)
    return replace(found, parameter=state.parameter, inner=inner)


def first_fit(run: Runner, problem: Problem, seed: Array, adapt: bool) -> State:
    """The given blocks, or the first fit. With `adapt` the slices are told apart."""
    wide = with_spare(problem)
    state = run(surveyed_state if adapt else first_state, wide, seed)
    if problem.warm:
        return find_scales(run, problem, state) if adapt else state
    if plain := starts_on_squares(problem):
        state = _fitted_on_squares(run, wide, state)
    else:
        state = (weighed_subspaces if adapt else find_subspaces)(run, wide, state)
    state = run(without_spare, problem, state) if problem.start_rank else state
    return find_scales(run, problem, state) if plain else state


def starts_signed(problem: Problem) -> bool:
    """Whether `first_fit` is signed, and has yet to be `made_feasible`."""
    return not problem.warm and problem.free_basis


def opening(problem: Problem) -> Problem:
    """The problem on which the start is made."""
    return replace(problem, method=problem.method.starter()).relaxed()


def _adopt(problem: Problem, state: State) -> State:
    return problem.method.adopt(problem, state)


def adopted(run: Runner, problem: Problem, state: State) -> State:
    """A state of the `opening` as one of the problem's own constraints and method."""
    method = problem.method
    state = run(imposed, problem, state) if needs_imposing(problem) else state
    return state if method.starter() is method else run(_adopt, problem, state)


def feasible_start(run: Runner, problem: Problem, seed: Array, adapt: bool = False) -> State:
    """A feasible state near a good fit, with nothing held out."""
    state = first_fit(run, begun := opening(problem), seed, adapt)
    if starts_signed(problem):
        signed = signed_problem(run, begun, state)
        state = made_feasible(run, begun, signed, state, signed.settings.ridge)
    return adopted(run, problem, state)
