"""The factor rows of new slices, with the rest of a model held."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jsntd.admm.default import Default
from jsntd.admm.factors import update_factor
from jsntd.admm.problem import Problem
from jsntd.admm.state import State, Status
from jsntd.admm.target import Target
from jsntd.data.entries import Entries
from jsntd.data.inputs import Data, as_labelled, working_dtype
from jsntd.data.labelled import check_same_labels, wrap_factor
from jsntd.data.readings import Readings, checked_readings
from jsntd.fitting.decomposition import Decomposition
from jsntd.fitting.model import Model, build_problem
from jsntd.fitting.warning import ConvergenceWarning, warn
from jsntd.noise import check_noise, likelihood
from jsntd.running.mesh import no_ambient_mesh
from jsntd.running.runner import HostRunner
from jsntd.tuning.start import first_state

_TOL = 1e-4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _NewRows(Default):
    """Updates one factor under the prior of the model's own rows; a few new ones teach none."""

    precision: Array | np.ndarray

    def update_blocks(self, problem: Problem, state: State, target: Target) -> State:
        (mode,), shrinkage, size = problem.free_modes, state.inner.shrinkage, len(self.precision)
        ridge = shrinkage.row_ridge.at[mode, :size, :size].set(self.precision / target.dispersion)
        state = replace(
            state, inner=state.inner._replace(shrinkage=shrinkage._replace(row_ridge=ridge))
        )
        rows, _ = update_factor(problem, state, state.factors, target, mode)
        return replace(state, factors=(*state.factors[:mode], rows, *state.factors[mode + 1 :]))


def _mode_number(result: Decomposition, mode: int | str) -> int:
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


def transform(result: Decomposition, new_data: Data, mode: int | str, mask: Any) -> Any:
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

    count, own, dtype = data.shape[mode], result.matrices[mode], working_dtype(result.core)
    readings = checked_readings(data, mask, likelihood(check_noise(result.noise)))
    readings = _lengthened(readings, mode, max(count, result.rank[mode]))
    factors = list(result.matrices)
    factors[mode] = np.tile(own.mean(0), (readings.shape[mode], 1))
    fixed: list[int | str] = ["core", *(k for k in range(len(factors)) if k != mode)]
    model = Model(
        rank=result.rank,
        noise=result.noise,
        sparsity=result.sparsity,
        penalty=result.penalty,
        ridge=0,
        tol=_TOL,
        init=(result.core, factors),
        fixed=fixed,
        method=_NewRows(_row_precision(own, result.ridge).astype(dtype)),
    )
    summary, run = readings.summary(), HostRunner()
    problem = build_problem(readings, model, dtype, summary)
    with no_ambient_mesh():
        problem = replace(problem, data=run.place(problem.data))
        rough = problem.with_settings(rough=True, sparsity=0, max_iter=10)
        state = run.stage("transform", rough, run(first_state, problem, np.uint32(0)))
        state = run.fetch(run.stage("transform", problem, state))
    if (status := Status(int(state.status))) != Status.CONVERGED:
        warn(f"transform: {status.message}", ConvergenceWarning)

    rows = np.array(state.factors[mode])[:count]
    if len(empty := np.flatnonzero(~summary.seen[mode][:count])):
        warn(f"new slice {empty[0]} has no observation, so it gets the model's mean row")
        rows[empty] = own.mean(0)
    if single:
        return rows[0]
    return wrap_factor(rows, mode, source)
