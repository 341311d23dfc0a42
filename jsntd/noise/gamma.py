"""Positive readings whose errors are in proportion to their size."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jsntd import xp
from jsntd.noise.base import check_scale
from jsntd.noise.family import Family
from jsntd.noise.fit import Fit
from jsntd.noise.registry import register_noise


def _half_deviance(x: Array, y: Array) -> Array:
    excess = (y - x) / x
    return xp.where(x <= 0, xp.inf, excess - xp.where(2 * y < x, xp.log(y / x), xp.log1p(excess)))


@register_noise
@dataclass(frozen=True)
class Gamma(Family):
    """y is positive, with mean x and variance x^2 / shape. Without `shape`, a fit estimates it."""

    shape: Any = None

    parameter = "shape"
    rescales = True

    def __post_init__(self) -> None:
        check_scale("shape", self.shape)

    def loss(self, x: Array, y: Array) -> Array:
        return self.shape * _half_deviance(x, y)

    def sample(self, key: Array, x: Array) -> Array:
        dtype = xp.result_type(x, 1.0)
        drawn = x * jax.random.gamma(key, self.shape, x.shape, dtype) / self.shape
        return xp.maximum(drawn, xp.finfo(dtype).tiny)

    def variance(self, x: Array) -> Array:
        return x**2 / self.shape

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return y <= 0, (
            "gamma readings are positive, but data holds {}; "
            "set such entries to NaN, or use noise='gaussian' or 'laplace'"
        )

    def score(self, x: Array, y: Array) -> Array:
        return _half_deviance(x, y)

    def nats(self, unit: Array) -> Array:
        return xp.ones_like(unit)

    def nats_per_score(self, unit: float) -> float:
        return float(self.shape)

    def least_dispersion(self, fit: Fit) -> Array:
        return 0 * fit.quantum

    def estimated(self, fit: Fit) -> Array:
        """By the squared residuals over the squared means, where the floor hardly bends those."""
        rate = fit.rate()
        squares = fit.total((fit.residual / rate) ** 2) * fit.inflation
        expected = fit.total((fit.mean / rate) ** 2)
        return (expected / xp.maximum(squares, xp.finfo(rate.dtype).eps ** 1.2 * fit.size)).clip(
            1e-3
        )
