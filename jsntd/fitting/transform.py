"""The factor rows of new slices, with the rest of a model held."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from jsntd import xp
from jsntd.admm.new_rows import NewRows
from jsntd.admm.state import Status
from jsntd.constraints import NAMED, Box
from jsntd.data.entries import Entries
from jsntd.data.inputs import Data, aligned, in_order_of, working_dtype
from jsntd.data.labelled import Labelled, check_same_labels, wrap_factor
from jsntd.data.readings import Readings, checked_readings
from jsntd.fitting.arguments import Model
from jsntd.fitting.blocks import resolved
from jsntd.fitting.decomposition import Decomposition
from jsntd.fitting.given import Given
from jsntd.fitting.model import build_problem
from jsntd.fitting.options import Block
from jsntd.fitting.warning import ConvergenceWarning, warn
from jsntd.noise.censored import LIMITS
from jsntd.pytrees import array
from jsntd.running.buckets import Room, room_for
from jsntd.running.mesh import no_ambient_mesh
from jsntd.running.runner import HostRunner
from jsntd.tuning.start import first_state

_TOL = 1e-4
_ROUGH_STEPS = 10  # of least squares, which bring the weights near enough for the likelihood


def mode_number(result: Decomposition | Labelled, mode: int | str) -> int:
    """The number from 0 of a mode that is given by its name or number."""
    order = len(result.shape)
    if isinstance(mode, str) and mode in (result.dims or ()):
        return (result.dims or ()).index(mode)
    if isinstance(mode, str) or not -order <= mode < order:
        names = f" or one of {result.dims}" if result.dims else ""
        raise ValueError(f"mode is {mode!r}; give a number from 0 to {order - 1}{names}")
    return mode % order


def _row_priors(result: Decomposition, mode: int) -> np.ndarray:
    """The fit's own or, for a model saved without them, a ridge from the spread of its rows."""
    if result.row_priors is not None:
        return result.row_priors[mode]
    moments = result.matrices[mode].T.astype(float) @ result.matrices[mode] / result.shape[mode]
    moments += (1e-4 * moments.max() or 1) * np.eye(len(moments))
    return np.stack([result.ridge * np.linalg.inv(moments), 0 * moments])


def _updates(result: Decomposition, mode: int, shape: tuple[int, ...]) -> NewRows:
    variances = np.ones((len(shape), max(shape)))
    for other, scales in enumerate(result.slice_scales):
        if other != mode:
            variances[other, : len(scales)] = scales**2
    parts = result.matrices[mode], *_row_priors(result, mode), variances, result.dispersion
    return NewRows(*(array(part, working_dtype(result.coefficients)) for part in parts))


def _room(result: Decomposition, mode: int, readings: Readings) -> Room:
    """Padded along `mode` alone, so that batches of nearby sizes share their programs."""
    listed = None if readings.entries is None else len(readings.values)
    room = room_for(shape := readings.shape, result.rank, listed, 1, result.is_cp)
    return Room((*shape[:mode], room.shape[mode], *shape[mode + 1 :]), result.rank, room.effort)


def _row_constraint(result: Decomposition, mode: int) -> str:
    """The mode's own, if that speaks of single rows; else only its sign."""
    name = result.constraints[mode]
    if name in NAMED and NAMED[name].rowwise:
        return name
    return "signed" if (result.matrices[mode] < 0).any() else "nonnegative"


def _for_new_slices(result: Decomposition, mode: int, given: Any, name: str) -> Any:
    """One of the model's arrays, if it is the same for all slices along `mode`."""
    axis = mode - len(result.shape)
    if np.ndim(given) < -axis and np.shape(given)[-1:] in ((), (1,), result.shape[-1:]):
        return given
    if np.ndim(given) >= -axis:
        first = np.take(given, [0], axis)
        if np.array_equal(given, np.broadcast_to(first, given.shape), equal_nan=True):
            return first
    raise ValueError(
        f"the model's {name} differs along mode {mode}; give that of the new slices, with "
        f"{'censored' if name in LIMITS else 'noise'}="
    )


def transform(
    result: Decomposition, new_data: Data, mode: int | str, mask: Any, noise: Any, censored: Any
) -> Any:
    """See `Result.transform`."""
    source, mode = result._labelled(new_data), mode_number(result, mode)
    if result._unconstrained:
        raise ValueError(
            "transform needs nonnegative blocks; fit with the default method, not Paper"
        )
    data, dims = source.data, result.dims
    single = len(source.shape) == len(result.shape) - 1 and not isinstance(data, Entries)
    if single:
        axis = (slice(None),) * mode + (None,)
        data, mask = np.asanyarray(data)[axis], None if mask is None else np.asarray(mask)[axis]
    if (
        len(data.shape) != len(result.shape)
        or np.delete(np.subtract(data.shape, result.shape), mode).any()
    ):
        raise ValueError(
            f"new_data has shape {source.shape}; give the model's {result.shape}, with any length "
            f"along mode {mode}"
        )
    coords = {name: labels for name, labels in result.coords.items() if dims and name != dims[mode]}
    check_same_labels(source, dims and dims[:mode] + dims[mode + single :], coords)

    count, own, dtype = data.shape[mode], result.matrices[mode], working_dtype(result.coefficients)
    mask = mask if single else aligned(mask, source, "mask")

    def placed(given: Any, name: str) -> Any:
        given = in_order_of(given, new_data, source, name)
        return np.broadcast_to(given, source.shape)[axis] if single else given

    kept = Model(
        rank=1,
        noise=result.noise if noise is None else "auto",
        censored=None if censored else result.censored,
    )
    kept = kept.with_arrays(functools.partial(_for_new_slices, result, mode))
    new = Model(rank=1, noise=noise or "auto", censored=censored).with_arrays(placed)
    stated = replace(
        new,
        noise=kept.noise if noise is None else new.noise,
        censored=new.censored or kept.censored,
    )
    if stated.likelihood.incomplete:
        raise ValueError("transform estimates no noise level; give noise= with its parameter")
    readings = checked_readings(data, mask, stated.likelihood, None, stated.arrays)
    factors, room = list(result.matrices), _room(result, mode, readings)
    factors[mode] = np.tile(own.mean(0), (readings.shape[mode], 1))
    held: dict[Block, Any] = {"core": result.coefficients, **dict(enumerate(factors))}
    starts, signs = {mode: held.pop(mode)}, {k: "signed" for k, a in held.items() if (a < 0).any()}
    constraint = _row_constraint(result, mode)
    model = Model(
        rank=result.rank,
        core="diagonal" if result.is_cp else "full",
        constraints=signs | {mode: constraint},
        noise=stated.noise,
        censored=stated.censored,
        sparsity=[own * (k == mode) for k, own in enumerate(result.sparsity)],
        penalty=result.penalty,
        ridge=0,
        smooth=False,
        tol=_TOL,
        given=Given(starts, held),  # type: ignore[arg-type]
        method=_updates(result, mode, room.shape),
    )
    summary, run = readings.summary(), HostRunner(effort=room.effort)
    blocks = resolved(model, readings.shape, dtype, whole=False)
    if isinstance(box := blocks.constraints[mode], Box):
        blocks.constraints[mode] = replace(box, rescales=False)
    problem = replace(
        build_problem(readings, model, blocks, dtype, summary, room), complete=False, ample=False
    )
    with no_ambient_mesh():
        problem = replace(problem, data=run.place(problem.data)).with_settings(uneven=True)
        rough = problem.with_settings(rough=True, sparsity=0, max_iter=_ROUGH_STEPS)
        state = run.stage("transform", rough, run(first_state, problem, np.uint32(0)))
        state = run.fetch(run.stage("transform", problem, state))
    if (status := Status(int(state.status))) != Status.CONVERGED:
        warn(f"transform: {status.message}", ConvergenceWarning)

    rows = np.array(state.factors[mode])[:count]
    if len(empty := np.flatnonzero(~summary.seen[mode][:count])):
        warn(f"new slice {empty[0]} has no observation, so it gets the model's mean row")
        with xp.on_host():
            rows[empty] = NAMED[constraint].prox(own.mean(0)[None], 1.0)
    if single:
        return rows[0]
    return wrap_factor(rows, mode, source)
