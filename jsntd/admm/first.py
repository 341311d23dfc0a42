"""The blocks before the first step."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jsntd.admm.likelihood import overall_mean
from jsntd.admm.problem import Problem
from jsntd.data.observations import scatter_uniform
from jsntd.priors.slices import Slices, even_slices
from jsntd.tensor import Factors, along, divide, outer, stack, unstack, within


def _uniform(seed: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    axes = [along(jnp.arange(n), mode, len(shape)) for mode, n in enumerate(shape)]
    return scatter_uniform(seed, axes, dtype)


def plain_slices(problem: Problem) -> Slices:
    """Slices that are all alike, until the tuning finds otherwise."""
    data, magnitude = problem.data, jnp.ones_like(problem.unit)
    if data.zero_weight is not None:
        magnitude = jnp.sqrt(problem.count / data.size())
    return even_slices(overall_mean(problem), magnitude, data.true_lengths(), max(data.shape))


def first_blocks(problem: Problem, seed: Array, slices: Slices) -> tuple[Array, Factors]:
    """The given blocks, and random nonnegative ones for the rest, at the size of the data."""
    shape, rank, dtype = problem.data.shape, problem.rank, problem.unit.dtype
    lengths = problem.data.true_lengths().astype(dtype)[:, None]
    used = within(problem.ranks, max(rank)).astype(dtype)
    drawn = _uniform(seed ^ jnp.uint32(0x5BD1E995), (len(rank), max(shape), max(rank)), dtype) ** 2
    rows = jnp.where(problem.data.inside(), jnp.sqrt(5 / lengths) * slices.sizes, 0)
    columns = unstack(drawn * rows[:, :, None] * used[:, None], shape, rank)
    factors = [a if given is None else given for a, given in zip(columns, problem.start_factors)]
    core = problem.start_core
    if core is None:
        core = _uniform(seed ^ jnp.uint32(0x27D4EB2F), rank, dtype) ** 4
        core *= outer(unstack(used, rank))
    means = jnp.sum(stack(factors) / slices.sizes[:, :, None], 1) / lengths
    gain = divide(slices.level, jnp.abs(jnp.sum(core * outer(unstack(means, rank)))))
    unknown = [mode for mode, given in enumerate(problem.start_factors) if given is None]
    if problem.start_core is None:
        core *= gain
    else:
        for mode in unknown:
            factors[mode] *= gain ** (1 / len(unknown))
    return core, tuple(factors)
