"""Sparse nonnegative least squares for every row of a factor at once.

Arrays hold the rows on their last axis, so that every operation is vectorised over them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsntd import xp
from jsntd.tensor import diagonals, einsum

_ENTRIES = 2  # how often one coefficient may join the support in one solve; this stops cycles
_FEW = 8  # coefficients, up to which a second loop would cost more to compile than it saves
_PER_PASS = 2  # sweeps in one pass over the table; four are no faster
_CHUNK, _IN_CACHE = 1024, 2**18  # rows at a time, if their matrices have more entries than that


_Update = tuple[Array, Array]  # the two vectors of a rank-one update, for each row


class _Pivoting(NamedTuple):
    table: Array  # (r, r + 1, n): the normal equations, swept on the support
    visits: Array  # (r, n): how often each coefficient joined or left; odd is inside
    chosen: Array  # (r, n): the coefficient that each row toggles next, if any


def _sweep(table: Array, chosen: Array) -> Array:
    """Goodnight's sweep operator on each row's chosen coefficient, forwards or in reverse.

    Afterwards the last column holds the least-squares value of each coefficient in the support,
    and the slope of each one outside it.
    """
    row = xp.sum(xp.where(chosen[:, None], table, 0), 0)
    centre = xp.sum(xp.where(chosen, row[:-1], 0), 0, keepdims=True)
    inverse = xp.where(centre != 0, 1 / centre, 0)
    wide = xp.pad(chosen, ((0, 1), (0, 0)))
    edge = xp.where(wide, -inverse, row * xp.where(centre < 0, -inverse, inverse))
    table = table - row[:-1, None] * (row * inverse)[None]
    return xp.where(chosen[:, None], edge[None], xp.where(wide[None], edge[:-1, None], table))


def _sweep_in_order(table: Array, wanted: Array, least: float) -> tuple[Array, Array]:
    """Sweep each `wanted` coefficient whose pivot is above `least`; returns also which those were.

    All rows take the same coefficient at once, so a sweep is one rank-one update, with no search.
    Several updates are applied in one pass over the table.
    """
    size, zero = len(wanted), jnp.int32(0)
    position = jnp.arange(size + 1, dtype=jnp.int32)[:, None]

    def updates_of(turn: Array, table: Array, swept: Array) -> tuple[list[_Update], Array]:
        updates: list[_Update] = []
        for k in (turn * _PER_PASS + offset for offset in range(_PER_PASS)):
            at = functools.partial(jax.lax.dynamic_index_in_dim, index=k, keepdims=False)
            row = functools.reduce(lambda a, b: a - at(b[0])[None] * b[1], updates, at(table))
            centre = at(row)
            taken = at(wanted) & (centre > least) & (k < size)
            # Less 1 at the pivot, the same update also scales the pivot's own row and column.
            row = jnp.where(position == k, row - 1, row)
            updates.append((row, row * jnp.where(taken, 1 / centre, 0)[None]))
            swept |= (position[:-1] == k) & taken[None]
        return updates, swept

    # The updates are carried: fused into the pass, they would be computed anew for each entry.
    def sweep(turn: Array, carry: tuple[Array, list[_Update], Array]) -> tuple[Any, ...]:
        # The table is symmetric. Read transposed, it is not updated in place, which XLA's CPU
        # code would not vectorise.
        table = carry[0].swapaxes(0, 1)
        for row, scaled in carry[1]:
            table -= row[:, None] * scaled[None]
        return table, *updates_of(turn, table, carry[2])

    square = jnp.concatenate([table, jnp.pad(table[:, -1], ((0, 1), (0, 0)))[None]])
    first = square, [(0 * square[0],) * 2] * _PER_PASS, jnp.zeros_like(wanted)
    square, _, swept = jax.lax.fori_loop(zero, zero + 1 - (-size // _PER_PASS), sweep, first)
    table = square[:-1]
    corners = jnp.eye(size, size + 1, dtype=bool)[:, :, None] & swept[:, None]
    return jnp.where(corners, table - 2, table), swept


def solve_rows(
    grams: Array, right: Array, old: Array, sparsity: Array, signed: Array, inertia: Array
) -> Array:
    """For each row, argmin over a >= 0 of a G a / 2 - b a + sparsity * nonzeros(a).

    Stepwise regression from the old support: drop a negative coefficient, else make the one
    change of support that gains most. Each test allows for the other coefficients moving, which
    thresholding does not. It is exact at sparsity 0, and never worse than `old`. If `signed`,
    a may be negative. A change to the old support must gain a further `inertia` times `sparsity`.
    """
    if xp.is_host():
        return _stepwise(grams, right, old, sparsity, signed, inertia)
    length, stepwise = right.shape[1], jax.jit(_stepwise)  # modes of one size are traced once
    if length <= 2 * _CHUNK or grams.size <= _IN_CACHE:
        return stepwise(grams, right, old, sparsity, signed, inertia)

    def solve(start: Array, rows: Array) -> Array:
        cut = functools.partial(
            jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=_CHUNK, axis=-1
        )
        found = stepwise(cut(grams), cut(right), cut(old), sparsity, signed, inertia)
        return jax.lax.dynamic_update_slice_in_dim(rows, found, start, -1)

    # A slice that would pass the end is moved back, so the last two chunks overlap.
    return jax.lax.fori_loop(0, -(-length // _CHUNK), lambda k, a: solve(k * _CHUNK, a), old)


def _stepwise(
    grams: Array, right: Array, old: Array, sparsity: Array, signed: Array, inertia: Array
) -> Array:
    info, diagonal = xp.finfo(right.dtype), diagonals(grams)
    alive = diagonal > info.tiny**0.5
    unit = xp.where(alive, xp.rsqrt(diagonal), 0)
    start = xp.where(alive, old * xp.sqrt(diagonal), 0)
    # A proximal term at the level of rounding makes singular rows solvable and adds no bias.
    damping = 32 * info.eps
    eye = xp.eye(len(right), dtype=right.dtype)[:, :, None]
    matrix = grams * unit[:, None] * unit[None] + damping * eye
    vector = right * unit + damping * start
    dense = signed & (sparsity == 0)
    wanted = alive & (dense | (old > 0) | (signed & (old < 0)))
    threshold = sparsity * xp.where(wanted, 1 - inertia, 1 + inertia)
    position = xp.arange(len(right), dtype=right.dtype)[:, None]

    def pivot(now: _Pivoting) -> _Pivoting:
        table = _sweep(now.table, now.chosen)
        visits = now.visits + now.chosen.astype(xp.int32)
        inside, value, pivots = visits % 2 == 1, table[:, -1], diagonals(table)
        gain = xp.minimum(value**2 / (2 * xp.maximum(xp.abs(pivots), damping)), 1e15)
        sound = pivots > damping / 2
        may_join = alive & sound & (signed | (value > 0)) & (visits < 2 * _ENTRIES)
        merit = xp.where(inside, threshold - gain, xp.where(may_join, gain - threshold, 0))
        merit = xp.where(inside & (value < 0) & ~signed, 1e16 * (1 + gain), merit)
        merit = xp.where(wanted & sound & (visits == 0), 1e35, xp.where(dense, 0, merit))
        best = (merit == merit.max(0, keepdims=True)) & (merit > 0)
        first = xp.where(best, position, len(right)).min(0, keepdims=True)
        return _Pivoting(table, visits, position == first)

    table = xp.concatenate([matrix, vector[:, None]], 1)
    swept = xp.zeros(right.shape, bool)
    if len(right) > _FEW and not xp.is_host():
        table, swept = _sweep_in_order(table, wanted, damping / 2)
    begin = _Pivoting(table, swept.astype(xp.int32), xp.zeros(right.shape, bool))
    end, _ = xp.while_loop(
        lambda carry: carry[1] | xp.any(carry[0].chosen),
        lambda carry: (pivot(carry[0]), xp.bool_(False)),
        (begin, xp.bool_(True)),
    )
    new = xp.where(end.visits % 2 == 1, end.table[:, -1], 0)
    slope = einsum("abi,bi->ai", matrix, (new + start) / 2) - vector
    added = xp.where(new != 0, sparsity, 0) - xp.where(start != 0, sparsity, 0)
    rise = xp.sum((new - start) * slope + added, 0, keepdims=True)
    return xp.where(rise > 0, start, new) * unit
