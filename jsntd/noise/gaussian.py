"""Additive Gaussian noise."""

from dataclasses import dataclass
from typing import Any, Self

import jax
from jax import Array
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.noise.base import Noise, check_scale
from jsntd.noise.fit import Fit, Quadratic, Unlisted, Zeros
from jsntd.noise.registry import register_noise


@register_noise
@dataclass(frozen=True)
class Gaussian(Noise):
    """y = x + N(0, sigma^2). Without `sigma`, a fit estimates it."""

    sigma: Any = None

    parameter = "sigma"
    pole = multiplier = False
    least_squares = rescales = sums_zeros = uneven = True

    def __post_init__(self) -> None:
        check_scale("sigma", self.sigma)

    def loss(self, x: Array, y: Array) -> Array:
        return ((x - y) / self.sigma) ** 2 / 2

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        return v + (y - v) * (step / (step + self.sigma**2))

    def sample(self, key: Array, x: Array) -> Array:
        return x + self.sigma * jax.random.normal(key, x.shape, xp.result_type(x, 1.0))

    def variance(self, x: Array) -> Array:
        return 0 * x + self.sigma**2

    def in_units(self, unit: ArrayLike) -> Self:
        return self.at(self.sigma / unit)

    def score(self, x: Array, y: Array) -> Array:
        return (x - y) ** 2 / 2

    def zeros_score(self, unlisted: Unlisted) -> Array:
        return unlisted.squares / 2

    def nats_per_score(self, unit: float) -> float:
        return float(self.sigma) ** -2

    def quadratic(self, fit: Fit) -> Quadratic:
        """The loss itself: at its own curvature the prox and the multiplier's update cancel."""
        scale = fit.spread()
        sigma, one = self.working(fit.estimate, scale).sigma, xp.ones_like(scale)
        zeros = None if fit.unlisted is None else Zeros(fit.unlisted.share, 0 * one)
        loss = fit.squares / (2 * sigma**2) + fit.size * (xp.log(sigma) + xp.log(fit.unit))
        dispersion = (scale / sigma) ** 2
        return Quadratic(one, fit.y, 1 / sigma**2, dispersion, scale, scale, loss, zeros=zeros)
