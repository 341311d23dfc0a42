"""The blocks before the first step."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jsntd.admm.likelihood import overall_mean
from jsntd.admm.problem import Problem
from jsntd.data.observations import scatter_uniform
from jsntd.tensor import Factors, along, divide, outer, unstack


def _uniform(seed: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    axes = [along(jnp.arange(n), mode, len(shape)) for mode, n in enumerate(shape)]
    return scatter_uniform(seed, axes, dtype)


def first_blocks(problem: Problem, seed: Array) -> tuple[Array, Factors]:
    """The given blocks, and random nonnegative ones for the rest, at the data's mean."""
    shape, rank, dtype = problem.data.shape, problem.rank, problem.unit.dtype
    drawn = _uniform(seed ^ jnp.uint32(0x5BD1E995), (len(rank), max(shape), max(rank)), dtype) ** 2
    columns = unstack(
        drawn * jnp.array([(5 / n) ** 0.5 for n in shape], dtype)[:, None, None], shape, rank
    )
    factors = [a if given is None else given for a, given in zip(columns, problem.start_factors)]
    core = problem.start_core
    if core is None:
        core = _uniform(seed ^ jnp.uint32(0x27D4EB2F), rank, dtype) ** 4
    gain = divide(
        overall_mean(problem), jnp.abs(jnp.sum(core * outer([a.mean(0) for a in factors])))
    )
    unknown = [mode for mode, given in enumerate(problem.start_factors) if given is None]
    if problem.start_core is None:
        core *= gain
    else:
        for mode in unknown:
            factors[mode] *= gain ** (1 / len(unknown))
    return core, tuple(factors)
