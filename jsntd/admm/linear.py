"""The unsymmetric linear solve behind a derivative, with its residual checked."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.tensor import divide, einsum

Matrix = Callable[[Array], Array]
_Progress = tuple[Array, Array, Array, Array, Array]

_TOLERANCE = 1e-4  # of conjugate residuals
_SOLVED, _ACCEPTED = 1e-3, 2e-2  # a round's relative change: the aim, and the most with no warning
_MOST_STEPS, _REMEMBERED = 100, 40
_ROUNDS, _ITERATIONS = 8, 40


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
    if not np.all(residual <= _ACCEPTED):
        warnings.warn(
            "the derivative of solve is unreliable: the residual of its linear system still moves "
            f"it by {np.max(residual):.0%}; converge further with tol= and max_iter=, or lower "
            "the rank",
            stacklevel=1,
        )


class _Round(NamedTuple):
    x: Array
    answer: Array
    best: Array
    moved: Array
    error: Array
    number: Array


def checked_solve(matrix: Matrix, right: Array, essential: Array, answer: Matrix) -> Array:
    """Solve a system that has a fixed-point iteration, and warn if the solution does not settle.

    The iteration does not depend on the unknowns' scales, which span many orders, but it is slow.
    So it alternates with conjugate residuals on the `essential` unknowns alone. The residual is
    judged by how far a further round moves the linear `answer`, which is free of those scales too.
    """

    def part(x: Array) -> Array:
        return jnp.where(essential, x, 0)

    def iterate(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        x = now[0] + now[1]
        return x, right - matrix(x)

    def improve(last: _Round) -> _Round:
        steps = jnp.where(last.number > 0, _ITERATIONS, 1)
        x, left = jax.lax.fori_loop(0 * steps, steps, iterate, (last.x, 0 * right))
        x += _least_residual(lambda x: part(matrix(x)), part(left))
        found = answer(x)
        sizes = [jnp.linalg.norm(a) for a in (found - last.answer, found, last.answer)]
        moved = jnp.where(sizes[0] == 0, 0, sizes[0] / jnp.minimum(*sizes[1:]))
        doubt = jnp.maximum(moved, last.moved)  # one round alone can be small by chance
        best = jnp.where((last.number < 2) | (doubt < last.error), x, last.best)
        return _Round(x, found, best, moved, jnp.fmin(doubt, last.error), last.number + 1)

    zero, shape = jnp.zeros_like(right), jax.eval_shape(answer, right)
    one = jnp.ones((), right.dtype)
    first = _Round(zero, jnp.zeros_like(shape), zero, one, one, jnp.int32(0))
    end = jax.lax.while_loop(
        lambda last: (last.error > _SOLVED) & (last.number < _ROUNDS),
        improve,
        first,
    )
    jax.debug.callback(_warn_if_unsolved, end.error)
    return end.best
