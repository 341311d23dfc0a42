"""From a user's arguments to a `Problem`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.admm.default import Default
from jsntd.admm.problem import Choices, Problem, Settings
from jsntd.data.gaps import gap_shape
from jsntd.data.readings import Number, Readings, Summary
from jsntd.fitting import options
from jsntd.fitting.arguments import Model
from jsntd.fitting.blocks import Blocks
from jsntd.noise import Noise
from jsntd.noise.base import check_scale
from jsntd.pytrees import array, library, traced
from jsntd.running.buckets import Room, is_large

_PRECISION = 0.01  # of the statistical error: closer than that, no user could tell
_FEWEST_TO_TUNE = 100  # observations; a tenth of fewer would choose at random
_AMPLE = 10  # readings for each unknown
_NEARLY_ONE = 0.9
_LONGEST_HISTORY = 100_000


def _quantum(summary: Summary) -> Number:
    """The size of one count. Near 1 it is 1, as a minimum over ties has no derivative."""
    return library(summary.least).where(summary.least > _NEARLY_ONE, 1, summary.least)


def _unit(summary: Summary, model: Model, dtype: np.dtype) -> Number:
    """What to divide the data by, so that its units cannot matter."""
    if not (model.updates.invariant and model.likelihood.rescales):
        return 1.0
    if traced(summary.size):
        unit = jnp.where(summary.size > 0, summary.size / summary.count, 1).astype(dtype)
        return jax.lax.stop_gradient(unit)
    size = summary.size / summary.count if summary.size > 0 else 1.0
    if not float(np.finfo(dtype).tiny) < size < float(np.finfo(dtype).max):
        raise ValueError(
            f"values of size {size:.3g} are beyond {dtype}; rescale them, or use float64 data with "
            "JAX_ENABLE_X64=1"
        )
    return float(size)  # not yet rounded, so that rescaled data divides to the very same values


def _scaled_noise(noise: Noise, unit: Number, dtype: np.dtype) -> Noise:
    """The noise model for the divided data. A parameter to be estimated is 1 for now."""
    if noise.parameter is not None:
        check_scale(noise.parameter, noise.given)
    floats = (float, np.floating, np.ndarray, jax.Array)

    def cast(leaf: object) -> object:
        inexact = isinstance(leaf, floats) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return array(leaf, dtype) if inexact or type(leaf) is int else leaf

    return jax.tree.map(cast, noise.at(1.0) if noise.incomplete else noise.in_units(unit))


def _sparsity(model: Model, blocks: Blocks, sparsity: Any, dtype: np.dtype) -> Array:
    """One per mode. A single number is for the modes that can have a penalty."""
    asked = [blocks.asked[mode] for mode in range(len(blocks.rank))]
    found = options.check_number("sparsity", sparsity, dtype, len(asked))
    able = np.array([own.entrywise for own in asked])
    if traced(found, model.core_sparsity):
        return found * able.astype(dtype)
    if (lost := (found > 0) & ~able).any() and (np.ndim(sparsity) or not able.any()):
        raise ValueError(
            f"sparsity is for nonnegative and signed factors, and that of mode {lost.argmax()} is "
            f"{asked[lost.argmax()].name!r}; give 0 there"
        )
    charged = zip((*asked, blocks.asked["core"]), (*found, model.core_sparsity))
    if model.penalty == "l1" and any(price and own.plain and own.signed for own, price in charged):
        raise ValueError("penalty='l1' is for nonnegative blocks; use 'l0' for signed ones")
    return found * able.astype(dtype)


def _settings(model: Model, blocks: Blocks, dtype: np.dtype) -> Settings:
    method, order = model.updates, len(blocks.rank)
    sparsity = method.sparsity if options.is_auto(model.sparsity) else model.sparsity
    ridge = method.first_ridge if options.is_auto(model.ridge) else model.ridge
    tol = (method.tol or np.finfo(dtype).eps ** 0.75) if model.tol is None else model.tol
    max_iter = method.max_iter if model.max_iter is None else model.max_iter
    core_sparsity = 0 if model.core_sparsity is None else model.core_sparsity
    if not traced(max_iter):
        max_iter = min(options.check_count("max_iter", max_iter), 2**30)
    return Settings(
        sparsity=_sparsity(model, blocks, sparsity, dtype),
        core_sparsity=options.check_number("core_sparsity", core_sparsity, dtype),
        ridge=options.check_number("ridge", ridge, dtype),
        smooth=options.check_smooth(model.smooth, order),
        uneven=array(False, bool),
        rough=array(False, bool),
        redescending=array(False, bool),
        held=array([False] * order, bool),
        tol=options.check_number("tol", tol, dtype),
        precision=array(_PRECISION if model.tol is None else 0, dtype),
        max_iter=array(max_iter, np.int32),
    )


def _check_combination(model: Model, readings: Readings, blocks: Blocks, summary: Summary) -> None:
    if model.core_sparsity is not None and (model.core != "full" or not blocks.asked["core"].plain):
        raise ValueError("core_sparsity is for a nonnegative or signed Tucker core; leave it out")
    if readings.unlisted_zero and type(model.likelihood).zeros_score is Noise.zeros_score:
        raise ValueError(
            "unlisted='zero' needs Gaussian or Poisson noise, whose sums over all entries have "
            "closed forms; use one of them, or pass a dense array"
        )
    if readings.entries is not None and blocks.ceiling is not None:
        raise ValueError(
            "bounds.tensor acts on every entry, so it needs a dense array; "
            "pass entries.to_dense(), or leave it out"
        )
    sides = readings.fields[0] if model.censored is not None else 0
    if not traced(sides, summary.count) and np.count_nonzero(sides) == summary.count > 0:
        raise ValueError("every reading is censored, so nothing sets the scale; check the limits")
    used = {
        "Entries": readings.entries is not None,
        "cp": model.core != "full",
        "constraints": model.constraints is not None,
        "fixed": model.fixed is not None,
        "core_sparsity": model.core_sparsity is not None,
        "weights": readings.weights is not None,
        "censored": model.censored is not None,
        "l1 penalty": model.penalty != "l0",
        "smooth": any(options.check_smooth(model.smooth, len(readings.shape))),
        "ridge": not options.is_auto(model.ridge),
    }
    for feature in filter(used.get, used):
        model.updates.require(feature)


def _choices(model: Model, blocks: Blocks, readings: Readings, summary: Summary) -> Choices:
    """What the user left open, as far as this data can decide it."""
    noise, chooses = model.likelihood, model.updates.chooses
    core = blocks.asked["core"]
    enough = readings.unlisted_zero | (summary.count >= _FEWEST_TO_TUNE)
    wanted = dict(
        ridge=options.is_auto(model.ridge) & enough,
        sparsity=options.is_auto(model.sparsity) & enough,
        core_sparsity=(model.core_sparsity is None)
        & options.is_auto(model.sparsity)
        & core.plain
        & ~core.signed,
        smooth=options.is_auto(model.smooth),
        basis=options.is_auto(model.sparsity) & enough & (not model.for_prediction),
        uneven=noise.uneven and not readings.unlisted_zero and (noise.incomplete or noise.discrete),
    )
    return Choices(**{name: array(flag & (name in chooses), bool) for name, flag in wanted.items()})


def is_complete(readings: Readings, summary: Summary, blocks: Blocks) -> bool:
    """Whether the problem is to be `complete`."""
    if not readings.is_complete(summary):
        return False
    listed = int(summary.count) if readings.unlisted_zero else None
    return is_large(readings.shape, blocks.rank, listed, not blocks.core.mixes)  # type: ignore[arg-type]


def _has_room_for_baseline(blocks: Blocks, readings: Readings) -> bool:
    """Given blocks, bounds and shapes leave no column for one, and unlisted zeros have none."""
    plain = blocks.core.mixes and all(own.plain for own in blocks.constraints.values())
    free = blocks.unknown and not blocks.starts and blocks.ceiling is None
    return plain and free and not readings.unlisted_zero


def build_problem(
    readings: Readings,
    model: Model,
    blocks: Blocks,
    dtype: np.dtype,
    summary: Summary,
    room: Room | None = None,
    scored: bool = False,
) -> Problem:
    """A problem whose concrete leaves are still on the host, padded to `room`.

    `summary` covers the whole tensor. With `scored`, entries are held out however many there are.
    """
    shape, noise = readings.shape, model.likelihood
    room = room or Room(shape, blocks.rank)
    _check_combination(model, readings, blocks, summary)
    settings = _settings(model, blocks, dtype)
    if not traced(summary.count) and summary.count == 0 and not readings.unlisted_zero:
        raise ValueError(
            "nothing is observed: every entry is NaN or masked; mask is true if observed"
        )
    unit, gaps = (
        _unit(summary, model, dtype),
        gap_shape(summary.changes, summary.count, summary.seen),
    )
    count = library(summary.count).maximum(summary.count, 1)
    longest = Default.max_iter if traced(settings.max_iter) else int(settings.max_iter)
    with np.errstate(over="ignore"):  # the solver reports it, as a non-finite iterate
        mean_square = array(summary.squares / count / unit / unit, dtype)
    complete = model.updates.invariant and is_complete(readings, summary, blocks)
    unknowns = blocks.rank[0] * sum(
        n for mode, n in enumerate(shape) if blocks.constraints[mode].free
    )
    ample = model.core == "diagonal" and not scored and math.prod(shape) >= _AMPLE * unknowns
    return Problem(
        data=readings.observations(unit, dtype, room.shape),
        count=array(count, dtype),
        mean=array(summary.total / count / unit, dtype),
        mean_square=mean_square,
        quantum=array(_quantum(summary), dtype),
        unit=array(unit, dtype),
        likelihood=_scaled_noise(noise, unit, dtype),
        estimate_noise=array(noise.incomplete, bool),
        settings=settings,
        choose=_choices(model, blocks, readings, summary),
        measured=array(count / float(math.prod(shape)) * (not model.for_prediction), dtype),
        method=model.updates.checked(dtype),
        gaps=gaps._replace(share=array(gaps.share, dtype)),
        baseline=_has_room_for_baseline(blocks, readings),
        complete=complete,
        ample=complete and ample,
        capacity=min(max(Default.max_iter, longest), _LONGEST_HISTORY),
        **blocks.problem_fields(room, unit, dtype),
    )
