"""The derivative of a solution, as that of a fixed point of the step. No iteration is stored.

With its support held the step is smooth, and at a solution x = step(x, problem). So the tangent
solves dx = J dx + d step, a linear system. x has the noise level and the priors as well
as the blocks, as they all follow each other. The blocks can trade scale and basis without moving
the tensor, so the columns' lengths are held.
"""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jsntd.admm.default import Default
from jsntd.admm.factors import Update, factor_system
from jsntd.admm.linear import checked_solve
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.admm.target import Target
from jsntd.constraints import Constraint
from jsntd.constraints.system import CoreSystem
from jsntd.priors.shrinkage import Shrinkage
from jsntd.pytrees import pytree
from jsntd.tensor import Factors, along, divide

Blocks = tuple[Array, Factors]

_DAMPING = 1e-5  # of the diagonal: makes singular blocks solvable, and moves no fixed point
_TOLERANCE, _CORE_STEPS = 1e-4, 50  # of the linear solve for the core
_LEAK = 1e-4  # keeps the system regular along changes of basis, which the step leaves as they are
_SIDELINED = 100.0  # the priors and the noise level move the blocks far less than one to one


def _refuse_undefined(problem: Problem) -> None:
    problem.method.require("derivative")
    if problem.noise.kinked:
        cause = f"the solution lies on the kinks of the {type(problem.noise).__name__} loss"
        remedy = "use Gaussian noise, or register a smooth loss such as Huber's"
    elif problem.ceiling is not None:
        cause, remedy = "bounds.tensor holds only to the tolerance", "leave that bound out"
    else:
        return
    raise ValueError(f"solve has no derivative here, as {cause}; {remedy}, or stop_gradient")


def _warn_if_moving(settled: Array) -> None:
    if not np.all(np.asarray(settled)):
        warnings.warn(
            "the derivative of solve is unreliable, as the blocks were still moving; raise "
            "max_iter=, or lower the rank",
            stacklevel=1,
        )


def _moving(constraint: Constraint, block: Array) -> Array:
    """1 on the entries that are neither zero, nor held, nor at a bound."""
    return (~constraint.pinned(block)[0]).astype(block.dtype)


@pytree
@dataclass(frozen=True)
class _OnSupport(Default):
    """The default updates with the support held, so that each block's is a linear solve."""

    def next_factor(
        self, problem: Problem, state: State, factors: Factors, target: Target, mode: int
    ) -> Update:
        constraint, old = problem.constraints[mode], factors[mode].T
        system, data, weights = factor_system(problem, state, factors, target, mode)
        sparsity = problem.settings.sparsity[mode] / target.dispersion
        slope = system.times(old) - system.right + constraint.charging(sparsity).slope(system, old)
        diagonal = jax.lax.stop_gradient(system.diagonal())
        alive = diagonal > jnp.finfo(old.dtype).tiny ** 0.5
        unit = jnp.where(alive, jax.lax.rsqrt(diagonal), 0) * _moving(constraint, old.T).T
        eye = jnp.eye(len(old), dtype=old.dtype)[:, :, None]
        matrix = system.grams() * unit[:, None] * unit[None] + _DAMPING * eye
        new = old - unit * jnp.linalg.solve(matrix.T, (unit * slope).T[:, :, None])[:, :, 0].T
        return Update(new.T, weights, jnp.sum(new * data.times(new)).clip(0))

    def next_core(self, problem: Problem, state: State, system: CoreSystem) -> Array:
        core, model, constraint = state.scaled_core, system.model, problem.core_constraint
        sparsity = problem.settings.core_sparsity / state.inner.dispersion
        free = _moving(constraint, core)
        slope = free * (system.slope + constraint.charging(sparsity).slope(model, None))

        def matrix(x: Array) -> Array:
            return free * model.apply(free * x)

        def invert(_: object, right: Array) -> Array:
            return jax.scipy.sparse.linalg.cg(
                matrix,
                free * right,
                tol=_TOLERANCE,
                maxiter=_CORE_STEPS,
                M=lambda x: free * model.solve(free * x),
            )[0]

        # `cg` alone cannot be transposed here, as its start looks as if it depended on `right`.
        step = -jax.lax.custom_linear_solve(matrix, slope, invert, symmetric=True)
        size = jax.lax.stop_gradient(jnp.abs(step).max())
        moves, size = size > 0, jnp.where(size > 0, size, 1)
        length = system._replace(slope=slope / size).best_length(step / size)
        return core + jax.lax.stop_gradient(jnp.where(moves & (length > 0), length, 1)) * step


def _times(own: Shrinkage, gain: Array) -> Shrinkage:
    """The rows' priors with their penalties multiplied, as by another `ridge` setting."""
    rows = own.rows
    rows = rows._replace(ridge=gain * rows.ridge, inner=gain * rows.inner, pull=gain * rows.pull)
    return own._replace(rows=rows, row_correction=gain * own.row_correction)


class _Point(NamedTuple):
    """What one step hands to the next, and follows the data smoothly."""

    blocks: Blocks
    scale: Array
    parameter: Array
    dual: Array | None
    baseline: Array
    priors: Shrinkage

    @classmethod
    def of(cls, state: State) -> "_Point":
        inner, blocks = state.inner, (state.scaled_core, state.factors)
        return cls(
            blocks, state.scale, state.parameter, inner.dual, inner.slices.baseline, inner.shrinkage
        )

    def within(self, state: State) -> State:
        slices = state.inner.slices._replace(baseline=self.baseline)
        inner = state.inner._replace(dual=self.dual, shrinkage=self.priors, slices=slices)
        return replace(
            state,
            scaled_core=self.blocks[0],
            factors=self.blocks[1],
            scale=self.scale,
            parameter=self.parameter,
            inner=inner,
        )


def _pinned(problem: Problem, blocks: Blocks) -> Blocks:
    """The problem's own values for the entries that are held or at a bound; zero for the rest."""
    factors = (own.pinned(factor)[1] for own, factor in zip(problem.constraints, blocks[1]))
    return problem.core_constraint.pinned(blocks[0])[1], tuple(factors)


def _at_held_lengths(problem: Problem, blocks: Blocks, tangent: Blocks) -> Blocks:
    """Move each column's change of length into the core, as the step does."""
    core, factors = tangent[0], list(tangent[1])
    if not problem.core_constraint.free:
        return tangent
    for mode, (factor, constraint) in enumerate(zip(blocks[1], problem.constraints)):
        if constraint.upper is None:
            growth = divide(jnp.sum(factor * factors[mode], 0), jnp.sum(factor**2, 0))
            growth = jnp.where(constraint.scalable(), growth, 0)
            factors[mode] -= factor * growth[None]
            core += blocks[0] * along(growth, mode % core.ndim, core.ndim)
    return core, tuple(factors)


def solution_tangent(
    step: Callable[[Problem, State], State], problem: Problem, state: State, change: Problem
) -> State:
    """How a solution `state` of `step` moves as `problem` moves along `change`."""
    _refuse_undefined(problem)
    settled = state.converged | (state.change < jnp.finfo(state.change.dtype).eps ** 0.5)
    jax.debug.callback(_warn_if_moving, settled)
    problem, change = (replace(p, method=_OnSupport()) for p in (problem, change))
    point, ridge = _Point.of(state), problem.settings.ridge

    def stepped(problem: Problem, point: _Point) -> _Point:
        """The point's priors are those at the `ridge` so far, so that held ones follow it too."""
        gain = 1 + divide(problem.settings.ridge - ridge, ridge)
        scaled = point._replace(priors=_times(point.priors, gain))
        found = _Point.of(step(problem, scaled.within(state)))
        return found._replace(priors=_times(found.priors, 1 / gain))

    pinned = jax.jvp(lambda p: _pinned(p, point.blocks), (problem,), (change,))[1]
    rest = optax.tree.zeros_like(point)._replace(blocks=pinned)
    push = jax.jvp(stepped, (problem, point), (change, rest))[1]
    respond = jax.linearize(lambda x: stepped(problem, x), point)[1]
    # Each part is measured against its own size, and those other than the blocks count for less.
    sizes = jax.tree.map(lambda a: jnp.full_like(a, jnp.abs(a).max() * a.size**0.5), point)
    spread = sizes.priors._replace(variance=point.priors.variance)  # over many orders
    sizes = sizes._replace(priors=spread)
    sizes = optax.tree.scale(_SIDELINED, sizes)._replace(blocks=sizes.blocks)
    units, unravel = ravel_pytree(jax.tree.map(lambda a: jnp.where(a > 0, a, 1), sizes))

    # The step hands a held entry on as it is, which would make the transposed system singular.
    (core, factors), ones = point.blocks, optax.tree.ones_like(point)
    blocks = (
        _moving(problem.core_constraint, core),
        tuple(map(_moving, problem.constraints, factors)),
    )
    raised = (point.baseline > 0).astype(core.dtype)
    free = ravel_pytree(ones._replace(blocks=blocks, baseline=raised))[0]
    essential = ravel_pytree(ones._replace(priors=optax.tree.zeros_like(point.priors)))[0] > 0

    def less_step(x: Array) -> Array:
        return (1 + _LEAK) * x - free * ravel_pytree(respond(unravel(free * x * units)))[0] / units

    def estimate(x: Array) -> Array:
        moved = unravel(free * x * units).blocks
        return jax.jvp(problem.data.model, point.blocks, moved)[1].ravel()

    def with_readings(values: Array) -> _Point:
        data = problem.data
        data = (
            replace(data, fields=(values, *data.fields[1:]))
            if apart
            else replace(data, values=values)
        )
        return stepped(replace(problem, data=data), point)

    apart = (
        problem.noise.multiplier and problem.data.fields
    )  # a user's readings are the first field
    readings = problem.data.fields[0] if apart else problem.data.values

    def by_values(x: Array) -> Array:
        return jax.vjp(with_readings, readings)[1](unravel(free * x / units))[0].ravel()

    solves = (
        functools.partial(checked_solve, essential=essential, answer=answer)
        for answer in (estimate, by_values)
    )
    found = jax.lax.custom_linear_solve(less_step, free * ravel_pytree(push)[0] / units, *solves)
    tangent = unravel(free * found * units)
    blocks = optax.tree.add(_at_held_lengths(problem, point.blocks, tangent.blocks), pinned)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, state)
    return tangent._replace(blocks=blocks, priors=still.inner.shrinkage).within(still)
