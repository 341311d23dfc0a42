"""Each variable's units and range."""

from typing import NamedTuple

import numpy as np

from jsntd.completion.axes import Axes
from jsntd.completion.survey import Survey

_AT_LIMIT = 0.02  # of the readings: an extreme that so many reach is a limit, as of a sensor


def entries_at(tensor: np.ndarray, flat: np.ndarray, index: tuple[np.ndarray, ...]) -> np.ndarray:
    """The entries of a tensor that broadcasts to the data."""
    if tensor.size == 1:
        return np.broadcast_to(tensor.reshape(1), flat.shape)
    if 1 not in tensor.shape and tensor.flags.c_contiguous:
        return tensor.reshape(-1).take(flat)
    return tensor[tuple(at if n > 1 else 0 for at, n in zip(index, tensor.shape))]


class Variables(NamedTuple):
    """Arrays that broadcast to the data, with one item for each variable.

    Attributes:
        centre, unit: the mean and the standard deviation; the fillers see (y - centre) / unit.
        power: of the transform that evens out the variance.
        low, high: the limits of a reading, which may be infinite.
        least, most: the extremes of the readings.
        whole: whether all are whole numbers.
        readings: their number.
    """

    centre: np.ndarray
    unit: np.ndarray
    power: np.ndarray
    low: np.ndarray
    high: np.ndarray
    least: np.ndarray
    most: np.ndarray
    whole: np.ndarray
    readings: np.ndarray

    def standardised(self, values: np.ndarray) -> np.ndarray:
        """In float32. The centre goes first, so that a large one costs no digits."""
        return ((values - self.centre) / self.unit).astype(np.float32)

    def in_units(self, standard: np.ndarray) -> np.ndarray:
        """The inverse of `standardised`, within the limits."""
        return (self.centre + self.unit * standard).clip(self.low, self.high)

    def at(self, flat: np.ndarray, shape: tuple[int, ...]) -> "Variables":
        """One item for each of those entries of a tensor."""
        index = np.unravel_index(flat, shape)
        return Variables(*(entries_at(own, flat, index) for own in self))

    def widened(self, later: "Variables") -> "Variables":
        """With ranges and limits that also hold the readings of `later`."""
        seen = later.readings > 0
        least = np.where(seen, np.minimum(self.least, later.least), self.least)
        most = np.where(seen, np.maximum(self.most, later.most), self.most)
        return self._replace(
            least=least,
            most=most,
            low=np.where(least < self.low, later.low, self.low),
            high=np.where(most > self.high, later.high, self.high),
        )

    def overlaid(self, mode: int, part: slice, other: "Variables", start: int) -> "Variables":
        """With a `part` of the variables along their mode taken from `other`, from `start` on."""
        found = Variables(*(np.array(own) for own in self))
        for own, new in zip(found, other):
            own.swapaxes(0, mode)[part] = new.swapaxes(0, mode)[start:][: part.stop - part.start]
        return found


class _Moments(NamedTuple):
    readings: np.ndarray
    least: np.ndarray
    most: np.ndarray
    mean: np.ndarray
    spread: np.ndarray


def _extremes(values: np.ndarray, among: np.ndarray, modes: tuple[int, ...]) -> list[np.ndarray]:
    return [
        pick(np.where(among, values, empty), modes, keepdims=True).astype(float)
        for pick, empty in ((np.min, np.inf), (np.max, -np.inf))
    ]


def _moments(values: np.ndarray, among: np.ndarray, modes: tuple[int, ...]) -> _Moments:
    """Of the marked values of each variable. They are scaled first, so no square overflows."""
    count = among.sum(modes, keepdims=True)
    least, most = (np.where(count > 0, end, 0) for end in _extremes(values, among, modes))
    width = np.where(most > least, most - least, 1)
    shares = (np.where(among, values, least) - least) / width
    mean = shares.sum(modes, keepdims=True) / count.clip(1)
    square = np.square(shares, out=shares).sum(modes, keepdims=True) / count.clip(1)
    spread = width * np.sqrt((square - mean**2).clip(0))
    return _Moments(count, least, most, least + width * mean, spread)


def describe(survey: Survey, axes: Axes, bound: float) -> Variables:
    """The variables of the surveyed tensor. One with no reading is taken to be like any other."""
    values, observed = survey.tensor, survey.observed
    modes = axes.within(values.ndim)
    count, least, most, mean, spread = _moments(values, observed, modes)
    seen = count > 0
    least, most = np.where(seen, least, least[seen].min()), np.where(seen, most, most[seen].max())
    mean, spread = (np.where(seen, own, np.median(own[seen])) for own in (mean, spread))
    whole = (~observed | (values == values.round())).all(modes, keepdims=True) & seen

    def is_limit(end: np.ndarray) -> np.ndarray:
        reached = (observed & (values == end)).sum(modes, keepdims=True)
        binary = whole & (least == 0) & (most == 1)
        return binary | ((reached > 1) & (reached >= _AT_LIMIT * count))

    low = np.where(is_limit(least), least, np.where(least >= 0, 0, -np.inf))
    high = np.minimum(np.where(is_limit(most), most, np.inf), bound)
    power = survey.powers(axes.time, axes.variables).reshape(count.shape)
    power = np.where((least >= 0) & (mean > 0), power, 1)
    unit = np.where(spread > 0, spread, np.where(mean != 0, np.abs(mean), 1))
    return Variables(mean, unit, power, np.minimum(low, high), high, least, most, whole, count)
