"""Independent Gaussian rows with gaps, on the host: their conditional moments, and EM."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_AT_ONCE = 2**22  # entries of the gaps' matrices
_MOST_ROUNDS, _SETTLED = 30, 2e-3  # of EM, and the change of a correlation at which it ends


def _blocks(
    precision: np.ndarray, seen: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Rows with equally many gaps, those gaps' columns, and their conditional covariance."""
    counts = (~seen).sum(1)
    for count in np.unique(counts[counts > 0]).tolist():
        alike = np.flatnonzero(counts == count)
        for rows in np.array_split(alike, min(len(alike), -(-len(alike) * count**2 // _AT_ONCE))):
            at = np.nonzero(~seen[rows])[1].reshape(-1, count)
            yield rows[:, None], at, np.linalg.inv(precision[at[:, :, None], at[:, None]])


def conditional(
    precision: np.ndarray, values: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For rows of mean zero: the filled rows, each entry's variance, and the summed covariance."""
    filled, width = np.where(seen, values, 0).astype(float), len(precision)
    slopes, variances, summed = filled @ precision, np.zeros(filled.shape), np.zeros(width**2)
    for rows, at, covariance in _blocks(precision, seen):
        filled[rows, at] = -np.einsum("iab,ib->ia", covariance, slopes[rows, at])
        variances[rows, at] = np.einsum("iaa->ia", covariance)
        pairs = at[:, :, None] * width + at[:, None]
        summed += np.bincount(pairs.ravel(), covariance.ravel(), width**2)
    return filled, variances, summed.reshape(width, width)


class Gaussian(NamedTuple):
    """The distribution of a row."""

    mean: np.ndarray
    covariance: np.ndarray

    def given(self, values: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, ...]:
        """As `conditional`."""
        filled, *rest = conditional(np.linalg.inv(self.covariance), values - self.mean, seen)
        return self.mean + filled, *rest


def _prior_rows(centred: np.ndarray) -> float:
    """The weight of the identity at which each half of the rows is likeliest under the other."""
    weights, costs = 2.0 ** np.arange(-2, 13)[:, None], 0
    for one, other in ((centred[::2], centred[1::2]), (centred[1::2], centred[::2])):
        energies, axes = np.linalg.eigh(one.T @ one)
        variances = (energies.clip(0) + weights) / (len(one) + weights)
        squares = np.sum((other @ axes) ** 2, 0)
        costs += np.sum(len(other) * np.log(variances) + squares / variances, 1)
    return float(weights[np.argmin(costs), 0])


def learn(values: np.ndarray, seen: np.ndarray, rng: np.random.Generator) -> Gaussian:
    """EM for standardised columns, with the covariance shrunk towards the identity."""
    eye = np.eye(values.shape[1])
    model = Gaussian(np.zeros(len(eye)), eye)
    noise = rng.normal(size=values.shape)
    for _ in range(_MOST_ROUNDS):
        filled, variances, summed = model.given(values, seen)
        centred = filled - (mean := filled.mean(0))
        # Bare fills are exact functions of the readings, and would ask for no shrinkage at all.
        prior = _prior_rows(centred + np.sqrt(variances) * noise)
        covariance = (centred.T @ centred + summed + prior * eye) / (len(values) + prior)
        change, model = np.abs(covariance - model.covariance).max(), Gaussian(mean, covariance)
        if change < _SETTLED:
            break
    return model
