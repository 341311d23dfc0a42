"""Nonnegative columns that only rise, or only fall."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from jsntd import xp
from jsntd.constraints.proximal import Proximal
from jsntd.pytrees import pytree


class Prefixes(NamedTuple):
    """The nonnegative isotonic regression of the first j + 1 entries of each column, for every j.

    Attributes:
        last: its last value.
        gain: by how much its weighted squared error is below that of zeros.
    """

    last: Array
    gain: Array

    def fit(self, inside: Array | bool = True) -> Array:
        """The whole regression of the prefixes that `inside` marks. A longer one only lowers it."""
        lowest = -xp.running_max(xp.where(inside, -self.last, -xp.inf)[::-1], 0)[::-1]
        return xp.where(inside, lowest.clip(0), 0)


def isotonic_prefixes(values: Array, weights: Array) -> Prefixes:
    """Pool adjacent violators, keeping what each prefix ends with (Stout, 2008).

    In a turn, each column either merges its open block with the one before, or closes it.
    """
    length, columns = len(values), xp.arange(values.shape[1], dtype=xp.int32)
    entries = xp.stack([values, weights / weights.max(0, keepdims=True)], -1)

    def turn(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # Row j + 1 of `closed` has the mean, the weight and the gain of the block that ends at j.
        closed, starts, end, start, (mean, weight) = *carry[:4], carry[4].T
        before = closed[start, columns].T
        merges = (start > 0) & (before[0] > mean)
        block = xp.stack([mean, weight, before[2] + weight * mean.clip(0) ** 2], -1)
        closed = xp.updated(closed, (end + 1, columns), block)
        starts = xp.updated(starts, (end + 1, columns), start)
        share = before[1] / (before[1] + weight)
        merged = xp.stack([before[0] * share + mean * (1 - share), before[1] + weight], -1)
        following = entries[xp.minimum(end + 1, length - 1), columns]
        return (
            closed,
            starts,
            xp.where(merges, end, xp.minimum(end + 1, length)),
            xp.where(merges, starts[start, columns], xp.where(end + 1 < length, end + 1, 0)),
            xp.where(merges[:, None], merged, following),
        )

    room, zero = (length + 2, len(columns)), 0 * columns
    first: tuple[Array, ...] = (
        xp.zeros((*room, 3), values.dtype),
        xp.zeros(room, xp.int32),
        zero,
        zero,
        entries[0],
    )
    closed = xp.while_loop(lambda now: (now[2] < length).any(), turn, first)[0][1:-1]
    return Prefixes(closed[..., 0], closed[..., 2])


@pytree
@dataclass(frozen=True)
class Increasing(Proximal):
    name = "increasing"

    def prox(self, factor: Array, step: Any) -> Array:
        return isotonic_prefixes(factor, xp.ones_like(factor) / step).fit()


@pytree
@dataclass(frozen=True)
class Decreasing(Proximal):
    name = "decreasing"

    def prox(self, factor: Array, step: Any) -> Array:
        return isotonic_prefixes(factor[::-1], (xp.ones_like(factor) / step)[::-1]).fit()[::-1]
