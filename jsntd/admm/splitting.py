"""The updates of the paper's splitting, which `Paper` and `ADMM` share."""

from collections.abc import Callable

import jax.numpy as jnp
import optax
from jax import Array

from jsntd.data.observations import Observations
from jsntd.pytrees import Tree
from jsntd.tensor import einsum, identity_like


def box(values: Array, upper: Array | None) -> Array:
    """The projection onto [0, upper]."""
    return optax.projections.projection_box(values, 0, jnp.inf if upper is None else upper)


def hard_threshold(values: Array, weight: Array) -> Array:
    """argmin_h weight * nonzeros(h) + ||h - values||^2 / 2."""
    return jnp.where(values**2 > 2 * weight, values, 0)


def next_estimate(
    prox: Callable[..., Array], data: Observations, centre: Array, step: Array
) -> Array:
    """argmin_x step * loss(x, y) + (x - centre)^2 / 2, with no loss where y is missing."""
    return jnp.where(data.observed, prox(centre, data.values, step), centre)


def shifted_solver(matrix: Array, shift: Array) -> Callable[[Array], Array]:
    """The function that gives the rows x with x (matrix + shift I) = right."""
    inverse = jnp.linalg.inv(matrix + shift * identity_like(matrix))
    return lambda right: einsum("ia,ab->ib", right, inverse)


def ascend(dual: Tree, penalty: Array, left: Tree, right: Tree) -> Tree:
    """The update of the multiplier of the constraint left = right."""
    return optax.tree.add_scale(dual, penalty, optax.tree.sub(left, right))
