"""Split-half analysis: a component that is real is found in any half of the samples."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jsntd.constraints import NAMED
from jsntd.data.entries import Entries
from jsntd.data.inputs import Data, aligned, per_reading
from jsntd.data.labelled import check_same_labels
from jsntd.data.readings import Readings, checked_readings
from jsntd.fitting.decomposition import Decomposition
from jsntd.fitting.matching import paired
from jsntd.fitting.options import seed_bits
from jsntd.fitting.transform import mode_number
from jsntd.fitting.warning import deferred_warnings
from jsntd.noise import Gaussian, check_noise, likelihood
from jsntd.noise.stated import with_arrays

# `fit` and `cp` by their kind of core. They make results, so they enter themselves from above.
FITS: dict[str, Callable[..., Decomposition]] = {}


def _halves(length: int, seed: Any) -> list[np.ndarray]:
    """One of each two neighbours at random: both span a drift, and neither follows a design."""
    draws = np.random.default_rng(int(seed_bits(seed))).integers(2, size=(length + 1) // 2)
    sides = (np.arange(length) + draws.repeat(2)[:length]) % 2
    return [np.flatnonzero(sides == side) for side in range(2)]


def _part(readings: Readings, mode: int, rows: np.ndarray, each: np.ndarray) -> np.ndarray:
    """Those of some slices, of an array with a number for each stored value."""
    entries = readings.entries
    return (
        each.take(rows, mode) if entries is None else each[np.isin(entries.indices[:, mode], rows)]
    )


def _half(readings: Readings, mode: int, rows: np.ndarray) -> Data:
    """The data of some slices."""
    values = _part(readings, mode, rows, np.where(readings.observed, readings.values, np.nan))
    if (entries := readings.entries) is None:
        return values
    indices, shape = _part(readings, mode, rows, entries.indices), list(readings.shape)
    indices[:, mode], shape[mode] = np.searchsorted(rows, indices[:, mode]), len(rows)
    return Entries(indices, values, shape, entries.unlisted)


def recorded_arguments(
    model: Decomposition, mode: int = 0, rows: Any = slice(None)
) -> dict[str, Any]:
    """What the model records of how it was asked for. A user's constraint leaves only its sign."""
    blocks: dict[Any, np.ndarray] = {"core": model.coefficients, **dict(enumerate(model.matrices))}
    names = dict(zip(blocks, (model.core_constraint, *model.constraints)))
    constraints = {
        key: name if name in NAMED else "signed" if (blocks[key] < 0).any() else "nonnegative"
        for key, name in names.items()
    }
    fixed: dict[Any, np.ndarray] = {"core": model.coefficients} if model.core_fixed else {}
    for k, known in enumerate(model.fixed):
        if known is not None:
            fixed[k] = np.where(known, blocks[k], np.nan)[rows if k == mode else slice(None)]
    return {
        "constraints": {k: name for k, name in constraints.items() if name != "nonnegative"}
        or None,
        "fixed": fixed or None,
        "penalty": model.penalty,
    }


def _products(left: Decomposition, right: Decomposition, mode: int) -> np.ndarray:
    """The inner products of the patterns that one mode's components have in the other modes."""
    others = [k for k in range(len(left.shape)) if k != mode]
    grams = [left.matrices[k].T.astype(float) @ right.matrices[k] for k in others]
    if left.is_cp:
        return np.prod(grams, 0) * np.outer(left.weights > 0, right.weights > 0)
    core = right.core.astype(float)
    for k, gram in zip(others, grams):
        core = np.moveaxis(np.tensordot(gram, core, (1, k)), 0, k)
    return np.tensordot(left.core, core, (others, others))


def _congruences(left: Decomposition, right: Decomposition, mode: int) -> np.ndarray:
    lengths = np.sqrt(np.outer(*(np.diag(_products(own, own, mode)) for own in (left, right))))
    return (np.abs(_products(left, right, mode)) / np.where(lengths > 0, lengths, 1)).clip(max=1)


def stability(
    model: Decomposition, data: Data, mode: int | str, fit_options: Mapping[str, Any]
) -> np.ndarray:
    """See `Result.stability`."""
    source, mode, given = model._labelled(data), mode_number(model, mode), dict(fit_options)
    if source.shape != model.shape:
        raise ValueError(f"data has shape {source.shape}, but the model has shape {model.shape}")
    check_same_labels(source, model.dims, model.coords)
    if model.shape[mode] < 2 * model.rank[mode]:
        raise ValueError(
            f"half of the {model.shape[mode]} slices of mode {mode} cannot show "
            f"{model.rank[mode]} components; split a longer mode"
        )
    mask, weights = (aligned(given.pop(name, None), source, name) for name in ("mask", "weights"))
    readings, noise = (
        checked_readings(source.data, mask, Gaussian(), weights),
        check_noise(model.noise),
    )
    if likelihood(noise).parameter is not None and not np.ndim(noise.given):  # type: ignore[arg-type]
        noise = noise.at(None)
    fits = []
    for rows in _halves(model.shape[mode], given.get("seed", 0)):

        def part(each: Any, name: str, rows: np.ndarray = rows) -> np.ndarray:
            return _part(
                readings, mode, rows, per_reading(each, source.data, readings.values.shape, name)
            )

        half, own = _half(readings, mode, rows), with_arrays(noise, model.censored, part)
        arguments = (
            recorded_arguments(model, mode, rows) | dict(zip(("noise", "censored"), own)) | given
        )
        arguments["weights"] = None if weights is None else part(readings.weights, "weights")
        with deferred_warnings():
            fits.append(FITS["diagonal" if model.is_cp else "full"](half, model.rank, **arguments))
    first, second = (paired(_congruences(model, own, mode)).order for own in fits)
    return _congruences(fits[0], fits[1], mode)[first, second]
