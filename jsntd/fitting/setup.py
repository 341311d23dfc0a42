"""From a user's arguments to a `Problem`."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsntd.admm.default import Default
from jsntd.admm.paper import Paper
from jsntd.admm.problem import Problem, Settings
from jsntd.data.inputs import (
    Readings,
    Summary,
    as_labelled,
    check_values,
    read_values,
    traced,
    working_dtype,
)
from jsntd.fitting import options
from jsntd.fitting.options import array
from jsntd.noise import Gaussian, Laplace, Poisson
from jsntd.noise.base import check_scale

RIDGE = 0.25  # where the search starts, and the pure layer's default
_PRECISION = 0.01
_MAX_ITER = 1000
_PAPER_MAX_ITER, _PAPER_TOL, _PAPER_SPARSITY = 300, 1e-4, 5.0


@dataclass(frozen=True)
class Model:
    """The arguments that `make_problem`, `fit` and `fit_batch` share, as the user gave them."""

    rank: Any
    noise: Any = "gaussian"
    sparsity: Any = "auto"
    penalty: str = "l0"
    core_sparsity: Any = None
    ridge: Any = "auto"
    bounds: Any = None
    init: Any = None
    fixed: Any = None
    method: Any = None
    max_iter: Any = None
    tol: Any = None


def _unit(summary: Summary, model: Model, noise: Any, dtype: np.dtype) -> Any:
    """What to divide the data by, so that its units cannot matter."""
    if isinstance(model.method, Paper) or type(noise) not in (Gaussian, Laplace, Poisson):
        return 1.0
    if traced(summary.size):
        return jnp.where(summary.size > 0, summary.size / summary.count, 1).astype(dtype)
    unit = summary.size / summary.count if summary.size > 0 else 1.0
    if not float(np.finfo(dtype).tiny) < unit < float(np.finfo(dtype).max):
        raise ValueError(
            f"values of size {unit:.3g} are beyond {dtype}; rescale them, or use float64 data with "
            "JAX_ENABLE_X64=1"
        )
    return float(unit)  # not yet rounded, so that rescaled data divides to the very same values


def _scaled_noise(noise: Any, unit: Any, dtype: np.dtype) -> tuple[Any, bool]:
    """The noise model for the divided data, and whether its scale is to be estimated."""
    if type(noise) not in (Gaussian, Laplace):
        floats = (float, np.floating, np.ndarray, jax.Array)

        def cast(leaf: Any) -> Any:
            inexact = isinstance(leaf, floats) and jnp.issubdtype(
                jnp.result_type(leaf), jnp.floating
            )
            return array(leaf, dtype) if inexact or type(leaf) is int else leaf

        return jax.tree.map(cast, noise), False
    ((name, scale),) = vars(noise).items()
    check_scale(name, scale)
    if np.ndim(scale) != 0:
        raise ValueError(f"{name} has shape {np.shape(scale)}; give one number per trial")
    return type(noise)(array(1 if scale is None else scale / unit, dtype)), scale is None


def _settings(model: Model, order: int, dtype: np.dtype) -> Settings:
    paper = isinstance(model.method, Paper)
    sparsity, ridge, tol = model.sparsity, model.ridge, model.tol
    if options.is_auto(sparsity):
        sparsity = _PAPER_SPARSITY if paper else 0
    if tol is None:
        tol = _PAPER_TOL if paper else np.finfo(dtype).eps ** 0.75
    max_iter = (
        (_PAPER_MAX_ITER if paper else _MAX_ITER) if model.max_iter is None else model.max_iter
    )
    core_sparsity = 0 if model.core_sparsity is None else model.core_sparsity
    if not traced(max_iter):
        max_iter = min(options.check_count("max_iter", max_iter), 2**30)
    return Settings(
        sparsity=options.check_number("sparsity", sparsity, dtype, order),
        core_sparsity=options.check_number("core_sparsity", core_sparsity, dtype),
        ridge=options.check_number("ridge", RIDGE if options.is_auto(ridge) else ridge, dtype),
        signed=array(False, bool),
        rough=array(False, bool),
        wary=array(False, bool),
        tol=options.check_number("tol", tol, dtype),
        precision=array(_PRECISION if model.tol is None else 0, dtype),
        max_iter=array(max_iter, np.int32),
    )


def _check_combination(model: Model, readings: Readings, noise: Any, bounded: bool) -> None:
    if model.penalty not in ("l0", "l1"):
        raise ValueError(f"unknown penalty {model.penalty!r}; use 'l0' or 'l1'")
    if readings.unlisted_zero and type(noise) not in (Gaussian, Poisson):
        raise ValueError(
            "unlisted='zero' needs Gaussian or Poisson noise, whose sums over all entries have "
            "closed forms; use one of them, or pass a dense array"
        )
    if readings.entries is not None and (bounded or isinstance(model.method, Paper)):
        raise ValueError(
            "Paper and bounds.tensor act on every entry, so they need a dense array; "
            "pass entries.to_dense(), or leave them out"
        )
    if model.method is not None and not isinstance(model.method, Paper):
        raise ValueError(f"method is {model.method!r}; leave it out, or pass jsntd.Paper(...)")
    extras = model.fixed is not None or model.core_sparsity is not None or model.penalty != "l0"
    if isinstance(model.method, Paper) and (extras or not options.is_auto(model.ridge)):
        raise ValueError(
            "Paper has no fixed, core_sparsity, ridge or l1 penalty; leave them out, or use the "
            "default method"
        )


def checked_readings(data: Any, mask: Any, noise: Any) -> Readings:
    """The data's values, checked for this noise model."""
    readings = read_values(data, mask)
    if not traced(readings.values):
        check_values(readings, counts=isinstance(noise, Poisson))
    return readings


def build_problem(readings: Readings, model: Model, dtype: np.dtype, summary: Summary) -> Problem:
    """A problem whose concrete leaves are still on the host. `summary` covers the whole tensor."""
    shape, order, noise = readings.shape, len(readings.shape), options.check_noise(model.noise)
    rank = options.check_rank(model.rank, shape)
    bounds = options.check_bounds(model.bounds, order, dtype)
    _check_combination(model, readings, noise, bounds.tensor is not None)
    settings = _settings(model, order, dtype)
    blocks, fixed = options.check_blocks(model.init, model.fixed, shape, rank, dtype)
    options.check_fixed_within(blocks, fixed, bounds)
    if not traced(summary.count) and summary.count == 0 and not readings.unlisted_zero:
        raise ValueError(
            "nothing is observed: every entry is NaN or masked; mask is true if observed"
        )

    unit = _unit(summary, model, noise, dtype)
    noise, estimate_scale = _scaled_noise(noise, unit, dtype)
    tensor, core, start_core = (
        None if value is None else array(value / unit, dtype)
        for value in (bounds.tensor, bounds.core, blocks.get("core"))
    )
    count = summary.count + (summary.count == 0)
    nonnegative = all(traced(block) or (block >= 0).all() for block in blocks.values())
    longest = _MAX_ITER if traced(settings.max_iter) else int(settings.max_iter)
    with np.errstate(over="ignore"):  # the solver reports it, as a non-finite iterate
        mean_square = array(summary.squares / count / unit / unit, dtype)
    return Problem(
        data=readings.observations(unit, dtype),
        count=array(count, dtype),
        mean=array(summary.total / count / unit, dtype),
        mean_square=mean_square,
        quantum=array(summary.least, dtype),
        unit=array(unit, dtype),
        noise=noise,
        estimate_scale=array(estimate_scale, bool),
        settings=settings,
        bounds=replace(bounds, tensor=tensor, core=core),
        method=model.method.checked(lambda value: array(value, dtype))
        if model.method
        else Default(),
        start_core=start_core,
        start_factors=tuple(blocks.get(mode) for mode in range(order)),
        rank=rank,
        penalty=model.penalty,
        sparse_core=model.core_sparsity is not None,
        warm=len(blocks) == order + 1 and nonnegative,
        fixed=fixed,
        capacity=min(max(_MAX_ITER, longest), 100_000),
    )


def make_problem(
    data: Any,
    rank: Any,
    *,
    mask: Any = None,
    noise: Any = "gaussian",
    sparsity: Any = 0.0,
    penalty: str = "l0",
    core_sparsity: Any = None,
    ridge: Any = None,
    bounds: Any = None,
    init: Any = None,
    fixed: Any = None,
    method: Paper | None = None,
    max_iter: int | None = None,
    tol: Any = None,
) -> Problem:
    """The pytree that `init_state`, `admm_step` and `solve` take. The arguments are `fit`'s.

    Nothing is tuned here: `sparsity` and `ridge` (0.25 by default) are numbers. It may be called
    under `jit` and `vmap`, where values cannot be checked, only shapes.
    """
    if any(map(options.is_auto, (rank, sparsity, ridge))):
        raise ValueError("make_problem tunes nothing; give numbers, or use fit for 'auto'")
    ridge = "auto" if ridge is None else ridge
    model = Model(
        rank,
        noise,
        sparsity,
        penalty,
        core_sparsity,
        ridge,
        bounds,
        init,
        fixed,
        method,
        max_iter,
        tol,
    )
    data = as_labelled(data).data
    options.check_shape(tuple(data.shape))
    dtype = working_dtype(data)
    readings = checked_readings(data, mask, options.check_noise(noise))
    return jax.device_put(build_problem(readings, model, dtype, readings.summary()))
