"""What the solver shows a likelihood at each step, and the quadratic that it gets back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jsntd import xp

_RATE_FLOOR = 0.1  # of the level, added to a rate: keeps 1 / rate finite
_ROUGH_RATE_FLOOR = 0.3  # higher while the rates are rough, and may be negative
_TRIM = 4.0  # scales beyond which a residual counts no further towards the scale
_CAUCHY = 5.0  # and at which a robust start halves its weight
_OUTLIER_ROOM = 30.0  # gross errors inflate the data's unit, so the scale may go lower


class Zeros(NamedTuple):
    """The weight and pull that all unlisted entries have in common."""

    weight: Array
    pull: Array


class Unlisted(NamedTuple):
    """Sums over the unlisted zeros, each counted `share` times: of 1, the fit and its square."""

    share: Array
    size: Array
    total: Array
    squares: Array


class Tail(NamedTuple):
    """What is known of a reading beyond a limit.

    Attributes:
        loss: minus the log of its chance.
        shift: its expected residual.
        size, pull: the residuals that have the expected loss, and at that size the expected slope.
    """

    loss: Array
    shift: Array
    size: Array
    pull: Array


@dataclass(frozen=True)
class Fit:
    """The iterate at the stored entries, in multiples of `unit`.

    Attributes:
        y, mean: the data, and the estimate there.
        precision: each entry's relative precision. The solver applies it to the quadratic.
        residual: y - mean, times the root of that.
        total: sums its argument over the observed entries.
        size, squares: the number of observations and their squared residuals, zeros included.
        plain_squares: the same sum without the precisions.
        inflation: a fit absorbs part of the noise, so its residuals understate it by this.
        level: the size of the data around each entry.
        magnitude: the size of a typical entry, zeros included.
        mean_square: of the stored data.
        quantum: the size of one count.
        scale, parameter: the last step's; see `Quadratic`.
        estimate: whether the model's parameter is to follow the residuals.
        frozen: whether the step may depend on no sum over entries, as in `transform`.
        dual: the last step's multiplier, if there is one.
        stiffness: how many times the penalty at a kink has grown.
        rough, redescending: the stage; see `admm.problem.Settings`.
        signed: whether the core may be negative, as in the start.
        surprise: the loss of each censored reading, and NaN for the others.
    """

    y: Array
    mean: Array
    precision: Array
    residual: Array
    total: Callable[[Array], Array]
    size: Array
    squares: Array
    plain_squares: Array
    inflation: Array
    unlisted: Unlisted | None
    level: Array
    magnitude: Array
    mean_square: Array
    unit: Array
    quantum: Array
    scale: Array
    parameter: Array
    estimate: Array
    frozen: bool
    dual: Array | None
    stiffness: Array
    first: Array
    rough: Array
    signed: Array
    redescending: Array
    surprise: Array | None = None

    def floored(self, scale: Array) -> Array:
        """Noise-free data would take a scale down to rounding error, and weights to infinity."""
        return xp.maximum(scale, xp.finfo(scale.dtype).eps ** 0.6 * self.magnitude)

    def spread(self) -> Array:
        """The standard deviation of the noise, were it the same everywhere."""
        return self.floored(xp.sqrt(self.squares / self.size * self.inflation))

    def trimmed_scale(self) -> Array:
        """The mean absolute residual, winsorised at a few times the last scale."""
        total = self.total(xp.minimum(xp.abs(self.residual), _TRIM * self.scale))
        scale = total / self.size / (1 - math.exp(-_TRIM)) * xp.sqrt(self.inflation)
        return self.floored(_OUTLIER_ROOM * scale) / _OUTLIER_ROOM

    def cauchy_weights(self, scale: Array) -> Array:
        """In a `redescending` start, near 1 for residuals of that `scale` and 0 for gross ones."""
        return xp.where(
            self.rough & self.redescending, 1 / (1 + (self.residual / (_CAUCHY * scale)) ** 2), 1
        )

    def raised(self, share: float | Array) -> Array:
        """The fit raised by a share of the level, for losses that are infinite at zero."""
        return xp.maximum(self.mean, 0) + share * self.level

    def rate(self, rough: Array | bool | None = None) -> Array:
        """The fit as the weights see it."""
        rough = self.rough if rough is None else rough
        return self.raised(xp.where(rough, _ROUGH_RATE_FLOOR, _RATE_FLOOR))

    def capped(self, dual: Array, penalty: Array) -> Array:
        """A multiplier within twice the loss's slope, for a penalty near the loss's curvature.

        A larger one, from where the fit was before, would push on for many steps.
        """
        cap = 2 * (penalty * xp.abs(self.y - self.mean) + xp.sqrt(penalty))
        return xp.clip(dual, -cap, cap)

    def total_loss(self, loss: Callable[[Array, Array], Array]) -> Array:
        """A rough fit may leave the loss's domain, and any fit may touch its edge."""
        losses = loss(self.raised(1e-6), self.y)
        return self.total(xp.where(self.rough | xp.isinf(losses), 0, losses) * self.precision)


class Quadratic(NamedTuple):
    """gain * sum(weight * t^2 / 2 - pull * t), which stands for the loss near the fit t.

    Attributes:
        dispersion: how much more the residuals vary than the noise model says.
        scale: the spread of the residuals.
        parameter: the value that the residuals give the model's parameter.
        loss: the negative log-likelihood of the fit, in the data's own units.
        dual: the multiplier, if the model has one.
        zeros: the terms of the unlisted entries, if they are zeros.
        unrest: in nats, how far the multiplier was from the loss's slope.
    """

    weight: Array
    pull: Array
    gain: Array
    dispersion: Array
    scale: Array
    parameter: Array
    loss: Array
    dual: Array | None = None
    zeros: Zeros | None = None
    unrest: Array | None = None
