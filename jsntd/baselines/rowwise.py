"""The matrix model's update functions for `admm_step`: weighted least squares, row by row.

An unfolding is long and thin, so each row of the dense factor rests on a few entries. Those rows
are shrunk towards their mean, and are too many for the exact solver that the sparse factor gets.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.baselines.model import INERTIA, TwoFactorMethod, ridge_matrices
from jsntd.constraints.stepwise import solve_rows
from jsntd.pytrees import pytree, static
from jsntd.tensor import diagonals, divide, einsum, pair_products, pair_table, take

_SWEEPS = 3  # each step starts from the last, so the rows need only a rough solve
_OVERSHOOT = 0.3  # over-relaxation, as coordinate descent crawls where components are alike


def _sweeps(grams: Array, right: Array, old: Array) -> Array:
    """Coordinate descent on a G a / 2 - b a over a >= 0, for each column a of `old`."""
    diagonal = diagonals(grams)

    def descend(step: Array, now: Array) -> Array:
        k = step % len(old)
        slope = sum(grams[k, j] * now[j] for j in range(len(old))) - right[k]
        return now.at[k].set((now[k] - (1 + _OVERSHOOT) * divide(slope, diagonal[k])).clip(0))

    return jax.lax.fori_loop(0, _SWEEPS * len(old), descend, old)


@pytree
@dataclass(frozen=True)
class Rowwise(TwoFactorMethod):
    """The update functions of the matrix model."""

    tag: str = static("matrix")

    def update_blocks(self, problem: Problem, state: State, target: tuple[Array, Array]) -> State:
        weight, pull = (part[:, :, 0] for part in target)
        dense, sparse = state.factors[0][:, :, 0].T, state.factors[1][:, :, 0]
        pairs, centre = pair_table(len(sparse)), dense.mean(1, keepdims=True)
        sizes = sum(einsum("ai,bi->ab", rows, rows) for rows in (dense - centre, sparse))
        ridge = ridge_matrices(problem, jnp.asarray(sizes))

        grams = take(einsum("pj,ij->pi", pair_products(sparse), weight), pairs)
        right = einsum("aj,ij->ai", sparse, pull) + einsum("ab,bi->ai", ridge, centre)
        dense = _sweeps(grams + ridge[:, :, None], right, dense)

        grams = take(einsum("pi,ij->pj", pair_products(dense), weight), pairs)
        right = einsum("ai,ij->aj", dense, pull)
        sparsity = divide(problem.settings.sparsity[1], state.inner.precision)
        signed, inertia = jnp.bool_(False), jnp.full_like(sparsity, INERTIA)
        sparse = solve_rows(grams + ridge[:, :, None], right, sparse, sparsity, signed, inertia)
        return replace(state, factors=(dense.T[:, :, None], sparse[:, :, None]))
