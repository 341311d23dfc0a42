"""Each method's stages, which the drivers call without asking which method it is."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.admm.default import Default
from jsntd.admm.paper import Paper, Splitting
from jsntd.admm.problem import Method, Problem, Settings
from jsntd.admm.state import State
from jsntd.constraints import Box
from jsntd.tuning.annealing import Signed
from jsntd.tuning.impose import imposed, needs_imposing
from jsntd.tuning.rebase import no_columns, rebased
from jsntd.tuning.runner import Runner
from jsntd.tuning.search import Outcome, Plan, tuned_fit
from jsntd.tuning.settle import folded
from jsntd.tuning.spare import without_spare
from jsntd.tuning.start import feasible_start, find_subspaces, first_state


class Stages(NamedTuple):
    """How a method is run.

    Attributes:
        start: its state before the last stage, with nothing held out.
        fit: a whole fit, from the rank search's signed one if that is given.
        salvage: a model from the state at which a fit was interrupted, if there is one yet.
    """

    start: Callable[[Runner, Problem, Array], State]
    fit: Callable[[Runner, Problem, Plan, Signed | None], Outcome]
    salvage: Callable[[Runner, Problem, State, Settings], State | None]


@functools.singledispatch
def stages_of(method: Method) -> Stages:
    """Those of a method whose state has feasible blocks: a signed start and a held-out search."""
    return Stages(feasible_start, tuned_fit, _made_whole)


def _made_whole(run: Runner, problem: Problem, state: State, settings: Settings) -> State:
    """The state may be the start's: signed, with spare components, or short of its constraints."""
    begun = problem.relaxed()
    if problem.start_rank and settings.rough:
        state = run(without_spare, begun, state)
    elif problem.free_basis and any(
        (np.asarray(a) < 0).any() for a in (state.scaled_core, *state.factors)
    ):
        state = rebased(run, begun, state, run.each(no_columns(problem)))
    state = run(imposed, problem, state) if needs_imposing(problem) else state
    return folded(run, problem, state)


@stages_of.register
def _as_published(method: Paper) -> Stages:
    return Stages(_paper_start, _paper_fit, _paper_iterate)


def _in_own_units(problem: Problem) -> tuple[Problem, Array]:
    size = problem.data.total(jnp.abs(problem.data.values)) / problem.count
    size = jnp.where(size > 0, size, 1)
    data = replace(problem.data, values=problem.data.values / size)
    scaled = replace(problem, data=data, mean=problem.mean / size, start_core=None, ceiling=None)
    plain = Box(problem.core_constraint.signed)
    free = replace(scaled, core_constraint=plain, constraints=(plain,) * len(problem.rank))
    return replace(free, method=Default(), warm=False), size


def _paper_start(run: Runner, problem: Problem, seed: Array) -> State:
    """The paper takes the noise as known. If it is not, the default start estimates it."""
    state = run(first_state, problem, seed)
    if problem.noise.parameter is None or not run.any(problem.estimate_noise):
        return state
    plain, size = run(_in_own_units, problem)
    found = find_subspaces(run, plain, run(first_state, plain, seed))
    noise = problem.noise.at(found.parameter).in_units(1 / jnp.asarray(size))
    return replace(state, scale=size * found.scale, parameter=jnp.asarray(noise.given))


def _paper_fit(run: Runner, problem: Problem, plan: Plan, given: Signed | None) -> Outcome:
    state = _paper_start(run, problem, plan.start_seed)
    return Outcome(run.stage("fitting", problem, state), problem.settings, None)


def _paper_iterate(run: Runner, problem: Problem, state: State, settings: Settings) -> State | None:
    return state if isinstance(state.inner, Splitting) else None


def run_start(run: Runner, problem: Problem, seed: Array) -> State:
    """The start of the problem's method."""
    return stages_of(problem.method).start(run, problem, seed)


def run_fit(run: Runner, problem: Problem, plan: Plan, given: Signed | None = None) -> Outcome:
    """A whole fit by the problem's method."""
    return stages_of(problem.method).fit(run, problem, plan, given)
