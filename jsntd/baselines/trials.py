"""What the comparison methods share: reading their trials, and running them in chunks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jsntd.baselines.model import Tubes, TwoFactorMethod
from jsntd.baselines.path import run_path
from jsntd.baselines.results import TProductResult
from jsntd.data.entries import Entries
from jsntd.data.inputs import as_labelled, checked_mask, traced, working_dtype
from jsntd.data.labelled import Labelled
from jsntd.fitting import options
from jsntd.fitting.batch_result import per_trial_masks
from jsntd.fitting.jobs import Job, prepare
from jsntd.fitting.memory import memory_limit, refuse_above
from jsntd.fitting.reports import ConvergenceWarning, progress_bar, warn
from jsntd.fitting.runner import Runner
from jsntd.fitting.search import Outcome
from jsntd.fitting.setup import Model, checked_readings

_CHUNK = {"cpu": 2**17}  # entries in one batch; on a CPU more fall out of cache
_ACCELERATOR_CHUNK = 2**24
_COPIES = 24  # of the tensor: the transforms, and the multipliers of the fit and of the best so far


def read_trials(data: Any, mask: Any, noise: Any) -> list[np.ndarray]:
    """Each trial as a checked array with NaN where missing."""
    if traced(data, mask):
        raise ValueError("the baselines work on concrete data; use their _batch forms for vmap")
    sources = [as_labelled(trial).data for trial in data]
    if any(isinstance(source, Entries) for source in sources):
        raise ValueError("the baselines need a dense array; pass entries.to_dense()")
    if len({source.shape for source in sources}) != 1:
        raise ValueError("a batch needs one or more trials, all of one shape")
    shape, trials = tuple(sources[0].shape), []
    options.check_shape(shape)
    for source, own in zip(sources, per_trial_masks(mask, len(sources), len(shape))):
        dtype = working_dtype(source)
        readings = checked_readings(source, own, options.check_noise(noise))
        trials.append(np.where(readings.observed, readings.values, np.nan).astype(dtype))
    return trials


def one_mask(data: Any, mask: Any) -> Any:
    """`mask`, checked to have no trial axis."""
    return None if mask is None else checked_mask(mask, tuple(as_labelled(data).shape))


def check_one_rank(rank: Any, most: int, what: str) -> int:
    """A rank from 1 to `most`, which is the shorter side of `what`."""
    if options.check_count("rank", rank) > most:
        raise ValueError(f"rank {rank} is above the shorter side of {what}; use at most {most}")
    return int(rank)


def _with_method(job: Job, method: TwoFactorMethod, rank: int) -> Job:
    """A Tucker job with two factors in its model's place. Each row has rank * n3 unknowns."""
    data, settings = job.problem.data, job.problem.settings
    problem = replace(
        job.problem,
        data=Tubes(values=data.values, observed=data.observed, shape=data.shape),
        method=method,
        settings=settings._replace(sparsity=settings.sparsity[:2] * np.array([False, True])),
        rank=(rank * data.shape[2],) * 2,
        fixed=frozenset({"core"}),
    )
    return replace(job, problem=problem)


def _run(jobs: Sequence[Job], progress: Any) -> list[Outcome]:
    """Fit the jobs through `vmap`, in chunks of one size so that one program serves."""
    most = _CHUNK.get(jax.default_backend(), _ACCELERATOR_CHUNK) // jobs[0].problem.data.values.size
    size = math.ceil(len(jobs) / math.ceil(len(jobs) / max(most, 1)))
    outcomes = []
    with progress_bar(progress) as report:
        for first in range(0, len(jobs), size):
            chunk = jobs[first : first + size]
            lanes = [(job.problem, job.plan) for job in chunk]
            lanes += lanes[-1:] * (size - len(chunk))
            run = Runner(size if size > 1 else None, report)
            problem, plan = jax.tree.map(lambda *a: np.stack(a), *lanes) if size > 1 else lanes[0]
            problem = replace(problem, data=run.place(problem.data))
            found = run.fetch(run_path(run, problem, plan))
            for lane in range(len(chunk)):
                outcomes.append(jax.tree.map(lambda a, i=lane: a[i], found) if size > 1 else found)
    return outcomes


def _warn_of_stops(results: Sequence[TProductResult]) -> None:
    """One warning for each way in which trials fell short."""
    for status in sorted({result.status for result in results if not result.converged}):
        count = sum(result.status == status for result in results)
        where = f"{count} of {len(results)} trials: " if len(results) > 1 else ""
        warn(where + status.message.removesuffix(", or go on with init="), ConvergenceWarning)


def _result(job: Job, outcome: Outcome) -> TProductResult:
    """The factors in the data's units. A rank-1 Tucker result converts the other fields."""
    shape, (dense, sparse) = job.problem.data.shape, map(np.asarray, outcome.state.factors)
    ones: Any = np.ones((1, 1, 1)), tuple(np.ones((n, 1)) for n in shape)
    flat = replace(outcome.state, scaled_core=ones[0], factors=ones[1])
    fields = job.result(outcome._replace(state=flat))
    peaks = dense.max((0, 2))
    return TProductResult(
        dense / np.where(peaks > 0, peaks, 1)[None, :, None],
        sparse * peaks[:, None, None] * np.asarray(job.problem.unit),
        shape,
        fields.status,
        fields.history,
        fields.noise,
        fields.sparsity[1],
        fields.ridge,
        fields.held_out_loss,
    )


def fit_trials(
    trials: Sequence[np.ndarray],
    method: TwoFactorMethod,
    model: Model,
    restarts: int,
    seed: Any,
    progress: Any,
) -> tuple[TProductResult, ...]:
    """Fit third-order arrays of one shape. `model.rank` is the tubal rank."""
    if not options.is_auto(model.sparsity):
        options.check_number("sparsity", model.sparsity, float)
    limit, first = memory_limit(None, on_device=True), trials[0]
    row_grams = 3 * model.rank**2 * len(first) * first.itemsize
    refuse_above(
        limit, _COPIES * first.nbytes + row_grams, "this fit", "use a smaller tensor or rank"
    )
    jobs = [prepare(Labelled(y), None, replace(model, rank=1), seed, limit) for y in trials]
    starts = range(options.check_count("restarts", restarts))
    posed = [_with_method(job, method, model.rank) for job in jobs]
    outcomes = iter(_run([job.restart(number) for job in posed for number in starts], progress))
    results = tuple(
        _result(job, min((next(outcomes) for _ in starts), key=lambda found: found.loss or 0))
        for job in jobs
    )
    _warn_of_stops(results)
    return results
