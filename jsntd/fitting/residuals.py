"""The observed entries beside a model's estimates, as a list that is read in chunks."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jsntd.data.inputs import Data, aligned
from jsntd.data.labelled import Labelled, check_same_labels
from jsntd.data.readings import Readings, checked_readings
from jsntd.fitting.decomposition import Decomposition
from jsntd.noise import Noise, check_noise, likelihood
from jsntd.noise.stated import entry_arrays

_CHUNK_ELEMENTS = 2**21  # of a temporary
_MOST_ZEROS = 2_000_000  # unlisted zeros that are read; of more, a sample stands for the rest
_MEAN_FLOOR = 0.05  # of the typical mean: at a mean of zero, a count's variance would be zero


class Residuals(NamedTuple):
    """One item per entry.

    Attributes:
        indices: (modes, entries).
        values, means: the reading and the model's estimate.
        variances: of the reading by the likelihood and the user's weights, without slice scales.
        expected: its squared residual over that, if the model is right. It is 1, but less where
            the variance is floored.
        copies: how many entries it stands for: 1, or more for a sampled zero.
    """

    indices: np.ndarray
    values: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    expected: np.ndarray
    copies: np.ndarray


def chunks(model: Decomposition, count: int, width: int = 1) -> Iterator[slice]:
    """Runs of `count` entries, short enough to hold the `slopes` of each, or `width` numbers."""
    width = max(width, model.coefficients.size // min(model.rank), *model.rank)
    length = max(1, _CHUNK_ELEMENTS // width)
    return (slice(start, start + length) for start in range(0, count, length))


def slopes(model: Decomposition, index: np.ndarray, mode: int) -> np.ndarray:
    """(entries, rank): the derivative of each entry's estimate in its own row of one factor."""
    core = model.coefficients.astype(float)
    first, *rows = (a[at] for k, (a, at) in enumerate(zip(model.matrices, index)) if k != mode)
    if model.is_cp:
        return math.prod(rows, start=first * core)
    moved = np.moveaxis(core, mode, -1)
    partial = first @ moved.reshape(len(moved), -1)
    for row in rows:
        partial = (row[:, None, :] @ partial.reshape(*row.shape, -1))[:, 0]
    return partial


def estimates(model: Decomposition, index: np.ndarray) -> np.ndarray:
    """The model at (modes, entries) indices, in float64."""
    found = np.empty(index.shape[1])
    for part in chunks(model, len(found)):
        rows = model.matrices[-1][index[-1, part]]
        found[part] = np.sum(rows * slopes(model, index[:, part], len(index) - 1), 1)
    return found


def _unlisted_zeros(listed: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """The indices that are not `listed`, or a sample of them; and how many each stands for."""
    size = math.prod(shape)
    if size <= _MOST_ZEROS:
        drawn = np.indices(shape).reshape(len(shape), -1)
    else:
        drawn = np.random.default_rng(0).integers(shape, size=(_MOST_ZEROS, len(shape))).T
    row = f"V{8 * len(shape)}"
    keys = [np.ascontiguousarray(a.T, np.int64).view(row)[:, 0] for a in (drawn, listed)]
    drawn = drawn.compress(~np.isin(keys[0], keys[1]), axis=1)
    return drawn, (size - listed.shape[1]) / max(drawn.shape[1], 1)


def _listed(readings: Readings) -> list[np.ndarray]:
    """The indices, values, weights and copies of the observed entries."""
    seen, entries = readings.observed, readings.entries
    weights = np.broadcast_to(1.0 if readings.weights is None else readings.weights, seen.shape)
    index = np.array(np.nonzero(seen), np.int32) if entries is None else entries.indices[seen].T
    columns = [index, readings.values[seen].astype(float), weights[seen], np.ones(index.shape[1])]
    if entries is None or not readings.unlisted_zero:
        return columns
    zeros, copies = _unlisted_zeros(entries.indices.T, readings.shape)
    more = [zeros, *(np.full(zeros.shape[1], value) for value in (0.0, 1.0, copies))]
    return [np.concatenate(pair, -1) for pair in zip(columns, more)]


def stated_readings(
    model: Decomposition, source: Labelled, mask: Any, weights: Any
) -> tuple[Readings, Noise]:
    """The data as the model's fit read them, and its likelihood."""
    given = check_noise(model.noise), model.censored
    mask, weights = aligned(mask, source, "mask"), aligned(weights, source, "weights")
    noise = likelihood(*given)
    return checked_readings(source.data, mask, noise, weights, entry_arrays(*given)), noise


def residuals(
    model: Decomposition, data: Data, mask: ArrayLike | None, weights: ArrayLike | None
) -> Residuals:
    """Check `data` against the model, and list its observed entries."""
    source = model._labelled(data)
    if source.shape != model.shape:
        raise ValueError(f"data has shape {source.shape}, but the model has shape {model.shape}")
    check_same_labels(source, model.dims, model.coords)
    readings, noise = stated_readings(model, source, mask, weights)
    if model.censored is not None:  # those readings have no residual
        readings = replace(readings, observed=readings.observed & (readings.fields[0] == 0))
    index, values, precision, copies = _listed(readings)
    if not len(values):
        raise ValueError("data has no observed entry; give the data that the model was fitted to")
    means = estimates(model, index)
    typical = np.average(np.abs(means), weights=copies) or 1.0
    # Drawn a little towards the typical mean, it leaves both ends of the likelihood's range.
    valid = means.clip(*noise.support[:2])
    inner = valid + _MEAN_FLOOR * (typical - valid)
    own, floored = np.asarray(noise.variance(np.stack([valid, inner])), np.float64)  # type: ignore[arg-type]
    floored = floored.clip(np.finfo(np.float32).tiny)
    return Residuals(index, values, means, floored / precision, own / floored, copies)
