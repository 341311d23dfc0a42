"""The further error in gaps that lie farther from the data than the held-out entries do.

Those entries cannot calibrate it, so it is read from how the data varies with distance.
"""

import numpy as np

from jsntd.completion.effects import spread
from jsntd.completion.sample import Estimates, Sample

_CLIP = 5.0  # standard deviations; one gross error must not set a correlation
_LAG_PRIOR = 10.0  # uncorrelated pairs credited to each lag
_FAINT = 0.01  # a squared correlation that may be chance
_UNUSUAL = 0.02  # the share of the held-out entries that are too remote to speak for their like


def _nearest(seen: np.ndarray, mode: int, at: np.ndarray) -> np.ndarray:
    """At the flat indices `at`, the steps along `mode` to a `seen` entry, or its length or more."""
    fibres, length = np.moveaxis(seen, mode, 0), seen.shape[mode]
    index = np.arange(length, dtype=np.int32).reshape(-1, *(1,) * (seen.ndim - 1))
    behind, ahead = (
        index - np.maximum.accumulate(np.where(marks, index, -length))
        for marks in (fibres, fibres[::-1])
    )
    return np.moveaxis(np.minimum(behind, ahead[::-1]), 0, mode).take(at)


def _correlogram(residual: np.ndarray, seen: np.ndarray, mode: int) -> np.ndarray:
    """The correlation at each distance along `mode`. It never rises, and ends in a zero."""
    length = seen.shape[mode]
    rows, marks = (np.moveaxis(a, mode, 0).reshape(length, -1) for a in (residual, seen))
    lags, variance = 2 ** np.arange((length - 1).bit_length()), np.vdot(rows, rows) / seen.sum()
    found = [
        np.vdot(rows[lag:], rows[:-lag])
        / ((np.count_nonzero(marks[lag:] & marks[:-lag]) + _LAG_PRIOR) * variance or 1)
        for lag in lags
    ]
    falling = np.minimum.accumulate(np.clip([1, *found], 0, 1))
    return np.append(np.interp(np.arange(length), [0, *lags], falling), 0)


def in_holes(sample: Sample, model: np.ndarray, filling: Estimates, gaps: np.ndarray) -> np.ndarray:
    """The mean absolute error to add at the flat indices `gaps`, given the trained `model`.

    On the held-out entries the filling removes part of the model's squared error. That gain fades
    with the squared correlation of a gap's best neighbour, and what is lost of it is added.
    """
    training, held = sample.training, np.flatnonzero(sample.held)
    growth = sample.level(filling.final) ** sample.power
    misfit = (sample.values - model) / growth
    scale = spread(misfit, training)
    standard = (misfit / scale).clip(-_CLIP, _CLIP).astype(np.float32)
    curves = [_correlogram(standard * training, training, mode) for mode in range(model.ndim)]

    def explained(seen: np.ndarray, at: np.ndarray) -> np.ndarray:
        each = [c.take(_nearest(seen, mode, at), mode="clip") for mode, c in enumerate(curves)]
        return np.max(each, 0) ** 2

    usual = np.quantile(explained(training, held), _UNUSUAL)
    lost = (usual - explained(sample.observed, gaps)).clip(0) / (usual + _FAINT)
    unit = growth * scale
    before, after = (
        np.abs((sample.values - e) / unit).take(held) for e in (model, filling.trained)
    )
    return unit.take(gaps) * np.sqrt(lost * max(before.mean() ** 2 - after.mean() ** 2, 0))


def unseen_slices(estimate: np.ndarray, seen: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The mean absolute error to expect in slices that have no entry, and zero elsewhere.

    It is that of copying a slice from as far away as the nearest one that has entries.
    """
    added = np.zeros(len(at))
    for mode, length in enumerate(seen.shape):
        known = seen.any(tuple(k for k in range(seen.ndim) if k != mode))
        if known.all():
            continue
        places, index = np.flatnonzero(known), np.arange(length)
        after = np.searchsorted(places, index).clip(max=len(places) - 1)
        distance = np.minimum(*np.abs(places[[after, (after - 1).clip(0)]] - index))
        lags = np.where(known, 0, 2 ** np.log2(distance.clip(1)).round().astype(int))
        slices = np.moveaxis(estimate, mode, 0)[known]
        sizes = np.zeros(seen.shape)
        for lag in np.unique(lags[~known]):
            step = min(lag, max(len(places) // 2, 1))
            moves = np.abs(slices[step:] - slices[:-step]) if len(places) > 1 else np.abs(slices)
            np.moveaxis(sizes, mode, 0)[lags == lag] = moves.mean(0)
        added = np.hypot(added, sizes.take(at))
    return added
