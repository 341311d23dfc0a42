"""The default method where the solution is to be a fixed point, as a derivative assumes.

Once the priors have faded a direction, the core's slices along that mode are linearly dependent.
Nonnegative columns cannot fade with it, and drift for thousands of steps between bases that give
the same tensor. If one slice is a nonnegative mix of the others, its column can be shared out among
theirs, which ends the drift. That costs some zeros, so `fit`, which is after the parts, never does.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.admm.default import Default
from jsntd.admm.gauge import change_basis
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.constraints.system import CoreSystem
from jsntd.pytrees import pytree
from jsntd.tensor import divide, identity_like, stack, unstack

_UNSEEN = 0.1  # standard errors: a merge moves the tensor by less
_CORE_STEPS = 300  # a descent that is cut short is no smooth function of its start, and can cycle


def _has_tol(problem: Problem) -> Array:
    return problem.settings.precision == 0


def _weakest_mix(state: State) -> tuple[Array, Array]:
    """For each mode, the column that its weakest direction makes a mix of the others, and that mix.

    Both are (modes, largest rank), and zero where the mix would need a negative share.
    """
    alive = stack(state.factors).any(1)
    last = (alive.sum(1) - 1).clip(0)[:, None, None]
    weakest = jnp.where(alive, jnp.take_along_axis(state.inner.basis, last, 2)[..., 0], 0)
    weakest = jnp.where((weakest < 0).sum(1, keepdims=True) == 1, -weakest, weakest)
    lone = (weakest > 0) & ((weakest > 0).sum(1, keepdims=True) == 1)
    size = jnp.sum(jnp.where(lone, weakest, 0), 1, keepdims=True)
    return lone, divide(-weakest, size).clip(0)


def _pruned(problem: Problem, state: State) -> State:
    """Merge away one redundant column, of each mode in turn."""
    (lone, mix), core, rank = _weakest_mix(state), state.scaled_core, problem.rank
    eye = identity_like(state.inner.basis)
    turn = jnp.arange(len(rank), dtype=jnp.int32) == state.iteration % len(rank)
    turn &= ~jnp.stack([own.signed for own in problem.constraints])
    lone &= turn[:, None]
    change = jnp.where(lone[:, :, None], mix[:, None], eye)
    lost = core - problem.core.times(core, unstack(change, rank, rank))
    lost, whole = (problem.core.squared_norm(part, state.factors) for part in (lost, core))
    lone &= lost * state.inner.information < _UNSEEN**2 * whole
    gone = lone[:, :, None]
    state = change_basis(problem, state, jnp.where(gone, change, eye), jnp.where(gone, 0, eye))
    # The rows' prior would pull the merged columns apart again, so the next step learns it afresh.
    shrinkage = state.inner.shrinkage.rebased(eye, jnp.where(gone.any(1, keepdims=True), 0, eye))
    return replace(state, inner=state.inner._replace(shrinkage=shrinkage))


@pytree
@dataclass(frozen=True)
class Stationary(Default):
    """Given a `tol`, it solves a full core to the end and removes redundant columns."""

    def next_core(self, problem: Problem, state: State, system: CoreSystem) -> Array:
        steps = jnp.where(_has_tol(problem), _CORE_STEPS, system.steps).astype(jnp.int32)
        return super().next_core(problem, state, system._replace(steps=steps))

    def update_constraints(self, problem: Problem, state: State) -> State:
        if all(own.plain and own.free for own in problem.constraints) and not problem.bounded:
            state = jax.lax.cond(_has_tol(problem), _pruned, lambda _, same: same, problem, state)
        return super().update_constraints(problem, state)
