"""The proximal map of any differentiable loss, by autodiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Loss = Callable[[Array, Array], Array]
_MAX_STEPS = 80
_ROUNDING = 16  # units in the last place, by which a slope's rounding moves Newton's step


def slope(loss: Loss, x: Array, y: Array) -> Array:
    """d loss / dx, entry by entry."""
    return jax.jvp(lambda at: loss(at, y), (x,), (jnp.ones_like(x),))[1]


def slope_and_curvature(loss: Loss, x: Array, y: Array) -> tuple[Array, Array]:
    """The first two derivatives of the loss in x, entry by entry."""
    return jax.jvp(lambda at: slope(loss, at, y), (x,), (jnp.ones_like(x),))


def is_finite(loss: Loss, x: Array, y: Array) -> Array:
    """Whether x is in the loss's domain."""
    return jnp.isfinite(jax.lax.stop_gradient(loss(x, y)))


def newton_prox(loss: Loss, v: Array, y: Array, step: ArrayLike) -> Array:
    """argmin_x step * loss(x, y) + (x - v)^2 / 2, for a loss that is finite and low at x = y.

    The minimiser lies among v, y and the gradient steps from v. Newton steps shrink that bracket,
    and bisection takes over where one would leave it or stall, so kinks and flat parts are safe.
    A point where the loss is not finite lies outside its domain, on the far side from y.
    """
    v, y, step = jnp.broadcast_arrays(*jax.tree.map(lambda a: a * 1.0, (v, y, step)))
    v = v.astype(jnp.result_type(v, y))
    x = _root(
        lambda at: jax.lax.stop_gradient(_terms(loss, at, v, y, step)),
        *jax.lax.stop_gradient((v, y)),
    )
    # One Newton step of no length gives the derivative of the implicit function.
    gradient, bend, inside = _terms(loss, x, v, y, step)
    change = (gradient - jax.lax.stop_gradient(gradient)) / jax.lax.stop_gradient(bend)
    return x - jnp.where(inside & jnp.isfinite(change), change, 0)


def _terms(loss: Loss, x: Array, v: Array, y: Array, step: Array) -> tuple[Array, Array, Array]:
    """The objective's first two derivatives, and whether x is in its domain."""
    first, second = slope_and_curvature(loss, x, y)
    gradient = step * first + x - v
    return gradient, 1 + step * second, is_finite(loss, x, y) & jnp.isfinite(gradient)


def _root(terms: Callable[[Array], tuple[Array, Array, Array]], v: Array, y: Array) -> Array:
    eps = jnp.finfo(v.dtype).eps

    def settled(x: Array, moved: Array) -> Array:
        # A minimiser at zero is never reached to relative precision.
        return moved <= eps * jnp.maximum(_ROUNDING * jnp.abs(x), jnp.abs(v - y))

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, moved, count = carry
        gradient, bend, inside = terms(x)
        above = jnp.where(inside, gradient > 0, x > anchor)
        low, high = jnp.where(above, low, x), jnp.where(above, x, high)
        newton = x - gradient / bend
        safe = inside & (newton >= low) & (newton <= high) & (2 * jnp.abs(newton - x) <= moved)
        following = jnp.where(safe, newton, (low + high) / 2)
        following = jnp.where(settled(x, moved), x, following).astype(x.dtype)
        return following, low, high, jnp.abs(following - x), count + 1

    def unsettled(carry: tuple[Array, ...]) -> Array:
        x, _, _, moved, count = carry
        return (count < _MAX_STEPS) & ~jnp.all(settled(x, moved) | jnp.isnan(moved))

    # A kink is most often at y. Otherwise the search sets out from v, for the nearest minimum.
    points = jnp.stack([v, y - 4 * eps * jnp.abs(y), y + 4 * eps * jnp.abs(y)]).astype(v.dtype)
    gradients, _, inside = jax.lax.map(terms, points)
    ends = jnp.concatenate([points, jnp.where(inside, points - gradients, points)])
    kinked = inside[1] & inside[2] & (gradients[1] <= 0) & (gradients[2] >= 0)
    low, high = jnp.where(kinked, points[1], ends.min(0)), jnp.where(kinked, points[2], ends.max(0))
    # A y on the edge of the domain may be rounded out of it.
    anchor = jnp.where(inside[1] == inside[2], y, jnp.where(inside[1], points[1], points[2]))
    first = jnp.where(kinked, y, jnp.where(inside[0], v, anchor)).astype(v.dtype)
    start: tuple[Array, ...] = (first, low, high, 2 * (high - low), jnp.int32(0))
    return jax.lax.while_loop(unsettled, refine, start)[0]
