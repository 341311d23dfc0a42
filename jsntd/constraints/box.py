"""Entries that are nonnegative or signed, perhaps bounded, and perhaps sparse."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsntd import xp
from jsntd.constraints.base import Constraint
from jsntd.constraints.descent import descend_core, descend_rows
from jsntd.constraints.sparsity import PENALTIES, Penalty
from jsntd.constraints.stepwise import solve_rows
from jsntd.constraints.system import CoreSystem, RowSystem
from jsntd.priors.shrinkage import CoreModel
from jsntd.pytrees import library, pytree, static
from jsntd.tensor import divide

_EXACT_WORK = 2**19  # rows times r^3: beyond it, exact solves cost more than the steps they save


@pytree
@dataclass(frozen=True)
class Box(Constraint):
    """0 <= a <= upper; or, if `signed`, no limit at all.

    Attributes:
        sparsity, inertia: see `charging`.
        binds: false if the other blocks can take up the scale, so that `upper` costs nothing.
        rescales: false if they cannot move at all, as in `transform`.
    """

    signed: Any = False
    upper: Any = None
    sparsity: Any = None
    inertia: Any = None
    penalty: Penalty = static(PENALTIES["l0"])
    binds: bool = static(True)
    rescales: bool = static(True)

    name = property(lambda self: "signed" if self.signed else "nonnegative")
    plain = entrywise = rowwise = open_basis = True

    def _limits(self, like: Array) -> tuple[Array, Array]:
        zero = xp.zeros((), like.dtype)
        upper = zero + (self.upper if self.binds and self.upper is not None else xp.inf)
        return xp.where(self.signed, -xp.inf, zero), xp.where(self.signed, xp.inf, upper)

    def prox(self, factor: Array, step: Any) -> Array:
        boxed = xp.clip(factor, *self._limits(factor))
        if self.sparsity is None:
            return boxed
        return xp.where(boxed * (factor - boxed / 2) > self.sparsity * step, boxed, 0)

    def solve(self, system: RowSystem, old: Array) -> Array:
        """Stepwise regression; coordinate descent for many long rows of complete data."""
        right, sparsity = system.right - self.slope(system, old), self.penalty.price(self.sparsity)
        system, limits = system._replace(right=right), self._limits(old)
        if system.is_diagonal or (system.well_observed and old.size * len(old) ** 2 > _EXACT_WORK):
            return descend_rows(system, old, *limits, sparsity, self.inertia)
        rows = solve_rows(system.grams(), right, old, sparsity, self.signed, self.inertia)
        if self.upper is None or not self.binds:
            return rows
        on_support = system._replace(free=rows != 0)
        return descend_rows(
            on_support, jnp.clip(rows, *limits), *limits, 0 * sparsity, 0, closely=True
        )

    def solve_core(self, system: CoreSystem, old: Array) -> Array:
        slope, diagonal = system.slope + self.slope(system.model, None), system.model.diagonal()
        alone = old - divide(slope, diagonal)
        price = self.penalty.price(self.sparsity) * jnp.where(
            old != 0, 1 - self.inertia, 1 + self.inertia
        )
        keep = diagonal * jnp.where(self.signed, alone, alone.clip(0)) ** 2 / 2 >= price
        low, high = (jnp.where(keep, limit, 0) for limit in self._limits(old))
        return descend_core(system._replace(slope=slope), old, low, high, self.sparsity > 0)

    def charging(self, sparsity: Array, inertia: Any = 0) -> "Box":
        return replace(self, sparsity=sparsity, inertia=inertia)

    def slope(self, system: RowSystem | CoreModel, rows: Array | None) -> Any:
        return self.penalty.slope(self.sparsity, system.diagonal, rows if self.rescales else None)

    def scalable(self) -> bool:
        return self.rescales

    def lifted(self) -> "Box":
        return replace(self, signed=library(self.signed).ones_like(self.signed))

    def pinned(self, block: Array) -> tuple[Array, Array]:
        zero = (block == 0) | ((block < 0) & ~self.signed)
        if self.upper is None or not self.binds:
            return zero, 0 * block
        bounded = block >= self.upper * (1 - 1e-5)
        return zero | bounded, jnp.where(bounded, self.upper, 0)
