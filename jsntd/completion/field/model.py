"""The field's parameters, and their update from one round's statistics. All are small."""

import functools
from typing import NamedTuple

import numpy as np

from jsntd.completion.field.cosines import cosine_matrix
from jsntd.completion.field.spectrum import Score, Spectrum, Statistics
from jsntd.completion.field.transform import BAND, Transform

LONGEST_MATRIX = 512  # a longer mode keeps cosines, by FFT
_DECAY, _SIGNAL, _NOISE = 1.3, 1.5, 0.2  # the start: a power law, and variances, for unit data
_LEAST_NOISE = 1e-4  # below it float32 cannot solve the system
_PRIOR = 1.0  # degrees of freedom's worth of belief in a knot's present value
_PEAK, _WINDOWS = 3.0, (81, 27, 9, 3, 1)  # the z-score of a spectral peak, and the widths tried
_SAMPLING = 2.0  # times its Fisher variance is a correlation's error, with the probe's
_POOLED_ROWS = 10  # for each column, of the scatter of all bands that each band's is shrunk by
_BASES_PER_OCTAVE = 4
_TURN = 0.5  # the longest step of Fisher scoring; modes that turn together share a whole one


class Model(NamedTuple):
    """A field.

    Attributes:
        bases: each mode's eigenvectors, strongest first; None for cosines by FFT.
        bands: for a long table, those of the columns in each frequency band.
    """

    bases: tuple[np.ndarray | None, ...]
    bands: np.ndarray | None
    spectrum: Spectrum

    def transform(self) -> Transform:
        return Transform.of(self.bases, self.bands)


@functools.lru_cache(16)
def hats(length: int, per_octave: int) -> np.ndarray:
    """(length, knots): linear interpolation in the log of the index."""
    octaves = np.arange(per_octave * np.log2(length) + 1) / per_octave
    knots = np.unique(np.minimum(np.round(2**octaves), length))
    if len(knots) > 2 and knots[-1] / knots[-2] < 2 ** (0.5 / per_octave):
        knots = np.delete(knots, -2)
    places, units = np.log(np.arange(1, length + 1)), np.eye(len(knots))
    return np.stack([np.interp(places, np.log(knots), u).astype(np.float32) for u in units], 1)


def _power_law(length: int) -> np.ndarray:
    terms = np.arange(1.0, length + 1) ** -_DECAY
    return np.log(terms / terms.mean()).astype(np.float32)


def first_model(shape: tuple[int, ...], share: float, table: bool, banded: bool) -> Model:
    """A smooth field on a grid of which that `share` is observed. A `table` gets finer knots."""
    knots = tuple(hats(length, 2 if table else 1) for length in shape)
    logs = np.full([own.shape[1] for own in knots], np.log(_SIGNAL), np.float32)
    noises = np.float32(_NOISE), np.float32(_NOISE / share)
    terms = tuple(map(_power_law, shape))
    spectrum = Spectrum(knots, logs, terms, *noises, logs * np.nan)
    if banded:
        bands = np.tile(cosine_matrix(shape[0]), (shape[1] // BAND, 1, 1))
        return Model((None, None), bands, spectrum)
    bases = tuple(cosine_matrix(n) if n <= LONGEST_MATRIX else None for n in shape)
    return Model(bases, None, spectrum)


def _with_peaks(terms: np.ndarray, knots: np.ndarray, margins: list[np.ndarray]) -> np.ndarray:
    """One mode's terms, raised where the data significantly exceed the table: its periods."""
    found, expected, information = (own.astype(float).clip(0) for own in margins)
    expected = expected * np.exp(knots @ np.log((found @ knots + 1) / (expected @ knots + 1)))
    floor, change = _power_law(len(terms)), np.zeros(len(terms))
    for width in (w for w in _WINDOWS if w == 1 or 8 * w <= len(terms)):
        got, due, weight = (
            np.convolve(own, np.ones(width), "same") + 1e-9
            for own in (found, expected, information)
        )
        deviance = (got / due - 1 - np.log(got / due)) * due**2 / weight
        change = np.where(
            (deviance > _PEAK**2) & ((got > due) | (terms > floor)),
            np.log((got + 1) / (due + 1)),
            change,
        )
    return np.maximum(terms + change, floor).astype(np.float32)


def updated_spectrum(spectrum: Spectrum, found: Statistics, peaks: bool) -> Spectrum:
    """MacKay's fixed point: each variance times the ratio of what was found to what was due."""
    squares, expected, errors = (np.asarray(own).clip(0) for own in found.tables)
    sizes = functools.reduce(np.multiply.outer, [own.sum(0) for own in spectrum.hats])
    noise = spectrum.noise * found.residuals[0] / (found.residuals[1] + 1e-20)
    terms = spectrum.terms
    if peaks:
        terms = tuple(map(_with_peaks, terms, spectrum.hats, found.margins))
    return spectrum._replace(
        table=spectrum.table + np.log((squares + _PRIOR) / (expected + _PRIOR)),
        terms=terms,
        noise=np.float32(max(noise, _LEAST_NOISE)),
        effective_noise=found.effective_noise,
        posterior=np.log(errors / sizes + np.float32(1e-9)),
    )


def _strongest_first(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(covariance.astype(float))[1][..., ::-1].astype(np.float32)


def turned_basis(basis: np.ndarray, score: Score, rate: float) -> np.ndarray:
    """The eigenvectors after a step of Fisher scoring on one mode's covariance.

    The correlations between cosines are then shrunk by empirical Bayes: each keeps the share of
    its square that, among its like, is not sampling error. A stationary mode so keeps its cosines.
    """
    length, information = len(basis), np.asarray(score.information)
    cosines, knots, eye = cosine_matrix(length), hats(length, 1), np.eye(length, dtype=np.float32)
    turn, sizes = cosines.T @ basis, np.exp((score.logs - score.logs.max()) / 2)
    step = np.asarray(score.gradient) / (information + 1)
    # Where a variance is far off, scoring overshoots: no variance may more than double.
    excess = np.sqrt(np.abs(np.diag(step)).clip(1))
    root = (turn * sizes) @ (eye + rate / 2 * step / excess / excess[:, None])
    covariance = root.astype(float) @ root.T
    spreads = np.sqrt(np.diag(covariance)) + 1e-150
    squares = (covariance / spreads / spreads[:, None]) ** 2
    error = _SAMPLING / (turn**2 @ information @ (turn**2).T + 1)
    weights = (1 - eye) / (error + 0.02) ** 2
    excess, total = (knots.T @ own @ knots for own in (weights * (squares - error), weights))
    signal = knots @ (excess / (total + 1e-9)).clip(0) @ knots.T
    return cosines @ _strongest_first(covariance * np.maximum(signal / (signal + error), eye))


def band_bases(scatter: np.ndarray) -> np.ndarray:
    """Each band's eigenvectors, from scatter matrices smoothed over about an octave."""
    count, columns = scatter.shape[:2]
    knots, prior = hats(count, 1), _POOLED_ROWS * columns / BAND
    pooled = np.tensordot(knots.T, scatter, 1) + prior * scatter.mean(0)
    pooled /= (knots.sum(0) + prior)[:, None, None]
    groups = np.floor(_BASES_PER_OCTAVE * np.log2(np.arange(1, count + 1)))
    _, first, group, size = np.unique(groups, True, True, True)
    return _strongest_first(np.tensordot(knots[first + size // 2], pooled, 1))[group]


def updated(field: Model, found: Statistics, modes: tuple[int, ...], first: bool) -> Model:
    """After one round, with those modes' bases turned. The `first` only finds the variances."""
    field = field._replace(spectrum=updated_spectrum(field.spectrum, found, peaks=not first))
    if first:
        return field
    if found.scatter is not None:
        return field._replace(bands=band_bases(np.asarray(found.scatter)))
    bases = list(field.bases)
    for mode in modes:
        rate = min(_TURN, 1 / len(modes))
        bases[mode] = turned_basis(np.asarray(bases[mode]), found.scores[mode], rate)
    return field._replace(bases=tuple(bases))
