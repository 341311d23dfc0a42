"""Counts that vary more than Poisson's."""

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
from jsntd.noise.traits import Support
from jsntd.tensor import divide

_SIZES = 1e-3, 1e6  # beyond these the counts are all but always zero, or Poisson


@register_noise
@dataclass(frozen=True)
class NegativeBinomial(Family):
    """y is a count with mean x and variance x + x^2 / size. Without `size`, a fit estimates it."""

    size: Any = None

    parameter, support = "size", Support(0, whole=True)

    def __post_init__(self) -> None:
        check_scale("size", self.size)

    def loss(self, x: Array, y: Array) -> Array:
        """Half the deviance."""
        counted = y > 0
        ratio = xp.where(counted, x, 1) / xp.where(counted, y, 1)
        deviance = (y + self.size) * xp.log1p((x - y) / (y + self.size)) - y * xp.log(ratio)
        return xp.where(x < 0, xp.inf, deviance)

    def sample(self, key: Array, x: Array) -> Array:
        first, second = jax.random.split(key)
        dtype = xp.result_type(x, 1.0)
        rate = x * jax.random.gamma(first, self.size, x.shape, dtype) / self.size
        return jax.random.poisson(second, rate).astype(dtype)

    def variance(self, x: Array) -> Array:
        return x + x**2 / self.size

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return (y < 0) | (y != y.round()), (
            "negative binomial counts are whole numbers from 0, but data holds {}; "
            "set such entries to NaN, or use noise='gamma' or 'gaussian'"
        )

    def estimated(self, fit: Fit) -> Array:
        """The variance beyond Poisson's, regressed on the squared mean with the last weights."""
        rate, last = fit.rate(), self.at(fit.parameter)
        weight = (rate / last.variance(rate)) ** 2
        excess = fit.residual**2 * fit.inflation * fit.unit - fit.mean.clip(0)
        slope = divide(fit.total(weight * excess), fit.total(weight * fit.mean**2)) / fit.unit
        return 1 / slope.clip(1 / _SIZES[1], 1 / _SIZES[0]) / fit.unit
