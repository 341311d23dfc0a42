"""Additive Laplace noise."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.noise.base import Noise, Prox, check_scale
from jsntd.noise.fit import Fit, Quadratic, Tail
from jsntd.noise.registry import register_noise

_ROUNDED = 0.25  # scales within which the kink is rounded; it costs 4% in error at large samples
_GROSS = 20.0  # scales; Laplace noise passes that twice in a billion readings
_EAGER = 0.65  # of the majorant's weight: near the Fisher information, and above a half to descend


@register_noise
@dataclass(frozen=True)
class Laplace(Noise):
    """y = x + e, of density exp(-|e| / scale) / (2 scale). Without `scale`, a fit estimates it."""

    scale: Any = None

    parameter, exponent, degree = "scale", -1, 1

    def __post_init__(self) -> None:
        check_scale("scale", self.scale)

    def loss(self, x: Array, y: Array) -> Array:
        return xp.abs(x - y) / self.scale

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        reach = step / self.scale
        return v + xp.clip(y - v, -reach, reach)

    def sample(self, key: Array, x: Array) -> Array:
        return x + self.scale * jax.random.laplace(key, x.shape, xp.result_type(x, 1.0))

    def variance(self, x: Array) -> Array:
        return 0 * x + 2 * self.scale**2

    def tail(self, x: Array, limit: Array, side: Array) -> Tail:
        z = side * (limit - x) / self.scale
        depth = (-z).clip(0)  # of the mean within the tail
        lost = xp.exp(-depth) / 2
        loss = z.clip(0) - xp.log1p(-lost)
        shift = z.clip(0) + lost * (1 + depth) / (1 - lost)
        size = self.scale * (z.clip(0) + (1 - lost * (1 + depth)) / (1 - lost))
        return Tail(loss, side * self.scale * shift, size, side * size * lost / (1 - lost))

    def split(self, fit: Fit, quadratic: Quadratic) -> tuple[Array, Prox]:
        return quadratic.gain / quadratic.scale**2, super().split(fit, quadratic)[1]

    def quadratic(self, fit: Fit) -> Quadratic:
        """Reweighted least squares on the loss with its kink rounded: its Moreau envelope.

        The step is taken at the estimated scale, and the gain converts to the stated one.
        """
        sizes, scale = xp.abs(fit.residual), fit.trimmed_scale()
        stated = self.working(fit.estimate, scale).scale
        scale = xp.where(fit.frozen, stated, scale)
        # Plain least squares overfits unless it is shrunk for the whole of its residuals.
        plain = xp.where(fit.signed & ~fit.redescending, fit.spread() ** -2, 0.5 / scale**2)
        plain = plain * fit.cauchy_weights(scale)
        majorant = 1 / (scale * xp.maximum(sizes, _ROUNDED * scale))
        # The loss's constant slope would draw a spare component all the way to one gross error.
        majorant /= xp.where(fit.redescending, (sizes / (_GROSS * scale)).clip(1) ** 2, 1)
        weight = xp.where(fit.rough, plain, _EAGER * majorant)
        pull = weight * fit.mean + xp.where(fit.rough, plain, majorant) * (fit.y - fit.mean)
        loss = fit.total(sizes) / stated + fit.size * (xp.log(stated) + xp.log(fit.unit))
        return Quadratic(weight, pull, scale / stated, scale / stated, scale, scale, loss)
