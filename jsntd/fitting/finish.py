"""From the solver's last state to a `Result`, on the host."""

from typing import Any

import jax
import numpy as np

from jsntd.admm.problem import Problem
from jsntd.admm.state import History, Status
from jsntd.data.readings import Summary
from jsntd.fitting import options
from jsntd.fitting.model import Model
from jsntd.fitting.result import Result
from jsntd.noise import check_noise
from jsntd.tensor import multiply_out
from jsntd.tuning.search import Outcome

Blocks = tuple[np.ndarray, list[np.ndarray]]


def _inner_product(left: Blocks, right: Blocks) -> float:
    return float(
        np.vdot(left[0], multiply_out(right[0], [a.T @ b for a, b in zip(left[1], right[1])]))
    )


def _distance(blocks: Blocks, other: Blocks) -> float:
    size = _inner_product(blocks, blocks)
    gap = size - 2 * _inner_product(blocks, other) + _inner_product(other, other)
    return float(np.sqrt(max(gap, 0) / size)) if size > 0 else 0.0


def _tidy(problem: Problem, core: np.ndarray, factors: list[np.ndarray]) -> Blocks:
    """Zero the components that have faded and, unless the user set the order, sort by strength."""
    lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
    squares = multiply_out(core, [np.diag(length) for length in lengths]) ** 2
    given = problem.start_core is not None or any(a is not None for a in problem.start_factors)
    for mode in problem.free_modes:
        strength = np.moveaxis(squares, mode, 0).reshape(len(lengths[mode]), -1).sum(1)
        alive = strength > np.finfo(problem.unit.dtype).eps ** 2 * strength.sum()
        # Where a bound is set, the solver has already used the freedom of scale to meet it.
        unbounded = problem.bounds.core is None and problem.bounds.factors is None
        size = np.where(alive & unbounded, lengths[mode], 1)
        order = np.arange(len(size)) if given else np.argsort(-strength, kind="stable")
        factors[mode] = (factors[mode] * (alive / size))[:, order]
        core = np.moveaxis((np.moveaxis(core, mode, -1) * (alive * size))[..., order], -1, mode)
    return core, factors


def _below(upper: jax.Array, dtype: np.dtype) -> jax.Array:
    """A bound that has been rounded, moved in so that it also holds as the user wrote it."""
    return upper * (1 - 4 * float(np.finfo(dtype).eps))


def _feasible(
    problem: Problem, core: np.ndarray, factors: list[np.ndarray], summary: Summary
) -> Blocks:
    bounds, dtype, free_core = problem.bounds, problem.unit.dtype, "core" not in problem.fixed
    for mode in problem.free_modes:
        if not (seen := summary.seen[mode]).all():
            factors[mode][~seen] = factors[mode][seen].mean(0)
        if bounds.factors is not None:
            factors[mode] = np.minimum(factors[mode], _below(bounds.factors[mode], dtype))
    if free_core:
        core, factors = _tidy(problem, core, factors)
    if free_core and bounds.core is not None:
        core = np.minimum(core, _below(bounds.core, dtype))
    if bounds.tensor is not None:
        # The multiplier leaves the bound broken by about the tolerance.
        ceiling = bounds.tensor * (1 - 64 * float(np.finfo(dtype).eps))
        shrink = ceiling / max(multiply_out(core, factors).max(), ceiling)
        if free_core:
            core = core * shrink
        elif problem.free_modes:
            factors[problem.free_modes[0]] *= shrink
    return core, factors


def common_fields(problem: Problem, outcome: Outcome, model: Model) -> dict[str, Any]:
    """The fields that every kind of result has, with the noise model in the data's units."""
    state, unit, noise = outcome.state, float(problem.unit), model.likelihood
    working = problem.noise.at(state.parameter) if noise.incomplete else problem.noise
    if noise.incomplete:
        noise = noise.at(float(state.parameter)).in_units(1 / unit)
    if noise.given is not None:
        noise = noise.at(float(noise.given))  # type: ignore[arg-type]
    loss = None if outcome.loss is None else float(outcome.loss) * working.nats_per_score(unit)
    return {
        "status": Status(int(state.status)),
        "history": History(*np.array(state.records[:, : int(state.iteration)])),
        "noise": check_noise(model.noise) if noise.parameter is None else noise,
        "ridge": float(outcome.settings.ridge) if problem.method.feasible else 0.0,
        "held_out_loss": loss,
    }


def finish(problem: Problem, outcome: Outcome, summary: Summary, model: Model) -> Result:
    """The result of one trial, from its host `problem` and its `brief_outcome`."""
    state, settings, dtype = outcome.state, outcome.settings, problem.unit.dtype
    core, factors, boxed = jax.tree.map(
        lambda a: np.array(a, float), (state.scaled_core, list(state.factors), state.inner)
    )
    if problem.method.feasible:
        core, factors = _feasible(problem, core, factors, summary)
    core = core * float(problem.unit)
    if np.abs(core).max() > np.finfo(dtype).max:
        dtype = np.dtype(float)
    if "core" in problem.fixed:  # scaling by the unit and back rounds, and it is to be as given
        core = np.array(options.given_blocks(model.init, model.fixed, core.ndim)[0]["core"])
    return Result(
        core=np.ascontiguousarray(core, dtype),
        matrices=tuple(np.ascontiguousarray(factor, dtype) for factor in factors),
        sparsity=tuple(map(float, settings.sparsity)),
        penalty=problem.penalty.name,
        core_sparsity=float(settings.core_sparsity) if problem.sparse_core else None,
        infeasibility=None if problem.method.feasible else _distance((core, factors), boxed),
        **common_fields(problem, outcome, model),
    )
