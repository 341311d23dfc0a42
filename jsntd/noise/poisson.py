"""Poisson counts."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jsntd.noise.base import Noise, register_noise


@register_noise
@dataclass(frozen=True)
class Poisson(Noise):
    """y is a count with mean x."""

    def loss(self, x: Array, y: Array) -> Array:
        """Half the deviance, x - y - y log(x / y), which keeps its digits at large counts."""
        counted = y > 0
        ratio = jnp.where(counted, x, 1) / jnp.where(counted, y, 1)
        return jnp.where(x < 0, jnp.inf, x - y - y * jnp.log(ratio))

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        # The positive root of x^2 - b x - step y = 0. For b < 0 the textbook form cancels.
        b = v - step
        half = (jnp.abs(b) + jnp.sqrt(b * b + 4 * step * y)) / 2
        return jnp.where(b >= 0, half, step * y / jnp.where(half > 0, half, 1))

    def sample(self, key: Array, x: Array) -> Array:
        return jax.random.poisson(key, x).astype(jnp.result_type(x, 1.0))
