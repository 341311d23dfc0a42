"""The blocks before the first step."""

from jax import Array
from jax.typing import DTypeLike

from jsntd import xp
from jsntd.admm.likelihood import overall_mean
from jsntd.admm.problem import Problem
from jsntd.data.observations import scatter_uniform
from jsntd.priors.slices import Slices, even_slices
from jsntd.tensor import Factors, along, divide, stack, unstack, within


def _uniform(seed: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    axes = [along(xp.arange(n), mode, len(shape)) for mode, n in enumerate(shape)]
    return scatter_uniform(seed, axes, dtype)


def plain_slices(problem: Problem) -> Slices:
    """Slices that are all alike, until the tuning finds otherwise."""
    data, magnitude = problem.data, xp.ones_like(problem.unit)
    if data.zero_weight is not None:
        magnitude = xp.sqrt(problem.count / data.size())
    return even_slices(overall_mean(problem), magnitude, data.true_lengths(), max(data.shape))


def first_blocks(problem: Problem, seed: Array, slices: Slices) -> tuple[Array, Factors]:
    """The given blocks, and random nonnegative ones for the rest, at the size of the data."""
    shape, rank, dtype = problem.data.shape, problem.rank, problem.unit.dtype
    lengths = problem.data.true_lengths().astype(dtype)[:, None]
    used = within(problem.ranks, max(rank)).astype(dtype)
    drawn = _uniform(seed ^ xp.uint32(0x5BD1E995), (len(rank), max(shape), max(rank)), dtype) ** 2
    rows = xp.where(problem.data.inside(), xp.sqrt(5 / lengths) * slices.sizes, 0)
    columns = unstack(drawn * rows[:, :, None] * used[:, None], shape, rank)
    factors = [a if given is None else given for a, given in zip(columns, problem.start_factors)]
    drawn_modes = [mode for mode, given in enumerate(problem.start_factors) if given is None]
    for mode, constraint in enumerate(problem.constraints):
        if not (constraint.plain and problem.free_basis):  # else a signed start may follow
            factors[mode] = constraint.prox(factors[mode], 1)
    core, kind = problem.start_core, problem.core
    if core is None and kind.mixes:
        core = _uniform(seed ^ xp.uint32(0x27D4EB2F), rank, dtype) ** 4 * kind.outer(
            unstack(used, rank)
        )
    elif core is None:
        core = divide(used[0], kind.outer([xp.linalg.norm(a, axis=0) for a in factors]))
    means = xp.sum(xp.abs(stack(factors)) / slices.sizes[:, :, None], 1) / lengths
    gain = divide(slices.level, xp.abs(xp.sum(core * kind.outer(unstack(means, rank)))))
    if problem.start_core is None:
        return core * gain, tuple(factors)
    for mode in (moved := [mode for mode in drawn_modes if mode in problem.scalable_modes]):
        factors[mode] *= gain ** (1 / len(moved))
    return core, tuple(factors)
