"""Nonnegative orthogonal columns: each row has one nonzero, which names its cluster."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jsntd import xp
from jsntd.constraints.proximal import Proximal
from jsntd.constraints.system import RowSystem
from jsntd.pytrees import pytree
from jsntd.tensor import divide


def _best_entry(values: Array, curvature: Array) -> Array:
    best = xp.argmax(curvature * values.clip(0) ** 2, 1, keepdims=True)
    return xp.where(xp.arange(values.shape[1])[None] == best, values.clip(0), 0)


@pytree
@dataclass(frozen=True)
class Orthogonal(Proximal):
    name, rowwise = "orthogonal", True

    def prox(self, factor: Array, step: Any) -> Array:
        return _best_entry(factor, 1 / xp.broadcast_to(step, factor.shape))

    def solve(self, system: RowSystem, old: Array) -> Array:
        """Exact: a row with one nonzero sees only the diagonal of its Gram matrix."""
        diagonal = system.diagonal()
        return _best_entry(divide(system.right, diagonal).T, diagonal.T).T

    def check(self, shape: tuple[int, ...], block: str) -> None:
        if shape[0] < shape[1]:
            raise ValueError(
                f"{block} cannot be orthogonal, as it has fewer rows ({shape[0]}) than columns "
                f"({shape[1]}); use a rank of at most {shape[0]}"
            )
