"""Descent within a box: by coordinates for a factor's rows, by projected gradient for a core."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd.constraints.system import CoreSystem, RowSystem
from jsntd.tensor import divide

# The other blocks move next, so a closer solve would be wasted. Each loop ends at a turn that
# gains so small a share of what the turns so far have.
_ENOUGH = 1e-2
_MAX_SWEEPS, _SWEPT = 10, 1e-3
_CLOSE_SWEEPS = 40  # where they finish an exact solve that a bound has cut


def descend_rows(
    system: RowSystem,
    old: Array,
    low: Array,
    high: Array,
    sparsity: Array,
    inertia: ArrayLike,
    closely: bool = False,
) -> Array:
    """Coordinate descent on the system plus sparsity * nonzeros, for all rows at once (HALS)."""
    sweeps, enough = (_CLOSE_SWEEPS, 0.0) if closely else (_MAX_SWEEPS, _SWEPT)
    diagonal = system.diagonal()
    diagonal = jnp.where(diagonal > jnp.finfo(old.dtype).tiny ** 0.5, diagonal, 0)
    inverse = divide(jnp.ones_like(diagonal), diagonal)
    price = sparsity * jnp.where(old != 0, 1 - inertia, 1 + inertia)

    def best(now: Array, slope: Array, k: Array | slice) -> Array:
        aim = now - slope * inverse[k]
        boxed = jnp.clip(aim, low, high)
        return jnp.where(diagonal[k] * boxed * (aim - boxed / 2) > price[k], boxed, 0)

    if system.is_diagonal:
        return best(old, system.times(old) - system.right, slice(None))

    # In one fixed order, the sweeps crawl where all columns are somewhat alike, as nonnegative ones
    # are (Lee and Wright, 2019).
    draw = np.random.default_rng(0)
    orders = jnp.asarray(np.array([draw.permutation(len(old)) for _ in range(sweeps)], np.int32))

    def move(k: Array, rows: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(
            rows, best(rows[k], system.slope(k, rows), k), k, 0
        )

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, gained, _, count = carry
        new = jax.lax.scan(lambda now, k: (move(k, now), None), rows, orders[count])[0]
        gain = jnp.sum(diagonal * (new - rows) ** 2)
        return new, gained + gain, gain <= enough * gained, count + 1

    start: tuple[Array, ...] = old, jnp.zeros((), old.dtype), jnp.bool_(False), jnp.int32(0)
    return jax.lax.while_loop(lambda c: ~c[2] & (c[3] < sweeps), sweep, start)[0]


def _box_descent(
    hessian: Callable[[Array], Array],
    diagonal: Array,
    slope: Array,
    newton: Array,
    low: Array,
    high: Array,
    enough: Array,
    steps: Array | int,
) -> Array:
    """argmin over low <= x <= high of slope x + x H x / 2, given the free minimiser `newton`.

    Projected gradient with Barzilai-Borwein steps. The first direction is the clipped Newton
    step, so a core that touches no bound is solved at once.
    """
    free = jnp.all((newton >= low) & (newton <= high))

    def descend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, gradient, stride, gained, _, count = carry
        aim = jnp.where(count == 0, newton, x - stride * divide(gradient, diagonal))
        direction = jnp.clip(aim, low, high) - x
        image = hessian(direction)
        terms = gradient * direction, direction * image, direction**2 * diagonal
        fall, bend, size = jnp.sum(jnp.stack(terms).reshape(3, -1), 1)
        length = jnp.clip(divide(-1.5 * fall, bend), 0, 1)
        gain = -length * (fall + length * bend / 2)
        stride = jnp.where(count == 0, 0.1, jnp.minimum(divide(size, bend), 1e6))
        done = free | ((count >= 3) & (gain <= enough * gained))
        x, gradient = x + length * direction, gradient + length * image
        return x, gradient, stride, gained + gain, done, count + 1

    zero = jnp.zeros((), slope.dtype)
    start: tuple[Array, ...] = (
        jnp.zeros_like(slope),
        slope,
        zero,
        zero,
        jnp.bool_(False),
        jnp.int32(0),
    )
    return jax.lax.while_loop(lambda c: ~c[4] & (c[5] < steps), descend, start)[0]


def descend_core(system: CoreSystem, core: Array, low: Array, high: Array, sparse: Array) -> Array:
    """Minimise the system's model within the box, and go as far as the true Hessian favours."""
    model, slope = system.model, system.slope
    down, up = low - core, jnp.where(high == 0, -core, jnp.maximum(high - core, 0))
    enough = jnp.minimum(system.precision, _ENOUGH)
    newton = -model.solve(slope)
    step = _box_descent(
        model.apply, model.diagonal(), slope, newton, down, up, enough, system.steps
    )
    moved = core + system.best_length(step) * step
    # A shortened step would leave a trace of the entries that the penalty removes.
    removed = sparse & (jnp.abs(core + step) <= 1e-3 * jnp.abs(core))
    return jnp.clip(jnp.where(removed, 0, moved), low, high)
