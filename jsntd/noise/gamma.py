"""Positive readings whose errors are in proportion to their size."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.noise.base import check_scale
from jsntd.noise.family import Family
from jsntd.noise.fit import Fit, Tail
from jsntd.noise.registry import register_noise

_UNDERFLOW = 1e-30


def _half_deviance(x: Array, y: Array) -> Array:
    excess = (y - x) / x
    return xp.where(x <= 0, xp.inf, excess - xp.where(2 * y < x, xp.log(y / x), xp.log1p(excess)))


@register_noise
@dataclass(frozen=True)
class Gamma(Family):
    """y is positive, with mean x and variance x^2 / shape. Without `shape`, a fit estimates it."""

    shape: Any = None

    parameter, exponent = "shape", 1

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

    def in_units(self, unit: ArrayLike) -> Self:
        return self

    def tail(self, x: Array, limit: Array, side: Array) -> Tail:
        """By the hazard h: in multiples of x / shape, the tail's mean is shape + side * h.

        Where the chance underflows, all of the tail lies at the limit.
        """
        x = x.clip(1e-6 * limit + 1e-20)
        k, t = xp.broadcast_arrays(self.shape, (self.shape * limit / x).clip(1e-20))
        chance = xp.where(side > 0, special.gammaincc(k, t), special.gammainc(k, t))
        density, far = k * xp.log(t) - t - special.gammaln(k), chance < _UNDERFLOW
        gap = xp.abs(t - k).clip(1e-3)
        loss = xp.where(far, xp.log(gap) - density, -xp.log(chance.clip(_UNDERFLOW)))
        hazard = xp.where(far, gap, xp.exp(density + loss))
        squares = xp.maximum(k + side * hazard * (t + 1 - k), hazard**2)
        shift = side * hazard * x / k
        return Tail(loss, shift, xp.sqrt(xp.where(far, gap**2, squares)) * x / k, shift)

    def estimated(self, fit: Fit) -> Array:
        """By the squared residuals over the squared means, where the floor hardly bends those."""
        rate = fit.rate()
        squares = fit.total((fit.residual / rate) ** 2) * fit.inflation
        expected = fit.total((fit.mean / rate) ** 2)
        return (expected / xp.maximum(squares, xp.finfo(rate.dtype).eps ** 1.2 * fit.size)).clip(
            1e-3
        )
