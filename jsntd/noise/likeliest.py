"""The mean that a reading speaks for by itself, under a loss of which nothing else is known.

It stands for the reading wherever one on the scale of the mean is needed, as in the start.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.noise.newton import Loss

_SIZES = 4.0 ** np.arange(-15, 16)
_ROUNDS = 30
_GOLDEN = 0.382
_AS_GOOD = 0.02  # nats; a loss that is flat on one side never reaches its least value


def likeliest(loss: Loss, y: Array) -> Array:
    """The point nearest to y whose loss is about the least.

    It is NaN if the loss is nowhere finite, and infinite if it falls without end as x grows.
    """

    def at(x: Array) -> Array:
        return jnp.where(jnp.isfinite(own := loss(x + 0 * y, y)), own, jnp.inf).astype(y.dtype)

    def lowest(best: tuple[Array, Array], x: Array) -> tuple[tuple[Array, Array], None]:
        better = (own := at(x)) < best[1]
        return (jnp.where(better, x, best[0]), jnp.where(better, own, best[1])), None

    def endless(sign: int, least: Array) -> Array:
        last, before = (at(sign * size) for size in sizes[:-3:-1])
        return (last <= least) & (last < before - _AS_GOOD)

    sizes = jnp.asarray(_SIZES, y.dtype)
    positive = jax.lax.scan(lowest, (y, at(y)), sizes)[0]
    either = jax.lax.scan(lowest, positive, -sizes)[0]
    # The loss of a count of zero may go on falling among negative means, where it has no meaning.
    signed = ~endless(-1, either[1])
    best, least = (jnp.where(signed, a, b) for a, b in zip(either, positive))
    unbounded = endless(1, least)

    def narrow(_: int, now: tuple[Array, ...]) -> tuple[Array, ...]:
        low, best, high, least = now
        up = high - best > best - low
        tried = best + _GOLDEN * (jnp.where(up, high, low) - best)
        better = (own := at(tried)) < least
        end = jnp.where(better, best, tried)
        low, high = jnp.where(up == better, end, low), jnp.where(up == better, high, end)
        return low, jnp.where(better, tried, best), high, jnp.minimum(own, least)

    ends = jnp.minimum(best / 4, best * 4), jnp.maximum(best / 4, best * 4)
    _, best, _, least = jax.lax.fori_loop(0, _ROUNDS, narrow, (ends[0], best, ends[1], least))
    enough = least + _AS_GOOD + 4 * jnp.finfo(y.dtype).eps * jnp.abs(least)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        good = at(middle := (ends[0] + ends[1]) / 2) <= enough
        return jnp.where(good, middle, ends[0]), jnp.where(good, ends[1], middle)

    found = jnp.where(at(y) <= enough, y, jax.lax.fori_loop(0, 2 * _ROUNDS, halve, (best, y))[0])
    return jnp.where(jnp.isfinite(least), jnp.where(unbounded, jnp.inf, found), jnp.nan)
