"""`fit` and `fit_batch`: check on the host, run the traced stages, and report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jsntd.admm.paper import Paper
from jsntd.data.entries import Entries
from jsntd.data.inputs import as_labelled
from jsntd.data.labelled import Labelled, check_same_labels
from jsntd.fitting import options
from jsntd.fitting.batch_result import BatchResult, per_trial_masks
from jsntd.fitting.jobs import (
    Job,
    placed,
    prepare,
    run_alone,
    run_many,
    run_restarts,
    single_runner,
)
from jsntd.fitting.memory import memory_limit
from jsntd.fitting.mesh import flat_mesh
from jsntd.fitting.rank import choose_rank
from jsntd.fitting.reports import progress_bar, warn_of_gaps, warn_of_outcomes
from jsntd.fitting.restarts import best_of
from jsntd.fitting.result import Result
from jsntd.fitting.search import Outcome
from jsntd.fitting.setup import Model
from jsntd.noise import Gaussian, Laplace


def _starts(job: Job, restarts: int) -> list[Job]:
    if options.check_count("restarts", restarts) == 1:
        return [job]
    if isinstance(job.problem.method, Paper) or job.problem.warm:
        raise ValueError("restarts need a random start; leave out restarts, or Paper or init=")
    return [job.restart(number) for number in range(restarts)]


def _best(jobs: Sequence[Job], outcomes: Sequence[Outcome], model: Model) -> Result:
    results = [job.result(outcome) for job, outcome in zip(jobs, outcomes)]
    losses = [float(0 if outcome.loss is None else outcome.loss) for outcome in outcomes]
    best, problem = best_of(results, losses, jobs[0].problem.free_modes), jobs[0].problem
    if "core" not in problem.fixed:
        return best
    # Scaling by the data's unit and back rounds, and a held core is to come back as it was given.
    shape, dtype = problem.data.shape, best.core.dtype
    given = options.check_blocks(model.init, model.fixed, shape, problem.rank, dtype)[0]
    return replace(best, core=given["core"].copy())


def _check_init(source: Labelled, model: Model) -> None:
    if options.is_auto(model.rank) and (model.init is not None or model.fixed is not None):
        raise ValueError("rank='auto' does not go with init= or fixed=; give their rank")
    if isinstance(model.init, Result) and model.init.shape == source.shape:
        check_same_labels(source, model.init.dims, model.init.coords)


def fit(
    data: Any,
    rank: Any,
    *,
    mask: Any = None,
    noise: Any = "gaussian",
    sparsity: Any = "auto",
    penalty: str = "l0",
    core_sparsity: float | None = None,
    ridge: Any = "auto",
    bounds: Any = None,
    init: Any = None,
    fixed: Any = None,
    method: Paper | None = None,
    restarts: int = 1,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: Any = 0,
    progress: Any = None,
    mesh: Any = None,
    max_memory: float | None = None,
) -> Result:
    """Complete a noisy tensor with a sparse, nonnegative Tucker decomposition.

    Args:
        data: an array with NaN where missing, a masked array, an xarray `DataArray`, `Entries`,
            a SciPy or pydata sparse array, or what `read` returns.
        rank: one number, one per mode, or "auto" for `select_rank`'s choice.
        mask: true or 1 where an entry is observed.
        noise: "gaussian", "laplace" or "poisson", with the scale estimated; or an instance.
        sparsity: the price in nats of a nonzero factor entry: "auto", a number, or one per mode.
        penalty: "l0", or "l1" to charge `sparsity` per standard error of an entry's size.
        core_sparsity: the same price for the core, which otherwise has none.
        ridge: the strength of the shrinkage: "auto", or a number; 0 is none and 1 is Bayes.
        bounds: upper bounds, as `Bounds`; one number bounds the tensor.
        init: a result, a TensorLy `TuckerTensor` or a (core, factors) pair to start from.
        fixed: the blocks to hold: a list of modes and "core", whose values are in `init`, or a
            dict from those to their values.
        method: `Paper(...)` for the paper's algorithm.
        restarts: the number of random starts, of which the best is kept.
        max_iter: the most steps of the final stage; 1000, or 300 for `Paper`.
        tol: the relative change at which to stop. By default a hundredth of the estimate's own
            statistical error, rising to a tenth over 300 steps; 1e-4 for `Paper`.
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
    source, mesh = as_labelled(data), flat_mesh(mesh)
    limit = memory_limit(max_memory, on_device=True)
    _check_init(source, model)
    with progress_bar(progress) as report:
        if options.is_auto(rank):
            _starts(prepare(source, mask, replace(model, rank=1), seed, limit, mesh), restarts)
            found = choose_rank(source, mask, noise, None, seed, limit, mesh, report)
            model = replace(model, rank=found.rank)
        job = prepare(source, mask, model, seed, limit, mesh)
        warn_of_gaps(job.problem, job.summary)
        if mesh is None and restarts != 1:
            jobs = _starts(job, restarts)
            outcomes = run_restarts(jobs, limit, report)
        else:
            run = single_runner(mesh, report)
            job = placed(run, job)
            jobs = _starts(job, restarts)
            outcomes = [run_alone(run, start) for start in jobs]
    result = _best(jobs, outcomes, model)
    warn_of_outcomes([result], batch=False)
    return result


def _trials(data: Any) -> list[Labelled]:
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


def _trial_model(model: Model, trial: int, count: int) -> Model:
    """One trial's part of the arguments that may have a trial axis."""

    def own(value: Any, plain_ndim: int) -> Any:
        if not isinstance(value, BatchResult) and np.ndim(value) != plain_ndim + 1:
            return value
        if len(value) != count:
            raise ValueError(f"an argument has {len(value)} trials, but the data has {count}")
        return value[trial]

    noise = options.check_noise(model.noise)
    if type(noise) in (Gaussian, Laplace):
        (scale,) = vars(noise).values()
        noise = type(noise)(own(scale, 0))
    init = own(model.init, 0) if isinstance(model.init, BatchResult) else model.init
    ridge, sparsity = own(model.ridge, 0), own(model.sparsity, 1)
    return replace(model, noise=noise, init=init, ridge=ridge, sparsity=sparsity)


def fit_batch(
    data: Any,
    rank: Any,
    *,
    mask: Any = None,
    restarts: int = 1,
    seed: Any = 0,
    progress: Any = None,
    mesh: Any = None,
    max_memory: float | None = None,
    **settings: Any,
) -> BatchResult:
    """`fit` for many tensors of one shape, through `vmap`. Each trial is what `fit` gives alone.

    `data` has a leading trial axis, or is a list. The arguments are `fit`'s. These may have the
    trial axis too: `mask`, `ridge`, a Gaussian or Laplace scale, `sparsity` as (trials, modes), and
    `init` as a `BatchResult`. `rank="auto"` takes the highest that any trial needs in each mode.
    `mesh` shards the trials, which are run in chunks that fit within `max_memory`.
    """
    if unknown := settings.keys() - Model.__dataclass_fields__.keys():
        raise TypeError(f"fit_batch() got an unexpected keyword argument {unknown.pop()!r}")
    sources, mesh = _trials(data), flat_mesh(mesh)
    limit, count = memory_limit(max_memory, on_device=True), len(sources)
    masks = per_trial_masks(mask, count, len(sources[0].shape))
    models = [_trial_model(Model(rank, **settings), trial, count) for trial in range(count)]

    def checked(rank: Any) -> list[list[Job]]:
        jobs = []
        for trial, (source, model) in enumerate(zip(sources, models)):
            try:
                _check_init(source, model)
                jobs.append(prepare(source, masks[trial], replace(model, rank=rank), seed, limit))
            except ValueError as error:
                raise ValueError(f"trial {trial}: {error}") from None
        if len({(jax.tree.structure(job.problem), job.problem.unit.dtype) for job in jobs}) > 1:
            raise ValueError("the trials differ in dtype or in their kind of init; make them alike")
        return [_starts(job, restarts) for job in jobs]

    if options.is_auto(rank):
        checked(1)
        ranks = [
            choose_rank(
                source, masks[trial], models[trial].noise, None, seed, limit, None, None
            ).rank
            for trial, source in enumerate(sources)
        ]
        rank = tuple(np.max(ranks, 0))
    trials = checked(rank)
    for trial, (job, *_) in enumerate(trials):
        warn_of_gaps(job.problem, job.summary, f"trial {trial}: ")
    with progress_bar(progress, count * restarts, "fit") as report:
        outcomes = run_many([job for starts in trials for job in starts], limit, mesh, report)
    results = tuple(
        _best(starts, outcomes[trial * restarts : (trial + 1) * restarts], models[trial])
        for trial, starts in enumerate(trials)
    )
    warn_of_outcomes(results, batch=True)
    return BatchResult(results)
