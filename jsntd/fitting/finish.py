"""From the solver's last state to a `Result`, on the host."""

import functools
from typing import Any

import jax
import numpy as np

from jsntd import xp
from jsntd.admm.paper import Paper
from jsntd.admm.problem import Method, Problem
from jsntd.admm.state import Status, as_history
from jsntd.constraints import Constraint, Fixed, Known
from jsntd.cores import CORES, kind_of
from jsntd.data.readings import Summary
from jsntd.fitting.arguments import Model
from jsntd.fitting.blocks import Blocks
from jsntd.fitting.result import Result
from jsntd.fitting.tidy import changes_of_scale, fill_unseen, within_bounds
from jsntd.noise import check_noise
from jsntd.tuning.search import Outcome

Tucker = tuple[np.ndarray, list[np.ndarray]]


def inner_product(left: Tucker, right: Tucker) -> float:
    """That of two models' tensors, on the host."""
    with xp.on_host():
        return float(kind_of(left[0]).inner(left, right))  # type: ignore[arg-type]


def _distance(blocks: Tucker, other: Tucker) -> float:
    size = inner_product(blocks, blocks)
    gap = size - 2 * inner_product(blocks, other) + inner_product(other, other)
    return float(np.sqrt(max(gap, 0) / size)) if size > 0 else 0.0


def common_fields(problem: Problem, outcome: Outcome, model: Model) -> dict[str, Any]:
    """The fields that every kind of result has, with the noise model in the data's units."""
    state, unit, own = outcome.state, float(problem.unit), model.likelihood
    working, noise = problem.likelihood, check_noise(model.noise)
    if own.incomplete:
        working = working.at(state.parameter)
        noise = noise.at(float(state.parameter)).in_units(1 / unit)
    if own.given is not None and not np.ndim(noise.given):  # type: ignore[arg-type]
        noise = noise.at(float(noise.given))  # type: ignore[arg-type]
    nats = float(working.given) ** own.exponent if own.exponent else unit**own.discrete  # type: ignore[arg-type]
    loss = None if outcome.loss is None else float(outcome.loss) * nats
    return {
        "status": Status(int(state.status)),
        "history": as_history(np.array(state.records[:, : int(state.iteration)])),
        "noise": noise,
        "ridge": float(outcome.settings.ridge),
        "held_out_loss": loss,
    }


def _learned(
    outcome: Outcome, inverses: list[np.ndarray], shape: tuple[int, ...]
) -> dict[str, Any]:
    """What the default method found out beside the blocks. `inverses` are the core's changes."""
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
    method: Method, outcome: Outcome, summary: Summary, blocks: Blocks, found: Tucker
) -> tuple[Tucker, dict[str, Any]]:
    """The blocks to return, and the result's fields that depend on the method."""
    (core, factors), inner = found, outcome.state.inner
    dtype, smoothness = inner.dispersion.dtype, inner.shrinkage.rows.smoothness
    factors = [
        fill_unseen(blocks.constraints[mode], factor, summary.seen[mode], float(smoothness[mode]))
        for mode, factor in enumerate(factors)
    ]
    changes, inverses = changes_of_scale(blocks, core, factors, dtype)
    factors = [factor @ change for factor, change in zip(factors, changes)]
    with xp.on_host():
        core = blocks.core.times(core, inverses)  # type: ignore[assignment, arg-type]
    fields = _learned(outcome, inverses, tuple(map(len, factors)))
    if inner.split is not None:
        fields["infeasibility"] = float(inner.split.primal.max())
    return within_bounds(blocks, core, factors, dtype), fields


@_reported.register
def _as_iterated(
    method: Paper, outcome: Outcome, summary: Summary, blocks: Blocks, found: Tucker
) -> tuple[Tucker, dict[str, Any]]:
    boxed = jax.tree.map(lambda a: np.array(a, float), outcome.state.inner)
    return found, {"infeasibility": _distance(found, boxed)}


def _known(constraint: Constraint, shape: tuple[int, ...]) -> np.ndarray | None:
    if isinstance(constraint, Known):
        return np.array(constraint.mask)
    return None if constraint.free else np.ones(shape, bool)


def finish(
    problem: Problem, outcome: Outcome, summary: Summary, model: Model, blocks: Blocks
) -> Result:
    """The result of one trial, from its host `problem` and its `brief_outcome`."""
    state, settings, dtype = outcome.state, outcome.settings, problem.unit.dtype
    shape, rank, held = tuple(map(len, summary.seen)), blocks.rank, blocks.constraints["core"]
    core = (
        float(problem.unit)
        * np.array(state.scaled_core, float)[tuple(map(slice, blocks.core.shape(rank)))]
    )
    if isinstance(held, Fixed):  # scaling by the unit and back rounds, and it is to be as given
        core = np.array(held.values, float)
    factors = [np.array(a, float)[:n, :r] for a, n, r in zip(state.factors, shape, rank)]
    (core, factors), fields = _reported(problem.method, outcome, summary, blocks, (core, factors))
    if np.abs(core).max() > np.finfo(dtype).max:
        dtype = np.dtype(float)
    penalised = model.core_sparsity is not None or settings.core_sparsity > 0
    return Result(
        coefficients=np.ascontiguousarray(CORES[model.core].adopt(core, len(shape)), dtype),  # type: ignore[arg-type]
        matrices=tuple(np.ascontiguousarray(factor, dtype) for factor in factors),
        sparsity=tuple(map(float, settings.sparsity)),
        penalty=model.penalty,
        core_sparsity=float(settings.core_sparsity) if penalised else None,
        constraints=tuple(blocks.asked[mode].name for mode in range(len(shape))),
        core_constraint=blocks.asked["core"].name,
        fixed=tuple(_known(blocks.constraints[k], a.shape) for k, a in enumerate(factors)),
        core_fixed=not held.free,
        censored=model.censored,
        **fields,
        **common_fields(problem, outcome, model),
    )
