"""A brief fit with no search: a few signed steps, and from there a few nonnegative ones."""

from dataclasses import replace

from jax import Array

from jsntd.admm.problem import Method, Problem
from jsntd.admm.state import State
from jsntd.tuning.holdout import draw_split, training
from jsntd.tuning.rebase import no_columns, rebased
from jsntd.tuning.runner import Runner
from jsntd.tuning.search import adaptive, natural_sparsity
from jsntd.tuning.start import find_scales, first_state

# Shrinkage starts low, as it would remove components that have not yet grown.
_STAGES = ({"ridge": Method.first_ridge, "max_iter": 3}, {"ridge": 1.0, "max_iter": 4})
_WEIGHED = {"ridge": 1.0, "max_iter": 7}
_ON_ALL = {"ridge": 1.0, "max_iter": 2}
_SETTLE = {"ridge": Method.first_ridge, "max_iter": 5}  # nonnegativity shrinks too
_PRECISION = 0.03
_SPARSITY_SHARE = 0.1  # of the natural one, which only a search could show to be harmless


def _least_squares(problem: Problem, signed: bool) -> Problem:
    rough = adaptive(problem).with_settings(rough=True, sparsity=0, precision=_PRECISION)
    return rough.lifted() if signed else rough


def signed_fit(loop: Runner, once: Runner, problem: Problem, seed: Array) -> State:
    """A signed fit without the held-out entries. `loop` takes the steps, `once` does the rest."""
    train = training(problem, once(draw_split, problem, seed, once.each(True)))
    train = _least_squares(train, signed=True)
    each = [train.with_settings(**stage).settings for stage in _STAGES]
    state = loop.stages("start", train, each, once(first_state, train, seed))
    if not problem.noise.discrete:  # the variance of a count follows from its mean
        state = find_scales(once, train, state)
    return loop.stage("start", train.with_settings(**_WEIGHED), state)


def feasible_fit(
    loop: Runner, once: Runner, problem: Problem, state: State
) -> tuple[State, Problem, State]:
    """From a `signed_fit`: the same on all entries, and a sparse nonnegative problem and fit."""
    signed = _least_squares(problem, signed=True).with_settings(**_ON_ALL)
    state = loop.stage("start", signed, state)
    plain = _least_squares(problem, signed=False).with_settings(**_SETTLE)
    clipped = rebased(once, plain, state, once.each(no_columns(signed)))
    settled = loop.stage("start", plain, clipped)
    sparsity = _SPARSITY_SHARE * once.fetch(once(natural_sparsity, plain, settled))
    last = plain.with_settings(rough=False)
    last = replace(last, settings=last.settings._replace(sparsity=sparsity))
    return state, last, loop.stage("fitting", last, settled)
