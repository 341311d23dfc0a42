"""What the solver asks of a core."""

from collections.abc import Sequence
from typing import ClassVar

from jax import Array

from jsntd import xp
from jsntd.priors.shrinkage import CoreModel, Evidence, Shrinkage
from jsntd.tensor import Factors, crossed, gram


class Core:
    """The algebra of one kind of core. Below, `core` is the array of its stored values.

    Arrays that have something for each row of a factor hold the rows on their last axis.

    Attributes:
        mixes: whether it can take up any change of a factor's basis, and not only of its scale.
    """

    name: ClassVar[str]
    mixes: ClassVar[bool]

    def shape(self, rank: Sequence[int]) -> tuple[int, ...]:
        """That of the stored values."""
        raise NotImplementedError

    def adopt(self, core: Array, order: int) -> Array:
        """The stored values of either kind, as this kind stores them."""
        raise NotImplementedError

    def outer(self, vectors: Sequence[Array]) -> Array:
        """For each stored value, the product of its components' entries in one vector per mode."""
        raise NotImplementedError

    def times(self, core: Array, matrices: Sequence[Array]) -> Array:
        """The stored part of the core times one matrix along each mode."""
        raise NotImplementedError

    def tensor(self, core: Array, factors: Factors) -> Array:
        """The whole tensor."""
        raise NotImplementedError

    def project(self, tensor: Array, factors: Factors) -> Array:
        """The adjoint of `tensor` in the core."""
        raise NotImplementedError

    def row_sums(self, tensor: Array, core: Array, factors: Factors, mode: int) -> Array:
        """(r, n): the adjoint of `tensor` in one factor."""
        raise NotImplementedError

    def row_grams(self, weight: Array, core: Array, factors: Factors, mode: int) -> Array:
        """(r, r, n): the Gram matrix of each row of one factor, for a tensor of weights."""
        raise NotImplementedError

    def curvature(self, weight: Array, core: Array, factors: Factors) -> Array:
        """The Hessian in the core under those weights, applied to `core`."""
        return self.project(weight * self.tensor(core, factors), factors)

    def mode_gram(self, left: Array, right: Array, grams: Sequence[Array], mode: int) -> Array:
        """Z^T Z' for the designs of a factor in two models, from the other factors' A^T A'."""
        raise NotImplementedError

    def hessian_factors(self, grams: Sequence[Array]) -> list[Array]:
        """The matrices whose Kronecker product is the Hessian in the core, under equal weights."""
        raise NotImplementedError

    def at(self, core: Array, rows: Sequence[Array], skip: int | None = None) -> Array:
        """The entries (m,) whose factor rows these are, each (m, r); or their slopes (m, r)."""
        raise NotImplementedError

    def project_rows(self, pull: Array, rows: Sequence[Array]) -> Array:
        """The adjoint of `at` in the core."""
        raise NotImplementedError

    def relative_change(self, old_core: Array, old: Factors, core: Array, new: Factors) -> Array:
        """||new tensor - old tensor|| / ||old tensor||, without forming either.

        Expanding the square would cancel to nothing in float32, so the difference is written as
        one tensor all of whose terms are small.
        """
        raise NotImplementedError

    def update_priors(
        self, old: Shrinkage, core: Array, factors: Factors, evidence: Evidence
    ) -> tuple[Shrinkage, CoreModel]:
        """One EM step on the priors, and the model on which the core's own update descends."""
        raise NotImplementedError

    def inner(self, left: tuple[Array, Factors], right: tuple[Array, Factors]) -> Array:
        """The inner product of two tensors, without forming them."""
        return xp.sum(left[0] * self.times(right[0], crossed(left[1], right[1])))

    def squared_norm(self, core: Array, factors: Factors) -> Array:
        return xp.sum(core * self.times(core, [gram(factor) for factor in factors]))

    def constant(self, value: Array, order: int) -> Array:
        """A core of rank one."""
        return value.reshape(self.shape((1,) * order))
