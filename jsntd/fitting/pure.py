"""The entry to the pure layer: functions that go under a user's own `jit`, `vmap` and `grad`."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jsntd.admm.adaptive import ADMM
from jsntd.admm.default import Default
from jsntd.admm.paper import Paper
from jsntd.admm.problem import Method, Problem
from jsntd.admm.sharding import on_any_axes
from jsntd.admm.state import State, restarted
from jsntd.admm.stationary import Stationary
from jsntd.data.inputs import Data, working_dtype
from jsntd.data.readings import checked_readings, refusable
from jsntd.fitting import options
from jsntd.fitting.arguments import Model, Rank
from jsntd.fitting.blocks import resolved
from jsntd.fitting.jobs import Trial
from jsntd.fitting.model import build_problem
from jsntd.noise import Noise
from jsntd.pytrees import traced
from jsntd.running.programs import bounded, note_shape
from jsntd.tuning.runner import Runner
from jsntd.tuning.search import Plan
from jsntd.tuning.stages import run_fit, run_start


def _problem(model: Model, data: Data, mask: ArrayLike | None) -> Problem:
    blocks = resolved(model, tuple(data.shape), dtype := working_dtype(data))
    readings = checked_readings(data, mask, model.likelihood, model.weights, model.arrays)
    problem = build_problem(readings, model, blocks, dtype, readings.summary())
    drifts = isinstance(problem.method, Default) and problem.free_basis
    return replace(problem, method=Stationary()) if drifts else problem


def as_in_fit(problem: Problem) -> Problem:
    """With the step of `fit`, which a `tol` does not change."""
    return replace(problem, method=Default()) if isinstance(problem.method, Stationary) else problem


def make_problem(
    data: Data,
    rank: Rank,
    *,
    core: str = "full",
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    noise: str | Noise = "gaussian",
    censored: tuple[Any, Any] | None = None,
    constraints: Any = None,
    sparsity: ArrayLike | None = None,
    penalty: str = "l0",
    core_sparsity: ArrayLike | None = None,
    ridge: ArrayLike | None = None,
    smooth: options.Smooth = None,
    bounds: options.AnyBounds = None,
    init: Any = None,
    fixed: options.Held = None,
    method: ADMM | Paper | None = None,
    max_iter: int | None = None,
    tol: ArrayLike | None = None,
) -> Problem:
    """The pytree that the other pure functions take. The arguments are `fit`'s.

    `core="diagonal"` makes the model that of `cp`.
    Nothing is tuned here. `sparsity` and `ridge` are numbers; left out, they are 0 and 0.25 for
    `solve`, and `tune_and_solve` chooses them. It may be called under `jit` and `vmap`, where
    values cannot be checked, only shapes.
    """
    if any(map(options.is_auto, (rank, sparsity, ridge))):
        raise ValueError(
            "make_problem tunes nothing; give numbers, or leave them out for tune_and_solve, or "
            "use fit for 'auto'"
        )
    if sparsity is None:
        chooses = getattr(method, "chooses", Method.chooses)
        sparsity = "auto" if "sparsity" in chooses else 0.0  # type: ignore[assignment]
    left_open = {
        name: "auto" for name, value in (("ridge", ridge), ("smooth", smooth)) if value is None
    }
    trial = Trial.of(data, mask, Model.of(locals() | left_open), 0)
    data, mask, model = trial.source.data, trial.mask, trial.model
    build = on_any_axes(functools.partial(_problem, model))
    if traced(data, mask, model.weights, model.arrays):
        problem = build(data, mask)
    elif isinstance(data, jax.Array) and len(data.devices()) > 1:  # it stays on its devices
        if model.censored is None and refusable(data, model.likelihood):
            checked_readings(data, mask, model.likelihood)
        problem = jax.jit(build)(data, mask)
    else:
        problem = jax.device_put(_problem(model, data, mask))
    note_shape(problem)
    return problem


@bounded
@jax.jit
@on_any_axes
def _init_state(problem: Problem, seed: Array) -> State:
    return restarted(run_start(Runner(), jax.lax.stop_gradient(problem), seed))


@bounded
@jax.jit
@on_any_axes
def _tune_and_solve(problem: Problem, seed: Array) -> State:
    return run_fit(Runner(), problem, Plan(seed, seed, jnp.bool_(False))).state


def init_state(problem: Problem, key: options.Seed = 0) -> State:
    """The method's starting state. `key` is a JAX random key or an integer."""
    note_shape(problem, init_state)
    return _init_state(as_in_fit(problem), options.seed_bits(key))


def tune_and_solve(problem: Problem, key: options.Seed = 0) -> State:
    """What `fit` does, as one traceable function: the start, the tuning and the last `solve`.

    It chooses the settings that `make_problem` was not given. `key` is `fit`'s seed. Derivatives
    are those of the last `solve`, with the choices held.
    """
    note_shape(problem, tune_and_solve)
    return _tune_and_solve(as_in_fit(problem), options.seed_bits(key))
