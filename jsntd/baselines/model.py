"""What the two comparison models share: a product of two factors, its shrinkage and its stop.

`state.factors` holds a dense A, (n1, r, n3), and a sparse B, (r, n2, n3). The matrix model is the
case n3 = 1. In each Fourier slice the shrinkage is

    ridge * knee * logdet(I + (A^H A + B B^H) / (2 knee)),

which acts on singular values as a nuclear norm below the knee, and lets larger ones go almost free.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsntd.admm.likelihood import split_likelihood
from jsntd.admm.problem import Method, Misfit, Problem
from jsntd.admm.state import State
from jsntd.data.observations import Observations
from jsntd.pytrees import pytree, static
from jsntd.tensor import Factors, divide, einsum, identity_like

# The share of its penalty that an entry must gain to join the support, and may lose before it
# leaves. Without this margin an entry at the threshold would flicker for ever.
INERTIA = 0.5
_KNEE = 2.0  # in ridges: above what noise reaches, so that only the signal goes free
_LEAST_KNEE = 1e2  # in rounding errors of the Gram matrices, to keep them invertible with no ridge
_ROUNDING = 0.5  # Laplace scales within which the loss is quadratic, which bounds the weights


def to_slices(tensor: Array) -> Array:
    """The Fourier slices, on the first axis. The other half are their conjugates."""
    return jnp.moveaxis(tensor if tensor.shape[2] == 1 else jnp.fft.rfft(tensor), 2, 0)


def to_tubes(slices: Array, length: int) -> Array:
    """Undo `to_slices`."""
    tubes = jnp.moveaxis(slices, 0, 2)
    return tubes if length == 1 else jnp.fft.irfft(tubes, length)


def times(left: Array, right: Array) -> Array:
    """The matrix product of each pair of slices."""
    return einsum("kia,kaj->kij", left, right)


def tproduct(left: Array, right: Array) -> Array:
    """The matrix product whose entries are tubes, multiplied by circular convolution."""
    return to_tubes(times(to_slices(left), to_slices(right)), left.shape[2])


def _squared_norm(left: Array, right: Array) -> Array:
    """That of the t-product, from the slices' Gram matrices."""
    a, b = to_slices(left), to_slices(right)
    each = einsum("kia,kib->kab", a, a.conj()) * einsum("kaj,kbj->kab", b, b.conj())
    return to_tubes(each.sum((1, 2), keepdims=True), left.shape[2])[0, 0, 0].clip(0)


@pytree
@dataclass(frozen=True, kw_only=True)
class Tubes(Observations):
    """A dense third-order tensor whose model is a t-product, with no core."""

    def coordinates(self) -> list[Array]:
        return list(jnp.indices(self.shape, jnp.int32, sparse=True))

    def model(self, core: Array, factors: Factors) -> Array:
        return tproduct(*factors)


class Inner(NamedTuple):
    """A two-factor method's own variables.

    Attributes:
        dual: the likelihood's multiplier, which only a user's noise model has.
        own_duals: the multipliers of the method's further splits.
        precision: what a weight of 1 in the target is, in nats per squared unit.
    """

    dual: Array | None
    own_duals: tuple[Array, ...]
    precision: Array


def _reweighted(problem: Problem, state: State) -> tuple[State, tuple[Array, Array], Misfit]:
    """Majorise the Laplace loss, with its kink rounded, by weighted least squares.

    A multiplier at the kink drifts when the blocks are solved only roughly. The weights give the
    pulls the size of the residuals, so that a ridge removes as much noise as under least squares.
    """
    data = problem.data
    _, step, misfit = split_likelihood(problem, state)
    scale = step.scale
    sizes = jnp.abs(data.values - data.model(state.scaled_core, state.factors))
    weight = jnp.where(data.observed, 1 / (scale * jnp.maximum(sizes, _ROUNDING * scale)), 0)
    sizes += jnp.finfo(scale.dtype).eps * scale  # a perfect fit must not give 0 / 0
    usual = jnp.sqrt(data.total((weight * sizes) ** 2) / data.total(sizes**2))
    usual *= problem.count / data.values.size
    inner = state.inner._replace(precision=usual)
    state = replace(state, scale=scale, parameter=step.parameter, inner=inner)
    return state, (weight / usual, weight / usual * data.values), misfit


def weighted_target(problem: Problem, state: State) -> tuple[State, tuple[Array, Array], Misfit]:
    """The likelihood's step, as each entry's weight and pull, on the scale of least squares."""
    if problem.noise.kinked:
        return _reweighted(problem, state)
    target, step, misfit = split_likelihood(problem, state)
    usual = target.weight.mean().clip(jnp.finfo(step.scale.dtype).tiny ** 0.5)
    inner = state.inner._replace(dual=step.dual, precision=target.gain * usual)
    state = replace(state, scale=step.scale, parameter=step.parameter, inner=inner)
    return state, (target.weight / usual, target.pull / usual), misfit


def ridge_matrices(problem: Problem, grams: Array) -> Array:
    """For each slice's A^H A + B B^H, the ridge on both factors that majorises the shrinkage.

    The ridge's unit is the top singular value that a slice would have if the data were all noise.
    """
    rows, columns, length = problem.data.shape
    mean_square = problem.mean_square.clip(1)  # it is less only if the data are all zero
    variance = mean_square * float(rows * columns * length) / problem.count
    edge = jnp.sqrt(variance * float(length)) * (math.sqrt(rows) + math.sqrt(columns))
    ridge, info = problem.settings.ridge * edge, jnp.finfo(edge.dtype)
    knee = _KNEE * ridge + _LEAST_KNEE * info.eps * (1 + jnp.abs(grams).max())
    matrix = grams / 2 + knee.astype(grams.dtype) * identity_like(grams)
    return (ridge * knee).astype(grams.dtype) * jnp.linalg.inv(matrix)


@dataclass(frozen=True)
class TwoFactorMethod(Method):
    """The base of both methods. A distinct `tag` keeps JAX from taking one for the other."""

    tag: str = static("")

    def first_duals(self, problem: Problem, factors: Factors) -> tuple[Array, ...]:
        return ()

    def update_estimate(
        self, problem: Problem, state: State
    ) -> tuple[State, tuple[Array, Array], Misfit]:
        return weighted_target(problem, state)

    def measure_change(self, problem: Problem, old: State, new: State) -> tuple[Array, Array]:
        """The change is written as one product of small terms, which does not cancel."""
        (a, b), (new_a, new_b), settings = old.factors, new.factors, problem.settings
        moved = _squared_norm(
            jnp.concatenate([new_a - a, a], 1), jnp.concatenate([new_b, new_b - b])
        )
        size, unknowns = _squared_norm(a, b), problem.unknowns
        error = jnp.sqrt(unknowns / jnp.maximum(new.inner.precision * size, unknowns))
        return jnp.sqrt(divide(moved, size)), jnp.maximum(settings.tol, settings.precision * error)
