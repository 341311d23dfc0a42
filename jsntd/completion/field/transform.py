"""The orthonormal transform in which the field's coefficients are independent."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.completion.field.cosines import from_cosines, to_cosines
from jsntd.tensor import einsum

BAND = 32  # neighbouring frequencies, which always share one basis of a table's columns


class Transform(NamedTuple):
    """One basis for each mode, or for a long table one of the columns for each frequency band.

    Attributes:
        forward, backward: each mode's matrix and its transpose; None for cosines by FFT.
        bands: (bands, columns, columns), in place of the columns' matrix; or None.
    """

    forward: tuple[Array | None, ...]
    backward: tuple[Array | None, ...]
    bands: Array | None = None

    @classmethod
    def of(cls, bases: Sequence[np.ndarray | None], bands: np.ndarray | None) -> "Transform":
        """From bases with one vector in each column. XLA is slow to transpose them in a loop."""
        forward = tuple(None if basis is None else basis.T.copy() for basis in bases)
        return cls(forward, tuple(bases), bands)  # type: ignore[arg-type]

    def analyse(self, tensor: Array) -> Array:
        """The coefficients of a tensor."""
        if self.bands is None:
            return each_mode(tensor, self.forward, to_cosines)
        return _unbanded(einsum("kab,kai->kbi", self.bands, banded(to_cosines(tensor))))

    def synthesise(self, coefficients: Array) -> Array:
        """The tensor with these coefficients."""
        if self.bands is None:
            return each_mode(coefficients, self.backward, from_cosines)
        return from_cosines(_unbanded(einsum("kab,kbi->kai", self.bands, banded(coefficients))))

    def diagonal(self, weights: Array) -> Array:
        """That of the matrix with these eigenvalues. Cosines by FFT count as even along a mode."""
        if self.bands is not None:
            sums = einsum("kab,kb->a", self.bands**2, banded(weights).sum(2))
            return sums[:, None] / weights.shape[1]
        squares = [None if basis is None else basis**2 for basis in self.backward]
        return each_mode(weights, squares, lambda rows: rows.mean(-1, keepdims=True))


def banded(table: Array) -> Array:
    """(columns, frequencies) as (bands, columns, BAND)."""
    return table.reshape(len(table), -1, BAND).transpose(1, 0, 2)


def _unbanded(bands: Array) -> Array:
    return bands.transpose(1, 0, 2).reshape(bands.shape[1], -1)


def each_mode(
    tensor: Array,
    matrices: Sequence[Array | None],
    otherwise: Callable[[Array], Array] = to_cosines,
) -> Array:
    """Multiply each mode by its matrix, last first, moving it to the front as it is done."""
    for matrix in reversed(matrices):
        if matrix is None:
            tensor = jnp.moveaxis(otherwise(tensor), -1, 0)
        else:
            product = einsum("ri,ai->ra", matrix, tensor.reshape(-1, tensor.shape[-1]))
            tensor = product.reshape(len(matrix), *tensor.shape[:-1])
    return tensor
