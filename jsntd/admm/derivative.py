"""The derivative of a solution, from the equations that hold there. No iteration is stored.

On its support a solution makes every block's gradient vanish. Differentiating that gives a
linear system for the blocks' tangents. The noise level and the priors follow the blocks, so its
matrix is not symmetric; it is solved by correcting a Gauss-Newton solve a few times. The blocks
can trade scale and basis without moving the tensor. The right sides have no part in those
directions, the priors keep the solve definite in them, and the columns' lengths are then held.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jsntd.admm.core import core_slope
from jsntd.admm.default import update_priors
from jsntd.admm.factors import factor_system
from jsntd.admm.likelihood import split_likelihood
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.admm.target import Target
from jsntd.tensor import Factors, along, diagonals, divide, einsum

Blocks = tuple[Array, Factors]

_PRIOR_UPDATES = 3  # each carries the priors' own response one round further
_CORRECTIONS = 4  # each gains about the ratio of noise to signal
_DAMPING = 1e-5  # of the diagonal: keeps the scale directions definite without a ridge
_TOLERANCE, _MAX_STEPS = 1e-4, 300  # of one conjugate-gradient solve


def _refuse_undefined(problem: Problem) -> None:
    if not problem.method.feasible:
        cause, remedy = "Paper's iterates do not settle at a solution", "use the default method"
    elif problem.noise.kinked:
        cause = f"the solution lies on the kinks of the {type(problem.noise).__name__} loss"
        remedy = "use Gaussian noise, or register a smooth loss such as Huber's"
    elif problem.bounds.tensor is not None:
        cause, remedy = "bounds.tensor holds only to the tolerance", "leave that bound out"
    else:
        return
    raise ValueError(f"solve has no derivative here, as {cause}; {remedy}, or stop_gradient")


def _settled(problem: Problem, state: State, blocks: Blocks) -> tuple[State, Target]:
    """The state at `blocks`, with the noise level that they imply, and its target."""
    inner = state.inner._replace(dual=None)
    state = replace(state, scaled_core=blocks[0], factors=blocks[1], inner=inner)
    return state, split_likelihood(problem, state)[0]


def _gradients(problem: Problem, state: State, blocks: Blocks) -> Blocks:
    """Each block's gradient, as its own update sees it."""
    (core, factors), (state, target) = blocks, _settled(problem, state, blocks)
    image = target.curvature(core, factors)

    def refresh(now: State, _: None) -> tuple[State, None]:
        return update_priors(problem, now, image)[0], None

    state = jax.lax.scan(refresh, state, length=_PRIOR_UPDATES - 1)[0]
    state, model = update_priors(problem, state, image)
    slopes = []
    for mode, factor in enumerate(factors):
        system = factor_system(problem, state, factors, target, mode)
        slopes.append(einsum("abi,ib->ia", system.grams, factor) - system.right.T)
    gradient = image - target.project(factors)
    return core_slope(problem, core, gradient, target, model)[0], tuple(slopes)


def _moving(problem: Problem, state: State) -> Blocks:
    """1 on the entries that are neither zero, nor held, nor at a bound."""
    bounds = problem.bounds
    boxed = bounds.factors is not None and (bounds.core is not None or "core" in problem.fixed)

    def inside(block: Array, name: int | str) -> Array:
        free = (block > 0) & (name not in problem.fixed)
        if boxed and name not in problem.fixed:
            upper = bounds.core if name == "core" else bounds.factors[name]
            free &= block < upper * (1 - 1e-5)
        return free.astype(block.dtype)

    return inside(state.scaled_core, "core"), tuple(map(inside, state.factors, problem.modes))


def _gauss_newton(problem: Problem, state: State, moving: Blocks) -> Callable[[Blocks], Blocks]:
    """The solve with the Gauss-Newton matrix of the data, and each block's own prior."""
    blocks = core, factors = state.scaled_core, state.factors
    state, target = _settled(problem, state, blocks)
    state, model = update_priors(problem, state, target.curvature(core, factors))
    systems = [factor_system(problem, state, factors, target, mode) for mode in problem.modes]
    diagonal = model.diagonal(), tuple(diagonals(system.grams).T for system in systems)

    def product(tangent: Blocks) -> Blocks:
        def along_tangent(right: Blocks) -> Array:
            return jax.jvp(lambda left: target.inner(left, right), (blocks,), (tangent,))[1]

        rows = (einsum("abi,ib->ia", s.prior, a) for s, a in zip(systems, tangent[1]))
        prior = model.pull(tangent[0]), tuple(rows)
        image = optax.tree.add(jax.grad(along_tangent)(blocks), prior)
        image = optax.tree.add_scale(image, _DAMPING, optax.tree.mul(diagonal, tangent))
        return optax.tree.mul(moving, image)

    def matrix(tangent: Blocks) -> Blocks:
        return product(optax.tree.mul(moving, tangent))

    def invert(_: object, right: Blocks) -> Blocks:
        return jax.scipy.sparse.linalg.cg(
            matrix,
            right,
            tol=_TOLERANCE,
            maxiter=_MAX_STEPS,
            M=lambda slope: jax.tree.map(divide, optax.tree.mul(moving, slope), diagonal),
        )[0]

    # `cg` alone cannot be transposed here, as its start looks as if it depended on `right`.
    return lambda right: jax.lax.custom_linear_solve(matrix, right, invert, symmetric=True)


def _at_held_lengths(problem: Problem, blocks: Blocks, tangent: Blocks) -> Blocks:
    """Move each column's change of length into the core, as the step does."""
    core, factors = tangent[0], list(tangent[1])
    if "core" in problem.fixed or problem.bounds.factors is not None:
        return tangent
    for mode in problem.free_modes:
        factor = blocks[1][mode]
        growth = divide(jnp.sum(factor * factors[mode], 0), jnp.sum(factor**2, 0))
        factors[mode] -= factor * growth[None]
        core += blocks[0] * along(growth, mode, core.ndim)
    return core, tuple(factors)


def blocks_tangent(problem: Problem, state: State, change: Problem) -> Blocks:
    """How the solution `state` moves as `problem` moves along `change`, with its support held."""
    _refuse_undefined(problem)
    blocks, moving = (state.scaled_core, state.factors), _moving(problem, state)
    _, respond = jax.linearize(lambda p, b: _gradients(p, state, b), problem, blocks)
    solve = _gauss_newton(problem, state, moving)

    def correct(tangent: Blocks, _: None) -> tuple[Blocks, None]:
        left = optax.tree.mul(moving, respond(change, tangent))
        return optax.tree.sub(tangent, solve(left)), None

    tangent = jax.lax.scan(correct, optax.tree.zeros_like(blocks), length=_CORRECTIONS)[0]
    return _at_held_lengths(problem, blocks, tangent)
