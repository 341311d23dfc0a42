"""Many fits of one shape, through `vmap` in chunks that suit the memory and the cores."""

import math
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import numpy as np

from jsntd.admm.problem import Problem
from jsntd.data.listed import Listed
from jsntd.data.observations import Observations
from jsntd.pytrees import lane, pad_to
from jsntd.running.memory import cores
from jsntd.running.mesh import Place, TrialRunner
from jsntd.running.programs import Effort
from jsntd.running.progress import Report
from jsntd.running.runner import HostRunner
from jsntd.tuning.search import Outcome, Plan, brief_outcome
from jsntd.tuning.stages import run_fit

_CPU_CHUNK = 2**17  # stored entries in one batch; more fall out of cache and run slower than a loop
_CPU_THREADS = 8  # beyond that they wait for the interpreter's lock


def _chunking(count: int, entries: int, room: float, devices: int) -> tuple[int, int]:
    """The trials in one batch, and how many batches run at a time, given `room` for so many."""
    fitting = max(1, int(min(room, count)))
    threads = 1
    if jax.default_backend() == "cpu":
        # One fit has many small serial steps, so it leaves cores idle that another can use.
        threads = min(cores(), _CPU_THREADS, fitting) if devices == 1 else 1
        fitting = max(1, min(fitting // threads, _CPU_CHUNK // entries))
    chunks = math.ceil(count / (fitting * devices))
    return math.ceil(count / chunks / devices) * devices, threads


def _stack(*leaves: np.ndarray) -> np.ndarray:
    return np.stack(leaves)


def _same_length(problems: list[Problem]) -> list[Problem]:
    """Pad lists of entries to one length."""
    if not isinstance(problems[0].data, Listed):
        return problems
    longest = max(len(problem.data.values) for problem in problems)

    def pad(data: Observations) -> Observations:
        stored = replace(data, lengths=None, zero_weight=None)
        stored = jax.tree.map(lambda leaf: pad_to(leaf, (*leaf.shape[:-1], longest)), stored)
        return replace(stored, lengths=data.lengths, zero_weight=data.zero_weight)

    return [replace(problem, data=pad(problem.data)) for problem in problems]


def _shares_config(pool: ThreadPoolExecutor) -> bool:
    """JAX's context managers, for x64 among others, set their own thread only."""

    def settings() -> dict[str, object]:
        return dict(jax.config.values)

    return pool.submit(settings).result() == settings()


def run_many(
    tasks: Sequence[tuple[Problem, Plan]],
    needed: float,
    effort: Effort,
    on_host: bool,
    place: Place,
    report: Report | None,
    runners: list[HostRunner] | None = None,
) -> list[Outcome]:
    """Fit tasks of one shape through `vmap`, in chunks of one size so that one program serves.

    Each takes `needed` bytes. A chunk of one may be tuned `on_host`. The first chunk's runner
    is added to `runners`.
    """
    problems, plans = _same_length([task[0] for task in tasks]), [task[1] for task in tasks]
    mesh, entries, stop = place.mesh, problems[0].data.values.size, threading.Event()
    room, devices = place.limit / 2 / needed, 1 if mesh is None else mesh.size
    size, threads = _chunking(len(tasks), entries, room, devices)

    def heed(stage: str, steps: int) -> None:
        if stop.is_set():
            raise KeyboardInterrupt

    def run_chunk(first: int) -> list[Outcome]:
        lanes = [min(first + k, len(tasks) - 1) for k in range(size)]
        if size == 1:
            run = HostRunner(report=heed, on_host=on_host)
            problem, plan = problems[first], plans[first]
        else:
            run = HostRunner(size, heed) if mesh is None else TrialRunner(size, heed, mesh=mesh)
            problem, plan = jax.tree.map(_stack, *((problems[i], plans[i]) for i in lanes))
        run.effort = effort
        if runners is not None and first == 0:
            runners.append(run)
        problem = replace(problem, data=run.place(problem.data))
        if first < size * threads:
            run.rehearse(lambda dry: run_fit(dry, problem, plan))
        found = run.fetch(brief_outcome(problem, run_fit(run, problem, plan)))
        count = len(set(lanes))
        if report is not None:
            report("fitting", count)
        return [found] if size == 1 else [lane(found, k) for k in range(count)]

    with ThreadPoolExecutor(threads) as pool:
        parallel, firsts = threads > 1 and _shares_config(pool), range(0, len(tasks), size)
        try:
            chunks = pool.map(run_chunk, firsts) if parallel else map(run_chunk, firsts)
            return [outcome for chunk in chunks for outcome in chunk]
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
