"""What `complete` returns."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jsntd.completion.containers.base import Container, hollow
from jsntd.completion.draws import Errors, draw
from jsntd.completion.estimates import Filled
from jsntd.completion.later.memory import Memory
from jsntd.data.inputs import Data
from jsntd.data.readings import Readings
from jsntd.fitting import options
from jsntd.fitting.beyond import Beyond
from jsntd.fitting.result import Result
from jsntd.running.memory import memory_limit, refuse_above
from jsntd.running.mesh import no_ambient_mesh


class Arrays(NamedTuple):
    """A completion's tensors as plain arrays."""

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    filled: np.ndarray


class Kept(NamedTuple):
    """What draws and later fills need. `errors` is None for the `memory`'s own data."""

    container: Container
    filled: Filled
    gaps: np.ndarray
    memory: Memory
    errors: Errors | None = None
    beyond: Beyond | None = None

    def marks(self) -> np.ndarray:
        """True for the gaps and the censored readings."""
        if self.beyond is None:
            return self.gaps
        marks = self.gaps.copy()
        marks[self.beyond.places] = True
        return marks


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
        arrays: the first four as plain arrays; of a frame, those of its columns of numbers.
    """

    values: Any
    lower: Any
    upper: Any
    filled: Any
    model: Result
    held_out_error: float
    level: float
    arrays: Arrays
    _kept: Kept | None = None

    def _own(self) -> Kept:
        if self._kept is None:
            raise ValueError("this Completion was put together by hand; use one from complete")
        return self._kept

    def sample(self, n: int, seed: options.Seed = 0) -> Any:
        """Draw `n` whole completions, for multiple imputation or the uncertainty of a total.

        Readings are kept. The gaps are drawn jointly, each with the distribution behind its
        interval. The draws lie along a new first axis, which xarray calls "draw"; for pandas
        they come as a list.
        """
        container, filled, gaps, memory, errors, beyond = kept = self._own()
        n = options.check_count("n", n)
        needed = n * (filled.tensors[0].nbytes + 4 * int(gaps.sum()))
        refuse_above(memory_limit(None, on_device=False), needed, f"{n} draws", "take fewer")
        rng = np.random.default_rng([int(options.seed_bits(seed)), 3])
        with no_ambient_mesh():
            draws = draw(filled, gaps, errors or memory.errors(), n, rng)
            for own in draws if beyond else ():
                own[beyond.places] = beyond.passed_by(1 - rng.random(len(beyond.places[0])))  # type: ignore[union-attr]
        return container.stacked(draws, kept.marks())

    def fill(
        self, new_data: Data, mode: int | str = 0, *, where: Any = None, max_gap: Any = None
    ) -> "Completion":
        """Fill later rows or new samples from what was learned, with no new fit.

        `new_data` has the first data's shape and labels, but for any length along `mode`. Rows of
        a table in no order are each filled alone. Other slices are taken to come after the ones
        before them, which for this result are its own. `where` and `max_gap` are as in
        `complete`, and the result has the same `model`.
        """
        with no_ambient_mesh():
            later = self._own().memory.fill(new_data, mode, where, max_gap)
        filled = later.filled
        if math.isnan(filled.error):
            filled = filled._replace(error=self.held_out_error)
        kept = Kept(later.container, filled, later.gaps, later.memory, later.errors)
        return completion(kept, later.readings, self.model)

    def __repr__(self) -> str:
        return (
            f"Completion(shape={self.arrays.values.shape}, rank={self.model.rank}, "
            f"{100 * self.level:g}% intervals, held_out_error={self.held_out_error:.3g})"
        )


def completion(kept: Kept, readings: Readings, model: Result) -> Completion:
    """The result, with the readings put back among the fills."""
    (container, filled), gaps, level = kept[:2], kept.marks(), kept.memory.posterior.level
    for tensor in filled.tensors:
        np.copyto(tensor, readings.values, where=readings.observed)
    if (beyond := kept.beyond) is not None:
        ends = np.sort([beyond.passed_by((1 + side * level) / 2) for side in (-1, 1)], 0)
        filled.tensors[1][beyond.places], filled.tensors[2][beyond.places] = ends
    container.source = hollow(container.source)
    values, lower, upper = (container.wrapped(tensor, gaps) for tensor in filled.tensors)
    arrays = Arrays(*map(container.plain, (*filled.tensors, gaps)))
    marks = container.wrapped(gaps, None)
    return Completion(values, lower, upper, marks, model, filled.error, level, arrays, kept)


def expected_errors(done: Completion) -> np.ndarray:
    """The root mean square error of each fill, laid out as the `arrays` are."""
    container, filled, gaps = done._own()[:3]
    errors = np.zeros(gaps.shape)
    errors[gaps] = filled.variables.unit.max() * np.sqrt(
        filled.squared_errors(np.flatnonzero(gaps))
    )
    return container.plain(errors)
