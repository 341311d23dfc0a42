"""From the solver's last state to a `Result`, on the host."""

import functools
from typing import Any

import jax
import numpy as np

from jsntd.admm.paper import Paper
from jsntd.admm.problem import Method, Problem
from jsntd.admm.state import Status, as_history
from jsntd.data.readings import Summary
from jsntd.fitting import options
from jsntd.fitting.model import Model
from jsntd.fitting.result import Result
from jsntd.noise import check_noise
from jsntd.tensor import multiply_out
from jsntd.tuning.search import Outcome

_FAINT = 1e4  # components beside a baseline may be this far below the rounding of its square
Blocks = tuple[np.ndarray, list[np.ndarray]]


def inner_product(left: Blocks, right: Blocks) -> float:
    """That of two Tucker tensors on the host."""
    return float(
        np.vdot(left[0], multiply_out(right[0], [a.T @ b for a, b in zip(left[1], right[1])]))
    )


def _distance(blocks: Blocks, other: Blocks) -> float:
    size = inner_product(blocks, blocks)
    gap = size - 2 * inner_product(blocks, other) + inner_product(other, other)
    return float(np.sqrt(max(gap, 0) / size)) if size > 0 else 0.0


def _tidy(problem: Problem, core: np.ndarray, factors: list[np.ndarray]) -> list[np.ndarray]:
    """For each mode, the matrix that takes its factor to unit columns, in order of strength.

    Components that have faded become zero. The order stays if the user set it.
    """
    lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
    changes = [np.eye(len(length)) for length in lengths]
    squares = multiply_out(core, [np.diag(length) for length in lengths]) ** 2
    given = problem.start_core is not None or any(a is not None for a in problem.start_factors)
    for mode in problem.free_modes if "core" not in problem.fixed else ():
        strength = np.moveaxis(squares, mode, 0).reshape(len(lengths[mode]), -1).sum(1)
        alive = strength > np.finfo(problem.unit.dtype).eps ** 2 * strength.sum() / _FAINT
        # Where a bound is set, the solver has already used the freedom of scale to meet it.
        unbounded = problem.bounds.core is None and problem.bounds.factors is None
        size = np.where(alive & unbounded, lengths[mode], 1)
        order = np.arange(len(size)) if given else np.argsort(-strength, kind="stable")
        changes[mode] = np.diag(alive / size)[:, order]
    return changes


def _fill_unseen(factor: np.ndarray, seen: np.ndarray, smoothness: float) -> None:
    """Give slices with no observation what their neighbours and the mean row predict."""
    known, missing = np.flatnonzero(seen), np.flatnonzero(~seen)
    mean, place = factor[known].mean(0), np.searchsorted(known, missing)
    sides = known[np.stack([place - 1, place]).clip(0, len(known) - 1)]
    exists = np.stack([place > 0, place < len(known)])
    near = np.where(exists, smoothness ** np.abs(sides - missing), 0)
    shares = near * (1 - near[::-1] ** 2) / (1 - near.prod(0) ** 2)
    factor[missing] = mean + np.einsum("si,sia->ia", shares, factor[sides] - mean)


def _below(upper: jax.Array, dtype: np.dtype) -> jax.Array:
    """A bound that has been rounded, moved in so that it also holds as the user wrote it."""
    return upper * (1 - 4 * float(np.finfo(dtype).eps))


def _feasible(problem: Problem, core: np.ndarray, factors: list[np.ndarray]) -> Blocks:
    bounds, dtype, free_core = problem.bounds, problem.unit.dtype, "core" not in problem.fixed
    for mode in problem.free_modes:
        if bounds.factors is not None:
            factors[mode] = np.minimum(factors[mode], _below(bounds.factors[mode], dtype))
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
        "history": as_history(np.array(state.records[:, : int(state.iteration)])),
        "noise": check_noise(model.noise) if noise.parameter is None else noise,
        "ridge": float(outcome.settings.ridge),
        "held_out_loss": loss,
    }


def _learned(
    problem: Problem, outcome: Outcome, inverses: list[np.ndarray], shape: tuple[int, ...]
) -> dict[str, Any]:
    """What the default method found out beside the blocks. `inverses` undo `_tidy`."""
    inner = outcome.state.inner
    prior, variances = inner.shrinkage.rows, np.array(inner.slices.variances, float)
    scales = np.sqrt(variances) if outcome.settings.uneven else np.ones_like(variances)
    correction = (
        inner.shrinkage.row_correction
        / np.where(inner.usual > 0, inner.usual, np.inf)[:, None, None]
    )
    both = np.stack([prior.ridge - prior.inner, correction], 1).astype(float)
    return {
        "smoothness": tuple(map(float, prior.smoothness)),
        "slice_scales": tuple(row[:length] for row, length in zip(scales, shape)),
        "row_priors": tuple(m @ own[:, : len(m), : len(m)] @ m.T for m, own in zip(inverses, both)),
        "dispersion": float(inner.dispersion),
    }


@functools.singledispatch
def _reported(
    method: Method, problem: Problem, outcome: Outcome, summary: Summary, blocks: Blocks
) -> tuple[Blocks, dict[str, Any]]:
    """The blocks to return, and the result's fields that depend on the method."""
    (core, factors), inner = blocks, outcome.state.inner
    for mode in problem.free_modes:
        smoothness = float(inner.shrinkage.rows.smoothness[mode])
        _fill_unseen(factors[mode], summary.seen[mode], smoothness)
    changes = _tidy(problem, core, factors)
    inverses = [np.divide(1, m.T, out=np.zeros_like(m), where=m.T > 0) for m in changes]
    factors = [factor @ change for factor, change in zip(factors, changes)]
    fields = _learned(problem, outcome, inverses, tuple(map(len, factors)))
    if inner.split is not None:
        fields["infeasibility"] = float(inner.split.primal.max())
    return _feasible(problem, multiply_out(core, inverses), factors), fields


@_reported.register
def _as_iterated(
    method: Paper, problem: Problem, outcome: Outcome, summary: Summary, blocks: Blocks
) -> tuple[Blocks, dict[str, Any]]:
    boxed = jax.tree.map(lambda a: np.array(a, float), outcome.state.inner)
    return blocks, {"infeasibility": _distance(blocks, boxed)}


def finish(problem: Problem, outcome: Outcome, summary: Summary, model: Model) -> Result:
    """The result of one trial, from its host `problem` and its `brief_outcome`."""
    state, settings, dtype = outcome.state, outcome.settings, problem.unit.dtype
    shape, rank = tuple(map(len, summary.seen)), problem.ranks.tolist()
    core = np.array(state.scaled_core, float)[tuple(map(slice, rank))]
    factors = [np.array(a, float)[:n, :r] for a, n, r in zip(state.factors, shape, rank)]
    (core, factors), fields = _reported(problem.method, problem, outcome, summary, (core, factors))
    core = core * float(problem.unit)
    if np.abs(core).max() > np.finfo(dtype).max:
        dtype = np.dtype(float)
    if "core" in problem.fixed:  # scaling by the unit and back rounds, and it is to be as given
        core = np.array(options.given_blocks(model.init, model.fixed, core.ndim)[0]["core"])
    penalised = model.core_sparsity is not None or settings.core_sparsity > 0
    return Result(
        core=np.ascontiguousarray(core, dtype),
        matrices=tuple(np.ascontiguousarray(factor, dtype) for factor in factors),
        sparsity=tuple(map(float, settings.sparsity)),
        penalty=problem.penalty.name,
        core_sparsity=float(settings.core_sparsity) if penalised else None,
        **fields,
        **common_fields(problem, outcome, model),
    )
