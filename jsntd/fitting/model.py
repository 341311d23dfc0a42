"""From a user's arguments to a `Problem`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jsntd.admm.default import Default
from jsntd.admm.problem import Choices, Method, Problem, Settings
from jsntd.data.gaps import gap_shape
from jsntd.data.readings import Number, Readings, Summary
from jsntd.fitting import options
from jsntd.noise import Noise, check_noise, likelihood
from jsntd.noise.base import check_scale
from jsntd.priors.sparsity import PENALTIES
from jsntd.pytrees import array, library, pad_to, traced
from jsntd.running.buckets import Room

Rank: TypeAlias = int | Sequence[int] | str
Setting: TypeAlias = ArrayLike | Sequence[float] | str

_PRECISION = 0.01  # of the statistical error: closer than that, no user could tell
_FEWEST_TO_TUNE = 100  # observations; a tenth of fewer would choose at random
_NEARLY_ONE = 0.9
_LONGEST_HISTORY = 100_000


@dataclass(frozen=True, kw_only=True)
class Model:
    """The arguments that the functions which fit share, as the user gave them."""

    rank: Rank
    weights: ArrayLike | None = None
    noise: str | Noise = "gaussian"
    sparsity: Setting = "auto"
    penalty: str = "l0"
    core_sparsity: ArrayLike | None = None
    smooth: options.Smooth = "auto"
    ridge: Setting = "auto"
    bounds: options.AnyBounds = None
    init: Any = None
    fixed: options.Held = None
    method: Method | None = None
    max_iter: int | None = None
    tol: ArrayLike | None = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """The model among a function's arguments."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    @property
    def likelihood(self) -> Noise:
        return likelihood(check_noise(self.noise))

    @property
    def updates(self) -> Method:
        if self.method is not None and not isinstance(self.method, Method):
            raise ValueError(
                f"method is {self.method!r}; leave it out, or pass jsntd.Paper(...) or jsntd.ADMM()"
            )
        return Default() if self.method is None else self.method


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
        if shape := np.shape(noise.given):  # type: ignore[arg-type]
            raise ValueError(f"{noise.parameter} has shape {shape}; give one number per trial")
    floats = (float, np.floating, np.ndarray, jax.Array)

    def cast(leaf: object) -> object:
        inexact = isinstance(leaf, floats) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return array(leaf, dtype) if inexact or type(leaf) is int else leaf

    return jax.tree.map(cast, noise.at(1.0) if noise.incomplete else noise.in_units(unit))


def _settings(model: Model, order: int, dtype: np.dtype) -> Settings:
    method = model.updates
    sparsity = method.sparsity if options.is_auto(model.sparsity) else model.sparsity
    ridge = method.first_ridge if options.is_auto(model.ridge) else model.ridge
    tol = (method.tol or np.finfo(dtype).eps ** 0.75) if model.tol is None else model.tol
    max_iter = method.max_iter if model.max_iter is None else model.max_iter
    core_sparsity = 0 if model.core_sparsity is None else model.core_sparsity
    if not traced(max_iter):
        max_iter = min(options.check_count("max_iter", max_iter), 2**30)
    return Settings(
        sparsity=options.check_number("sparsity", sparsity, dtype, order),
        core_sparsity=options.check_number("core_sparsity", core_sparsity, dtype),
        ridge=options.check_number("ridge", ridge, dtype),
        smooth=options.check_smooth(model.smooth, order),
        uneven=array(False, bool),
        signed=array(False, bool),
        rough=array(False, bool),
        redescending=array(False, bool),
        tol=options.check_number("tol", tol, dtype),
        precision=array(_PRECISION if model.tol is None else 0, dtype),
        max_iter=array(max_iter, np.int32),
    )


def _check_combination(model: Model, readings: Readings, bounded: bool) -> None:
    if model.penalty not in PENALTIES:
        raise ValueError(f"unknown penalty {model.penalty!r}; use 'l0' or 'l1'")
    if readings.unlisted_zero and not model.likelihood.sums_zeros:
        raise ValueError(
            "unlisted='zero' needs Gaussian or Poisson noise, whose sums over all entries have "
            "closed forms; use one of them, or pass a dense array"
        )
    if readings.entries is not None and bounded:
        raise ValueError(
            "bounds.tensor acts on every entry, so it needs a dense array; "
            "pass entries.to_dense(), or leave it out"
        )
    used = {
        "Entries": readings.entries is not None,
        "fixed": model.fixed is not None,
        "core_sparsity": model.core_sparsity is not None,
        "weights": model.weights is not None,
        "l1 penalty": model.penalty != "l0",
        "smooth": any(options.check_smooth(model.smooth, len(readings.shape))),
        "ridge": not options.is_auto(model.ridge),
    }
    for feature in filter(used.get, used):
        model.updates.require(feature)


def _choices(model: Model, readings: Readings, summary: Summary) -> Choices:
    """What the user left open, as far as this data can decide it."""
    noise, chooses = model.likelihood, model.updates.chooses
    enough = readings.unlisted_zero | (summary.count >= _FEWEST_TO_TUNE)
    wanted = dict(
        ridge=options.is_auto(model.ridge) & enough,
        sparsity=options.is_auto(model.sparsity) & enough,
        core_sparsity=(model.core_sparsity is None) & options.is_auto(model.sparsity),
        smooth=options.is_auto(model.smooth),
        uneven=noise.uneven and not readings.unlisted_zero and (noise.incomplete or noise.discrete),
    )
    return Choices(**{name: array(flag & (name in chooses), bool) for name, flag in wanted.items()})


def model_rank(model: Model, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The checked rank. A core that is held may be longer than a mode."""
    held = options.given_blocks(model.init, model.fixed, len(shape))[1]
    return options.check_rank(model.rank, shape, within_shape="core" not in held)


def build_problem(
    readings: Readings, model: Model, dtype: np.dtype, summary: Summary, room: Room | None = None
) -> Problem:
    """A problem whose concrete leaves are still on the host, padded to `room`.

    `summary` covers the whole tensor.
    """
    shape, order, noise = readings.shape, len(readings.shape), model.likelihood
    rank = model_rank(model, shape)
    room = room or Room(shape, rank)
    bounds = options.check_bounds(model.bounds, order, dtype)
    _check_combination(model, readings, bounds.tensor is not None)
    settings = _settings(model, order, dtype)
    blocks, fixed = options.check_blocks(model.init, model.fixed, shape, rank, dtype)
    options.check_fixed_within(blocks, fixed, bounds)
    if not traced(summary.count) and summary.count == 0 and not readings.unlisted_zero:
        raise ValueError(
            "nothing is observed: every entry is NaN or masked; mask is true if observed"
        )

    blocks = {
        key: pad_to(block, room.rank if isinstance(key, str) else (room.shape[key], room.rank[key]))
        for key, block in blocks.items()
    }
    unit, gaps = (
        _unit(summary, model, dtype),
        gap_shape(summary.changes, summary.count, summary.seen),
    )
    tensor, core, start_core = (
        None if value is None else array(value / unit, dtype)
        for value in (bounds.tensor, bounds.core, blocks.get("core"))
    )
    count = library(summary.count).maximum(summary.count, 1)
    nonnegative = all(traced(block) or (block >= 0).all() for block in blocks.values())
    longest = Default.max_iter if traced(settings.max_iter) else int(settings.max_iter)
    with np.errstate(over="ignore"):  # the solver reports it, as a non-finite iterate
        mean_square = array(summary.squares / count / unit / unit, dtype)
    return Problem(
        data=readings.observations(unit, dtype, room.shape),
        count=array(count, dtype),
        mean=array(summary.total / count / unit, dtype),
        mean_square=mean_square,
        quantum=array(_quantum(summary), dtype),
        unit=array(unit, dtype),
        noise=_scaled_noise(noise, unit, dtype),
        estimate_noise=array(noise.incomplete, bool),
        settings=settings,
        choose=_choices(model, readings, summary),
        bounds=replace(bounds, tensor=tensor, core=core),
        method=model.updates.checked(dtype),
        gaps=gaps._replace(share=array(gaps.share, dtype)),
        ranks=array(rank, np.int32),
        start_core=start_core,
        start_factors=tuple(blocks.get(mode) for mode in range(order)),
        rank=room.rank,
        penalty=PENALTIES[model.penalty],
        warm=len(blocks) == order + 1 and nonnegative,
        fixed=fixed,
        capacity=min(max(Default.max_iter, longest), _LONGEST_HISTORY),
    )
