"""The factor rows of new slices, with the rest of a model held."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.admm.default import Default
from jsntd.admm.factors import update_factor
from jsntd.admm.problem import Problem
from jsntd.admm.state import State, Status
from jsntd.admm.target import Target
from jsntd.data.entries import Entries
from jsntd.data.inputs import Readings, as_labelled, working_dtype
from jsntd.data.labelled import check_same_labels, to_xarray
from jsntd.fitting.reports import ConvergenceWarning, warn
from jsntd.fitting.result import Result
from jsntd.fitting.runner import Runner
from jsntd.fitting.setup import Model, build_problem, checked_readings
from jsntd.fitting.start import first_state

_TOL = 1e-4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _NewRows(Default):
    """Updates one factor under the prior of the model's own rows; a few new ones teach none."""

    precision: Array

    def update_blocks(self, problem: Problem, state: State, target: Target) -> State:
        (mode,), shrinkage, size = problem.free_modes, state.inner.shrinkage, len(self.precision)
        ridge = shrinkage.row_ridge.at[mode, :size, :size].set(self.precision / target.dispersion)
        state = replace(
            state, inner=state.inner._replace(shrinkage=shrinkage._replace(row_ridge=ridge))
        )
        rows, _ = update_factor(problem, state, state.factors, target, mode)
        return replace(state, factors=(*state.factors[:mode], rows, *state.factors[mode + 1 :]))


def _mode_number(result: Result, mode: int | str) -> int:
    order = len(result.rank)
    if isinstance(mode, str) and mode in (result.dims or ()):
        return (result.dims or ()).index(mode)
    if isinstance(mode, str) or not -order <= mode < order:
        names = f" or one of {result.dims}" if result.dims else ""
        raise ValueError(f"mode is {mode!r}; give a number from 0 to {order - 1}{names}")
    return mode % order


def _lengthened(readings: Readings, mode: int, length: int) -> Readings:
    """With empty slices added, since a mode may not be shorter than its rank."""
    shape = (*readings.shape[:mode], length, *readings.shape[mode + 1 :])
    if readings.entries is not None:
        return replace(readings, shape=shape)
    widths = [(0, new - old) for new, old in zip(shape, readings.shape)]
    return Readings(np.pad(readings.values, widths), np.pad(readings.observed, widths), shape)


def _row_precision(factor: np.ndarray, ridge: float) -> np.ndarray:
    moments = factor.T.astype(float) @ factor / len(factor)
    return ridge * np.linalg.inv(moments + (1e-4 * moments.max() or 1) * np.eye(len(moments)))


def transform(result: Result, new_data: Any, mode: int | str, mask: Any) -> Any:
    """See `Result.transform`."""
    source, mode = as_labelled(new_data), _mode_number(result, mode)
    if result.infeasibility is not None:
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
    held = {name: labels for name, labels in result.coords.items() if dims and name != dims[mode]}
    check_same_labels(source, dims and dims[:mode] + dims[mode + single :], held)

    count, own = data.shape[mode], result.matrices[mode]
    readings = checked_readings(data, mask, result.noise)
    readings = _lengthened(readings, mode, max(count, result.rank[mode]))
    factors = list(result.matrices)
    factors[mode] = np.tile(own.mean(0), (readings.shape[mode], 1))
    fixed = ["core", *(k for k in range(len(factors)) if k != mode)]
    model = Model(
        result.rank, result.noise, result.sparsity, result.penalty, ridge=0, tol=_TOL,
        init=(result.core, factors), fixed=fixed,
    )  # fmt: skip
    summary, dtype, run = readings.summary(), working_dtype(result.core), Runner()
    problem = build_problem(readings, model, dtype, summary)
    method = _NewRows(jnp.asarray(_row_precision(own, result.ridge).astype(dtype)))
    problem = replace(problem, method=method, data=run.place(problem.data))
    rough = problem.with_settings(rough=True, sparsity=0, max_iter=10)
    state = run.stage("transform", rough, run(first_state, problem, np.uint32(0)))
    state = run.stage("transform", problem, state)
    if (status := Status(int(state.status))) != Status.CONVERGED:
        warn(f"transform: {status.message}", ConvergenceWarning)

    rows = np.array(state.factors[mode])[:count]
    if len(empty := np.flatnonzero(~summary.seen[mode][:count])):
        warn(f"new slice {empty[0]} has no observation, so it gets the model's mean row")
        rows[empty] = own.mean(0)
    if single:
        return rows[0]
    if source.from_xarray and source.dims:
        return to_xarray(rows, (source.dims[mode], f"{source.dims[mode]}_component"), source.coords)
    return rows
