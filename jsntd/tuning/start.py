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
from jsntd.admm.baseline import signal_ranks
from jsntd.admm.feasible import Feasible, small, with_duals
from jsntd.admm.gauge import first_columns
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.pytrees import branch
from jsntd.tuning.ample import on_squares, sampled, starts_on_squares, with_level_variances
from jsntd.tuning.gross import at_bulk, cleaned, likelier, without_lone
from jsntd.tuning.impose import imposed, needs_imposing
from jsntd.tuning.locate import located_baseline
from jsntd.tuning.runner import Runner
from jsntd.tuning.scales import reweigh, weights_earn
from jsntd.tuning.settle import has_baseline, made_feasible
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
_UPSET = 25.0  # a fit that was this wrong about a slice's variance may have lost components
_ROUNDS = 3  # of starting anew for that reason


def first_state(problem: Problem, seed: Array) -> State:
    """The method's own state before any step."""
    return problem.method.first_state(problem, seed)


def surveyed_state(problem: Problem, seed: Array) -> State:
    """The default method's first state, for slices as the data show them."""
    assert isinstance(problem.method, Feasible)
    return problem.method.first_state(problem, seed, survey(problem))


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
    rough = problem.with_settings(rough=True, redescending=False, sparsity=0, core_sparsity=0)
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
        rough.with_settings(redescending=True), run(at_bulk, problem, state), _ROBUST_SPROUT
    )
    return run(likelier, problem, plain, redescending)


class Round(NamedTuple):
    """The last signed fit and the first, the next round's first state, and the rounds left."""

    found: State
    plain: State
    fresh: State
    left: Array


def review_round(problem: Problem, found: State, last: Round) -> Round:
    """Reweigh what was `found`, and start anew if the noise is not as it was taken to be."""
    state, before = reweigh(problem, found), found.inner.slices.variances
    upset = xp.abs(xp.log(state.inner.slices.variances / before)).max() > math.log(_UPSET)
    fresh = replace(last.fresh, inner=last.fresh.inner._replace(slices=state.inner.slices))
    upset |= (last.left == _ROUNDS) & state.inner.slices.carrier.any()
    new = Round(
        state,
        branch(last.left == _ROUNDS, found, last.plain),
        fresh,
        xp.where(upset, last.left - 1, 0),
    )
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
    once = Round(small(state), small(state), small(state), run.each(np.int32(1)))
    return with_duals(run(review_round, problem, once.found, once).found, state)


def weighed_subspaces(run: Runner, problem: Problem, first: State) -> tuple[State, State]:
    """`find_subspaces`, by turns with each slice's noise and the baseline; and its first turn."""
    raised = has_baseline(run, problem, first)
    if not (raised or run.any(problem.settings.uneven)):
        return (found := find_subspaces(run, problem, first)), found

    def turn(last: Round) -> tuple[Round, Array]:
        found = small(find_subspaces(run, problem, with_duals(last.fresh, first)))
        new = run(review_round, problem, found, last)
        return run(_make_room, problem, new) if raised else new, new.left

    start = Round(small(first), small(first), small(first), run.each(np.int32(_ROUNDS)))
    end = run.repeat(turn, start)
    return with_duals(end.found, first), with_duals(end.plain, first)


def signed_problem(run: Runner, problem: Problem, state: State) -> Problem:
    """The least-squares problem on which a signed fit goes on."""
    if problem.noise.robust:
        # The change of basis can cost more than the noise, and a robust fit is slow to win that
        # back. So what follows is plain least squares, on data cleaned by the signed fit.
        problem = replace(problem, data=run(cleaned, problem, state))
    return problem.lifted().with_settings(
        rough=True, redescending=False, sparsity=0, core_sparsity=0, **_SUBSPACES
    )


def _fitted_on_squares(run: Runner, problem: Problem, state: State) -> State:
    squares = on_squares(problem).with_settings(rough=True, sparsity=0, **_AMPLE_SPROUT)
    found = run.stage("start", squares, run(with_level_variances, problem, state))
    inner = found.inner._replace(slices=state.inner.slices, dispersion=state.inner.dispersion)
    return replace(found, parameter=state.parameter, inner=inner)


def _mended(run: Runner, problem: Problem, state: State, wanted: Array) -> State:
    """A CP start without its spare components, and mended of their loss."""
    if problem.noise.robust:
        problem = replace(problem, data=run(without_lone, problem, state))
    state = run(without_spare, problem, state)
    mending = problem.with_settings(rough=not problem.noise.robust, sparsity=0, **_SUBSPACES)
    steps = mending.settings.max_iter * wanted.astype(np.int32)
    return run.stage("start", mending.with_settings(max_iter=steps), state)


def _fairer(problem: Problem, plain: State, weighed: State) -> State:
    """The start that was made without the slices' weights, unless those earn their place."""
    return branch(weights_earn(sampled(problem), weighed, plain), weighed, plain)


def _without_spare(run: Runner, problem: Problem, weighed: State, plain: State) -> State:
    """Slices that a fit misses pass for noisy ones, and their component then for a spare one."""
    before, after = (run.fetch(own.inner.slices.variances) for own in (plain, weighed))
    differ = (before != after).any((-2, -1))
    state = _mended(run, problem, weighed, differ | (not problem.ample))
    if not run.any(differ):
        return state
    state = with_duals(
        run(_fairer, problem, small(_mended(run, problem, plain, differ)), small(state)), state
    )
    return find_scales(run, problem, state)


def first_fit(run: Runner, problem: Problem, seed: Array, adapt: bool) -> State:
    """The given blocks, or the first fit. With `adapt` the slices are told apart."""
    wide = with_spare(problem)
    state = run(surveyed_state if adapt else first_state, wide, seed)
    if problem.warm:
        return find_scales(run, problem, state) if adapt else state
    if on_levels := starts_on_squares(problem):
        state = plain = _fitted_on_squares(run, wide, state)
    elif adapt:
        state, plain = weighed_subspaces(run, wide, state)
    else:
        state = plain = find_subspaces(run, wide, state)
    state = _without_spare(run, problem, state, plain) if problem.start_rank else state
    return find_scales(run, problem, state) if on_levels else state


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
