"""One block against its feasible copy, as in AO-ADMM (Huang, Sidiropoulos and Liavas, 2016).

Every entry is measured in its own standard errors. The penalty then has no units, and at 1 the l0
prox is the Wald test of that entry.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.admm.metric import Surrogate
from jsntd.admm.splitting import ascend, box, factor_gram, hard_threshold, shifted_solver
from jsntd.tensor import Factors, divide, identity_like, kronecker_solver, outer

_ROUNDS = 5
_MOST_INFLATION = 50.0  # of a variance by the other columns; that of a spare column is infinite


class Terms(NamedTuple):
    """The penalty on a block's distance from its copy, the l0 weight, and the bound."""

    penalty: Array
    sparsity: Array
    upper: Array | None


class Block(NamedTuple):
    """A block, its feasible copy and their multiplier."""

    free: Array
    copy: Array
    dual: Array


def sparse_box(values: Array, weight: Array, upper: Array | None) -> Array:
    """argmin over 0 <= h <= upper of weight * nonzeros(h) + ||h - values||^2 / 2."""
    boxed = box(values, upper)
    return hard_threshold(boxed, weight - boxed * (values - boxed))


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
    upper = None if terms.upper is None else terms.upper * scale

    def turn(_: Array, now: Block) -> Block:
        free = start + solve(penalty * (now.copy - start) - now.dual - slope)
        copy = sparse_box(free + now.dual / penalty, terms.sparsity / penalty, upper)
        return Block(free, copy, ascend(now.dual, penalty, free, copy))

    new = jax.lax.fori_loop(0, _ROUNDS, turn, Block(start, start, old.dual))
    free, copy = (jnp.where(scale > 0, divide(own, scale), old.copy) for own in new[:2])
    return Block(free, box(copy, terms.upper), new.dual)


def next_factor(
    surrogate: Surrogate, core: Array, factors: Factors, mode: int, dual: Array, terms: Terms
) -> tuple[Block, Array]:
    """Descend on the surrogate plus the l0 term, in one factor. Returns also its columns' scale."""
    matrix, columns = standardised(factor_gram(core, surrogate.grams(factors), mode))
    solve = shifted_solver(surrogate.margin * matrix, terms.penalty)
    scale = outer([jnp.sqrt(surrogate.weights[mode]), columns])
    old, slope = factors[mode], surrogate.factor_slope(core, factors, mode)
    return _alternate(solve, Block(old, old, dual), slope, scale, terms), columns


def next_core(
    surrogate: Surrogate, core: Array, factors: Factors, dual: Array, terms: Terms
) -> Block:
    """The same in the core."""
    (first, *others), scales = zip(*map(standardised, surrogate.grams(factors)))
    solve = kronecker_solver([surrogate.margin * first, *others], terms.penalty)
    slope = surrogate.core_slope(core, factors)
    return _alternate(solve, Block(core, core, dual), slope, outer(scales), terms)
