"""Additive Laplace noise."""

import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jsntd.noise.base import Noise, check_scale
from jsntd.noise.fit import Fit, Quadratic
from jsntd.noise.registry import register_noise

_TRIM = 4.0  # scales beyond which a residual counts no further towards the scale
_WARY = 5.0  # and at which a wary start halves its weight
_OUTLIER_ROOM = 30.0  # gross errors inflate the data's unit, so the scale may go lower


@register_noise
@dataclass(frozen=True)
class Laplace(Noise):
    """y = x + e, of density exp(-|e| / scale) / (2 scale). Without `scale`, a fit estimates it."""

    scale: Any = None

    parameter = "scale"
    pole = False
    rescales = robust = kinked = True

    def __post_init__(self) -> None:
        check_scale("scale", self.scale)

    def loss(self, x: Array, y: Array) -> Array:
        return jnp.abs(x - y) / self.scale

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        reach = step / self.scale
        return v + jnp.clip(y - v, -reach, reach)

    def sample(self, key: Array, x: Array) -> Array:
        return x + self.scale * jax.random.laplace(key, x.shape, jnp.result_type(x, 1.0))

    def variance(self, x: Array) -> Array:
        return 0 * x + 2 * self.scale**2

    def in_units(self, unit: ArrayLike) -> Self:
        return self.at(self.scale / unit)

    def score(self, x: Array, y: Array) -> Array:
        return jnp.abs(x - y)

    def nats_per_score(self, unit: float) -> float:
        return 1 / float(self.scale)

    def quadratic(self, fit: Fit) -> Quadratic:
        """The step is taken at the estimated scale, and the gain converts to the stated one."""
        sizes = jnp.abs(fit.y - fit.mean)
        scale = fit.total(jnp.minimum(sizes, _TRIM * fit.scale)) / fit.size / (1 - math.exp(-_TRIM))
        scale = fit.floored(_OUTLIER_ROOM * scale * jnp.sqrt(fit.inflation)) / _OUTLIER_ROOM
        penalty = jnp.where(fit.rough, 0.5, 1) / scale**2
        # Plain least squares overfits unless it is shrunk for the whole of its residuals.
        penalty = jnp.where(fit.signed & ~fit.wary, fit.spread() ** -2, penalty)
        penalty /= jnp.where(fit.wary, 1 + (sizes / (_WARY * scale)) ** 2, 1)
        dual = None if fit.dual is None else fit.dual * (fit.scale / scale)
        weight, pull, dual = self.at(scale).proximal_step(fit, dual, penalty)
        stated = self.working(fit.estimate, scale).scale
        loss = fit.total(sizes) / stated + fit.size * (jnp.log(stated) + jnp.log(fit.unit))
        return Quadratic(weight, pull, scale / stated, scale / stated, scale, scale, loss, dual)
