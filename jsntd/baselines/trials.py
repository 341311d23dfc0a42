"""What the comparison methods share: reading their trials, and running them in chunks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax.typing import ArrayLike

from jsntd.baselines.model import Tubes, TwoFactorMethod
from jsntd.baselines.path import run_path
from jsntd.baselines.results import TProductResult
from jsntd.constraints import Fixed
from jsntd.data.entries import Entries
from jsntd.data.inputs import Data, as_labelled, checked_mask, working_dtype
from jsntd.data.labelled import Labelled
from jsntd.data.readings import checked_readings
from jsntd.fitting import options
from jsntd.fitting.arguments import Model
from jsntd.fitting.batch_result import per_trial_masks
from jsntd.fitting.finish import common_fields
from jsntd.fitting.jobs import Job, Trial, prepare
from jsntd.fitting.warning import ConvergenceWarning, warn
from jsntd.noise import Noise, check_noise, likelihood
from jsntd.pytrees import array, lane, traced
from jsntd.running.memory import refuse_above
from jsntd.running.mesh import placement
from jsntd.running.progress import Progress, progress_bar
from jsntd.running.runner import HostRunner
from jsntd.tuning.search import Outcome

_CHUNK = {"cpu": 2**17}  # entries in one batch; on a CPU more fall out of cache
_ACCELERATOR_CHUNK = 2**24  # there memory sets the limit: 1.6 GB for all copies in float32
_COPIES = 24  # of the tensor: the transforms, and the multipliers of the fit and of the best so far
_GRAM_COPIES = 3  # of the matrix model's normal equations, which it has for each row


def read_trials(
    data: Iterable[Data], mask: ArrayLike | None, noise: str | Noise
) -> list[np.ndarray]:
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
        readings = checked_readings(source, own, likelihood(check_noise(noise)))
        trials.append(np.where(readings.observed, readings.values, np.nan).astype(dtype))
    return trials


def one_mask(data: Data, mask: ArrayLike | None) -> ArrayLike | None:
    """`mask`, checked to have no trial axis."""
    return None if mask is None else checked_mask(mask, tuple(as_labelled(data).shape))


def check_one_rank(rank: int, most: int, what: str) -> int:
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
        ranks=array([rank * data.shape[2]] * 2 + [0], np.int32),
        core_constraint=Fixed(np.ones((), data.values.dtype), np.False_),
        baseline=False,
        complete=False,
    )
    return replace(job, problem=problem)


def _run(jobs: Sequence[Job], progress: Progress) -> list[Outcome]:
    """Fit the jobs through `vmap`, in chunks of one size so that one program serves."""
    most = _CHUNK.get(jax.default_backend(), _ACCELERATOR_CHUNK) // jobs[0].problem.data.values.size
    size = math.ceil(len(jobs) / math.ceil(len(jobs) / max(most, 1)))
    outcomes = []
    with progress_bar(progress) as report:
        for first in range(0, len(jobs), size):
            chunk = jobs[first : first + size]
            lanes = [job.task for job in chunk]
            lanes += lanes[-1:] * (size - len(chunk))
            run = HostRunner(size if size > 1 else None, report)
            problem, plan = jax.tree.map(lambda *a: np.stack(a), *lanes) if size > 1 else lanes[0]
            problem = replace(problem, data=run.place(problem.data))
            found = run.fetch(run_path(run, problem, plan))
            outcomes += [lane(found, k) if size > 1 else found for k in range(len(chunk))]
    return outcomes


def _warn_of_stops(results: Sequence[TProductResult]) -> None:
    """One warning for each way in which trials fell short."""
    for status in sorted({result.status for result in results if not result.converged}):
        count = sum(result.status == status for result in results)
        where = f"{count} of {len(results)} trials: " if len(results) > 1 else ""
        warn(where + status.message.removesuffix(", or go on with init="), ConvergenceWarning)


def _result(job: Job, outcome: Outcome) -> TProductResult:
    """The factors in the data's units."""
    shape, (dense, sparse) = job.problem.data.shape, map(np.asarray, outcome.state.factors)
    peaks = dense.max((0, 2))
    return TProductResult(
        dense / np.where(peaks > 0, peaks, 1)[None, :, None],
        sparse * peaks[:, None, None] * np.asarray(job.problem.unit),
        shape,
        sparsity=float(outcome.settings.sparsity[1]),
        **common_fields(job.problem, outcome, job.trial.model),
    )


def fit_trials(
    trials: Sequence[np.ndarray],
    method: TwoFactorMethod,
    model: Model,
    restarts: int,
    seed: options.Seed,
    progress: Progress,
) -> tuple[TProductResult, ...]:
    """Fit third-order arrays of one shape. `model.rank` is the tubal rank."""
    rank = options.check_count("rank", model.rank)
    if not options.is_auto(model.sparsity):
        options.check_number("sparsity", model.sparsity, float)
    first, starts = trials[0], range(options.check_count("restarts", restarts))
    needed = _COPIES * first.nbytes + _GRAM_COPIES * rank**2 * len(first) * first.itemsize
    with placement(None, None) as place:
        refuse_above(place.limit, needed, "this fit", "use a smaller tensor or rank")
        jobs = [
            prepare(Trial(Labelled(y), None, model, seed).at_rank(1), place, None) for y in trials
        ]
        posed = [_with_method(job, method, rank) for job in jobs]
        outcomes = iter(_run([job.restart(number) for job in posed for number in starts], progress))
    results = tuple(
        _result(job, min((next(outcomes) for _ in starts), key=lambda found: found.loss or 0))
        for job in jobs
    )
    _warn_of_stops(results)
    return results
