"""One step of any method, and the loop that repeats it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jsntd.admm.derivative import solution_tangent
from jsntd.admm.problem import Misfit, Problem
from jsntd.admm.sharding import on_any_axes
from jsntd.admm.state import State, Status, in_unit
from jsntd.pytrees import select

_PATIENCE = 3  # the multipliers and the shrinkage lag, so the first steps can be falsely small


def _taken_over(problem: Problem, state: State) -> State:
    """The state of another problem, whose diagonal core may be stored in the other way."""
    core = problem.core.adopt(state.scaled_core, len(state.factors))
    return in_unit(replace(state, scaled_core=core), problem.unit)


@jax.jit
@on_any_axes
def admm_step(problem: Problem, state: State) -> State:
    """One iteration of `problem.method`. Pure: it may go under `jit`, `vmap` and `scan`."""
    method, state = problem.method, _taken_over(problem, state)
    new, target, misfit = method.update_estimate(problem, state)
    new = method.update_blocks(problem, new, target)
    change, tolerance = method.measure_change(problem, state, new)
    new = method.update_constraints(problem, new)
    return _record(problem, state, new, misfit, change, tolerance)


def _record(
    problem: Problem, old: State, new: State, misfit: Misfit, change: Array, tolerance: Array
) -> State:
    """Log the step and set the status. A non-finite step leaves the blocks as they were."""
    blocks, last = ((s.scaled_core, s.factors, s.scale, s.parameter) for s in (new, old))
    finite = jnp.isfinite(optax.tree.norm((blocks, change, misfit.loss), ord=jnp.inf))
    core, factors, scale, parameter = select(finite, blocks, last)
    settings, iteration = problem.settings, old.iteration + finite.astype(jnp.int32)
    objective = misfit.loss + problem.sparsity_penalty(old.scaled_core, old.factors)
    here = finite & (jnp.arange(old.records.shape[1], dtype=jnp.int32) == old.iteration)
    row = jnp.stack([objective, misfit.residual, change, *problem.method.residuals(new, change)])
    status = jnp.where(iteration >= settings.max_iter, Status.MAX_ITER, Status.RUNNING)
    status = jnp.where((change < tolerance) & (iteration >= _PATIENCE), Status.CONVERGED, status)
    return replace(
        new,
        scaled_core=core,
        factors=factors,
        scale=scale,
        parameter=parameter,
        iteration=iteration,
        status=jnp.where(finite, status, Status.NON_FINITE).astype(jnp.int32),
        change=jnp.where(finite, change, old.change),
        records=jnp.where(here[None], row[:, None], old.records),
    )


def advance(problem: Problem, state: State, steps: Array) -> State:
    """Step until the status is final, but at most `steps` times."""
    limit = jnp.minimum(problem.settings.max_iter, state.iteration + steps)
    return jax.lax.while_loop(
        lambda now: (now.status == Status.RUNNING) & (now.iteration < limit),
        lambda now: admm_step(problem, now),
        state,
    )


@jax.custom_jvp
def _solution(problem: Problem, state: State) -> State:
    status = jnp.where(state.status == Status.NON_FINITE, state.status, Status.RUNNING)
    ended = advance(problem, replace(state, status=status), problem.settings.max_iter)
    return replace(
        ended, status=jnp.where(ended.status == Status.RUNNING, state.status, ended.status)
    )


@_solution.defjvp
def _solution_jvp(at: tuple[Problem, State], along: tuple[Problem, State]) -> tuple[State, State]:
    """A solution does not depend on its start, and only its estimate is differentiated."""
    state = _solution(*at)
    return state, solution_tangent(admm_step, at[0], state, along[0])


@jax.jit
@on_any_axes
def solve(problem: Problem, state: State) -> State:
    """Repeat `admm_step` until the relative change meets `tol`, or for `max_iter` steps.

    `jax.grad` and `jax.jvp` give the derivative of the solution's blocks, with their zeros held.
    """
    return _solution(problem, _taken_over(problem, state))
