"""What a fit tells its user on the side: warnings, progress, and an interruption."""

import contextlib
import importlib.util
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jsntd.admm.problem import Problem
from jsntd.data.inputs import Summary
from jsntd.extras import require
from jsntd.fitting.result import Result
from jsntd.fitting.runner import Report

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_INFEASIBLE = 1e-2
_QUIET_SECONDS = 2.0


class ConvergenceWarning(UserWarning):
    """A fit ended without converging, or outside its constraints."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `fit`. `result` is the best model so far, from which `init=` goes on."""

    def __init__(self, result: Result) -> None:
        super().__init__("the fit was interrupted; this exception's .result holds the model so far")
        self.result = result


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _listed(items: Sequence[Any] | np.ndarray) -> str:
    return ", ".join(map(str, items[:5])) + (
        f" and {len(items) - 5} more" if len(items) > 5 else ""
    )


def warn_of_gaps(problem: Problem, summary: Summary, prefix: str = "") -> None:
    """Warn of slices with no observation, and of fewer observations than unknowns."""
    for mode in problem.free_modes:
        if len(empty := np.flatnonzero(~summary.seen[mode])):
            warn(
                f"{prefix}mode {mode} has no observation in slice {_listed(empty)}; nothing can be "
                "learned of such a slice, so do not trust its estimate, or leave it out"
            )
    count = summary.count if problem.data.zero_weight is None else math.prod(problem.data.shape)
    if count < problem.unknowns:
        warn(
            f"{prefix}fewer observations ({count:,}) than unknowns ({problem.unknowns:,}), so the "
            "data do not determine the fit; use a lower rank"
        )


def warn_of_outcomes(results: Sequence[Result], batch: bool) -> None:
    """One warning for each way in which trials fell short."""
    for status in sorted({result.status for result in results if not result.converged}):
        trials = [i for i, result in enumerate(results) if result.status == status]
        where = f"trial {_listed(trials)}" if batch else f"after {results[0].n_iter} steps"
        warn(f"{where}: {status.message}", ConvergenceWarning)
    worst = max(results, key=lambda result: result.infeasibility or 0)
    if (worst.infeasibility or 0) > _INFEASIBLE:
        negative = np.mean(np.concatenate([a.ravel() for a in worst.matrices]) < 0)
        warn(
            f"Paper's iterates are not feasible: {negative:.0%} of the factor entries are "
            f"negative, and the boxed copies multiply out {worst.infeasibility:.2g} away "
            "(relative); use the default method for nonnegative factors",
            ConvergenceWarning,
        )


def _watched() -> bool:
    """Whether a person is looking: a terminal or a notebook."""
    ipython = sys.modules.get("IPython")
    notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(
    progress: Any, total: int | None = None, unit: str = "step"
) -> Iterator[Report | None]:
    """A function to call with a stage's name and the amount of work just done, or None.

    `progress` is True, False, such a function, or None for a bar where someone is watching and
    the job is slow.
    """
    wanted = progress
    if progress is None:
        wanted = _watched() and importlib.util.find_spec("tqdm") is not None
    if callable(progress) or not wanted:
        yield progress if callable(progress) else None
        return
    delay = _QUIET_SECONDS if progress is None else 0
    # The text bar also serves notebooks, where the widget would need a further package.
    with require("tqdm", "progress").tqdm(total=total, unit=f" {unit}s", delay=delay) as bar:

        def report(stage: str, done: int) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update(done)

        yield report
