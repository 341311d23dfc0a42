"""Additive Gaussian noise."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jsntd.noise.base import Noise, check_scale, register_noise


@register_noise
@dataclass(frozen=True)
class Gaussian(Noise):
    """y = x + N(0, sigma^2). Without `sigma`, a fit estimates it."""

    sigma: Any = None

    def __post_init__(self) -> None:
        check_scale("sigma", self.sigma)

    def loss(self, x: Array, y: Array) -> Array:
        return ((x - y) / self.sigma) ** 2 / 2

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        return v + (y - v) * (step / (step + self.sigma**2))

    def sample(self, key: Array, x: Array) -> Array:
        return x + self.sigma * jax.random.normal(key, x.shape, jax.numpy.result_type(x, 1.0))
