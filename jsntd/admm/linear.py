"""The unsymmetric linear solve behind a derivative, with its residual checked."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.tensor import divide, einsum

Matrix = Callable[[Array], Array]
_Progress = tuple[Array, Array, Array, Array, Array]

_TOLERANCE, _SOLVED = 1e-4, 1e-2  # relative residuals: the aim, and the most that is accepted
_MOST_STEPS, _REMEMBERED = 300, 40


def _least_residual(matrix: Matrix, right: Array) -> Array:
    """Solve an unsymmetric system by conjugate residuals, which trace `matrix` only once."""

    def improve(carry: _Progress) -> _Progress:
        x, left, moves, images, count = carry
        image = matrix(left)
        parts = einsum("ka,a->k", images, image)
        move, image = (
            left - einsum("k,ka->a", parts, moves),
            image - einsum("k,ka->a", parts, images),
        )
        move, image = (divide(a, jnp.linalg.norm(image)) for a in (move, image))
        length, slot = jnp.sum(image * left), count % _REMEMBERED
        moves, images = moves.at[slot].set(move), images.at[slot].set(image)
        return x + length * move, left - length * image, moves, images, count + 1

    memory, enough = (
        jnp.zeros((_REMEMBERED, len(right)), right.dtype),
        _TOLERANCE * jnp.linalg.norm(right),
    )
    return jax.lax.while_loop(
        lambda carry: (jnp.linalg.norm(carry[1]) > enough) & (carry[4] < _MOST_STEPS),
        improve,
        (0 * right, right, memory, memory, jnp.int32(0)),
    )[0]


def _warn_if_unsolved(found: Array) -> None:
    residual = np.asarray(found)  # an operation of JAX's own in a callback can deadlock
    if not np.all(residual <= _SOLVED):
        warnings.warn(
            f"the derivative of solve is unreliable: its linear system kept {np.max(residual):.0%} "
            "of its residual; converge further with tol= and max_iter=, or lower the rank",
            stacklevel=1,
        )


def checked_solve(matrix: Matrix, right: Array, essential: Array) -> Array:
    """Solve the system or, failing that, only its `essential` unknowns with the others at zero."""

    def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        used = essential | (last[2] == 0)

        def part(x: Array) -> Array:
            return jnp.where(used, matrix(x), 0)

        wanted = jnp.where(used, right, 0)
        x = _least_residual(part, wanted)
        return x, divide(*map(jnp.linalg.norm, (part(x) - wanted, wanted))), last[2] + 1

    x, residual, _ = jax.lax.while_loop(
        lambda last: ~(last[1] <= _SOLVED) & (last[2] < 2),
        attempt,
        (jnp.zeros_like(right), jnp.ones((), right.dtype), jnp.int32(0)),
    )
    jax.debug.callback(_warn_if_unsolved, residual)
    return x
