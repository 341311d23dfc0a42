"""Intervals for the readings in the gaps, calibrated on the errors at the held-out entries.

The size of an error is regressed on what is known around its entry. The errors over their predicted
sizes then give the quantiles, for each band of levels, as in split conformal prediction.
"""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
from scipy.ndimage import uniform_filter1d

from jsntd.completion.effects import root_mean_square, spread
from jsntd.completion.filling import Filling
from jsntd.completion.remote import in_holes, unseen_slices
from jsntd.completion.sample import Estimates, Sample

_WINDOWS = (3, 9)  # entries along a mode that count as near
_RIDGE = 30.0  # entries' worth of belief that a clue says nothing
_NEWTON_STEPS = 8  # of the regression, whose loss is convex
_FOLDS = 4  # each entry's size is predicted by a regression that has not seen it
_PER_BAND, _BANDS = 400, 6  # entries that a band needs for steady tails, and the most bands
_REACH = 4.0  # standard deviations of a clue, beyond which it is not extrapolated


def _clues(
    sample: Sample, estimate: np.ndarray, model: np.ndarray, seen: np.ndarray, at: np.ndarray
) -> Iterator[np.ndarray]:
    """At the entries `at`, the log of the noise's usual size, then clues to a departure from it.

    They are the level, the size of the local term, and along each mode how much is `seen` nearby
    and how badly the model fits that.
    """
    level = sample.level(estimate)
    misfit = (sample.values - model) * np.sqrt(sample.trust) / level**sample.power
    slices = spread(misfit, seen)
    growth, logs = level.take(at) ** sample.power, np.log(level.take(at) / sample.typical.take(at))
    yield np.log(growth * slices.take(at) / np.sqrt(sample.trust.take(at)))
    yield from (np.log(level.take(at)), logs, logs**2, np.log(slices.take(at)))
    yield np.log(np.abs(estimate - model).take(at) / (growth * slices.take(at)) + 0.3)
    present = seen.astype(np.float32)
    sizes = present * np.abs(misfit / slices).astype(np.float32)
    usual = np.float32(sizes.sum() / present.sum() or 1)
    for mode, length in enumerate(seen.shape):
        for window in (*(w for w in _WINDOWS if w < length), None):
            count, total = (_around(tensor, mode, window, at) for tensor in (present, sizes))
            yield 1 / (1 + count)
            yield np.log((total + usual) / (count + 1))


def _around(tensor: np.ndarray, mode: int, window: int | None, at: np.ndarray) -> np.ndarray:
    """At the flat indices `at`, the sum over a window along `mode`, or over the whole fibre."""
    if window is None:
        return np.broadcast_to(tensor.sum(mode, keepdims=True), tensor.shape).take(at)
    return (window * uniform_filter1d(tensor, window, mode, mode="constant").take(at)).clip(0)


def _regress(design: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The coefficients of log E[size], by Fisher scoring. The first column is the constant."""
    prior = np.diag(np.r_[0.0, np.full(design.shape[1] - 1, _RIDGE)])
    inverse = np.linalg.inv(design.T @ design + prior)
    found = np.zeros(design.shape[1])
    found[0] = np.log(sizes.mean() or 1)
    for _ in range(_NEWTON_STEPS):
        # An error ten times its predicted size says no more about its like than that.
        excess = (sizes * np.exp(-design @ found)).clip(max=10) - 1
        found += inverse @ (design.T @ excess - prior @ found)
    return found


def _tails(scores: np.ndarray, level: float) -> np.ndarray:
    """The quantiles between which a new score falls with probability `level`."""
    tail, count = (1 - level) / 2, len(scores)
    ends = np.quantile(scores, [tail, 1 - tail], method="weibull")
    if (count + 1) * tail >= 1:
        return ends
    # The sample does not reach that far, so its extremes are stretched as Laplace's tails would be.
    normal = NormalDist().inv_cdf(1 - tail) * root_mean_square(scores)
    stretched = np.abs(scores).max() * np.log(1 - level) / np.log(min(1 / (count + 1), 0.5))
    return np.array([-1, 1]) * max(normal, stretched)


def _offsets(
    scores: np.ndarray, levels: np.ndarray, wanted: np.ndarray, level: float
) -> list[np.ndarray]:
    """The two quantiles at the `wanted` levels, interpolated between bands of equal count."""
    per_band = max(_PER_BAND, 10 / (1 - level))
    bands = np.array_split(np.argsort(levels), np.clip(len(scores) // per_band, 1, _BANDS))
    centres = [np.median(levels[band]) for band in bands]
    tails = np.array([_tails(scores[band], level) for band in bands])
    return [np.interp(wanted, centres, side) for side in tails.T]


def margins(
    sample: Sample, model: Estimates, filling: Filling, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper end of each gap's interval, in the order of the flattened tensor."""
    (trained, final), training = filling.estimates, sample.training
    held, gaps = np.flatnonzero(sample.held), np.flatnonzero(~sample.observed)
    errors = sample.values.take(held) - trained.take(held)
    usual, *clues = _clues(sample, trained, model.trained, training, held)
    centres, widths = np.mean(clues, 1), np.std(clues, 1) + 1e-3
    design = np.column_stack([np.ones(len(held)), *clues])
    design[:, 1:] = ((design[:, 1:] - centres) / widths).clip(-_REACH, _REACH)
    sizes, logs = np.abs(errors) * np.exp(-usual), usual.copy()
    fold = np.arange(len(held)) * _FOLDS // len(held)
    for part in np.unique(fold):
        others = (fold != part) | (len(held) == 1)
        logs[fold == part] += design[fold == part] @ _regress(design[others], sizes[others])
    scores = errors / np.hypot(np.exp(logs), unseen_slices(trained, training, held))
    # The filling was tuned on these entries, so their errors are a little too small.
    scores *= 1 + filling.freedom / len(held)

    constant, *slopes = _regress(design, sizes)
    new = _clues(sample, final, model.final, sample.observed, gaps)
    logs = next(new) + constant
    for slope, centre, width, clue in zip(slopes, centres, widths, new):
        logs += slope * ((clue - centre) / width).clip(-_REACH, _REACH)
    size = np.hypot(np.exp(logs), unseen_slices(final, sample.observed, gaps))
    size = np.hypot(size, in_holes(sample, model.trained, filling.estimates, gaps))
    filled = final.take(gaps)
    below, above = _offsets(scores, trained.take(held), filled, level)
    return filled + size * below.clip(max=0), filled + size * above.clip(min=0)
