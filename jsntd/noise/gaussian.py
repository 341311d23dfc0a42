"""Additive Gaussian noise."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.noise.base import Noise, check_scale
from jsntd.noise.fit import Fit, Quadratic, Tail, Unlisted, Zeros
from jsntd.noise.registry import register_noise

_FAR = 12.0  # standard deviations


@register_noise
@dataclass(frozen=True)
class Gaussian(Noise):
    """y = x + N(0, sigma^2). `sigma` may be an array; without it, a fit estimates it."""

    sigma: Any = None

    parameter, exponent, degree = "sigma", -2, 2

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

    def tail(self, x: Array, limit: Array, side: Array) -> Tail:
        """By the inverse Mills ratio, which far out is the distance and its inverse."""
        z = side * (limit - x) / self.sigma
        loss, near = -jax.scipy.special.log_ndtr(-z), z.clip(max=_FAR)
        ratio = xp.exp(jax.scipy.stats.norm.logpdf(near) - jax.scipy.special.log_ndtr(-near))
        ratio = xp.where(z > _FAR, z + 1 / z.clip(_FAR), ratio)
        shift = side * self.sigma * ratio
        return Tail(loss, shift, self.sigma * xp.sqrt(1 + z * ratio), shift)

    def zeros_score(self, unlisted: Unlisted) -> Array:
        return unlisted.squares / 2

    def quadratic(self, fit: Fit) -> Quadratic:
        """The loss itself: at its own curvature the prox and the multiplier's update cancel."""
        scale = fit.spread()
        sigma, one = self.working(fit.estimate, scale).sigma, xp.ones_like(scale)
        zeros = None if fit.unlisted is None else Zeros(fit.unlisted.share, 0 * one)
        loss = fit.squares / (2 * sigma**2) + fit.size * (xp.log(sigma) + xp.log(fit.unit))
        dispersion = (scale / sigma) ** 2
        return Quadratic(one, fit.y, 1 / sigma**2, dispersion, scale, scale, loss, zeros=zeros)
