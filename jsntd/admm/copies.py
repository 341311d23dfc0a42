"""One block against its feasible copy, as in AO-ADMM (Huang, Sidiropoulos and Liavas, 2016).

Every entry is measured in its own standard errors. The penalty then has no units, and at 1 the l0
prox is the Wald test of that entry.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.admm.metric import Surrogate
from jsntd.admm.splitting import ascend, shifted_solver
from jsntd.constraints import Constraint
from jsntd.tensor import Factors, divide, einsum, identity_like, kronecker_solver, outer

_ROUNDS = 5
_FAINTEST = 1e-8  # of the mean curvature
_MOST_INFLATION = 50.0  # of a variance by the other columns; that of a spare column is infinite


class Terms(NamedTuple):
    """The penalty on a block's distance from its copy, and the copy's constraint."""

    penalty: Array
    constraint: Constraint


class Block(NamedTuple):
    """A block, its feasible copy and their multiplier."""

    free: Array
    copy: Array
    dual: Array


def standardised(gram: Array) -> tuple[Array, Array]:
    """A Gram matrix in units of the coefficients' standard errors, and the inverses of those."""
    diagonal = jnp.diagonal(gram)
    root = jnp.sqrt(jnp.where(diagonal > jnp.finfo(gram.dtype).tiny ** 0.5, diagonal, 0))
    correlation = divide(gram, root[:, None] * root[None])
    inverse = jnp.linalg.inv(correlation + identity_like(gram) / _MOST_INFLATION)
    inflation = jnp.sqrt(jnp.diagonal(inverse))
    return correlation * inflation[:, None] * inflation[None], root / inflation


def _alternate(
    solve: Callable[[Array], Array], old: Block, slope: Array, scale: Array, terms: Terms
) -> Block:
    """Rounds of least squares, prox and ascent. An entry of `scale` 0 has no data, and is kept."""
    penalty, start, slope = terms.penalty, old.copy * scale, divide(slope, scale)
    steps = 1 / (penalty * scale**2).clip(jnp.finfo(scale.dtype).tiny)

    def turn(_: Array, now: Block) -> Block:
        free = start + solve(penalty * (now.copy * scale - start) - now.dual - slope)
        copy = terms.constraint.prox(divide(free + now.dual / penalty, scale), steps)
        return Block(free, copy, ascend(now.dual, penalty, free, copy * scale))

    new = jax.lax.fori_loop(0, _ROUNDS, turn, Block(start, old.copy, old.dual))
    free, copy = (
        jnp.where(scale > 0, own, old.copy) for own in (divide(new.free, scale), new.copy)
    )
    return Block(free, copy, new.dual)


def _followed(constraint: Constraint, scale: Array) -> Array:
    """The scale of a block whose entries are tied, so that those with no data must move too."""
    least = _FAINTEST * jnp.mean(scale**2) + jnp.finfo(scale.dtype).tiny ** 0.5
    return jnp.sqrt(constraint.metric(scale**2 + least))


def next_factor(
    surrogate: Surrogate, core: Array, factors: Factors, mode: int, dual: Array, terms: Terms
) -> tuple[Block, Array]:
    """Descend on the surrogate in one factor, under its constraint. Also its columns' scale."""
    matrix, columns = standardised(
        surrogate.kind.mode_gram(core, core, surrogate.grams(factors), mode)
    )
    matrix, scale = surrogate.margin * matrix, outer([jnp.sqrt(surrogate.weights[mode]), columns])
    solve = shifted_solver(matrix, terms.penalty)
    if not terms.constraint.entrywise:
        ratio = scale / (scale := _followed(terms.constraint, scale))
        each = ratio[:, None] * matrix[None] * ratio[:, :, None]
        inverses = jnp.linalg.inv(each + terms.penalty * identity_like(each))
        solve = functools.partial(einsum, "iab,ib->ia", inverses)
    old, slope = factors[mode], surrogate.factor_slope(core, factors, mode)
    return _alternate(solve, Block(old, old, dual), slope, scale, terms), columns


def next_core(
    surrogate: Surrogate, core: Array, factors: Factors, dual: Array, terms: Terms
) -> Block:
    """The same in the core."""
    grams = surrogate.kind.hessian_factors(surrogate.grams(factors))
    (first, *others), scales = zip(*map(standardised, grams))
    scale = outer(scales)
    if not terms.constraint.entrywise:  # a user's, which has one scale for all entries
        scale = _followed(terms.constraint, scale)
        first, others = grams[0] / scale.max() ** 2, grams[1:]
    solve = kronecker_solver([surrogate.margin * first, *others], terms.penalty)
    slope = surrogate.core_slope(core, factors)
    return _alternate(solve, Block(core, core, dual), slope, scale, terms)
