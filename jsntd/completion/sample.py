"""The data as the filling sees it: which entries teach, which judge, and on what scale."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jsntd.completion.effects import main_effects, spread

_LEVEL_FLOOR = 0.1  # of the main effects: an estimate of zero does not mean a reading without noise
_POWERS = np.linspace(0, 1, 21)  # of the level, from Gaussian noise to gamma


class Estimates(NamedTuple):
    """One predictor's tensor without the held-out entries, and with all entries."""

    trained: np.ndarray
    final: np.ndarray


@dataclass(frozen=True)
class Sample:
    """Dense tensors of the data's shape, in float64 so that a large baseline costs nothing.

    Attributes:
        values: the data, and zero in the gaps.
        observed, held: the entries that have a value, and those of them that only judge.
        trust: each entry's relative precision, with a median of 1; positive in the gaps too.
        counts: whether the readings are counts, which share one unit.
        least: the least observed value, or 0 if none is negative.
        typical: the main effects of the values' sizes.
        power: the noise's standard deviation grows as this power of the level.
        slices: what the slices multiply that by.
    """

    values: np.ndarray
    observed: np.ndarray
    held: np.ndarray
    trust: np.ndarray
    counts: bool
    least: float
    typical: np.ndarray
    power: float
    slices: np.ndarray

    @property
    def training(self) -> np.ndarray:
        """The entries that teach; all, where there are too few to divide."""
        rest = self.observed & ~self.held
        return rest if rest.any() else self.observed

    @property
    def unit(self) -> np.ndarray:
        """What errors are divided by, beside the level. Counts are judged by their deviance."""
        return (1 if self.counts else self.slices) / np.sqrt(self.trust)

    def level(self, estimate: np.ndarray) -> np.ndarray:
        """An estimate, kept off zero."""
        return off_zero(estimate, self.typical)


def off_zero(estimate: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """An estimate as a positive level, given the `typical` size of such entries."""
    return estimate.clip(0) + _LEVEL_FLOOR * typical


def _likeliest_power(errors: np.ndarray, levels: np.ndarray) -> float:
    """The power of the level that the errors' size follows, were they Laplace's."""
    logs, sizes = np.log(levels) - np.log(levels).mean(), np.abs(errors)
    return float(min(_POWERS, key=lambda power: sizes @ np.exp(-power * logs)))


def describe(
    values: np.ndarray,
    observed: np.ndarray,
    held: np.ndarray,
    trust: np.ndarray,
    counts: bool,
    trained: np.ndarray,
) -> Sample:
    """Measure the scales of the errors of `trained`, the model fitted without `held`."""
    seen = values[observed]
    least, top = min(float(seen.min()), 0.0), seen.max()
    typical = main_effects(np.abs(values), observed) if seen.any() else np.ones(values.shape)
    level, errors = off_zero(trained, typical), (values - trained) * np.sqrt(trust)
    if ((seen == least) | (seen == top)).all():
        power = 0.0  # two values are two classes, and no scale suits them better than their own
    else:
        power = 0.5 if counts else _likeliest_power(errors[held], level[held])
    slices = spread(errors / level**power, observed)
    return Sample(values, observed, held, trust, counts, least, typical, power, slices)
