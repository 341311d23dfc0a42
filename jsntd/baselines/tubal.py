"""The t-product model's update functions for `admm_step`.

`state.factors` holds A, (n1, r, n3), and B, (r, n2, n3). A Fourier transform along the tubes
turns A * B into one matrix product per slice, but only under equal weights. So the weighted target
is split off with a multiplier of its own, and each factor's nonnegativity with another.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jsntd.admm.problem import Misfit, Problem
from jsntd.admm.state import State
from jsntd.baselines.model import (
    INERTIA,
    TwoFactorMethod,
    ridge_matrices,
    times,
    to_slices,
    to_tubes,
    weighted_target,
)
from jsntd.pytrees import pytree, static
from jsntd.tensor import Factors, divide, identity_like

Aim = tuple[Array, Array]  # the Fourier slices to fit, and the one weight of all entries

# On the weighted target's split, in typical weights. It grows if a stage is long, to end circling.
_PENALTY = optax.exponential_decay(2.0, 1, 1.02, transition_begin=60, end_value=20.0)
_LEAST_WEIGHT = 0.5  # of the mean; far below it, the multipliers of heavy entries oscillate
_INNER_STEPS = 3  # the multiplier is carried from step to step, so a few suffice
_TIE = 2.0  # the penalty on nonnegativity, relative to a middling curvature


def _penalty(state: State, weight: Array, fitted: Array) -> Array:
    """A multiple of the weight where the tensor is large, as that is where the factors act."""
    typical = divide(jnp.sum(weight * fitted), jnp.sum(fitted)).clip(_LEAST_WEIGHT)
    return typical * _PENALTY(state.iteration).astype(typical.dtype)


def _adjoint(slices: Array) -> Array:
    return slices.conj().swapaxes(1, 2)


def transposed(tensor: Array) -> Array:
    """The t-product's transpose, whose Fourier slices are the adjoints of the tensor's."""
    return jnp.roll(tensor.swapaxes(0, 1)[:, :, ::-1], 1, 2)


def solve_factor(
    grams: Array, right: Array, old: Array, dual: Array, sparsity: Array
) -> tuple[Array, Array]:
    """Descend on B^H G B / 2 - Re(R^H B) in each slice, plus sparsity * nonzeros, over B >= 0.

    An entry stays if it gains `sparsity` with the others held. A few warm ADMM steps then solve for
    those entries. Returns the factor and its multiplier.
    """
    length, tiny = old.shape[2], jnp.finfo(old.dtype).tiny ** 0.5
    diagonal = jnp.diagonal(grams, axis1=1, axis2=2).real.clip(tiny)
    bend = jnp.fft.irfft(diagonal.T, length)[:, :1, None]
    alone = old + to_tubes(right - times(grams, to_slices(old)), length) / bend
    needed = jnp.where(old > 0, (1 - INERTIA) * sparsity, (1 + INERTIA) * sparsity)
    keep = bend * alone.clip(0) ** 2 / 2 >= needed
    # The slices' curvatures span decades, and ADMM does best in the middle of them.
    tie = _TIE * jnp.sqrt(jnp.exp(jnp.log(diagonal).mean(0))[:, None, None] * bend)
    inverse = jnp.linalg.inv(grams + identity_like(grams) * tie[None, :, 0].astype(grams.dtype))

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, dual = carry
        free = to_tubes(times(inverse, right + to_slices(tie * factor - dual)), length)
        factor = jnp.where(keep, (free + dual / tie).clip(0), 0)
        return factor, dual + tie * (free - factor)

    return jax.lax.fori_loop(0, _INNER_STEPS, refine, (old, dual))


@pytree
@dataclass(frozen=True)
class TProduct(TwoFactorMethod):
    """The update functions of the t-product model."""

    tag: str = static("t-product")

    def first_duals(self, problem: Problem, factors: Factors) -> tuple[Array, ...]:
        """Those of the target's split, and of each factor's nonnegativity."""
        blocks = problem.data.values, transposed(factors[0]), factors[1]
        return tuple(map(jnp.zeros_like, blocks))

    def update_estimate(self, problem: Problem, state: State) -> tuple[State, Aim, Misfit]:
        """x = argmin target(x) + dual (x - t) + penalty (x - t)^2 / 2, with one penalty for all."""
        state, (weight, pull), misfit = weighted_target(problem, state)
        fitted = problem.data.model(state.scaled_core, state.factors)
        (dual, *others), penalty = state.inner.own_duals, _penalty(state, weight, fitted)
        step = (pull - weight * fitted - dual) / (weight + penalty)
        dual += penalty * step
        state = replace(state, inner=state.inner._replace(own_duals=(dual, *others)))
        return state, (to_slices(fitted + step + dual / penalty), penalty), misfit

    def update_blocks(self, problem: Problem, state: State, target: Aim) -> State:
        """Least squares to the target's slices, under a ridge that majorises the shrinkage."""
        settings, (aim, penalty) = problem.settings, target
        (dense, sparse), (dual, dense_dual, sparse_dual) = state.factors, state.inner.own_duals
        left, right = to_slices(dense), to_slices(sparse)
        right_gram = times(right, _adjoint(right))
        shrink = ridge_matrices(problem, times(_adjoint(left), left) + right_gram) / penalty

        pull = _adjoint(times(aim, _adjoint(right)))
        dense, dense_dual = solve_factor(
            right_gram + shrink, pull, transposed(dense), dense_dual, 0 * penalty
        )
        left = to_slices(dense)
        sparsity = divide(settings.sparsity[1], state.inner.precision * penalty)
        sparse, sparse_dual = solve_factor(
            times(left, _adjoint(left)) + shrink, times(left, aim), sparse, sparse_dual, sparsity
        )
        inner = state.inner._replace(own_duals=(dual, dense_dual, sparse_dual))
        return replace(state, factors=(transposed(dense), sparse), inner=inner)
