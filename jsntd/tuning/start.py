"""The start: find the subspaces with signed blocks, then a nonnegative basis of them.

Signed least squares has no constraint to stick on, so it finds the subspaces in a few steps from
a random point. That point is nonnegative, so it overlaps every nonnegative component.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.admm.default import Default
from jsntd.admm.problem import Bounds, Problem
from jsntd.admm.state import State
from jsntd.data.observations import Observations
from jsntd.pytrees import select
from jsntd.tuning.rebase import rebase
from jsntd.tuning.runner import Runner

Refine = Callable[[Problem, State], State]

# Shrinkage starts low, as it would remove components that have not yet grown.
_SPROUT = {"ridge": 0.02, "max_iter": 6, "precision": 0.03}
_SLOW_SPROUT = {"ridge": 0.02, "max_iter": 100, "precision": 0.01}  # for nonnegative blocks
_WARY_SPROUT = {"ridge": 0.02, "max_iter": 25, "precision": 0.03}
_SUBSPACES = {"ridge": 0.25, "max_iter": 60, "precision": 0.03}
_SETTLE = {"ridge": 0.1, "max_iter": 30, "precision": 0.1}  # mends what the change of basis cost
_TRUSTED = 10.0  # scales from the signed fit, beyond which a reading is drawn in


def first_state(problem: Problem, seed: Array) -> State:
    """The method's own state before any step."""
    return problem.method.first_state(problem, seed)


def cleaned(data: Observations, state: State) -> Observations:
    """The data drawn in to a band about the fit, so that least squares can bear gross errors."""
    fitted = data.model(state.scaled_core, state.factors)
    reach = _TRUSTED * state.scale
    return replace(data, values=jnp.clip(data.values, fitted - reach, fitted + reach))


def _at_bulk(problem: Problem, state: State) -> State:
    """The first state scaled to the bulk of the data, where gross errors have set the mean."""
    data = problem.data

    def trim(_: Array, size: Array) -> Array:
        return data.total(jnp.minimum(jnp.abs(data.values), _TRUSTED * size)) / problem.count

    size = jax.lax.fori_loop(0, 20, trim, state.scale).clip(1e-6)
    if "core" in problem.fixed:
        return replace(state, scale=size)
    return replace(state, scaled_core=state.scaled_core * size, scale=size)


def _likelier(problem: Problem, first: State, second: State) -> State:
    data, score = problem.data, problem.noise.score
    old, new = (score(data.model(s.scaled_core, s.factors), data.values) for s in (first, second))
    return select(data.total(new - old) < 0, second, first)


def find_subspaces(run: Runner, problem: Problem, state: State) -> State:
    """Fit by least squares, with signed blocks unless the core is held."""
    signed = "core" not in problem.fixed
    rough = problem.with_settings(signed=signed, rough=True, sparsity=0, core_sparsity=0)

    def grow(stages: Problem, state: State, sprout: dict[str, float]) -> State:
        sprouted = run.stage("start", stages.with_settings(**sprout), state)
        return run.stage("start", stages.with_settings(**_SUBSPACES), sprouted)

    plain = grow(rough, state, _SPROUT if signed else _SLOW_SPROUT)
    if not problem.noise.robust:
        return plain
    # Least squares spends components on gross errors. A fit that ignores them would also ignore
    # a sparse foreground. Only the likelihood can tell which the data holds.
    wary = grow(rough.with_settings(wary=True), run(_at_bulk, problem, state), _WARY_SPROUT)
    return run(_likelier, problem, plain, wary)


def _in_own_units(problem: Problem) -> tuple[Problem, Array]:
    size = problem.data.total(jnp.abs(problem.data.values)) / problem.count
    size = jnp.where(size > 0, size, 1)
    data = replace(problem.data, values=problem.data.values / size)
    scaled = replace(problem, data=data, mean=problem.mean / size, start_core=None)
    return replace(scaled, method=Default(), bounds=Bounds(), warm=False), size


def _own_start(run: Runner, problem: Problem, seed: Array) -> State:
    """Such a method takes the noise as known. If it is not, the default start estimates it."""
    state = run(first_state, problem, seed)
    if problem.noise.parameter is None or not run.any(problem.estimate_noise):
        return state
    plain, size = run(_in_own_units, problem)
    found = find_subspaces(run, plain, run(first_state, plain, seed))
    noise = problem.noise.at(found.parameter).in_units(1 / size)
    return replace(state, scale=size * found.scale, parameter=jnp.asarray(noise.given))


def run_start(run: Runner, problem: Problem, seed: Array, refine: Refine | None = None) -> State:
    """A feasible state near a good fit. `refine` may improve the signed fit before it is used."""
    if not problem.method.feasible:
        return _own_start(run, problem, seed)
    state = run(first_state, problem, seed)
    if problem.warm:
        return state
    state = find_subspaces(run, problem, state)
    if "core" in problem.fixed:
        return state
    rough = problem.with_settings(rough=True, sparsity=0, core_sparsity=0)
    if problem.noise.robust:
        # The change of basis can cost more than the noise, and a robust fit is slow to win that
        # back. So what follows is plain least squares, on data cleaned by the signed fit.
        rough = replace(rough, data=run(cleaned, problem.data, state))
    if refine is not None:
        state = refine(rough.with_settings(signed=True, **_SUBSPACES), state)
    return run.stage("start", rough.with_settings(**_SETTLE), run(rebase, problem, state))
