"""What the solver asks of its data, however that is stored."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jsntd import xp
from jsntd.cores import Core, kind_of
from jsntd.pytrees import Tree, static
from jsntd.tensor import Factors, take, within


def _mix(bits: Array) -> Array:
    """MurmurHash3's finaliser: a bijection of uint32 in which every bit moves every other."""
    bits = (bits ^ (bits >> 16)) * xp.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * xp.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def scatter_bits(seed: Array, coordinates: list[Array]) -> Array:
    """32 bits that look random and depend only on the seed and the coordinates.

    Unlike a stream of random numbers, they are the same for every storage and every sharding.
    """
    bits = seed.astype(xp.uint32)
    for index in coordinates:
        bits = _mix((bits ^ index.astype(xp.uint32)) + xp.uint32(0x9E3779B9))
    return bits


def scatter_uniform(seed: Array, coordinates: list[Array], dtype: DTypeLike) -> Array:
    """`scatter_bits` as a number in (0, 1)."""
    return ((scatter_bits(seed, coordinates) >> 9).astype(dtype) + 0.5) / 2**23


@dataclass(frozen=True, kw_only=True)
class Observations:
    """Stored entries, and the sums over them that the block updates need.

    Below, `weight` and `pull` have the shape of `values` and define the quadratic
    sum(weight * x^2 / 2 - pull * x) in the model's tensor x.

    Attributes:
        values: the data, zero where missing.
        observed: true on the entries that the fit may see.
        zero_weight: None, or how much each unlisted entry counts as an observed zero.
        precision: None, or each entry's relative precision as the user gave it.
        fields: further arrays of the shape of `values`, which the likelihood reads.
        held: None, or the entries to hold out in place of a random tenth.
        lengths: those of the modes, if `shape` is padded beyond them.
        shape: that of the whole tensor.
        axes: the mesh axes over which the entries are divided, inside `shard_map`.
    """

    values: Array
    observed: Array
    zero_weight: Array | None = None
    precision: Array | None = None
    fields: tuple[Array, ...] = ()
    held: Array | None = None
    lengths: Array | None = None
    shape: tuple[int, ...] = static(())
    axes: tuple[str, ...] = static(())

    def gather(self, partial: Tree) -> Tree:
        """Add up the devices' partial sums."""
        return jax.lax.psum(partial, self.axes) if self.axes else partial

    def total(self, terms: Array) -> Array:
        """The sum of `terms` over the observed entries."""
        return self.gather(xp.sum(xp.where(self.observed, terms, 0)))

    def count(self) -> Array:
        """The number of observed entries, in the dtype of the values."""
        return self.total(xp.ones_like(self.values))

    def true_lengths(self) -> Array:
        """The modes' lengths without padding."""
        return np.array(self.shape, np.int32) if self.lengths is None else self.lengths  # type: ignore[return-value]

    def size(self) -> Array:
        """The number of the whole tensor's entries, in the dtype of the values."""
        return self.true_lengths().astype(self.values.dtype).prod()

    def inside(self) -> Array:
        """(modes, longest) booleans: false on padding."""
        return within(self.true_lengths(), max(self.shape))

    def spread(self, stacked: Array, combine: Callable[[Array, Array], Array]) -> Array:
        """One value per slice, (modes, longest), combined over the modes at each stored entry."""
        return functools.reduce(combine, map(take, stacked, self.coordinates()))

    def by_slice(self, terms: Array) -> Array:
        """(modes, longest): the sum of `terms` over the observed entries of each slice."""
        raise NotImplementedError

    def coordinates(self) -> list[Array]:
        """For each mode, the index of every stored entry, broadcastable to `values`."""
        raise NotImplementedError

    def model(self, core: Array, factors: Factors) -> Array:
        """The model at the stored entries."""
        raise NotImplementedError

    def row_systems(
        self, weight: Array, pull: Array, core: Array, factors: Factors, mode: int
    ) -> tuple[Array, Array]:
        """The quadratic's normal equations in each row of one factor: (r, r, n) and (r, n)."""
        raise NotImplementedError

    def row_sums(self, pull: Array, core: Array, factors: Factors, mode: int) -> Array:
        """The right sides of `row_systems` alone."""
        raise NotImplementedError

    def project(self, kind: Core, pull: Array, factors: Factors) -> Array:
        """The right side of the quadratic's normal equations in the core."""
        raise NotImplementedError

    def curvature(self, weight: Array, core: Array, factors: Factors) -> Array:
        """The quadratic's Hessian in the core, applied to `core`."""
        return self.project(kind_of(core), weight * self.model(core, factors), factors)
