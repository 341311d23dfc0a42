"""The field's conditional mean, by preconditioned conjugate gradients on the gaps.

With Q the precision of the noisy tensor, the mean x minimises x'Qx among the tensors that agree
with the readings. A reading with extra noise of variance v is free to move too, at a cost of
d^2 / v. Both are one system in y, with x = z + g y and the softness g = sqrt(v / (v + noise)):

    (g Q g + (1 - g^2) / noise) y = -g Q z.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.completion.devices import often
from jsntd.completion.field.transform import Transform

_FEWEST = 3  # steps; from a warm start the first ones are small even if much is left


class System(NamedTuple):
    """The precision and its approximate inverse on the gaps, each a weight per coefficient."""

    transform: Transform
    precision: Array
    preconditioner: Array
    noise: Array


class Evidence(NamedTuple):
    """The `softness` is 1 in a gap and 0 at a reading with no extra noise."""

    values: Array
    softness: Array
    wanted: Array


class Rule(NamedTuple):
    """Stop once a step lowers x'Qx by under `energy` and moves the wanted entries by under `move`.

    Large holes need the second: their slow waves have little energy, but a large amplitude.
    """

    energy: Array
    move: Array
    steps: Array


@often
def solve(system: System, evidence: Evidence, start: Array, rule: Rule) -> tuple[Array, Array]:
    """y, from `start`, and the number of steps taken."""
    transform, softness = system.transform, evidence.softness

    def filtered(tensor: Array, weights: Array) -> Array:
        return softness * transform.synthesise(weights * transform.analyse(tensor))

    def apply(y: Array, weights: Array, diagonal: Array) -> Array:
        return filtered(softness * y, weights) + (1 - softness**2) * diagonal * y

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, residual, direction, last, count, _ = carry
        descent = apply(residual, system.preconditioner, system.noise)
        size = jnp.sum(residual * descent)
        direction = descent + size / (last + 1e-30) * direction
        image = apply(direction, system.precision, 1 / system.noise)
        length = size / (jnp.sum(direction * image) + 1e-30)
        move = length**2 * jnp.sum(jnp.where(evidence.wanted, direction**2, 0))
        more = (length * size > rule.energy) | (move > rule.move) | (count < _FEWEST - 1)
        return y + length * direction, residual - length * image, direction, size, count + 1, more

    y = jnp.where(softness > 0, start, 0)
    residual = -filtered(evidence.values + softness * y, system.precision)
    residual -= (1 - softness**2) / system.noise * y
    first: tuple[Any, ...] = y, residual, 0 * y, np.float32(1), np.int32(0), np.True_
    end = jax.lax.while_loop(lambda now: now[5] & (now[4] < rule.steps), step, first)
    return end[0], end[4]
