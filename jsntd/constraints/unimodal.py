"""Nonnegative columns with one peak."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jsntd import xp
from jsntd.constraints.monotone import Prefixes, isotonic_prefixes
from jsntd.constraints.proximal import Proximal
from jsntd.pytrees import pytree


@pytree
@dataclass(frozen=True)
class Unimodal(Proximal):
    name = "unimodal"

    def prox(self, factor: Array, step: Any) -> Array:
        """A rising fit of a prefix and a falling one of the rest, at the best of all splits."""
        rank, weights = factor.shape[1], xp.ones_like(factor) / step
        both = isotonic_prefixes(*(xp.concatenate([a, a[::-1]], 1) for a in (factor, weights)))
        rising, falling = (Prefixes(*(a[:, k : k + rank] for a in both)) for k in (0, rank))
        gains = rising.gain + xp.pad(falling.gain[-2::-1], ((0, 1), (0, 0)))
        left = xp.arange(len(factor))[:, None] <= xp.argmax(gains, 0, keepdims=True)
        return rising.fit(left) + falling.fit(~left[::-1])[::-1]
