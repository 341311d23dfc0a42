"""Readings at or beyond a limit, which say only that the value lies beyond it.

Each step puts what the fit expects there in their place, as in the EM algorithm, so the noise's
scale and the slices' are estimated as ever. Their weight is then cut to about what they really say.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.noise.base import Noise, Prox, Stored
from jsntd.noise.fit import Fit, Quadratic, Tail
from jsntd.pytrees import library, pytree, traced

LIMITS = "lower limit", "upper limit"
_NOISIEST = 0.5  # of the level of the data, in the start
_LEAST_SHARE = 0.1  # of the weight, so that a reading far within its limit still damps a step


def sides_of(values: Any, observed: Any, arrays: Mapping[str, Any]) -> tuple[Any, Any]:
    """The values moved to the limits that they pass, and -1, 0 or 1 for the limit. NaN is none."""
    on = library(values, observed, arrays)
    # Rounded as the data are, since a reading at its limit must stay there.
    coarse = (
        np.float32
        if any(a.dtype == np.float32 for a in (values, *arrays.values()))
        else values.dtype
    )
    lower, upper = (on.asarray(arrays.get(name, np.nan), values.dtype) for name in LIMITS)
    if not traced(lower, upper, observed) and (observed & (lower >= upper)).any():
        raise ValueError(
            "censored has a lower limit that is not below the upper; give (lower, upper)"
        )
    below = observed & (values.astype(coarse) <= lower.astype(coarse))
    above = observed & (values.astype(coarse) >= upper.astype(coarse))
    sides = above.astype(values.dtype) - below.astype(values.dtype)
    return on.where(below, lower, on.where(above, upper, values)), sides


@xp.in_jax
def tail_of(noise: Any, x: Array, limit: Array, sides: Array, root: Any) -> Tail:
    """That of readings whose noise is smaller by `root`."""
    each = noise.at(noise.given * root ** (noise.degree / noise.exponent))
    return each.tail(x, limit, xp.where(sides == 0, 1, sides))


@pytree
@dataclass(frozen=True)
class Censored(Noise):
    """A likelihood that has a `tail`, with for each entry the side on which it is censored."""

    own: Noise
    sides: Any = None

    parameter = property(lambda self: self.own.parameter)  # type: ignore[assignment]
    exponent = property(lambda self: self.own.exponent)  # type: ignore[assignment]
    support = property(lambda self: self.own.support)  # type: ignore[assignment]
    degree = property(lambda self: self.own.degree)  # type: ignore[assignment]

    @property
    def given(self) -> ArrayLike | None:
        return self.own.given

    def at(self, value: ArrayLike | None) -> Self:
        return replace(self, own=self.own.at(value))

    def in_units(self, unit: ArrayLike) -> Self:
        return replace(self, own=self.own.in_units(unit))

    def variance(self, x: Array) -> Array:
        return self.own.variance(x)

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str] | None:
        return self.own.impossible(y)

    def stored(self, values: Any, weights: Any, observed: Any, arrays: Mapping[str, Any]) -> Stored:
        limits = {name: arrays[name] for name in LIMITS if name in arrays}
        values, sides = sides_of(values, observed, limits)
        return Stored(values, self.own.stored(values, weights, observed, arrays).weights, (sides,))

    def bound(self, fields: tuple[Array, ...]) -> Self:
        return replace(self, sides=fields[0])

    def score(self, x: Array, y: Array, root: Any = 1.0) -> Array:
        beyond = tail_of(self.own, x, y, self.sides, root).loss / self.given**self.exponent  # type: ignore[operator]
        return xp.where(self.sides == 0, self.own.score(x, y, root), beyond)

    def completed(self, fit: Fit) -> Fit:
        """No fit has absorbed any of the residuals that are expected, so they are not inflated."""
        noise, root = self.own.working(fit.estimate, fit.parameter), xp.sqrt(fit.precision)
        x = fit.raised(1e-3) if self.pole else fit.mean
        # Until the slices are told apart, a small one would be given the noise of the largest.
        noisiest = xp.asarray(noise.given) / (_NOISIEST * fit.level)
        least = 0 if self.pole else xp.where(fit.rough, noisiest, 0)
        tail = tail_of(noise, x, fit.y, self.sides, xp.maximum(root, least))
        # A random point, with a noise level of 1 as yet, expects nothing.
        beyond = (self.sides != 0) & ~(fit.first & fit.rough)
        residual = xp.where(beyond, tail.size * root / xp.sqrt(fit.inflation), fit.residual)
        shift = tail.pull / xp.sqrt(fit.inflation) if self.kinked else tail.pull
        return replace(
            fit,
            y=xp.where(beyond, x + shift, fit.y),
            residual=residual,
            squares=fit.total(residual**2),
            surprise=xp.where(beyond, tail.loss, xp.nan),
        )

    def deviation(self, fit: Fit) -> tuple[Array, Array]:
        return self.own.deviation(fit)

    def quadratic(self, fit: Fit) -> Quadratic:
        assert fit.surprise is not None
        step, beyond = self.own.quadratic(fit), self.sides != 0
        share = xp.sqrt(-xp.expm1(-fit.surprise).clip(max=-(_LEAST_SHARE**2)))
        spared = step.weight * xp.where(xp.isnan(fit.surprise) | fit.rough, 0, 1 - share)
        noise = self.own.working(fit.estimate, step.parameter)
        x = fit.raised(1e-6) if self.pole else fit.mean
        exact = noise.score(x, fit.y, xp.sqrt(fit.precision)) * noise.given**noise.exponent  # type: ignore[operator]
        exact += 0 if self.pole else xp.log(noise.given * fit.unit)  # type: ignore[operator]
        loss = fit.total(xp.where(fit.rough, 0, xp.where(beyond, fit.surprise, exact)))
        return step._replace(
            weight=step.weight - spared, pull=step.pull - spared * fit.mean, loss=loss
        )

    def split(self, fit: Fit, quadratic: Quadratic) -> tuple[Array, Prox]:
        """A censored reading has the prox of its quadratic, which has the same slope at the fit."""
        (information, exact), beyond = self.own.split(fit, quadratic), self.sides != 0
        gain = quadratic.gain * xp.sqrt(fit.precision) ** (2 - (self.degree or 2))

        def prox(v: Array, step: Array) -> Array:
            own = (v + step * gain * quadratic.pull) / (1 + step * gain * quadratic.weight)
            return xp.where(beyond, own, exact(v, step))

        return information, prox
