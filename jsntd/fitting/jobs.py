"""Trials, checked and ready, and their execution alone or in chunks."""

import math
import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jsntd.admm.paper import Paper, Splitting
from jsntd.admm.problem import Problem, Settings
from jsntd.admm.state import State, Status
from jsntd.data.entries import Entries
from jsntd.data.inputs import Summary, traced, working_dtype
from jsntd.data.labelled import Labelled
from jsntd.data.listed import Listed
from jsntd.fitting import options
from jsntd.fitting.finish import bare, finish
from jsntd.fitting.memory import check_fit
from jsntd.fitting.mesh import ShardedRunner, TrialRunner, own_part
from jsntd.fitting.rebase import rebase
from jsntd.fitting.reports import Interrupted
from jsntd.fitting.result import Result, label_fields
from jsntd.fitting.runner import Report, Runner
from jsntd.fitting.search import Outcome, Plan, run_fit
from jsntd.fitting.setup import Model, build_problem, checked_readings
from jsntd.noise import Gaussian, Poisson

_CPU_CHUNK = 2**17  # stored entries in one batch; more fall out of cache and run slower than a loop
_CPU_THREADS = 8


@dataclass(frozen=True)
class Job:
    """One start of one trial.

    Attributes:
        problem: with its leaves on the host.
        hold_out: whether entries are to be set aside, for tuning or for comparing restarts.
        needed: the bytes that it takes on a device.
    """

    problem: Problem
    plan: Plan
    hold_out: bool
    summary: Summary
    noise: Any
    labels: dict[str, Any]
    needed: float

    def restart(self, number: int) -> "Job":
        """The same trial from another random point."""
        seed = np.uint32((int(self.plan.start_seed) + 0x9E3779B1 * number) % 2**32)
        return replace(self, plan=self.plan._replace(start_seed=seed), hold_out=True)

    def result(self, outcome: Outcome) -> Result:
        return replace(finish(self.problem, outcome, self.summary, self.noise), **self.labels)


def prepare(
    source: Labelled, mask: Any, model: Model, seed: Any, limit: float, mesh: Any = None
) -> Job:
    """Check one trial, cheapest checks first. With `mesh`, only this process's part is read."""
    data, noise = source.data, options.check_noise(model.noise)
    if traced(data, mask, noise, model.sparsity, model.ridge, seed):
        raise ValueError(
            "fit works on concrete data; under jit or vmap use make_problem, init_state and solve"
        )
    options.check_shape(source.shape)
    dtype, paper = working_dtype(data), isinstance(model.method, Paper)
    plain = type(noise) in (Gaussian, Poisson) and model.bounds is None
    needed = check_fit(
        source.shape,
        options.check_rank(model.rank, source.shape),
        len(data.values) if isinstance(data, Entries) else None,
        "paper" if paper else "plain" if plain else "dual",
        dtype.itemsize,
        limit,
        shards=1 if mesh is None else mesh.size,
    )
    if mesh is None:
        readings = checked_readings(data, mask, noise)
        summary = readings.summary()
    elif paper:
        raise ValueError(
            "Paper runs on one device; leave out mesh=, or shard trials with fit_batch"
        )
    else:
        readings, summary = own_part(data, mask, noise, mesh)
    problem = build_problem(readings, model, dtype, summary)
    bits = np.uint32(options.seed_bits(seed))
    tune = [np.bool_(options.is_auto(value)) for value in (model.ridge, model.sparsity)]
    hold_out = any(tune) and not paper
    return Job(
        problem, Plan(bits, bits, *tune), hold_out, summary, noise, label_fields(source), needed
    )


def single_runner(mesh: Any, report: Report | None) -> Runner:
    return Runner(report=report) if mesh is None else ShardedRunner(report=report, mesh=mesh)


def placed(run: Runner, job: Job) -> Job:
    """The job with its data on the devices. Dropping the old job frees the host's copy."""
    return replace(job, problem=replace(job.problem, data=run.place(job.problem.data)))


def _hand_over(run: Runner, job: Job, last: tuple[State, Settings] | None) -> None:
    """Raise `Interrupted` with a feasible model, if the fit got far enough to have one."""
    if last is None or isinstance(job.problem.method, Paper) != isinstance(
        last[0].inner, Splitting
    ):
        return
    state, settings = last
    if settings.signed:
        state = run(rebase, job.problem, state)
    result = job.result(run.fetch(bare(Outcome(state, settings, None))))
    raise Interrupted(replace(result, status=Status.INTERRUPTED)) from None


def run_alone(run: Runner, job: Job) -> Outcome:
    """Fit a `placed` job."""
    try:
        return run.fetch(bare(run_fit(run, job.problem, job.plan, job.hold_out)))
    except KeyboardInterrupt:
        _hand_over(run, job, run.last)
        raise


def run_restarts(jobs: Sequence[Job], limit: float, report: Report | None) -> list[Outcome]:
    """Fit the starts of one trial together. Ctrl-C hands over the first of them."""
    runners: list[Runner] = []
    try:
        return run_many(jobs, limit, None, report, runners)
    except KeyboardInterrupt:
        if runners:
            last, batched = runners[0].last, runners[0].trials is not None
            _hand_over(Runner(), jobs[0], _lane(last, 0) if batched else last)
        raise


def _lane(tree: Any, number: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[number], tree)


def _chunking(jobs: Sequence[Job], limit: float, devices: int) -> tuple[int, int]:
    """The trials in one batch, and how many batches run at a time."""
    fitting = max(1, int(min(limit / 2 / jobs[0].needed, len(jobs))))
    threads = 1
    if jax.default_backend() == "cpu":
        # One fit has many small serial steps, so it leaves cores idle that another can use.
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = min(cores or 1, _CPU_THREADS, fitting) if devices == 1 else 1
        fitting = max(1, min(fitting // threads, _CPU_CHUNK // jobs[0].problem.data.values.size))
    chunks = math.ceil(len(jobs) / (fitting * devices))
    return math.ceil(len(jobs) / chunks / devices) * devices, threads


def _stack(*leaves: Any) -> np.ndarray:
    return np.stack(leaves)


def _same_length(problems: list[Problem]) -> list[Problem]:
    """Pad lists of entries to one length."""
    if not isinstance(problems[0].data, Listed):
        return problems
    longest = max(len(problem.data.values) for problem in problems)

    def pad(leaf: np.ndarray) -> np.ndarray:
        if leaf.ndim == 0:
            return leaf
        return np.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, longest - leaf.shape[-1])])

    return [replace(problem, data=jax.tree.map(pad, problem.data)) for problem in problems]


def _shares_config(pool: ThreadPoolExecutor) -> bool:
    """JAX's context managers, for x64 among others, set their own thread only."""

    def settings() -> dict[str, Any]:
        return dict(jax.config.values)

    return pool.submit(settings).result() == settings()


def run_many(
    jobs: Sequence[Job],
    limit: float,
    mesh: Any,
    report: Report | None,
    runners: list[Runner] | None = None,
) -> list[Outcome]:
    """Fit jobs of one shape through `vmap`, in chunks of one size so that one program serves.

    The first chunk's runner is added to `runners`.
    """
    size, threads = _chunking(jobs, limit, 1 if mesh is None else mesh.size)
    problems, stop = _same_length([job.problem for job in jobs]), threading.Event()

    def heed(stage: str, steps: int) -> None:
        if stop.is_set():
            raise KeyboardInterrupt

    def run_chunk(first: int) -> list[Outcome]:
        lanes = [min(first + lane, len(jobs) - 1) for lane in range(size)]
        if size == 1:
            run, (problem, plan) = Runner(report=heed), (problems[first], jobs[first].plan)
        else:
            run = Runner(size, heed) if mesh is None else TrialRunner(size, heed, mesh=mesh)
            problem, plan = jax.tree.map(_stack, *((problems[i], jobs[i].plan) for i in lanes))
        if runners is not None and first == 0:
            runners.append(run)
        problem = replace(problem, data=run.place(problem.data))
        found = run.fetch(bare(run_fit(run, problem, plan, jobs[0].hold_out)))
        count = len(set(lanes))
        if report is not None:
            report("fitting", count)
        return [found] if size == 1 else [_lane(found, lane) for lane in range(count)]

    with ThreadPoolExecutor(threads) as pool:
        run_all: Any = pool.map if threads > 1 and _shares_config(pool) else map
        try:
            chunks = run_all(run_chunk, range(0, len(jobs), size))
            return [outcome for chunk in chunks for outcome in chunk]
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
