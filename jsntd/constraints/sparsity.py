"""The two sparsity penalties. Each turns its weight into terms that the solvers take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jsntd.tensor import divide


class Penalty(Protocol):
    """A penalty in nats on the entries of a block. It is static, so it must hash."""

    @property
    def name(self) -> str:
        """What `penalty=` calls it."""

    def price(self, sparsity: Array) -> Array:
        """The penalty of an entry for not being zero."""

    def slope(self, sparsity: Array, curvature: Callable[[], Array], rows: Array | None) -> Array:
        """The gradient of the rest. `rows` is a transposed factor whose columns' scale is free."""


@dataclass(frozen=True)
class Count:
    """l0: one penalty for every entry that is not zero."""

    name: str = "l0"

    def price(self, sparsity: Array) -> Array:
        return sparsity

    def slope(self, sparsity: Array, curvature: Callable[[], Array], rows: Array | None) -> Array:
        return jnp.zeros_like(sparsity)


@dataclass(frozen=True)
class Size:
    """l1: the penalty for every standard error of a nonnegative entry's size."""

    name: str = "l1"

    def price(self, sparsity: Array) -> Array:
        return 0 * sparsity

    def slope(self, sparsity: Array, curvature: Callable[[], Array], rows: Array | None) -> Array:
        """Each column's l2 norm is held, or the penalty could be escaped by scaling the core up."""
        per_error = jnp.sqrt(curvature().clip(jnp.finfo(sparsity.dtype).tiny))
        if rows is None:
            return sparsity * per_error
        total, squares = (jnp.sum(a, 1, keepdims=True) for a in (per_error * rows, rows**2))
        return sparsity * (per_error - rows * divide(total, squares))


PENALTIES: dict[str, Penalty] = {penalty.name: penalty for penalty in (Count(), Size())}
