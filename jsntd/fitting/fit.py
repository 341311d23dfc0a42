"""`fit`: check on the host, run the traced stages, and report."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsntd.admm.adaptive import ADMM
from jsntd.admm.paper import Paper
from jsntd.admm.problem import Settings
from jsntd.admm.state import State, Status
from jsntd.data.entries import Entries
from jsntd.data.inputs import Data
from jsntd.fitting import options
from jsntd.fitting.arguments import Model, Rank, Setting
from jsntd.fitting.jobs import Job, Trial, prepare
from jsntd.fitting.likelihood import Preview, best_noise, check_choosable
from jsntd.fitting.rank import choose_rank
from jsntd.fitting.reports import Interrupted, warn_of_gaps, warn_of_outcomes, warn_of_poor_fit
from jsntd.fitting.restarts import best_result, starts
from jsntd.fitting.result import Result
from jsntd.noise import Noise
from jsntd.pytrees import lane
from jsntd.running.batches import run_many
from jsntd.running.mesh import Place, placement
from jsntd.running.progress import Progress, Report, progress_bar
from jsntd.running.runner import HostRunner
from jsntd.tuning.annealing import Signed
from jsntd.tuning.holdout import draw_split
from jsntd.tuning.runner import Found
from jsntd.tuning.search import Outcome, brief_outcome, preview
from jsntd.tuning.stages import run_fit, stages_of


def hand_over(run: HostRunner, job: Job, last: tuple[State, Settings] | None) -> None:
    """Raise `Interrupted` with a feasible model, if the fit got far enough to have one."""
    if last is None:
        return
    state, settings = stages_of(job.problem.method).salvage(run, job.problem, *last), last[1]
    if state is None:
        return
    result = job.result(run.fetch(brief_outcome(job.problem, Outcome(state, settings, None))))
    raise Interrupted(replace(result, status=Status.INTERRUPTED)) from None


def _run_alone(run: HostRunner, job: Job, stages: Callable[[HostRunner], Found]) -> Found:
    """Compile the `stages` side by side, and run them. Ctrl-C hands over the model so far."""
    try:
        run.rehearse(stages)
        return stages(run)
    except KeyboardInterrupt:
        hand_over(run, job, run.last)
        raise


def _run_together(jobs: Sequence[Job], place: Place, report: Report | None) -> list[Outcome]:
    """Fit the starts of one trial as a batch. Ctrl-C hands over the first of them."""
    first, tasks = jobs[0], [job.task for job in jobs]
    runners: list[HostRunner] = []
    try:
        return run_many(
            tasks, first.needed, first.room.effort, first.runs_on_host, place, report, runners
        )
    except KeyboardInterrupt:
        if runners:
            last, batched = runners[0].last, runners[0].trials is not None
            hand_over(HostRunner(), first, lane(last, 0) if batched else last)
        raise


class Fitted(NamedTuple):
    """A fit, and the model from before it saw the entries that the tuning held out."""

    result: Result
    trained: Result


@dataclass
class Fitter:
    """Fits trials whose likelihood is known. With `scored` it always holds entries out."""

    place: Place
    report: Report | None
    restarts: int
    scored: bool

    def _ranked(self, trial: Trial, signed: Signed | None) -> tuple[Trial, Signed | None]:
        """The trial at its rank, and the signed fit to go on from: the search's, if one is made."""
        if not options.is_auto(trial.model.rank):
            return trial, signed
        starts(prepare(trial.at_rank(1), self.place), self.restarts)  # bad input is refused first
        selection, signed, limit = choose_rank(trial, None, self.place, self.report)
        trial = replace(trial.at_rank(selection.rank), selection=selection)
        plain = (
            trial.model.bounds is None and trial.model.constraints is None and self.restarts == 1
        )
        return (replace(trial, limit=limit), signed) if plain else (trial, None)

    def _job(self, trial: Trial) -> Job:
        return prepare(replace(trial, scored=self.scored or self.restarts != 1), self.place)

    def preview(self, trial: Trial, signed: Signed | None = None) -> Preview:
        """The start alone, by which a likelihood is judged."""
        trial, signed = self._ranked(trial, signed)
        job = self._job(trial).placed(run := self.place.runner(self.report))
        outcome, signed = _run_alone(run, job, lambda own: preview(own, *job.task, signed))
        free = replace(job.blocks, constraints=job.blocks.asked, ceiling=None)
        unbounded = replace(job, blocks=free if trial.model.bounds is not None else job.blocks)
        model = unbounded.result(run.fetch(outcome))
        return Preview(trial, signed if self.restarts == 1 else None, self._held(job), model)

    def __call__(self, trial: Trial, signed: Signed | None = None) -> Fitted:
        (trial, signed), place, report = self._ranked(trial, signed), self.place, self.report
        job = self._job(trial)
        # Who says what to hold out is filling gaps, and has other ways to fill an empty slice.
        warn_of_gaps(job.problem, job.summary, "", trial.limit is not None, trial.held is None)
        if place.mesh is None and self.restarts != 1:
            jobs = starts(job, self.restarts)
            outcomes = _run_together(jobs, place, report)
        else:
            job = job.placed(run := place.runner(report))
            jobs, outcomes = starts(job, self.restarts), []
            for start in jobs:
                stages = functools.partial(
                    run_fit, problem=start.problem, plan=start.plan, given=signed
                )
                outcomes.append(
                    run.fetch(brief_outcome(job.problem, _run_alone(run, start, stages)))
                )
        result, best = best_result(jobs, outcomes)
        warn_of_outcomes([result], batch=False)
        warn_of_poor_fit(outcomes[best], result, job.summary)
        if not self.scored or (trained := outcomes[best].trained) is None:
            return Fitted(result, result)
        return Fitted(result, job.result(outcomes[best]._replace(state=trained)))

    def _held(self, job: Job) -> np.ndarray:
        """True for each stored value that the tuning holds out."""
        if self.place.mesh is not None:  # the split is the same for every layout
            job = prepare(job.trial, Place(None, math.inf))
        run = HostRunner(effort=job.room.effort, on_host=job.runs_on_host)
        split = run(draw_split, job.problem, job.plan.split_seed, run.each(True))
        held = np.asarray(job.problem.data.observed) & ~np.asarray(split.observed)
        return held[tuple(map(slice, _stored_shape(job.trial)))]


def _stored_shape(trial: Trial) -> tuple[int, ...]:
    data = trial.source.data
    return data.values.shape if isinstance(data, Entries) else data.shape


def fit_trial(
    trial: Trial, place: Place, report: Report | None, restarts: int, scored: bool
) -> Fitted:
    """`fit` for a trial. With `scored` it holds entries out even if it has nothing to tune."""
    trial.check_rank()
    if not options.is_auto(trial.model.noise):
        return Fitter(place, report, restarts, scored)(trial)
    check_choosable(trial, place)
    fitter = Fitter(place, report, restarts, scored=True)
    best = best_noise(trial, fitter.preview)
    return fitter(best.trial, best.signed)


def fit(
    data: Data,
    rank: Rank,
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    noise: str | Noise = "gaussian",
    censored: tuple[Any, Any] | None = None,
    constraints: Any = None,
    sparsity: Setting = "auto",
    penalty: str = "l0",
    core_sparsity: float | None = None,
    ridge: Setting = "auto",
    smooth: options.Smooth = "auto",
    bounds: options.AnyBounds = None,
    init: Any = None,
    fixed: options.Held = None,
    method: ADMM | Paper | None = None,
    restarts: int = 1,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: options.Seed = 0,
    progress: Progress = None,
    mesh: Mesh | None = None,
    max_memory: float | None = None,
) -> Result:
    """Complete a noisy tensor with a sparse, nonnegative Tucker decomposition.

    Args:
        data: an array with NaN where missing, a masked array, an xarray `DataArray`, `Entries`,
            a SciPy or pydata sparse array, or what `read` returns.
        rank: one number, one per mode, or "auto" for `select_rank`'s choice.
        mask: true or 1 where an entry is observed.
        weights: each entry's relative precision, broadcast to the data; 0 is missing.
        noise: "gaussian", "laplace", "poisson", "bernoulli", "negative_binomial" or "gamma", with
            the parameter and each slice's noise estimated; "auto"; or an instance, whose fields
            may be arrays that broadcast to the data.
        censored: the limits (lower, upper), each None or broadcast to the data. A reading at or
            beyond one says only that the value lies beyond it.
        constraints: one for all blocks, or a dict from modes and "core" to theirs. Each is
            "nonnegative" (the default), "signed", "simplex", "unimodal", "increasing",
            "decreasing", "orthogonal", or an instance of a class under `register_constraint`.
        sparsity: the penalty in nats of a nonzero factor entry: "auto", a number, or one per mode.
        penalty: "l0", or "l1" to charge `sparsity` per standard error of an entry's size.
        core_sparsity: the same penalty for the core; by default it is chosen if `sparsity` is.
        ridge: the strength of the shrinkage: "auto", or a number; 0 is none and 1 is Bayes.
        smooth: the modes whose rows are in order, by number or name; False; or "auto" to find them.
        bounds: upper bounds, as `Bounds`; one number bounds the tensor.
        init: a result, a TensorLy tensor or a (core, factors) pair to start from.
        fixed: the blocks to hold: a list of modes and "core", whose values are in `init`, or a
            dict from those to their values. NaN marks a free entry of a factor. Labelled factors,
            here and in `init`, are matched by their labels.
        method: `ADMM()` for the paper's splitting with penalties that set themselves, or
            `Paper(...)` for its algorithm as published.
        restarts: the number of random starts, of which the best is kept.
        max_iter: the most steps of the final stage; 1000, or 300 for `Paper`.
        tol: the relative change at which to stop. By default a hundredth of the estimate's own
            statistical error, rising to a tenth over 100 steps; 1e-4 for `Paper`.
        seed: an integer or a JAX random key, for the start and the held-out entries.
        progress: True or False; by default a bar appears on a terminal or in a notebook. A
            function is called with the stage's name and the number of steps just taken.
        mesh: a JAX mesh over which to shard the tensor.
        max_memory: the limit in bytes; by default the memory that is free.

    Raises:
        ValueError: for input that cannot be fitted, before anything is compiled.
        MemoryError: for a fit that needs more than the limit, before anything is allocated.
        Interrupted: on Ctrl-C. It is a `KeyboardInterrupt` that carries the model so far.
    """
    trial = Trial.of(data, mask, Model.of(locals()), seed)
    with placement(mesh, max_memory) as place, progress_bar(progress) as report:
        return fit_trial(trial, place, report, restarts, scored=False).result
