"""What surrounds each entry: the clues from which its kind of gap and its error are told."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.completion.axes import Axes
from jsntd.completion.protocol import View
from jsntd.tensor import along

KINDS = 7  # the first clues, which tell the kind of gap
_SMALL = 0.05  # of the usual residual: below it, a neighbourhood is simply quiet


def nearest_seen(seen: Array, mode: int) -> tuple[Array, Array]:
    """The indices of the seen entries before and after each along `mode`; -1 or n for none."""
    length = seen.shape[mode]
    steps = along(jnp.arange(length, dtype=np.int32), mode, seen.ndim)
    before = jax.lax.cummax(jnp.where(seen, steps, -1), mode)
    return before, jax.lax.cummin(jnp.where(seen, steps, length), mode, reverse=True)


def _box_sums(tensors: Array, stride: int) -> Array:
    """For a stack of tensors, the sums over three entries `stride` apart along every mode."""
    order = tensors.ndim
    for axis in range(1, order):
        own = [stride * (k == axis) for k in range(order)]
        tensors = jax.lax.reduce_window(
            tensors,
            np.float32(0),
            jax.lax.add,
            [3 if step else 1 for step in own],
            [1] * order,
            [(step, step) for step in own],
            window_dilation=[step or 1 for step in own],
        )
    return tensors


def _kinds(axes: Axes, seen: Array, times: Array) -> list[Array]:
    """The log distance to a reading along any mode, in time and across it; the gap's shape."""
    apart, found = {}, []
    for mode in axes.within(seen.ndim):
        length = seen.shape[mode]
        places = times if mode == axes.time else jnp.arange(length, dtype=np.float32)
        here, far = along(places, mode, seen.ndim), 2 * places.max() + 2
        before = here - jax.lax.cummax(jnp.where(seen, here, -far), mode)
        after = jax.lax.cummin(jnp.where(seen, here, 2 * far), mode, reverse=True) - here
        apart[mode] = distance = jnp.minimum(before, after).clip(0.5, far / 2)
        if mode == axes.time:
            other = jnp.maximum(before, after).clip(0.5)
            one_sided = (other >= far) & (distance < far / 2)
            found += [jnp.log(distance), 1 / distance, 1 / other, one_sided]
    across = [mode for mode in range(seen.ndim) if mode != axes.time]
    emptiest = jnp.zeros((1,) * seen.ndim, np.float32)
    for mode in across:
        emptiest = jnp.maximum(emptiest, 1 / (1 + seen.sum(mode, np.float32, keepdims=True)))
    nearest = functools.reduce(jnp.minimum, apart.values())
    aside = functools.reduce(jnp.minimum, [apart[k] for k in across if k in apart] or [nearest])
    return [jnp.log(nearest), *found, jnp.log(aside), emptiest]


def clues(axes: Axes, view: View, times: Array, residuals: Array) -> list[Array]:
    """Tensors that broadcast to the data: how deep a gap is, and how noisy its surroundings.

    `residuals` are the errors of predicting each seen entry from the others.
    """
    seen, order = view.seen.astype(np.float32), view.seen.ndim
    sizes = seen * jnp.abs(residuals)
    sizes /= sizes.sum() / seen.sum() + 1e-20
    found = _kinds(axes, view.seen, times)
    slices = jnp.zeros((), np.float32)
    for mode in range(order):
        others = tuple(k for k in range(order) if k != mode)
        count, total = (a.sum(others, keepdims=True) for a in (seen, sizes))
        slices += jnp.log((total + 3) / (count + 3) + _SMALL)
        count, total = (a.sum(mode, keepdims=True) for a in (seen, sizes))
        found += [1 / (1 + count), jnp.log((total + 1) / (count + 1) + _SMALL)]
    sums = jnp.stack([seen, sizes])
    for stride in (1, 3):
        count, total = sums = _box_sums(sums, stride)
        found += [jnp.log1p(count), jnp.log((total + 1) / (count + 1) + _SMALL)]
    if view.precision is not None:
        found.append(jnp.log(view.precision))
    return [clue.astype(np.float16) for clue in (*found, slices)]
