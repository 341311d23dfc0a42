"""Additive Laplace noise."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jsntd.noise.base import Noise, check_scale, register_noise


@register_noise
@dataclass(frozen=True)
class Laplace(Noise):
    """y = x + e, of density exp(-|e| / scale) / (2 scale). Without `scale`, a fit estimates it."""

    scale: Any = None

    def __post_init__(self) -> None:
        check_scale("scale", self.scale)

    def loss(self, x: Array, y: Array) -> Array:
        return jnp.abs(x - y) / self.scale

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        reach = step / self.scale
        return v + jnp.clip(y - v, -reach, reach)

    def sample(self, key: Array, x: Array) -> Array:
        return x + self.scale * jax.random.laplace(key, x.shape, jnp.result_type(x, 1.0))
