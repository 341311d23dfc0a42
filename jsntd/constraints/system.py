"""The quadratic that a block minimises under its constraint."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jsntd import xp
from jsntd.priors.shrinkage import CoreModel
from jsntd.tensor import diagonals, divide, einsum, inner, sum_first

Term = tuple[Array, Array]  # a matrix (r, r), and its multiple in each row (n,)


def _total(parts: list[Array]) -> Array:
    return functools.reduce(operator.add, parts)


class RowSystem(NamedTuple):
    """a G a / 2 - right a for each row a of a factor. The rows are on the last axis.

    Each G is the sum of three parts, any of which may be absent.

    Attributes:
        each: (r, r, n): a matrix of its own for every row.
        shared: matrices of which every row has a multiple.
        separate: (r, n): a diagonal.
        free: (r, n): false for coefficients that are held at zero.
        well_observed: whether every row has so many observations that a rough solve is safe.
    """

    right: Array
    each: Array | None = None
    shared: tuple[Term, ...] = ()
    separate: Array | None = None
    free: Array | None = None
    well_observed: bool = False

    @property
    def is_diagonal(self) -> bool:
        return self.each is None and not self.shared

    def plus(self, terms: list[Term], pull: Array, diagonal: bool = False) -> "RowSystem":
        """With further terms, of which only the diagonals are read if they are `diagonal`."""
        system = self._replace(right=self.right + pull)
        if self.each is not None:
            return system._replace(each=RowSystem(pull, self.each, tuple(terms)).grams())
        if diagonal:
            added = RowSystem(pull, None, tuple(terms), self.separate)
            return system._replace(separate=added.diagonal())
        return system._replace(shared=(*self.shared, *terms))

    def of_rows(self, index: Array) -> "RowSystem":
        """That of some of the rows."""
        right, each, separate, free = (
            None if part is None else part[..., index]
            for part in (self.right, self.each, self.separate, self.free)
        )
        shared = tuple((matrix, scale[index]) for matrix, scale in self.shared)
        return RowSystem(right, each, shared, separate, free)  # type: ignore[arg-type]

    def grams(self) -> Array:
        """(r, r, n): every G."""
        parts = [matrix[:, :, None] * scale[None, None] for matrix, scale in self.shared]
        if self.separate is not None:
            eye = xp.eye(len(self.right), dtype=self.right.dtype)
            parts.append(eye[:, :, None] * self.separate[None])
        grams = _total(parts if self.each is None else [*parts, self.each])
        return (
            grams if self.free is None else xp.where(self.free[None] & self.free[:, None], grams, 0)
        )

    def diagonal(self) -> Array:
        parts = [xp.diagonal(matrix)[:, None] * scale[None] for matrix, scale in self.shared]
        parts += [] if self.separate is None else [self.separate]
        diagonal = _total(parts if self.each is None else [*parts, diagonals(self.each)])
        return diagonal if self.free is None else xp.where(self.free, diagonal, 0)

    def times(self, rows: Array) -> Array:
        """G a for each row."""
        parts = [einsum("ab,bi->ai", matrix, rows) * scale[None] for matrix, scale in self.shared]
        parts += [] if self.separate is None else [self.separate * rows]
        return _total(
            parts if self.each is None else [*parts, sum_first(self.each * rows[:, None])]
        )

    def slope(self, k: Array, rows: Array) -> Array:
        """(n,): the gradient in coefficient `k`."""
        parts = [einsum("b,bi->i", matrix[k], rows) * scale for matrix, scale in self.shared]
        parts += [] if self.separate is None else [self.separate[k] * rows[k]]
        parts += [] if self.each is None else [sum_first(self.each[k] * rows)]
        return _total(parts) - self.right[k]


class CoreSystem(NamedTuple):
    """The quadratic in a step of the core. Its Hessian is only ever applied.

    Attributes:
        slope: the gradient where the step starts.
        model: a Hessian that is cheap to apply, and exact under equal weights.
        curvature: the true Hessian times a step.
        precision: that of the stage. Where a `tol` sets it to 0, the descent takes all its steps.
        steps: the most of them.
    """

    slope: Array
    model: CoreModel
    curvature: Callable[[Array], Array]
    precision: Array | float = 1.0
    steps: Array | int = 30

    def best_length(self, step: Array) -> Array:
        """The share of `step` that is best under the true Hessian."""
        bend = inner(step, self.curvature(step))
        return xp.clip(divide(-inner(self.slope, step), bend), 0, 1)
