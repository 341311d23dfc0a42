"""The step for any loss with one valley: it is split off by its prox, with a multiplier.

The fixed points are those of the loss itself, whatever the penalty. Where the loss is smooth and
the penalty is its curvature, the step is Newton's.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.noise.fit import Fit, Quadratic
from jsntd.noise.newton import Loss, is_finite, slope
from jsntd.tensor import divide

_HALVINGS = 12  # of the way to the edge of the loss's domain
_INWARD, _SLIGHTLY_INWARD = 0.1, 0.02  # of the way to the reading, which keeps a point off a pole
_BAND = 0.3  # of the residuals' scale: so near a kink an entry gets its curvature
_CONVEXING = 3.0  # times a negative curvature, so that the prox has one minimum
_NEAR = 0.25  # nats, within which the secant to the reading fades


def _inward(loss: Loss, x: Array, y: Array, share: float) -> Array:
    """`x`, or else the edge of the domain on its side, moved a `share` of the way to `y`."""
    at, reading = jax.lax.stop_gradient((x, y))
    outside = ~is_finite(loss, at, reading) & is_finite(loss, reading, reading)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        inside = is_finite(loss, middle := (ends[0] + ends[1]) / 2, reading)
        return jnp.where(inside, middle, ends[0]), jnp.where(inside, ends[1], middle)

    edge = jax.lax.cond(
        outside.any(), lambda: jax.lax.fori_loop(0, _HALVINGS, halve, (reading, at))[0], lambda: at
    )
    x = jnp.where(outside, edge, x)
    return x + share * (y - x)


def finite_loss(loss: Loss, x: Array, y: Array) -> Array:
    """The loss, continued by its tangent near the edge of its domain and beyond."""
    x, y = jnp.broadcast_arrays(x, y)
    near = _inward(loss, x, y, _SLIGHTLY_INWARD)
    tangent = loss(near, y) + jnp.abs(slope(loss, near, y) * (x - near))
    return jnp.where(is_finite(loss, x + (x - near), y), loss(x, y), tangent)


def _curvature(loss: Loss, fit: Fit, near: Array, band: Array) -> tuple[Array, Array]:
    """Each entry's penalty, and the dispersion.

    The slope's secant to the reading is the Fisher information of an exponential family, and
    majorises a heavy tail. The slope's change over a band about the fit sees kinks and walls.
    """
    pull, distance = jnp.abs(jnp.nan_to_num(slope(loss, near, fit.y))), jnp.abs(near - fit.y)
    deviance = fit.total(fit.precision * pull * distance) / (1 - _INWARD) ** 2
    dispersion = jnp.maximum(deviance / fit.size * fit.inflation, jnp.finfo(near.dtype).eps)

    def bend(centre: Array, reach: Array) -> Array:
        ends = [slope(loss, centre + side * reach, fit.y) for side in (-1, 1)]
        within = [is_finite(loss, centre + side * reach, fit.y) for side in (-2, 2)]
        return jnp.where(within[0] & within[1], (ends[1] - ends[0]) / (2 * reach), 0)

    here, reach = bend(near, band), jnp.maximum(distance, band)
    candidates = (
        here,
        -_CONVEXING * here,
        bend(fit.y, reach) * jnp.sqrt(band / reach),
        pull**2 / (pull * distance + _NEAR * dispersion),
        dispersion
        / (jnp.abs(near) + fit.level) ** 2,  # no step is far longer than the data are large
    )
    return functools.reduce(jnp.fmax, candidates), dispersion


def split_quadratic(
    loss: Loss, prox: Callable[..., Array], fit: Fit, parameter: Array
) -> Quadratic:
    """x = argmin loss(x) + dual (x - t) + penalty (x - t)^2 / 2, then the multiplier's update.

    A stage starts with the loss's slope as the multiplier. The rough ones use least squares.
    """
    last = fit.dual
    assert last is not None
    y, fitted, one = fit.y, fit.mean, jnp.ones_like(fit.scale)
    scale = jnp.where(fit.rough & ~fit.redescending, fit.spread(), fit.trimmed_scale())

    def on_squares() -> Quadratic:
        weight = fit.cauchy_weights(scale) / scale**2 + 0 * y
        dispersion = fit.total(weight * fit.residual**2) / fit.size * fit.inflation
        dispersion = jnp.maximum(dispersion, jnp.finfo(scale.dtype).eps)
        return Quadratic(
            weight, weight * y, one, dispersion, scale, parameter, 0 * one, 0 * y, unrest=0 * one
        )

    def on_loss() -> Quadratic:
        near = _inward(loss, fitted, y, _INWARD)
        band = jnp.minimum(_BAND * scale / fit.stiffness, jnp.abs(near) / 4 + 1e-3 * fit.level)
        penalty, dispersion = _curvature(loss, fit, near, band)
        penalty = jax.lax.stop_gradient(penalty)  # it has jumps, and moves no fixed point
        total = fit.total(finite_loss(loss, fitted, y) * fit.precision)
        at = jnp.where(is_finite(loss, 2 * fitted - near, y), fitted, near)
        dual = -jnp.nan_to_num(slope(loss, at, y))
        # A multiplier from where the fit was before would push on for many steps. So it is kept
        # among the slopes near the fit, and has room beyond them only at the edge of the domain.
        room = 4 * fit.stiffness * (penalty * jnp.abs(y - fitted) + jnp.sqrt(penalty * dispersion))
        ends = [
            jnp.where(
                is_finite(loss, end, y),
                -jnp.nan_to_num(slope(loss, end, y)),
                jnp.sign(y - end) * jnp.inf,
            ).clip(-room, room)
            for end in (fitted - band, fitted + band)
        ]
        low, high = (functools.reduce(extreme, ends, dual) for extreme in (jnp.fmin, jnp.fmax))
        dual = jnp.where(fit.first, dual, jnp.clip(last, low, high))
        estimate = prox(fitted - dual / penalty, y, 1 / penalty)
        dual += penalty * (estimate - fitted)
        unrest = divide(fit.total(fit.precision * penalty * (estimate - fitted) ** 2), dispersion)
        pull = penalty * estimate + dual
        return Quadratic(
            penalty, pull, one, dispersion, scale, parameter, total, dual, unrest=unrest
        )

    return jax.lax.cond(fit.rough, on_squares, on_loss)
