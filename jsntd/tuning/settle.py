"""From the signed start to blocks that meet their signs and fit as closely."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.baseline import fold_baseline
from jsntd.admm.feasible import small, with_duals
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.pytrees import branch
from jsntd.tensor import stack
from jsntd.tuning.rebase import no_columns, rebased
from jsntd.tuning.runner import Runner

_SETTLE = {"max_iter": 25, "precision": 0.03}  # mends what the change of basis cost
_SETTLING_RIDGE = 0.15  # of the signed fit's, as nonnegativity shrinks too
_LOST = 1.05  # times the signed fit's residuals: more than clipping noise costs
_PROGRESS = 0.01  # of the residuals, in a round of settling
_SWAMPED, _CHEAP = 1.01, 50_000  # times the signed fit's residuals; readings
_WADE, _WADING_GAIN = 50, 0.04  # steps in a round, and the share of the excess that it must win
_BY_CHANCE = 0.25  # noise variances for each unknown: what spare columns gain by growing into noise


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


def _if_beyond_chance(problem: Problem, old: State, new: State) -> State:
    """Spare columns that have taken up noise mix with the others, and then no ridge fades them."""
    chance = _BY_CHANCE * problem.unknowns / problem.count
    return branch(old.scale > xp.sqrt(1 + chance) * new.scale, new, old)


def _waded(run: Runner, settle: Problem, signed: State, state: State) -> State:
    """Go on through a swamp, where steps are cheap, for as long as they near the signed fit.

    A dense component leaves columns much alike. The steps are then short and pass for settled.
    """
    goal, cheap = _SWAMPED * run.fetch(signed.scale), run.fetch(settle.count) < _CHEAP
    if not run.any(wanted := cheap & (run.fetch(state.scale) > goal)):
        return state

    def turn(carry: tuple[State, Array]) -> tuple[tuple[State, Array], Array]:
        old, wanted = carry
        stage = settle.with_settings(precision=0, max_iter=_WADE * wanted.astype(np.int32))
        new = run.stage("start", stage, old)
        before, after = run.fetch((old.scale, new.scale))
        wanted = wanted & (after > goal) & (before - after > _WADING_GAIN * (before - goal))
        return (new, wanted), wanted

    end = run.repeat(turn, (state, wanted))[0]
    return with_duals(run(_if_beyond_chance, settle, small(state), small(end)), end)


def made_feasible(
    run: Runner, problem: Problem, signed: Problem, state: State, ridge: Array
) -> State:
    """Blocks with the signs of `problem`, near the fit `state` of `signed` at that `ridge`."""
    settle = signed.constrained_as(problem).with_settings(ridge=_SETTLING_RIDGE * ridge, **_SETTLE)
    raised = has_baseline(run, signed, state)

    def attempt(now: _Attempt) -> tuple[_Attempt, Array]:
        begun = rebased(run, settle, now.signed, now.emptied)
        begun = run(_begun, now, begun) if raised else begun
        number = run.fetch(now.number)
        precision = settle.settings.precision * (number < 2).astype(np.float32)
        stage = settle.with_settings(precision=precision)
        found = small(run.stage("start", stage, with_duals(begun, state)))
        now = run(_review_attempt, signed, now, found)
        return now, now.wanted

    own, none = small(state), run.each(no_columns(signed))
    first = _Attempt(own, own, own, none, run.each(np.int32(0)), run.each(True))
    return _waded(run, settle, own, with_duals(run.repeat(attempt, first).best, state))
