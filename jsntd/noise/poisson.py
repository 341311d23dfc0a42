"""Poisson counts."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.noise.base import Prox
from jsntd.noise.family import Family
from jsntd.noise.fit import Fit, Quadratic, Unlisted, Zeros
from jsntd.noise.registry import register_noise
from jsntd.noise.traits import Support

_EVENT_RATE_FLOOR = 0.005  # of the mean; low among unlisted zeros, where it also biases the rate
_EVENT_DAMPING = 1.5  # a plain Newton step on -y log t overshoots on the way down


@register_noise
@dataclass(frozen=True)
class Poisson(Family):
    """y is a count with mean x."""

    support = Support(0, whole=True)

    def loss(self, x: Array, y: Array) -> Array:
        """Half the deviance, x - y - y log(x / y), which keeps its digits at large counts."""
        counted = y > 0
        ratio = xp.where(counted, x, 1) / xp.where(counted, y, 1)
        return xp.where(x < 0, xp.inf, x - y - y * xp.log(ratio))

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        # The positive root of x^2 - b x - step y = 0. For b < 0 the textbook form cancels.
        b = v - step
        half = (xp.abs(b) + xp.sqrt(b * b + 4 * step * y)) / 2
        return xp.where(b >= 0, half, step * y / xp.where(half > 0, half, 1))

    def sample(self, key: Array, x: Array) -> Array:
        return jax.random.poisson(key, x).astype(xp.result_type(x, 1.0))

    def variance(self, x: Array) -> Array:
        return x

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return y < 0, (
            "Poisson counts cannot be negative, but data holds {}; "
            "set such entries to NaN, or use noise='gaussian' or 'laplace'"
        )

    def zeros_score(self, unlisted: Unlisted) -> Array:
        return unlisted.total

    def split(self, fit: Fit, quadratic: Quadratic) -> tuple[Array, Prox]:
        """Among unlisted zeros the events carry all the curvature; a listed zero counts as one.

        Those zeros cannot be raised by a floor, so there only the rate is.
        """
        if fit.unlisted is None:
            return super().split(fit, quadratic)
        floor = _EVENT_RATE_FLOOR * fit.level
        information = xp.maximum(fit.y * fit.unit, fit.quantum) / fit.rate() ** 2
        return information, lambda v, step: self.prox(v + floor, fit.y, step) - floor

    def quadratic(self, fit: Fit) -> Quadratic:
        if fit.unlisted is None:
            return super().quadratic(fit)
        return self._among_zeros(fit, fit.unlisted)

    def _among_zeros(self, fit: Fit, unlisted: Unlisted) -> Quadratic:
        """Counts among unlisted zeros, by a damped Newton step; rough stages use least squares.

        The zeros' loss is linear, so all the curvature is on the events. There it is y / t^2,
        which for rare events is far above the Fisher information.
        """
        y, rate, rough, scale = fit.y, fit.raised(_EVENT_RATE_FLOOR), fit.rough, fit.spread()
        weight = xp.where(rough, 1, _EVENT_DAMPING * y / rate**2)
        pull = xp.where(rough, y, weight * fit.mean + y / rate - 1)
        gain = xp.where(rough, fit.quantum / scale**2, fit.unit)
        zeros = Zeros(xp.where(rough, unlisted.share, 0), xp.where(rough, 0, -unlisted.share))
        loss = (fit.total_loss(self.loss) + unlisted.total) * fit.unit
        return Quadratic(weight, pull, gain, fit.quantum, scale, scale, loss, zeros=zeros)
