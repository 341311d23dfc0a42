"""The start: find the subspaces with signed blocks, then a nonnegative basis of them.

Signed least squares has no constraint to stick on, so it finds the subspaces in a few steps from
a random point. That point is nonnegative, so it overlaps every nonnegative component.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.admm.default import Default, new_inner
from jsntd.admm.gauge import within_bounds
from jsntd.admm.likelihood import overall_mean
from jsntd.admm.paper import Paper, first_splitting, truncated_hosvd
from jsntd.admm.problem import Bounds, Problem
from jsntd.admm.state import State, new_state, restarted, select
from jsntd.data.observations import Observations, scatter_uniform
from jsntd.fitting.options import seed_bits
from jsntd.fitting.rebase import rebase
from jsntd.fitting.runner import Runner, TracedRunner
from jsntd.noise import Gaussian, Laplace
from jsntd.tensor import along, divide, outer, unstack

Refine = Callable[[Problem, State], State]

# Shrinkage starts low, as it would remove components that have not yet grown.
_SPROUT = {"ridge": 0.02, "max_iter": 6, "precision": 0.03}
_SLOW_SPROUT = {"ridge": 0.02, "max_iter": 100, "precision": 0.01}  # for nonnegative blocks
_WARY_SPROUT = {"ridge": 0.02, "max_iter": 25, "precision": 0.03}
_SUBSPACES = {"ridge": 0.25, "max_iter": 60, "precision": 0.03}
_SETTLE = {"ridge": 0.1, "max_iter": 30, "precision": 0.1}
_TRUSTED = 10.0  # Laplace scales from the signed fit, beyond which a reading is drawn in


def _uniform(seed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    axes = [along(jnp.arange(n), mode, len(shape)) for mode, n in enumerate(shape)]
    return scatter_uniform(seed, axes, dtype)


def first_state(problem: Problem, seed: Array) -> State:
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
    inner = new_inner(problem, core, tuple(factors))
    return within_bounds(
        problem, new_state(core, tuple(factors), problem.unit, inner, problem.capacity)
    )


def cleaned(data: Observations, state: State) -> Observations:
    """The data drawn in to a band about the fit, so that least squares can bear gross errors."""
    fitted = data.model(state.scaled_core, state.factors)
    reach = _TRUSTED * state.scale
    return replace(data, values=jnp.clip(data.values, fitted - reach, fitted + reach))


def _at_bulk(problem: Problem, state: State) -> State:
    """The first state scaled to the bulk of the data, where gross errors have set the mean."""
    data = problem.data

    def trim(_: Array, size: Array) -> Array:
        return data.total(jnp.minimum(jnp.abs(data.values), _TRUSTED * size)) / problem.count

    size = jax.lax.fori_loop(0, 20, trim, state.scale).clip(1e-6)
    if "core" in problem.fixed:
        return replace(state, scale=size)
    return replace(state, scaled_core=state.scaled_core * size, scale=size)


def _likelier(data: Observations, first: State, second: State) -> State:
    sizes = [jnp.abs(data.values - data.model(s.scaled_core, s.factors)) for s in (first, second)]
    return select(data.total(sizes[1] - sizes[0]) < 0, second, first)


def find_subspaces(run: Runner, problem: Problem, state: State) -> State:
    """Fit by least squares, with signed blocks unless the core is held."""
    signed = "core" not in problem.fixed
    rough = problem.with_settings(signed=signed, rough=True, sparsity=0, core_sparsity=0)

    def grow(stages: Problem, state: State, sprout: dict[str, float]) -> State:
        sprouted = run.stage("start", stages.with_settings(**sprout), state)
        return run.stage("start", stages.with_settings(**_SUBSPACES), sprouted)

    plain = grow(rough, state, _SPROUT if signed else _SLOW_SPROUT)
    if type(problem.noise) is not Laplace:
        return plain
    # Least squares spends components on gross errors. A fit that ignores them would also ignore
    # a sparse foreground. Only the likelihood can tell which the data holds.
    wary = grow(rough.with_settings(wary=True), run(_at_bulk, problem, state), _WARY_SPROUT)
    return run(_likelier, problem.data, plain, wary)


def run_start(run: Runner, problem: Problem, seed: Any, refine: Refine | None = None) -> State:
    """A feasible state near a good fit. `refine` may improve the signed fit before it is used."""
    state = run(first_state, problem, seed)
    if problem.warm:
        return state
    state = find_subspaces(run, problem, state)
    if "core" in problem.fixed:
        return state
    rough = problem.with_settings(rough=True, sparsity=0, core_sparsity=0)
    if type(problem.noise) is Laplace:
        # The change of basis can cost more than the noise, and a robust fit is slow to win that
        # back. So what follows is plain least squares, on data cleaned by the signed fit.
        rough = replace(rough, data=run(cleaned, problem.data, state))
    if refine is not None:
        state = refine(rough.with_settings(signed=True, **_SUBSPACES), state)
    return run.stage("start", rough.with_settings(**_SETTLE), run(rebase, problem, state))


def paper_state(problem: Problem, scale: Array) -> State:
    """The paper's start: the given blocks, or the truncated SVD of the zero-filled data."""
    core, factors = truncated_hosvd(problem.data.values, problem.rank)
    core = core if problem.start_core is None else problem.start_core
    factors = tuple(
        a if given is None else given for a, given in zip(factors, problem.start_factors)
    )
    inner = first_splitting(problem, core, factors)
    return replace(new_state(core, factors, problem.unit, inner, problem.capacity), scale=scale)


def _in_own_units(problem: Problem) -> tuple[Problem, Array]:
    size = problem.data.total(jnp.abs(problem.data.values)) / problem.count
    size = jnp.where(size > 0, size, 1)
    data = replace(problem.data, values=problem.data.values / size)
    scaled = replace(problem, data=data, mean=problem.mean / size, start_core=None)
    return replace(scaled, method=Default(), bounds=Bounds(), warm=False), size


def run_paper_start(run: Runner, problem: Problem, seed: Array) -> State:
    """The paper takes the noise scale as known. If it is not, the default start estimates it."""
    scale = problem.unit
    if type(problem.noise) in (Gaussian, Laplace) and run.any(problem.estimate_scale):
        plain, size = run(_in_own_units, problem)
        scale = size * find_subspaces(run, plain, run(first_state, plain, seed)).scale
    return run(paper_state, problem, scale)


@jax.jit
def _init_state(problem: Problem, seed: Array) -> State:
    start = run_paper_start if isinstance(problem.method, Paper) else run_start
    return restarted(start(TracedRunner(), problem, seed))


def init_state(problem: Problem, key: Any = 0) -> State:
    """The method's starting state. `key` is a JAX random key or an integer."""
    return _init_state(problem, seed_bits(key))
