"""Blocks of which some entries, or all, are known."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsntd import xp
from jsntd.constraints.base import Constraint
from jsntd.constraints.proximal import split_rows
from jsntd.constraints.system import CoreSystem, RowSystem
from jsntd.priors.shrinkage import CoreModel
from jsntd.pytrees import pytree
from jsntd.tensor import crossed, divide

_CERTAIN = 1e-8  # a known entry's step, over a free one's: too short for rounding to show


@pytree
@dataclass(frozen=True)
class Known(Constraint):
    """The entries that `mask` marks have these `values`, and the block meets `base`.

    Attributes:
        whole: (r,): the columns that are known whole, or None if there are none.
    """

    base: Constraint
    values: Any
    mask: Any
    whole: Any = None

    name = property(lambda self: self.base.name)
    signed = property(lambda self: self.base.signed)
    upper = property(lambda self: self.base.upper)
    entrywise = property(lambda self: self.base.entrywise)

    def prox(self, factor: Array, step: Any) -> Array:
        given = xp.where(self.mask, self.values, factor)
        steps = step * xp.where(self.mask, _CERTAIN, xp.ones_like(factor))
        return xp.where(self.mask, self.values, self.base.prox(given, steps))

    def metric(self, curvature: Array) -> Array:
        return self.base.metric(curvature)

    def _without_known(self, system: RowSystem) -> RowSystem:
        """The system of the other entries."""
        return system._replace(right=system.right - system.times(self.values.T), free=~self.mask.T)

    def solve(self, system: RowSystem, old: Array) -> Array:
        if not self.entrywise:
            return split_rows(self, system, old)
        rows = self.base.solve(self._without_known(system), jnp.where(self.mask.T, 0, old))
        return jnp.where(self.mask.T, self.values.T, rows)

    def charging(self, sparsity: Array, inertia: Any = 0) -> "Known":
        return replace(self, base=self.base.charging(sparsity, inertia))

    def slope(self, system: RowSystem | CoreModel, rows: Array | None) -> Any:
        return self.base.slope(system, jnp.where(self.mask.T, 0, rows))  # type: ignore[arg-type]

    def scalable(self) -> Any:
        return ~self.values.any(0) & self.base.scalable()

    def fitting_scales(self, factor: Array) -> Any:
        along, squares = (factor * self.values).sum(0), (self.values**2).sum(0)
        own = xp.where(along != 0, divide(squares, xp.abs(along)), 1)
        return xp.where(squares > 0, own, self.base.fitting_scales(factor))

    def mismatch(self, factor: Array) -> Array:
        """[k, j]: how badly column j of `factor` suits what is known of column k."""
        marks = self.mask.astype(factor.dtype)
        there, along = crossed((marks, self.values), (factor**2, factor))
        squares, share = (self.values**2).sum(0)[:, None], marks.mean(0)[:, None]
        angle = 1 - divide(along.clip(0) ** 2, there * squares)
        return xp.where(squares > 0, angle, divide(there, share * (factor**2).sum(0)[None]))

    def relaxed(self) -> Constraint:
        """Whole columns only. A few entries would bind a column to what may be the wrong part."""
        if self.whole is None:
            return self.base.relaxed()
        mask = self.mask & self.whole[..., None, :]
        return Known(
            self.base.relaxed(), self.values * mask.astype(self.values.dtype), mask, self.whole
        )

    def pinned(self, block: Array) -> tuple[Array, Array]:
        held, values = self.base.pinned(block)
        return held | self.mask, jnp.where(self.mask, self.values, values)


@pytree
@dataclass(frozen=True)
class Fixed(Constraint):
    """The whole block has these `values`."""

    values: Any
    signed: Any = False

    name, free, entrywise = "fixed", False, True

    def prox(self, factor: Array, step: Any) -> Array:
        return self.values

    def solve(self, system: RowSystem, old: Array) -> Array:
        return self.values.T

    def solve_core(self, system: CoreSystem, old: Array) -> Array:
        return self.values

    def scalable(self) -> bool:
        return False

    def pinned(self, block: Array) -> tuple[Array, Array]:
        return jnp.ones(block.shape, bool), self.values
