"""Intervals for the readings in the gaps, from the errors at the held-out ones.

The errors over their predicted sizes give the quantiles, for each kind of gap and band of levels,
as in split conformal prediction. So an interval need not be symmetric, and assumes no distribution.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

_PER_BAND, _BANDS = 400, 8  # entries that a band needs for steady tails, and the most bands
_SCORES = np.arange(0.25, 3.8, 0.25)  # of a standard normal, at which quantiles are kept for draws
_PER_KIND = 100  # entries, for a kind of gap to have quantiles of its own


def _edges(values: np.ndarray, worth: float) -> np.ndarray:
    """The inner edges of bands with equal counts. None is empty."""
    bands = int(np.clip(worth * len(values) // _PER_BAND, 1, _BANDS))
    edges = np.unique(np.quantile(values, np.arange(1, bands) / bands, method="higher"))
    return edges[edges > values.min()]


def _ends(ratios: np.ndarray, level: float) -> np.ndarray:
    """The two conformal quantiles. Where there are too few errors for them, normal tails go on."""
    count, tail = len(ratios), (1 - level) / 2
    seen = max(tail, 1 / (count + 1))
    ends = np.quantile(ratios, [seen, 1 - seen], method="weibull")
    if seen > tail:
        normal = -NormalDist().inv_cdf(tail) * np.sqrt(np.mean(ratios**2))
        ends = np.array([min(ends[0], -normal), max(ends[1], normal)])
    return np.array([min(ends[0], 0), max(ends[1], 0)])


def _quantiles(ratios: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """`_ends` at minus and plus each of the rising normal `scores`, in order."""
    low, high = np.transpose([_ends(ratios, 2 * NormalDist().cdf(z) - 1) for z in scores])
    return np.append(np.minimum.accumulate(low)[::-1], np.maximum.accumulate(high))


class _Errors(NamedTuple):
    """The errors in units of their predicted size.

    Attributes:
        levels: the edges of the bands of standardised estimates.
        ends: (bands, 2): the quantiles in each.
        sizes: the edges of bands of predicted errors, in the data's units.
        squares: the mean squared error over the predicted one's square, in each of those.
        scores, table: normal scores, and (bands, scores) the quantiles that go with them.
    """

    levels: np.ndarray
    ends: np.ndarray
    sizes: np.ndarray
    squares: np.ndarray
    scores: np.ndarray
    table: np.ndarray

    @classmethod
    def of(
        cls,
        value: np.ndarray,
        scale: np.ndarray,
        readings: np.ndarray,
        unit: np.ndarray,
        level: float,
        worth: float,
    ) -> "_Errors":
        ratios, size = (readings - value).astype(float) / scale, scale * unit
        levels, sizes = _edges(value, worth), _edges(size, worth)
        band, stratum = (
            np.searchsorted(levels, value, "right"),
            np.searchsorted(sizes, size, "right"),
        )
        ends = np.array([_ends(ratios[band == k], level) for k in range(len(levels) + 1)])
        squares = np.bincount(stratum, (ratios * size) ** 2) / np.bincount(stratum, size**2)
        upper = np.unique(np.append(_SCORES, NormalDist().inv_cdf((1 + level) / 2)))
        table = np.array([_quantiles(ratios[band == k], upper) for k in range(len(levels) + 1)])
        return cls(levels, ends, sizes, squares, np.append(-upper[::-1], upper), table)

    def quantile(self, value: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The error that is as far out among its like as a standard normal `score`."""
        place = np.interp(score, self.scores, np.arange(len(self.scores)))
        band, left = np.searchsorted(self.levels, value, "right"), place.astype(int)
        low, high = (self.table[band, at.clip(max=len(self.scores) - 1)] for at in (left, left + 1))
        return low + (place - left) * (high - low)

    def interval(self, value: np.ndarray, scale: np.ndarray) -> list[np.ndarray]:
        band = np.searchsorted(self.levels, value, "right")
        return [value + scale * end[band] for end in self.ends.T]

    def squared_errors(self, size: np.ndarray) -> np.ndarray:
        """Those to expect where these errors are predicted, post-stratified."""
        return size**2 * self.squares[np.searchsorted(self.sizes, size, "right")]


class Calibration(NamedTuple):
    """The errors in scattered gaps and in larger ones, and the normal score of the upper end."""

    lone: _Errors
    joined: _Errors
    end_score: float

    def interval(self, value: np.ndarray, scale: np.ndarray, lone: np.ndarray) -> np.ndarray:
        return np.where(lone, self.lone.interval(value, scale), self.joined.interval(value, scale))

    def quantile(self, value: np.ndarray, score: np.ndarray, lone: np.ndarray) -> np.ndarray:
        return np.where(lone, self.lone.quantile(value, score), self.joined.quantile(value, score))

    def squared_errors(self, size: np.ndarray, lone: np.ndarray) -> np.ndarray:
        return np.where(lone, self.lone.squared_errors(size), self.joined.squared_errors(size))


def calibrate(
    value: np.ndarray,
    scale: np.ndarray,
    readings: np.ndarray,
    unit: np.ndarray,
    lone: np.ndarray,
    level: float,
    worth: float = 1,
) -> Calibration:
    """From held-out readings, each of that `worth`. A kind of gap with too few takes all errors."""
    kinds = (kind | (kind.sum() < _PER_KIND) for kind in (lone, ~lone))
    each = (_Errors.of(value[k], scale[k], readings[k], unit[k], level, worth) for k in kinds)
    return Calibration(next(each), next(each), NormalDist().inv_cdf((1 + level) / 2))


def tightened(value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """The same intervals for whole numbers, each with its estimate and the nearest one to it."""
    return [
        np.minimum(np.ceil(lower), np.minimum(value, value.round())),
        np.maximum(np.floor(upper), np.maximum(value, value.round())),
    ]
