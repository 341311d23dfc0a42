"""From the solver's last state to a `Result`, on the host."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jsntd.admm.paper import Paper
from jsntd.admm.problem import Problem
from jsntd.admm.state import History, Status
from jsntd.data.inputs import Summary
from jsntd.fitting.result import Result, multiply_out
from jsntd.fitting.search import Outcome
from jsntd.noise import Gaussian, Laplace, Poisson

Blocks = tuple[np.ndarray, list[np.ndarray]]


def bare(outcome: Outcome) -> Outcome:
    """The outcome without anything full-size: only the boxed blocks of `Paper` are kept."""
    inner = outcome.state.inner
    boxed = (inner.boxed_core, inner.boxed_factors) if hasattr(inner, "boxed_core") else None
    return outcome._replace(state=replace(outcome.state, inner=boxed))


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


def _below(upper: Any, dtype: np.dtype) -> Any:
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


def _fitted_noise(problem: Problem, outcome: Outcome, given: Any) -> tuple[Any, float | None]:
    """The noise model in the data's units, and the held-out loss under it."""
    kind, unit = type(problem.noise), float(problem.unit)
    gain = unit if kind is Poisson else 1.0
    if kind in (Gaussian, Laplace):
        (stated,) = vars(problem.noise).values()
        scale = float(outcome.state.scale if problem.estimate_scale else stated)
        gain = scale ** (-2 if kind is Gaussian else -1)
        given = kind(scale * unit if problem.estimate_scale else float(*vars(given).values()))
    return given, None if outcome.loss is None else float(outcome.loss) * gain


def finish(problem: Problem, outcome: Outcome, summary: Summary, noise: Any) -> Result:
    """The result of one trial, from its host `problem`, its `bare` outcome and the user's noise."""
    state, settings, dtype = outcome.state, outcome.settings, problem.unit.dtype
    core, factors, boxed = jax.tree.map(
        lambda a: np.array(a, float), (state.scaled_core, list(state.factors), state.inner)
    )
    paper = isinstance(problem.method, Paper)
    if not paper:
        core, factors = _feasible(problem, core, factors, summary)
    core = core * float(problem.unit)
    if np.abs(core).max() > np.finfo(dtype).max:
        dtype = np.dtype(float)
    noise, held_out_loss = _fitted_noise(problem, outcome, noise)
    return Result(
        core=np.ascontiguousarray(core, dtype),
        matrices=tuple(np.ascontiguousarray(factor, dtype) for factor in factors),
        status=Status(int(state.status)),
        history=History(*np.array(state.records[:, : int(state.iteration)])),
        noise=noise,
        sparsity=tuple(map(float, settings.sparsity)),
        ridge=0.0 if paper else float(settings.ridge),
        penalty=problem.penalty,
        core_sparsity=float(settings.core_sparsity) if problem.sparse_core else None,
        held_out_loss=held_out_loss,
        infeasibility=_distance((core, factors), boxed) if paper else None,
    )
