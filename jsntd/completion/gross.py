"""Readings that are no part of their variable's tail: a lost decimal point, a code, a dropout.

Under any usual tail, the log ratio of the kth largest residual to the next is exponential with mean
g / k (Renyi), and Hill's estimate of g comes from those below. Gross errors lie above a ratio that
this cannot give. Real spikes, as of rain, make g large, and so stay.
"""

import numpy as np

from jsntd.completion.axes import Axes
from jsntd.data.codes import far_marks

_SURPRISE = 9.0  # of a ratio, in nats: once in 8,000 variables
_LEAST_RATIO = 3.0
_MOST = 0.05  # of the residuals; more are a state of the process
_TAIL, _USUAL_INDEX, _DOUBT = 30, 0.5, 2.0  # residuals for g; its prior, and the worth of that
_REGULAR = 0.7  # of the cycles: spikes that come so regularly are real


def _limit(sizes: np.ndarray) -> float:
    """The size above which they are gross; infinite if none is."""
    most, count = max(int(_MOST * len(sizes)), 3), int(np.count_nonzero(sizes))
    if count < 3:
        return np.inf
    top = np.sort(np.partition(sizes, -(kept := min(most + _TAIL + 1, count)))[-kept:])[::-1]
    logs, k = np.log(top.astype(float)), np.arange(1, min(most, kept - 2) + 1)
    below, sums = np.minimum((count - k) // 2, _TAIL), np.append(0, logs.cumsum())
    excess = sums[k + below] - sums[k] - below * logs[k + below]
    index, step = (excess + _DOUBT * _USUAL_INDEX) / (below + _DOUBT), logs[k - 1] - logs[k]
    surprise = (below + _DOUBT) * np.log1p(k * step / index / (below + _DOUBT)) - np.log(k)
    gross = (surprise > _SURPRISE) & (step > np.log(_LEAST_RATIO)) & (k < count - k)
    return float(top[k[gross][-1]]) if gross.any() else np.inf


def _recur(places: np.ndarray, length: int) -> bool:
    steps = np.diff(places := np.unique(places))
    period = np.median(steps) if len(steps) > 2 else np.inf
    return 1 < period < np.inf and np.sum(steps == period) >= _REGULAR * length / period


def _of_variable(values: np.ndarray, times: np.ndarray, ordered: bool) -> np.ndarray:
    """Among readings that follow each other in their series, at those `times`."""
    kinds, counts = np.unique(values, return_counts=True)
    distances = np.abs(kinds - kinds[len(kinds) // 2].astype(float))
    far = distances > _limit(distances)  # each value counts once, so a code may be frequent
    far &= (kinds != 0) | (counts <= _MOST * len(values))
    marks = np.isin(values, kinds[far := far | far_marks(kinds, by_column=False)])
    if not ordered:
        return marks
    # Left out, a reading is expected between its neighbours. So a step is no residual.
    rest, joined = values[~marks].astype(float), np.diff(times[~marks]) > 0
    before, after = (
        np.pad(own, ends, "edge") for own, ends in ((rest[:-1], (1, 0)), (rest[1:], (0, 1)))
    )
    before, after = (
        np.where(np.r_[False, joined], before, after),
        np.where(np.r_[joined, False], after, before),
    )
    residuals = np.abs(rest - rest.clip(np.minimum(before, after), np.maximum(before, after)))
    spikes = np.zeros_like(marks)
    spikes[~marks] = residuals > _limit(residuals)
    # Far values that last and vary are an event.
    runs = np.cumsum(np.r_[0, np.diff(marks)])
    lasting = np.bincount(runs)[runs] > 2
    repeated = np.isin(values, kinds[far & (counts > 1)])
    found = (marks & (repeated | ~lasting)) | spikes
    return found & (not _recur(times[found], times.max() + 1))


def gross_errors(values: np.ndarray, observed: np.ndarray, axes: Axes, ordered: bool) -> np.ndarray:
    """Marks them, in each variable by itself. `ordered` is whether neighbours in time are alike."""
    found = np.zeros_like(observed)
    modes = (
        ([axes.time], [-1]) if axes.variables is None else ([axes.variables, axes.time], [0, -1])
    )
    tensors = [np.moveaxis(own, *modes) for own in (values, observed, found)]
    for own, seen, marks in [tensors] if axes.variables is None else zip(*tensors):
        if np.count_nonzero(seen) > 4:
            times = (np.flatnonzero(seen) % seen.shape[-1]).astype(np.int32)
            marks[seen] = _of_variable(own[seen], times, ordered)
    return found
