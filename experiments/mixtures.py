"""Planted mixtures of smooth, overlapping spectra, each awkward in one way."""

from typing import NamedTuple

import numpy as np

KINDS = ("plain", "varying", "dark", "rare", "few pure", "no zeros")
_BANDS, _NOISE, _VARIATION = 60, 0.02, 0.02


class Mixture(NamedTuple):
    """Samples by bands, and the two factors that made them."""

    y: np.ndarray
    amounts: np.ndarray
    spectra: np.ndarray


def _curves(rng: np.random.Generator, count: int) -> np.ndarray:
    """Four broad peaks on a floor, so that no zero tells one curve from another."""
    places = np.linspace(0, 1, _BANDS)[:, None, None]
    peaks = np.exp(-(((places - rng.random((4, count))) / 0.15) ** 2))
    curves = np.sum(rng.gamma(1, 1, (4, count)) * peaks, 1) + 0.15
    return curves / np.linalg.norm(curves, axis=0)


def mixture(kind: str, seed: int, samples: int = 500, parts: int = 4) -> Mixture:
    """Each sample has one to three of the parts or, with "no zeros", much of each."""
    rng = np.random.default_rng(seed)
    spectra, amounts, odds = _curves(rng, parts), np.zeros((samples, parts)), np.ones(parts)
    odds[-1] = 0.06 if kind == "rare" else 1
    spectra[:, -1] *= 0.1 if kind == "dark" else 1
    for row in amounts:
        count = rng.choice(
            [1, 2, 3], p=[0.03, 0.57, 0.4] if kind == "few pure" else [0.35, 0.45, 0.2]
        )
        row[rng.choice(parts, count, replace=False, p=odds / odds.sum())] = rng.dirichlet(
            [1] * count
        )
    if kind == "no zeros":
        amounts = rng.uniform(0.3, 1, amounts.shape)
    x = amounts @ spectra.T
    for own, spectrum in zip(amounts.T, spectra.T if kind == "varying" else ()):
        ways = _curves(rng, 3)
        changes = rng.normal(size=(samples, 3)) @ ((ways - ways.mean(0)) / ways.std(0)).T
        x += _VARIATION * np.outer(own, spectrum) * changes
    return Mixture(x + _NOISE * x.std() * rng.normal(size=x.shape), amounts, spectra)
