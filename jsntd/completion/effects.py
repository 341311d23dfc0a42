"""Products of one effect per slice: the simplest model of a tensor's level, and of its spread."""

import functools

import numpy as np
from scipy.fft import dct, idct

_SWEEPS = 3  # over the modes; the effects of a random mask are nearly orthogonal
_MEAN_PRIOR = 1.0  # entries at the common level that each slice is credited with
_SPREAD_PRIOR = 20.0  # a spread takes many more entries to estimate than a mean does
_PRIOR_REACH = 3.0  # the credit is at most this many times a slice's own level, in whatever unit


def _slice_sums(tensor: np.ndarray, vectors: list[np.ndarray], mode: int) -> np.ndarray:
    """For each slice of `mode`, its sum weighted by the other modes' vectors."""
    for vector in vectors[:mode]:
        tensor = vector @ tensor.reshape(len(vector), -1)
    for vector in vectors[:mode:-1]:
        tensor = tensor.reshape(-1, len(vector)) @ vector
    return tensor.reshape(-1)


def _denoised(effect: np.ndarray, variance: float) -> np.ndarray:
    """Shrink each octave of the cosine transform by the share of its power that is noise.

    An ordered mode loses the jitter of its estimates, which would print stripes on the filling.
    An unordered one has equal power in every octave, and is shrunk towards its mean.
    """
    waves = dct(effect, norm="ortho")
    octave = np.log2(np.arange(len(waves)).clip(2)).astype(int)
    octave[0] = 0
    power = np.bincount(octave, waves**2) / np.bincount(octave).clip(1)
    kept = 1 - variance / np.maximum(power, variance + np.finfo(float).tiny)
    kept[0] = 1
    return idct(waves * kept[octave], norm="ortho")


def main_effects(values: np.ndarray, seen: np.ndarray, prior: float = _MEAN_PRIOR) -> np.ndarray:
    """The rank-one tensor whose slices have the totals of the nonnegative `values` where `seen`."""
    values, present = np.where(seen, values, 0.0), seen.astype(float)
    level = values.sum() / present.sum()
    if level == 0:
        return values
    values /= level
    ones = [np.ones(length) for length in seen.shape]
    modes, effects, squares = range(seen.ndim), list(ones), values**2
    totals, counts, powers = (
        [_slice_sums(tensor, ones, mode) for mode in modes] for tensor in (values, present, squares)
    )
    for mode in list(modes) * _SWEEPS:
        expected, filled = _slice_sums(present, effects, mode), totals[mode] > 0
        credit = prior * expected.sum() / counts[mode].sum()
        common = totals[mode].sum() / expected.sum()
        own = np.divide(totals[mode], expected, out=np.full_like(expected, common), where=filled)
        total = totals[mode] + credit * np.minimum(common, _PRIOR_REACH * own)
        ratio = total / (expected + credit)
        misfit = powers[mode] - 2 * ratio * _slice_sums(values, effects, mode)
        misfit += ratio**2 * _slice_sums(present, [effect**2 for effect in effects], mode)
        variance = np.median((misfit.clip(0) / total**2)[counts[mode] > 0])
        effects[mode] = np.exp(_denoised(np.log(ratio), variance))
    return functools.reduce(np.multiply.outer, effects, np.array(level))


def spread(residual: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A positive rank-one tensor by which `residual` has a mean square of 1 where `seen`."""
    size = main_effects(np.abs(residual), seen, _SPREAD_PRIOR)
    if not size.all():
        return np.ones(seen.shape)
    return size * root_mean_square(residual[seen] / size[seen])


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))
