"""What `complete` returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jsntd.completion.filling import Posterior
from jsntd.fitting.result import Result


class Arrays(NamedTuple):
    """A completion's tensors as plain arrays."""

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    filled: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """A tensor with its gaps filled. The tensors come in the data's container, with its labels.

    Attributes:
        values: the data, with the best estimate in each gap.
        lower, upper: an interval for the reading in each gap; elsewhere, the reading.
        filled: true in the gaps that were filled.
        model: the sparse nonnegative Tucker fit.
        held_out_error: the root mean square error to expect in those, in the data's units, from
            readings that were hidden in copies of the gaps.
        level: the probability that an interval is meant to have.
        arrays: the first four as plain arrays, whatever the container.
    """

    values: Any
    lower: Any
    upper: Any
    filled: Any
    model: Result
    held_out_error: float
    level: float
    arrays: Arrays
    _posterior: Posterior | None = None

    def __repr__(self) -> str:
        return (
            f"Completion(shape={self.arrays.values.shape}, rank={self.model.rank}, "
            f"{100 * self.level:g}% intervals, held_out_error={self.held_out_error:.3g})"
        )
