"""The two sparsity penalties. Each turns its weight into terms that the solvers take."""

from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jsntd.tensor import diagonals, divide


class Penalty(Protocol):
    """A penalty in nats on the entries of a nonnegative block. It is static, so it must hash."""

    @property
    def name(self) -> str:
        """What `penalty=` calls it."""

    def on_rows(
        self, sparsity: Array, grams: Array, right: Array, old: Array | None
    ) -> tuple[Array, Array]:
        """The right sides of the rows' normal equations, and the penalty of each nonzero.

        `old` is the factor so far, transposed, or None if its columns' scale is held.
        """

    def on_core(
        self, sparsity: Array, core: Array, slope: Array, diagonal: Array, inertia: ArrayLike = 0
    ) -> tuple[Array, Array]:
        """The core's gradient, and which of its entries may be nonzero.

        A change to the support must gain a further `inertia` times `sparsity`.
        """


@dataclass(frozen=True)
class Count:
    """l0: one penalty for every entry that is not zero."""

    name: str = "l0"

    def on_rows(
        self, sparsity: Array, grams: Array, right: Array, old: Array | None
    ) -> tuple[Array, Array]:
        return right, sparsity

    def on_core(
        self, sparsity: Array, core: Array, slope: Array, diagonal: Array, inertia: ArrayLike = 0
    ) -> tuple[Array, Array]:
        alone = (core - divide(slope, diagonal)).clip(0)
        threshold = sparsity * jnp.where(core > 0, 1 - inertia, 1 + inertia)
        return slope, diagonal * alone**2 / 2 >= threshold


@dataclass(frozen=True)
class Size:
    """l1: the penalty for every standard error of an entry's size."""

    name: str = "l1"

    def on_rows(
        self, sparsity: Array, grams: Array, right: Array, old: Array | None
    ) -> tuple[Array, Array]:
        """Each column's l2 norm is held, or the penalty could be escaped by scaling the core up."""
        per_error = jnp.sqrt(diagonals(grams).clip(jnp.finfo(right.dtype).tiny))
        if old is None:
            return right - sparsity * per_error, 0 * sparsity
        total, squares = (jnp.sum(a, 1, keepdims=True) for a in (per_error * old, old**2))
        return right - sparsity * (per_error - old * divide(total, squares)), 0 * sparsity

    def on_core(
        self, sparsity: Array, core: Array, slope: Array, diagonal: Array, inertia: ArrayLike = 0
    ) -> tuple[Array, Array]:
        per_error = jnp.sqrt(diagonal.clip(jnp.finfo(core.dtype).tiny))
        return slope + sparsity * per_error, jnp.ones(core.shape, bool)


PENALTIES: dict[str, Penalty] = {penalty.name: penalty for penalty in (Count(), Size())}
