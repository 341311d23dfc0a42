"""Rows of fractions: nonnegative, with a sum of one."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jsntd import xp
from jsntd.constraints.proximal import Proximal
from jsntd.pytrees import pytree
from jsntd.tensor import divide, gram

_DAMPING = 1e-4  # towards equal scales, which decides where there are fewer rows than columns
_LEAST_SCALE = 0.05  # of the common one, so that no component is lost


@pytree
@dataclass(frozen=True)
class Simplex(Proximal):
    name, rowwise, open_basis = "simplex", True, True

    def prox(self, factor: Array, step: Any) -> Array:
        """Michelot's method: shift a row to a sum of one, drop what is negative, and repeat."""
        step = xp.broadcast_to(step, factor.shape)

        def shifted(inside: Array) -> Array:
            sums, steps = (xp.where(inside, a, 0).sum(1, keepdims=True) for a in (factor, step))
            return xp.where(inside, factor - step * divide(sums - 1, steps), 0)

        rows = xp.while_loop(
            lambda now: (now < 0).any(),
            lambda now: shifted(now > 0),
            shifted(xp.ones(factor.shape, bool)),
        )
        return divide(rows, rows.sum(1, keepdims=True))

    def scalable(self) -> bool:
        return False

    def fitting_scales(self, factor: Array) -> Array:
        """Those that bring the rows' sums nearest to one."""
        matrix, sums = gram(factor), factor.sum(0)
        even = divide(xp.full_like(sums, len(factor) / len(sums)), sums)
        damping = _DAMPING * xp.diagonal(matrix) + (sums == 0).astype(sums.dtype)
        scales = xp.linalg.solve(matrix + xp.diag(damping), sums + damping * even)
        return xp.where(sums > 0, xp.maximum(scales, _LEAST_SCALE * even), 1)
