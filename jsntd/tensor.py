"""Mode products and the contractions built from them. No Kronecker product is formed."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd.pytrees import traced

Factors = tuple[Array, ...]

# From so many right-hand entries on, OpenBLAS wakes its threads, which then spin against XLA's.
_SERIAL_SOLVE = 1024


def einsum(subscripts: str, *operands: Array) -> Array:
    """`jnp.einsum` at full precision, which accelerators otherwise lower for float32."""
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def around(tensor: Array, mode: int) -> Array:
    """View `tensor` as (modes before, `mode`, modes after). Unlike an unfolding, it is no copy."""
    shape = tensor.shape
    return tensor.reshape(math.prod(shape[:mode]), shape[mode], math.prod(shape[mode + 1 :]))


def unfold(tensor: Array, mode: int) -> Array:
    """The matrix with one row per index of `mode`."""
    return jnp.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """Multiply every fibre along `mode` by `matrix`."""
    view = around(tensor, mode)
    if view.shape[0] == 1:
        product = einsum("ri,ib->rb", matrix, view[0])
    elif view.shape[2] == 1:
        product = einsum("ai,ri->ar", view[:, :, 0], matrix)
    else:
        stacked = jnp.broadcast_to(matrix, (view.shape[0], *matrix.shape))
        product = einsum("ari,aib->arb", stacked, view)
    return product.reshape(*tensor.shape[:mode], matrix.shape[0], *tensor.shape[mode + 1 :])


def _from_the_back(tensor: Array, matrices: Sequence[Array | None]) -> Array:
    """Multiply the last modes by `matrices`, last first, moving each to the front as it is done.

    Every step is then one plain matrix product, with no transpose and no batch of small ones.
    """
    for matrix in reversed(matrices):
        flat = tensor.reshape(-1, tensor.shape[-1])
        product = flat.T if matrix is None else einsum("ri,ai->ra", matrix, flat)
        tensor = product.reshape(-1, *tensor.shape[:-1])
    return tensor


def tucker(core: Array, factors: Sequence[Array], skip: int | None = None) -> Array:
    """The core times each factor along its mode, except `skip`."""
    return _from_the_back(core, [None if k == skip else factors[k] for k in range(core.ndim)])


def contract(tensor: Array, factors: Sequence[Array], skip: int | None = None) -> Array:
    """The adjoint of `tucker`: the tensor times each transposed factor, except `skip`.

    The one large product is over an outer mode, so it needs no transpose. Every `skip` but 0
    starts with the same products, which the compiler then computes once.
    """
    # Folded into the product, a factor's transpose would put it on XLA's slow CPU kernel.
    transposed = [jax.lax.optimization_barrier(factor.T) for factor in factors]
    if skip is None and all(len(factor) == factor.shape[1] for factor in factors):
        return tucker(tensor, transposed)
    leading = tensor.ndim if skip is None else skip
    for mode in range(leading):
        tensor = mode_product(tensor, transposed[mode], mode)
    trailing = transposed[leading + 1 :]
    order = np.roll(np.arange(tensor.ndim), -len(trailing))
    return _from_the_back(tensor, trailing).transpose(order.tolist())


def mode_inner(left: Array, right: Array, mode: int) -> Array:
    """left_(mode) right_(mode)^T, for tensors that agree in every other mode."""
    return einsum("aib,ajb->ij", around(left, mode), around(right, mode))


def inner(left: Array, right: Array) -> Array:
    """sum(left * right), which XLA would fuse with the products before it into one slow kernel."""
    return jnp.trace(mode_inner(left, right, 0))


def gram(factor: Array) -> Array:
    """factor^T factor."""
    return einsum("ia,ib->ab", factor, factor)


def tucker_rows(core: Array, rows: Sequence[Array], skip: int | None = None) -> Array:
    """For each of m entries, the core contracted with that entry's factor rows, each (r, m).

    The result is (m,), or (r, m) with mode `skip` left open. The short sums are written out, so
    that they fuse into one loop over the entries; as batched products they run three times slower.
    """
    first, *others = (mode for mode in range(core.ndim) if mode != skip)
    order = (first, *others) if skip is None else (first, *others, skip)
    partial = einsum("ab,am->bm", core.transpose(order).reshape(core.shape[first], -1), rows[first])
    for mode in others:
        parts = partial.reshape(core.shape[mode], -1, partial.shape[-1])
        partial = functools.reduce(
            jnp.add, (part * row[None] for part, row in zip(parts, rows[mode]))
        )
    return partial[0] if skip is None else partial


def take(array: Array, index: ArrayLike) -> Array:
    """array[index], for indices known to be in range."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pair_products(rows: Array) -> Array:
    """rows[a] * rows[b] for a <= b: half of the work of all pairs."""
    first, second = np.triu_indices(len(rows))
    return take(rows, first) * take(rows, second)


def pair_table(size: int) -> np.ndarray:
    """For each (a, b), where `pair_products` puts that pair."""
    first, second = np.triu_indices(size)
    table = np.zeros((size, size), np.int32)
    table[first, second] = table[second, first] = np.arange(len(first))
    return table


def diagonals(grams: Array) -> Array:
    """(r, n): the diagonal of each row's matrix."""
    size = len(grams)
    return grams.reshape(-1, grams.shape[-1])[:: grams.shape[1] + 1][:size]


def kronecker_solver(grams: Sequence[Array], shift: Array) -> Callable[[Array], Array]:
    """The inverse of G_1 x ... x G_d + shift I, in the eigenbases of the Gram matrices."""
    values, vectors = zip(*(jnp.linalg.eigh(matrix) for matrix in grams))
    spectrum = outer([jnp.maximum(value, 0) for value in values])
    return lambda right: tucker(contract(right, vectors) / (spectrum + shift), vectors)


def outer(vectors: Sequence[Array]) -> Array:
    """The tensor whose entries are products of one entry of each vector."""
    shaped = (along(vector, mode, len(vectors)) for mode, vector in enumerate(vectors))
    return functools.reduce(jnp.multiply, shaped)


def multiply_out(core: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """The Tucker tensor; on the host, unless the blocks are traced."""
    if traced(core, factors):
        return tucker(core, factors)  # type: ignore[arg-type, return-value]
    for factor in factors:
        core = np.tensordot(core, factor, (0, 1))
    return core


def squared_norm(core: Array, factors: Sequence[Array]) -> Array:
    """The squared Frobenius norm of the Tucker tensor, from Gram matrices."""
    return jnp.sum(core * tucker(core, [gram(factor) for factor in factors]))


def relative_change(old_core: Array, old: Factors, new_core: Array, new: Factors) -> Array:
    """||new tensor - old tensor|| / ||old tensor||, without forming either.

    Expanding the square would cancel to nothing in float32. So the difference is written as one
    Tucker tensor with factors [old, new - old], all of whose terms are small.
    """
    rank = old_core.shape
    grams = [gram(jnp.concatenate([a, b - a], 1)) for a, b in zip(old, new)]
    both = jnp.tile(new_core, (2,) * len(rank)) - jnp.pad(old_core, [(0, r) for r in rank])
    moved = inner(both, tucker(both, grams))
    size = inner(old_core, tucker(old_core, [g[:r, :r] for g, r in zip(grams, rank)]))
    return jnp.sqrt(divide(jnp.maximum(moved, 0), size))


def divide(top: Array, bottom: Array) -> Array:
    """top / bottom for a nonnegative `bottom`, and 0 where it is 0."""
    empty = bottom <= 0  # the inner `where` keeps the derivative finite
    return jnp.where(empty, 0, top / jnp.where(empty, 1, bottom))


def root(squares: Array) -> Array:
    """The square root, with a derivative of 0 at 0."""
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def sandwich(left: Array, middle: Array) -> Array:
    """left diag(middle) left^T, for a stack of each."""
    return einsum("kaj,kbj->kab", left * middle[:, None], left)


def crossed(left: Factors, right: Factors) -> list[Array]:
    """A^T B for each mode's pair of factors."""
    return [einsum("ia,ib->ab", a, b) for a, b in zip(left, right)]


def tucker_inner(left: tuple[Array, Factors], right: tuple[Array, Factors]) -> Array:
    """The inner product of two Tucker tensors, without forming them."""
    return jnp.sum(left[0] * tucker(right[0], crossed(left[1], right[1])))


def cholesky(matrix: Array) -> Array:
    """The Cholesky factors of a stack of semidefinite matrices, nudged to be definite."""
    eye, info = identity_like(matrix), jnp.finfo(matrix.dtype)
    nudge = jnp.where(matrix > info.tiny**0.5, 16 * matrix.shape[-1] * info.eps * matrix, 1)
    return jax.lax.linalg.cholesky(matrix + nudge * eye, symmetrize_input=False)


def lower_inverse(lower: Array) -> Array:
    """The inverses of a stack of lower triangular matrices, a few columns at a time."""
    size = lower.shape[-1]
    width = min(size, max(1, (_SERIAL_SOLVE - 1) // size))
    groups = -(-size // width)
    columns = np.eye(size, groups * width, dtype=lower.dtype).reshape(size, groups, width)
    solved = jax.lax.linalg.triangular_solve(
        jnp.broadcast_to(lower[:, None], (len(lower), groups, size, size)),
        jnp.broadcast_to(columns.swapaxes(0, 1), (len(lower), groups, size, width)),
        left_side=True,
        lower=True,
    )
    return solved.swapaxes(1, 2).reshape(len(lower), size, -1)[:, :, :size]


def identity_like(matrix: Array) -> Array:
    """A stack of identity matrices of the same shape and dtype."""
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def stack(arrays: Sequence[Array]) -> Array:
    """One array per mode, padded with zeros to one shape, so that one kernel serves all modes."""
    full = [max(lengths) for lengths in zip(*(array.shape for array in arrays))]
    return jnp.stack([jnp.pad(a, [(0, f - n) for f, n in zip(full, a.shape)]) for a in arrays])


def unstack(stacked: Array, *lengths: Sequence[int]) -> Factors:
    """Undo `stack`. Each of `lengths` gives one axis's true length for every mode."""
    return tuple(stacked[(k, *map(slice, shape))] for k, shape in enumerate(zip(*lengths)))


def within(lengths: Array, longest: int) -> Array:
    """(modes, longest) booleans, true on the part of a stacked axis that is not padding."""
    return jnp.arange(longest, dtype=jnp.int32)[None] < lengths[:, None]


def marginal(tensor: Array, mode: int, keep: tuple[int, ...] = ()) -> Array:
    """The sum over every mode but `mode` and those in `keep`."""
    return tensor.sum([axis for axis in range(tensor.ndim) if axis not in (mode, *keep)])


def along(vector: Array, mode: int, order: int) -> Array:
    """`vector` shaped to broadcast along `mode` of a tensor of that order."""
    return vector.reshape([-1 if axis == mode else 1 for axis in range(order)])
