"""Standard errors from the curvature of the likelihood, one factor row at a time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jsntd.data.entries import check_indices
from jsntd.data.labelled import wrap_factor
from jsntd.fitting.decomposition import Decomposition
from jsntd.fitting.residuals import Residuals, chunks, slopes

_DETECTED = 2.5  # standard errors that an entry needs, roughly, for the fit to keep it
_EXACT = 1e-12  # the least dispersion, relative to the data: an exact fit still has rounding


@dataclass(frozen=True, eq=False, repr=False)
class StandardErrors:
    """How well the data determine a model, if it is the right one.

    Attributes:
        model: the model.
        covariances: per mode, (length, rank, rank): that of each row, given the other blocks.
        leverages: per mode, the share of the core's uncertainty that each slice takes.
        shares: the same times each slice's weight, so that they add up to the rank.
        core_variance: what the product of an entry's leverages is multiplied by.
    """

    model: Decomposition
    covariances: tuple[np.ndarray, ...]
    leverages: tuple[np.ndarray, ...]
    shares: tuple[np.ndarray, ...]
    core_variance: float

    @property
    def matrices(self) -> tuple[np.ndarray, ...]:
        """`factors` as plain arrays."""
        return tuple(np.sqrt(np.einsum("iaa->ia", stack)) for stack in self.covariances)

    @property
    def factors(self) -> list[Any]:
        """The standard error of each factor entry, shaped and labelled as the model's factors."""
        return [wrap_factor(matrix, mode, self.model) for mode, matrix in enumerate(self.matrices)]

    def at(self, indices: ArrayLike) -> np.ndarray:
        """The standard error of the estimate, not of a reading, at an (m, d) array of indices."""
        index = check_indices(indices, self.model.shape).T
        variance = self.core_variance * np.prod([h[at] for h, at in zip(self.leverages, index)], 0)
        for part in chunks(self.model, index.shape[1], max(self.model.rank) ** 2):
            for mode, stack in enumerate(self.covariances):
                slope = slopes(self.model, index[:, part], mode)
                variance[part] += np.einsum("ma,mab,mb->m", slope, stack[index[mode, part]], slope)
        return np.sqrt(variance.clip(0))

    def __repr__(self) -> str:
        medians = ", ".join(f"{np.median(matrix):.2g}" for matrix in self.matrices)
        return f"StandardErrors(shape={self.model.shape}, median by factor: {medians})"


def _information(
    model: Decomposition, index: np.ndarray, precision: np.ndarray, mode: int
) -> np.ndarray:
    """(length, rank, rank): the Fisher information of each row of one factor."""
    rank, order = model.rank[mode], np.argsort(index[mode], kind="stable")
    total = np.zeros((model.shape[mode], rank, rank))
    for part in chunks(model, len(order)):
        at = index[:, order[part]]
        slope = slopes(model, at, mode) * np.sqrt(precision[order[part], None])
        rows, starts = np.unique(at[mode], return_index=True)
        for row, block in zip(rows, np.split(slope, starts[1:])):
            total[row] += block.T @ block
    return total


def _posterior(width: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Each row's covariance, under a prior whose standard deviations are `width`."""
    outer = width[:, :, None] * width[:, None, :]
    # In units of the prior, so that a dead column needs no division by its zero width.
    values, vectors = np.linalg.eigh(outer * information + np.eye(width.shape[1]))
    return outer * ((vectors / values.clip(1)[:, None, :]) @ vectors.swapaxes(1, 2))


def _covariances(
    matrix: np.ndarray, information: np.ndarray, fixed: np.ndarray | None
) -> np.ndarray:
    """Each row's covariance, under a prior as wide as its column.

    A zero is no certainty: it may be an entry too small to detect, since the row's others can
    stand in for it. Its prior variance is the chance of that, were the column's nonzeros uniform,
    times such an entry's mean square.
    """
    kept = matrix != 0
    share = kept.mean(0)
    size = np.abs(matrix.astype(float)).sum(0) / kept.sum(0).clip(1)
    explained = information @ _posterior(kept * size, information) @ information
    own = np.einsum("iaa->ia", information - explained)
    unseen = np.minimum(_DETECTED / np.sqrt(own.clip(np.finfo(float).tiny)), 2 * size)
    missed = share * unseen / np.where(size > 0, 2 * size, 1)
    chance = missed / np.where(kept, 1, missed + 1 - share)
    width = np.where(kept, size, unseen * np.sqrt(chance / 3))
    return _posterior(width if fixed is None else width * ~fixed, information)


def _leverage(matrix: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """a (A' W A)^-1 a' for each row a of A."""
    rows = matrix.astype(float)
    return np.sum(rows @ np.linalg.pinv(rows.T * weight @ rows, hermitian=True) * rows, 1)


def standard_errors(model: Decomposition, seen: Residuals) -> StandardErrors:
    """The errors of `model`, fitted to the entries in `seen`."""
    spread = math.prod(scale[at] for scale, at in zip(model.slice_scales, seen.indices))
    precision = seen.copies / (seen.variances * spread**2)
    live = [int(matrix.any(0).sum()) for matrix in model.matrices]
    free = (a if known is None else a[~known] for a, known in zip(model.matrices, model.fixed))
    unknowns = sum(map(np.count_nonzero, (model.coefficients, *free))) - sum(live)
    # The residuals set the noise's size, so that overdispersed counts get wider bars.
    count, misfit = seen.copies @ seen.expected, precision @ (seen.values - seen.means) ** 2
    misfit = max(misfit, _EXACT * (precision @ seen.values**2)) or 1.0
    precision *= max(count - unknowns, 1) / misfit

    covariances = tuple(
        _covariances(matrix, _information(model, seen.indices, precision, mode), model.fixed[mode])
        for mode, matrix in enumerate(model.matrices)
    )
    # The core's information is taken to be a Kronecker product, as it is for even weights.
    totals = [np.bincount(at, precision, n) for at, n in zip(seen.indices, model.shape)]
    weights = [total / total.mean() for total in totals]
    leverages = tuple(_leverage(*pair) for pair in zip(model.matrices, weights))
    # A change of a factor's basis is a change of the core too, and is counted with the rows.
    shared = sum(r * r * np.mean(a != 0) for r, a in zip(live, model.matrices))
    own = 0 if model.is_cp or model.core_fixed else max(1 - shared / max(math.prod(live), 1), 0)
    shares = tuple(leverage * weight for leverage, weight in zip(leverages, weights))
    variance = own * math.prod(model.shape) / precision.sum()
    return StandardErrors(model, covariances, leverages, shares, variance)
