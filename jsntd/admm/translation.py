"""Efron and Morris's limited translation: a prior may move an entry by a few standard errors only.

A Gaussian prior would else remove a spike, however well that is measured.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.admm.problem import Problem
from jsntd.constraints.system import RowSystem
from jsntd.tensor import divide

_REACH = 3.0  # standard errors; where the prior is right it hardly ever asks for more


def with_limited_prior(
    problem: Problem, data: RowSystem, prior: RowSystem, rows: Array, mode: int
) -> RowSystem:
    """The sum of both, with as much of its prior as each row may have, its other entries held.

    Under a robust likelihood a reading that stands out is no evidence. And the slices of a tensor
    have so many readings that they outweigh their prior, unless weights say otherwise.
    """
    terms, pull = list(prior.shared), prior.right
    thin = len(problem.rank) == 2 or problem.data.precision is not None
    if thin and not problem.noise.robust:
        firm, sure, tiny = prior.diagonal(), data.diagonal(), jnp.finfo(rows.dtype).tiny
        variance = divide(jnp.ones_like(sure), sure)
        own_step = (data.right - data.times(rows)) * variance
        own_step = jax.lax.select(
            problem.constraints[mode].signed, own_step, jnp.maximum(own_step, -rows)
        )
        strain = jnp.abs(prior.right - prior.times(rows) - firm * own_step)  # at the data's own fit
        per_error = (~problem.settings.rough).astype(rows.dtype) / _REACH  # no limit in the start
        excess = (strain * jnp.sqrt(jnp.maximum(sure, tiny)) * per_error - firm) * variance
        share = 1 / jnp.maximum(excess.max(0), 1)
        terms, pull = [(matrix, own * share) for matrix, own in terms], pull * share[None]
    return data.plus(terms, pull, diagonal=not problem.core.mixes)
