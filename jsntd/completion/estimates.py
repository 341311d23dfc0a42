"""From standardised estimates in the gaps to whole tensors in the data's units."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jsntd.completion.intervals import Calibration, tightened
from jsntd.completion.variables import Variables


class Estimates(NamedTuple):
    """At some flat indices: the estimate, its expected absolute error, and `Rows.lone`."""

    flat: np.ndarray
    value: np.ndarray
    scale: np.ndarray
    lone: np.ndarray


class Filled(NamedTuple):
    """A filling.

    Attributes:
        tensors: the estimate and the two ends, which are NaN outside the gaps.
        scale, lone: tensors of those of `Estimates`.
        error: the root mean square error to expect in the gaps; NaN if there are none.
    """

    tensors: list[np.ndarray]
    scale: np.ndarray
    lone: np.ndarray
    error: float
    variables: Variables
    calibration: Calibration

    def squared_errors(self, flat: np.ndarray) -> np.ndarray:
        """Those to expect at some gaps, in squares of the largest variable's unit."""
        own = self.variables.at(flat, self.scale.shape)
        size = self.scale.take(flat) * (own.most > own.least) * own.unit / self.variables.unit.max()
        return self.calibration.squared_errors(size, self.lone.take(flat))


def _in_units(value: np.ndarray, ends: np.ndarray, own: Variables) -> list[np.ndarray]:
    """The estimate and the ends in the data's units, within each variable's limits."""
    value, lower, upper = (own.in_units(standard) for standard in (value, *ends))
    whole = tightened(value, lower, upper)
    lower, upper = (np.where(own.whole, new, old) for new, old in zip(whole, (lower, upper)))
    # Nothing tells the units of a variable with no reading, so it could be any of the others.
    unseen = own.readings == 0
    lower, upper = np.where(unseen, own.least, lower), np.where(unseen, own.most, upper)
    return [value, np.minimum(lower, value), np.maximum(upper.clip(max=own.high), value)]


def assembled(
    parts: Iterable[Estimates], like: np.ndarray, variables: Variables, calibration: Calibration
) -> Filled:
    """The filling of a tensor with the shape and the dtype of `like`."""
    tensors = [np.full(like.shape, np.nan, like.dtype) for _ in range(3)]
    marks = np.zeros(like.shape, np.float32), np.zeros(like.shape, bool)
    filled, squares, count = Filled(tensors, *marks, math.nan, variables, calibration), 0.0, 0
    for flat, value, scale, lone in parts:
        own = variables.at(flat, like.shape)
        results = *_in_units(value, calibration.interval(value, scale, lone), own), scale, lone
        for output, result in zip((*tensors, *marks), results):
            output.put(flat, result)
        squares, count = squares + filled.squared_errors(flat).sum(), count + len(flat)
    if not count:
        return filled
    return filled._replace(error=float(variables.unit.max() * math.sqrt(squares / count)))
