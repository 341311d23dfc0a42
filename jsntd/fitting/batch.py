"""`fit_batch`: many tensors of one shape, each fitted as `fit` would."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsntd.data.entries import Entries
from jsntd.data.inputs import Data, as_labelled
from jsntd.data.labelled import Labelled
from jsntd.fitting import options
from jsntd.fitting.arguments import Model, Rank
from jsntd.fitting.batch_result import BatchResult, per_trial_masks
from jsntd.fitting.fit import Fitter
from jsntd.fitting.jobs import Job, Trial, prepare
from jsntd.fitting.likelihood import best_noise, check_choosable
from jsntd.fitting.rank import choose_rank
from jsntd.fitting.reports import warn_of_gaps, warn_of_outcomes, warn_of_poor_fit
from jsntd.fitting.restarts import best_result, starts
from jsntd.fitting.warning import deferred_warnings
from jsntd.running.batches import run_many
from jsntd.running.mesh import Place, placement
from jsntd.running.progress import Progress, Report, progress_bar
from jsntd.tuning.search import Outcome


def _sources(data: Data) -> list[Labelled]:
    if isinstance(data, (list, tuple)):
        trials = [as_labelled(trial) for trial in data]
    else:
        whole = as_labelled(data)
        if isinstance(whole.data, Entries) or len(whole.shape) < 3:
            raise ValueError(
                "fit_batch takes tensors along a leading trial axis, or a list of them; "
                f"this data has shape {whole.shape}, so use fit"
            )
        dims = whole.dims[1:] if whole.dims else None
        coords = {name: labels for name, labels in whole.coords.items() if name in (dims or ())}
        stacked = whole.data if isinstance(whole.data, np.ndarray) else np.asarray(whole.data)
        trials = [Labelled(trial, dims, coords, whole.from_xarray) for trial in stacked]
    kinds = {(trial.shape, getattr(trial.data, "unlisted", None)) for trial in trials}
    if len(kinds) != 1:
        raise ValueError("fit_batch needs one or more trials, all of one shape and kind")
    return trials


def _trial_model(model: Model, trial: int, count: int, shape: tuple[int, ...]) -> Model:
    """One trial's part of the arguments that may have a trial axis."""

    def own(value: Any, plain_ndim: int) -> Any:
        if not isinstance(value, BatchResult) and np.ndim(value) != plain_ndim + 1:
            return value
        if len(value) != count:
            raise ValueError(f"an argument has {len(value)} trials, but the data has {count}")
        return value[trial]

    def own_array(value: Any, name: str) -> Any:
        """A vector is one number for each trial, unless only the last mode has that length."""
        along_last = np.shape(value) == shape[-1:]
        scale = name == getattr(model.noise, "parameter", None) and np.shape(value) == (count,)
        return own(value, 0 if np.ndim(value) == 1 and (scale or not along_last) else len(shape))

    return replace(
        model.with_arrays(own_array),
        init=own(model.init, 0) if isinstance(model.init, BatchResult) else model.init,
        weights=own(model.weights, len(shape)),
        ridge=own(model.ridge, 0),
        sparsity=own(model.sparsity, 1),
    )


def _checked(trials: list[Trial], rank: Rank, place: Place, restarts: int) -> list[list[Job]]:
    """The starts of every trial."""
    jobs = []
    for number, trial in enumerate(trials):
        try:
            trial.check_rank()
            jobs.append(
                prepare(
                    replace(trial.at_rank(rank), scored=restarts != 1),
                    place,
                    len(trials) * options.check_count("restarts", restarts),
                )
            )
        except ValueError as error:
            raise ValueError(f"trial {number}: {error}") from None
    if (
        len(
            {
                (frozenset(job.blocks.starts), job.blocks.warm, job.problem.unit.dtype)
                for job in jobs
            }
        )
        > 1
    ):
        raise ValueError("the trials differ in dtype or in their kind of init; make them alike")
    return [starts(job, restarts) for job in jobs]


def _run(jobs: list[Job], place: Place, report: Report | None) -> list[Outcome]:
    """Complete trials have other programs than those with gaps, so each kind is a batch."""
    kinds: dict[object, list[int]] = {}
    for number, job in enumerate(jobs):
        kinds.setdefault(jax.tree.structure(job.problem), []).append(number)
    outcomes: dict[int, Outcome] = {}
    for numbers in kinds.values():
        first, tasks = jobs[numbers[0]], [jobs[number].task for number in numbers]
        found = run_many(tasks, first.needed, first.room.effort, first.runs_on_host, place, report)
        outcomes |= zip(numbers, found)
    return [outcomes[number] for number in range(len(jobs))]


def fit_batch(
    data: Data,
    rank: Rank,
    *,
    mask: ArrayLike | None = None,
    restarts: int = 1,
    seed: options.Seed = 0,
    progress: Progress = None,
    mesh: Mesh | None = None,
    max_memory: float | None = None,
    **settings: Any,
) -> BatchResult:
    """`fit` for many tensors of one shape, through `vmap`. Each trial is what `fit` gives alone.

    `data` has a leading trial axis, or is a list. The arguments are `fit`'s, and `core="diagonal"`
    makes each trial what `cp` gives. These may have the trial axis too: `mask`, `weights`, `ridge`,
    `censored`, the noise's fields, `sparsity` as (trials, modes), and `init` as a `BatchResult`.
    `rank="auto"` takes the highest that any trial needs in each mode, and `noise="auto"` the first
    trial's choice. `mesh` shards the trials, which are run in chunks that fit within `max_memory`.
    """
    if unknown := settings.keys() - (
        Model.__dataclass_fields__.keys() - {"given", "for_prediction"}
    ):
        raise TypeError(f"fit_batch() got an unexpected keyword argument {unknown.pop()!r}")
    sources, model = _sources(data), Model.of({"rank": rank, **settings})
    count = len(sources)
    masks = per_trial_masks(mask, count, len(sources[0].shape))
    trials = [
        Trial.of(source, masks[number], _trial_model(model, number, count, source.shape), seed)
        for number, source in enumerate(sources)
    ]
    with placement(mesh, max_memory) as place:
        alone = place._replace(mesh=None)
        if options.is_auto(model.noise):
            # One program serves all trials, so they share the likelihood that the first chooses.
            check_choosable(trials[0], alone)
            with deferred_warnings():
                fitter = Fitter(alone, None, 1, scored=True)
                noise = best_noise(trials[0], fitter.preview, trials).trial.model.noise
            trials = [trial.with_noise(noise) for trial in trials]
        if options.is_auto(rank):
            _checked(trials, 1, alone, restarts)
            rank = tuple(np.max([choose_rank(trial, None, alone)[0].rank for trial in trials], 0))
        jobs = _checked(trials, rank, alone, restarts)
        for number, (job, *_) in enumerate(jobs):
            warn_of_gaps(job.problem, job.summary, f"trial {number}: ")
        with progress_bar(progress, count * restarts, "fit") as report:
            outcomes = iter(_run([job for own in jobs for job in own], place, report))
    results = []
    for number, own in enumerate(jobs):
        result, best = best_result(own, ends := [next(outcomes) for _ in own])
        warn_of_poor_fit(ends[best], result, own[best].summary, f"trial {number}: ")
        results.append(result)
    warn_of_outcomes(results, batch=True)
    return BatchResult(tuple(results))
