"""What a fit tells its user on the side: warnings, and an interruption."""

import math
from collections.abc import Sequence

import numpy as np

from jsntd.admm.problem import Problem
from jsntd.admm.state import SplitHistory, Status
from jsntd.data.readings import Summary
from jsntd.fitting.finish import inner_product
from jsntd.fitting.result import Result
from jsntd.fitting.warning import ConvergenceWarning, warn
from jsntd.tuning.search import Outcome

_NEGATIVE = 0.25  # a mean below this share of the mean size is more than noise about a signal
_THIN = 3.0  # observations for each unknown
_WILD = 1.5  # times the readings' mean square; so large an excess is an error of 70%
_INFEASIBLE = 1e-2  # relative; less is within what `Paper`'s tolerance leaves


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `fit`. `result` is the best model so far, from which `init=` goes on."""

    def __init__(self, result: Result) -> None:
        super().__init__("the fit was interrupted; this exception's .result holds the model so far")
        self.result = result


def listed(items: Sequence[object] | np.ndarray) -> str:
    """The first five items, and how many more there are."""
    return ", ".join(map(str, items[:5])) + (
        f" and {len(items) - 5} more" if len(items) > 5 else ""
    )


def warn_of_gaps(
    problem: Problem, summary: Summary, prefix: str = "", tried: bool = False, slices: bool = True
) -> None:
    """Warn of `slices` with no observation, and of fewer observations than unknowns.

    The latter is no fault of a rank that was `tried` on held-out entries.
    """
    for mode in problem.free_modes if slices else ():
        if len(empty := np.flatnonzero(~summary.seen[mode])):
            warn(
                f"{prefix}mode {mode} has no observation in slice {listed(empty)}; such a slice "
                "is guessed from its neighbours if the mode is ordered, and else from the mean"
            )
    count = summary.count if problem.data.zero_weight is None else math.prod(map(len, summary.seen))
    if count < (unknowns := round(float(problem.unknowns))) and not tried:
        warn(
            f"{prefix}fewer observations ({count:,}) than unknowns ({unknowns:,}), so the "
            "data do not determine the fit; use a lower rank"
        )


def _unknowns(result: Result) -> int:
    return result.coefficients.size + sum(matrix.size for matrix in result.matrices)


def _warn_of_wild_gaps(result: Result, summary: Summary, prefix: str) -> None:
    """With no ridge a few missing entries can grow without limit, and none need be held out."""
    if not isinstance(result.history, SplitHistory) or not (summary.squares and summary.gaps):
        return
    blocks = result.coefficients.astype(float), [a.astype(float) for a in result.matrices]
    squares = inner_product(blocks, blocks)
    if (ratio := squares / math.prod(result.shape) / (summary.squares / summary.count)) > _WILD:
        warn(
            f"{prefix}the estimate's mean square is {ratio:.3g} times the readings', so in the "
            "gaps it may be worse than main effects; lower the rank, give bounds=, or use the "
            "default method"
        )
    elif summary.count < _THIN * _unknowns(result) < math.prod(result.shape):
        warn(
            f"{prefix}ADMM shrinks nothing, and with under {_THIN:g} observations for each unknown "
            "it may be worse than main effects in the gaps; use a lower rank or the default method"
        )


def warn_of_poor_fit(outcome: Outcome, result: Result, summary: Summary, prefix: str = "") -> None:
    """Warn of a fit that predicted its entries worse than main effects, and guess why."""
    if result.status == Status.NON_FINITE:
        return
    if not outcome.loss_ratio:
        return _warn_of_wild_gaps(result, summary, prefix)
    if summary.total < _NEGATIVE * summary.size and "signed" not in (
        *result.constraints,
        result.core_constraint,
    ):
        cause = (
            "the signal seems negative, which nonnegative blocks cannot be; pass "
            "constraints='signed', or add a constant to the data"
        )
    elif summary.count < _THIN * _unknowns(result):
        cause = "there seem to be too few observations for this rank; use a lower one, or 'auto'"
    else:
        cause = "the likelihood may not suit the data; try noise='auto', or leave out settings"
    entries = "its own" if outcome.loss is None else "held-out"
    warn(
        f"{prefix}the fit predicts {entries} entries worse than main effects do, with "
        f"{float(outcome.loss_ratio):.3g} times their loss: {cause}"
    )


def warn_of_outcomes(results: Sequence[Result], batch: bool) -> None:
    """One warning for each way in which trials fell short."""
    for status in sorted({result.status for result in results if not result.converged}):
        trials = [i for i, result in enumerate(results) if result.status == status]
        where = f"trial {listed(trials)}" if batch else f"after {results[0].n_iter} steps"
        warn(f"{where}: {status.message}", ConvergenceWarning)
    worst = max(results, key=lambda result: result.infeasibility or 0)
    if worst._unconstrained and (worst.infeasibility or 0) > _INFEASIBLE:
        negative = np.mean(np.concatenate([a.ravel() for a in worst.matrices]) < 0)
        warn(
            f"Paper's iterates are not feasible: {negative:.0%} of the factor entries are "
            f"negative, and the boxed copies multiply out {worst.infeasibility:.2g} away "
            "(relative); use the default method for nonnegative factors",
            ConvergenceWarning,
        )
