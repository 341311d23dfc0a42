"""Mode products and the contractions built from them. No Kronecker product is formed."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jsntd import xp
from jsntd.pytrees import library

Factors = tuple[Array, ...]

# From so many right-hand entries on, OpenBLAS wakes its threads, which then spin against XLA's.
_SERIAL_SOLVE = 1024

einsum, take = xp.einsum, xp.gather


def around(tensor: Array, mode: int) -> Array:
    """View `tensor` as (modes before, `mode`, modes after). Unlike an unfolding, it is no copy."""
    shape = tensor.shape
    return tensor.reshape(math.prod(shape[:mode]), shape[mode], math.prod(shape[mode + 1 :]))


def unfold(tensor: Array, mode: int) -> Array:
    """The matrix with one row per index of `mode`."""
    return xp.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """Multiply every fibre along `mode` by `matrix`."""
    view = around(tensor, mode)
    if view.shape[0] == 1:
        product = einsum("ri,ib->rb", matrix, view[0])
    elif view.shape[2] == 1:
        product = einsum("ai,ri->ar", view[:, :, 0], matrix)
    else:
        stacked = xp.broadcast_to(matrix, (view.shape[0], *matrix.shape))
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
    transposed = [xp.apart(factor.T) for factor in factors]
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
    return xp.trace(mode_inner(left, right, 0))


def gram(factor: Array) -> Array:
    """factor^T factor."""
    return einsum("ia,ib->ab", factor, factor)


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
    values, vectors = zip(*(xp.linalg.eigh(matrix) for matrix in grams))
    spectrum = outer([xp.maximum(value, 0) for value in values])
    return lambda right: tucker(contract(right, vectors) / (spectrum + shift), vectors)


def outer(vectors: Sequence[Array]) -> Array:
    """The tensor whose entries are products of one entry of each vector."""
    shaped = (along(vector, mode, len(vectors)) for mode, vector in enumerate(vectors))
    return functools.reduce(xp.multiply, shaped)


def khatri_rao(factors: Sequence[Array]) -> Array:
    """The matrix whose columns are the Kronecker products of the factors' columns."""
    return functools.reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, a.shape[1]), factors)


def two_groups(shape: Sequence[int]) -> int:
    """The mode before which to fold a tensor into the matrix that is nearest to square."""
    return min(range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))


def on_diagonal(weights: Array, order: int) -> Array:
    """The tensor that has `weights` on its diagonal, and zeros elsewhere."""
    own = library(weights)
    places = own.arange(len(weights))
    marks = functools.reduce(
        own.logical_and, (along(places, 0, order) == along(places, k, order) for k in range(order))
    )
    return own.where(marks, along(weights, 0, order), 0)


def divide(top: Array, bottom: Array) -> Array:
    """top / bottom for a nonnegative `bottom`, and 0 where it is 0."""
    empty = bottom <= 0  # the inner `where` keeps the derivative finite
    return xp.where(empty, 0, top / xp.where(empty, 1, bottom))


def root(squares: Array) -> Array:
    """The square root, with a derivative of 0 at 0."""
    return xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)


def sandwich(left: Array, middle: Array) -> Array:
    """left diag(middle) left^T, for a stack of each."""
    return einsum("kaj,kbj->kab", left * middle[:, None], left)


def scaled_rows(weights: Sequence[Array], factors: Factors) -> Factors:
    """Each factor with its rows multiplied by that mode's weights."""
    return tuple(weight[:, None] * factor for weight, factor in zip(weights, factors))


def crossed(left: Factors, right: Factors) -> list[Array]:
    """A^T B for each mode's pair of factors."""
    return [einsum("ia,ib->ab", a, b) for a, b in zip(left, right)]


def _nudged(matrix: Array) -> Array:
    eye, info = identity_like(matrix), xp.finfo(matrix.dtype)
    nudge = xp.where(matrix > info.tiny**0.5, 16 * matrix.shape[-1] * info.eps * matrix, 1)
    return matrix + nudge * eye


def cholesky(matrix: Array) -> Array:
    """The Cholesky factors of a stack of semidefinite matrices, nudged to be definite."""
    if xp.is_host():
        return xp.linalg.cholesky(_nudged(matrix))
    return jax.lax.linalg.cholesky(_nudged(matrix), symmetrize_input=False)


def lower_inverse(lower: Array) -> Array:
    """The inverses of a stack of lower triangular matrices, a few columns at a time."""
    if xp.is_host():
        return xp.linalg.inv(lower)
    size = lower.shape[-1]
    width = min(size, max(1, (_SERIAL_SOLVE - 1) // size))
    groups = -(-size // width)
    columns = np.eye(size, groups * width, dtype=lower.dtype).reshape(size, groups, width)
    solved = jax.lax.linalg.triangular_solve(
        xp.broadcast_to(lower[:, None], (len(lower), groups, size, size)),
        xp.broadcast_to(columns.swapaxes(0, 1), (len(lower), groups, size, width)),
        left_side=True,
        lower=True,
    )
    return solved.swapaxes(1, 2).reshape(len(lower), size, -1)[:, :, :size]


def solve_definite(matrix: Array, right: Array) -> Array:
    """x with matrix x = right, for a stack of semidefinite matrices and one of vectors."""
    if xp.is_host():
        return xp.linalg.solve(_nudged(matrix), right[..., None])[..., 0]
    return jax.scipy.linalg.cho_solve((cholesky(matrix), True), right[..., None])[..., 0]


def identity_like(matrix: Array) -> Array:
    """A stack of identity matrices of the same shape and dtype."""
    return xp.broadcast_to(xp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def stack(arrays: Sequence[Array]) -> Array:
    """One array per mode, padded with zeros to one shape, so that one kernel serves all modes."""
    full = [max(lengths) for lengths in zip(*(array.shape for array in arrays))]
    return xp.stack([xp.pad(a, [(0, f - n) for f, n in zip(full, a.shape)]) for a in arrays])


def unstack(stacked: Array, *lengths: Sequence[int]) -> Factors:
    """Undo `stack`. Each of `lengths` gives one axis's true length for every mode."""
    return tuple(stacked[(k, *map(slice, shape))] for k, shape in enumerate(zip(*lengths)))


def within(lengths: Array, longest: int) -> Array:
    """(modes, longest) booleans, true on the part of a stacked axis that is not padding."""
    return xp.arange(longest, dtype=xp.int32)[None] < lengths[:, None]


def sum_first(array: Array) -> Array:
    """The sum over the first axis, as a product: XLA's own CPU kernel for it is far slower."""
    flat = array.reshape(len(array), -1)
    return einsum("a,am->m", xp.ones_like(flat[:, 0]), flat).reshape(array.shape[1:])


def marginal(tensor: Array, mode: int, keep: tuple[int, ...] = ()) -> Array:
    """The sum over every mode but `mode` and those in `keep`."""
    return tensor.sum(tuple(axis for axis in range(tensor.ndim) if axis not in (mode, *keep)))


def along(vector: Array, mode: int, order: int) -> Array:
    """`vector` shaped to broadcast along `mode` of a tensor of that order."""
    return vector.reshape([-1 if axis == mode else 1 for axis in range(order)])
