"""A constraint that is known by its prox alone."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.constraints.base import Constraint
from jsntd.constraints.box import Box
from jsntd.constraints.system import CoreSystem, RowSystem
from jsntd.tensor import divide, inner

_ROUNDS = 10  # the next step goes on from there
_PENALTY = 0.3  # of each entry's curvature; alike columns make the least eigenvalue far lower
_FAINTEST = 1e-6  # of the mean curvature: an entry with no data still needs a finite step
_CORE_ROUNDS, _POWER_STEPS, _MARGIN = 30, 10, 1.1


class _Round(NamedTuple):
    copy: Array
    dual: Array
    best: Array
    least: Array


def split_rows(constraint: Constraint, system: RowSystem, old: Array) -> Array:
    """AO-ADMM (Huang, Sidiropoulos and Liavas, 2016) on the system, by the constraint's prox.

    The multiplier starts where it would be if `old` were the solution. On a set that is not convex
    the rounds need not settle, so the first is a proximal gradient step that is sure to descend,
    and the best of all is kept.
    """
    grams, diagonal, slope = system.grams(), system.diagonal(), system.times(old) - system.right
    floor = _FAINTEST * diagonal.mean(1, keepdims=True) + jnp.finfo(old.dtype).tiny ** 0.5
    root = jnp.sqrt(diagonal + floor)
    correlation = grams / (root[None] * root[:, None])
    majorant = constraint.metric(root**2 * jnp.abs(correlation).sum(1).clip(1))
    penalty = _PENALTY * constraint.metric(root**2)
    shifted = (
        correlation + jnp.eye(len(old), dtype=old.dtype)[:, :, None] * (penalty / root**2)[None]
    )
    inverse = jnp.linalg.inv(shifted.T).T

    def turn(number: Array, now: _Round) -> _Round:
        pull = (penalty * (now.copy - old) - now.dual - slope) / root
        free, stiffness = (
            old + jnp.sum(inverse * pull[None], 1) / root,
            jnp.where(number, penalty, majorant),
        )
        copy = constraint.prox((free + now.dual / stiffness).T, 1 / stiffness.T).T
        rise = jnp.sum((copy - old) * (slope + system.times(copy - old) / 2))
        best = jnp.where(rise > now.least, now.best, copy)
        return _Round(copy, now.dual + penalty * (free - copy), best, jnp.minimum(rise, now.least))

    first = _Round(old, -slope, old, jnp.full((), jnp.inf, old.dtype))
    return jax.lax.fori_loop(0, _ROUNDS, turn, first).best


@dataclass(frozen=True)
class Proximal(Constraint):
    """The base of every constraint but the box. The start asks only for its sign."""

    signed: Any = False

    def solve(self, system: RowSystem, old: Array) -> Array:
        return split_rows(self, system, old)

    def solve_core(self, system: CoreSystem, old: Array) -> Array:
        """Accelerated proximal gradient on the model, shortened if that understates the Hessian."""
        apply = system.model.apply

        def power(_: Array, x: Array) -> Array:
            return apply(divide(x, jnp.sqrt(inner(x, x))))

        top = jax.lax.fori_loop(0, _POWER_STEPS, power, jnp.ones_like(old))
        step = divide(jnp.ones((), old.dtype), _MARGIN * jnp.sqrt(inner(top, top)))

        def turn(number: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            count = number.astype(old.dtype)
            ahead = pair[0] + count / (count + 3) * (pair[0] - pair[1])
            return self.prox(ahead - step * (system.slope + apply(ahead - old)), step), pair[0]

        new = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_CORE_ROUNDS), turn, (old, old))[0]
        assumed, true = (inner(new - old, f(new - old)) for f in (apply, system.curvature))
        shortened = self.prox(old + divide(assumed, true) * (new - old), _FAINTEST * step)
        return jnp.where(true > assumed, shortened, new)

    def relaxed(self) -> Constraint:
        return Box(self.signed)
