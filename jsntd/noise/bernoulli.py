"""Yes-or-no readings."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.noise.family import Family
from jsntd.noise.fit import Fit
from jsntd.noise.newton import newton_prox
from jsntd.noise.registry import register_noise
from jsntd.noise.traits import Support

_CERTAIN = 0.99  # beyond this the loss of a 0 rises only slowly, as a fit may pass 1
# Added to both chances in the weights, to that of a 1 as a share of the level. A chance near 0 or 1
# is known too roughly for the weight that it would get.
_DOUBT = 0.5


@register_noise
@dataclass(frozen=True)
class Bernoulli(Family):
    """y is 1 with probability x, and else 0."""

    support = Support(0, 1, whole=True)

    def loss(self, x: Array, y: Array) -> Array:
        chance = xp.where(y > 0, x, 1 - x)
        return xp.where((x < 0) | (x > 1), xp.inf, -xp.log(chance))

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        # The chance of what was seen is the positive root of c^2 - b c - step = 0, or 1.
        b = xp.where(y > 0, v, 1 - v)
        half = (xp.abs(b) + xp.sqrt(b * b + 4 * step)) / 2
        chance = xp.minimum(xp.where(b >= 0, half, step / half), 1)
        return xp.where(y > 0, chance, 1 - chance)

    def sample(self, key: Array, x: Array) -> Array:
        return jax.random.bernoulli(key, x).astype(xp.result_type(x, 1.0))

    def variance(self, x: Array) -> Array:
        return x * (1 - x)

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return (y != 0) & (y != 1), (
            "Bernoulli readings are 0 or 1, but data holds {}; "
            "set such entries to NaN, or use noise='poisson' or 'gaussian'"
        )

    def score(self, x: Array, y: Array, root: Any = 1.0) -> Array:
        beyond = (x - _CERTAIN).clip(0) / (1 - _CERTAIN)
        return (self.loss(x.clip(0, _CERTAIN), y) + (1 - y) * xp.log1p(beyond)) * root**2

    def floored_variance(self, fit: Fit) -> Array:
        return fit.raised(xp.where(fit.rough, 3 * _DOUBT, _DOUBT)) * (
            (1 - fit.mean).clip(0, 1) + _DOUBT
        )

    def floored_prox(self, fit: Fit, v: Array, step: Array) -> Array:
        """That of the loss whose slope is (x - y) over the floored variance.

        It is the cross-entropy, on a range that is wider by the floors.
        """
        low = _DOUBT * fit.level
        width = 1 + low + _DOUBT

        def entropy(x: Array, y: Array) -> Array:
            return -(y * xp.log(x) + (1 - y) * xp.log1p(-x))

        return (
            width * newton_prox(entropy, (v + low) / width, (fit.y + low) / width, step / width**2)
            - low
        )
