"""The best of several starts, and how well the others agree with it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jsntd.admm.state import Status
from jsntd.fitting import options
from jsntd.fitting.jobs import Job
from jsntd.fitting.matching import cosines, paired
from jsntd.fitting.result import Result
from jsntd.tuning.search import Outcome


def starts(job: Job, restarts: int) -> list[Job]:
    """The job from so many random points. If they are several, its trial must be `scored`."""
    if options.check_count("restarts", restarts) == 1:
        return [job]
    job.problem.method.require("restarts")
    if job.problem.warm:
        raise ValueError("restarts need a random start; leave out restarts, or init=")
    return [job.restart(number) for number in range(restarts)]


def _matched_cosine(left: np.ndarray, right: np.ndarray) -> float:
    """The mean cosine of the columns, paired at their best. Dead pairs do not count."""
    alike = np.abs(cosines(left[:, left.any(0)], right[:, right.any(0)]))
    return paired(alike).congruences.sum() / max(alike.shape) if max(alike.shape) else 1.0


def best_result(jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> tuple[Result, int]:
    """The start with the least held-out loss, with its `agreement`, and its number."""
    results = [job.result(outcome) for job, outcome in zip(jobs, outcomes)]
    if len(results) == 1:
        return results[0], 0
    losses, modes = [float(outcome.loss or 0) for outcome in outcomes], jobs[0].problem.free_modes
    failed = [result.status == Status.NON_FINITE for result in results]
    best = results[number := int(np.lexsort((losses, failed))[0])]
    alike = [
        _matched_cosine(best.matrices[mode], other.matrices[mode])
        for other in results
        if other is not best
        for mode in modes
    ]
    return replace(best, agreement=float(np.mean(alike)) if alike else 1.0), number
