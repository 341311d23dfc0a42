"""The basis in which one factor of a matrix has the sparsest rows, within the fit's own span.

The columns of `atoms` are the new components in terms of the old. A row z is then coded as the
nonnegative a that minimises (atoms a - z) G (atoms a - z) / 2 + PRICE nonzeros(a).
"""

from typing import NamedTuple

from jax import Array

from jsntd import xp
from jsntd.constraints.stepwise import solve_rows
from jsntd.pytrees import select
from jsntd.tensor import divide, einsum, identity_like, solve_definite

PRICE = 4.0  # nats for a nonzero entry: misfit passes it about once in 400 times
_NEAR = 0.005  # of the rows, whose mean stands for an extreme one
_SCREENING, _MOST_ROUNDS, _SETTLED = 2, 25, 1e-4  # the last is a share of the cost
_DAMPING = 1e-3  # of an atom's own information, for the directions that no zero decides
_NUDGE = 1e-5  # keeps the equations of two like atoms solvable
_NOISY = 3.0  # standard errors, within which a row's direction says nothing


class Rows(NamedTuple):
    """Some rows of a factor.

    Attributes:
        grams: (n, r, r): each row's information, in nats of its own tolerance.
        centres: (n, r): where the data alone would put it.
        fitted: (n, r): where the fit has.
        copies: (n,): how many rows it stands for.
    """

    grams: Array
    centres: Array
    fitted: Array
    copies: Array


class Coding(NamedTuple):
    """A basis, the rows in it, and their cost in nats."""

    atoms: Array
    codes: Array
    cost: Array


def _times(grams: Array, vectors: Array) -> Array:
    return xp.sum(grams * vectors[:, None], 2)


def _seen_by(rows: Rows, atoms: Array) -> tuple[Array, Array]:
    """G atoms and atoms^T G atoms for each row."""
    images = einsum("iab,bk->iak", rows.grams, atoms)
    return images, einsum("iak,al->ikl", images, atoms)


def codes_of(grams: Array, right: Array, start: Array) -> Array:
    """(n, r): each row by stepwise regression from `start`; the rest is as in `solve_rows`."""
    zero = xp.zeros((), right.dtype)
    return solve_rows(grams.copy(), right, start.T, zero + PRICE, zero > 0, zero).T


def coded(rows: Rows, atoms: Array, start: Array) -> Coding:
    """The rows in the basis of `atoms`."""
    images, grams = _seen_by(rows, atoms)
    right = xp.sum(images * rows.centres[:, :, None], 1)
    codes = codes_of(grams.transpose(1, 2, 0), right.T, start)
    gaps = rows.centres - einsum("ik,ak->ia", codes, atoms)
    costs = xp.sum(gaps * _times(rows.grams, gaps), 1) / 2
    costs += PRICE * xp.sum(codes > 0, 1, dtype=atoms.dtype)
    return Coding(atoms, codes, xp.sum(rows.copies * costs))


def _moved(rows: Rows, now: Coding) -> Array:
    """The atoms after a Gauss-Newton step with the codes eliminated, and their zeros held.

    A row resists only a move that its own atoms cannot follow. Jensen's inequality parts the atoms.
    """
    (images, grams), codes, used = _seen_by(rows, now.atoms), now.codes, now.codes > 0
    eye, images = identity_like(grams), xp.where(used[:, None], images, 0)
    inside = xp.where(used[:, None] & used[:, :, None], grams * (1 + _NUDGE * eye), eye)
    resists = rows.grams - xp.matmul(images, xp.linalg.solve(inside, images.swapaxes(1, 2)))
    shares = rows.copies[:, None] * codes * codes.sum(1, keepdims=True)
    curvature = einsum("ik,iab->kab", shares, resists + _DAMPING * rows.grams)
    gaps = _times(rows.grams, rows.centres - einsum("ik,ak->ia", codes, now.atoms))
    slopes = einsum("ik,ia->ka", rows.copies[:, None] * codes, gaps)
    return now.atoms + solve_definite(curvature, slopes).T


def _refined(rows: Rows, start: Coding, rounds: int) -> Coding:
    def turn(carry: tuple[Coding, Array, Array]) -> tuple[Coding, Array, Array]:
        old, _, count = carry
        new = coded(rows, _moved(rows, old), old.codes)
        return (
            select(new.cost < old.cost, new, old),
            new.cost < (1 - _SETTLED) * old.cost,
            count + 1,
        )

    first = start, xp.bool_(True), xp.int32(0)
    return xp.while_loop(lambda now: now[1] & (now[2] < rounds), turn, first)[0]


def _extreme_rows(rows: Rows, root: Array, used: Array, spanning: Array) -> Array:
    """Atoms that are each the row furthest from those before: from their span, or from any one.

    The first is successive projection, which finds the corners of mixtures. The second finds
    clusters, and so a part that is a sum of others. Lengths are those after the change `root`.
    """
    white, seen = einsum("ia,ab->ib", rows.fitted, root), rows.copies > 0
    strengths = xp.sum(rows.fitted * _times(rows.grams, rows.fitted), 1)
    errors = _NOISY**2 * divide(xp.ones_like(strengths), strengths)
    heights = einsum("ia,a->i", white, einsum("i,ia->a", rows.copies, white))
    sizes = xp.where(spanning, heights, xp.linalg.norm(white, axis=1))
    points = divide(white, sizes[:, None])
    squares, near = xp.sum(points**2, 1), _NEAR * rows.copies.sum()

    def pick(k: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        atoms, left, distances = now
        scores = xp.sqrt(distances.clip(0)) - xp.sqrt(errors * squares)
        far = points[xp.argmax(xp.where(seen & (strengths > 0), scores, -xp.inf))]
        order = xp.argsort(xp.where(seen, xp.sum((points - far[None]) ** 2, 1), xp.inf))
        before = xp.cumsum(rows.copies[order]) - rows.copies[order]
        share = xp.updated(0 * sizes, order, xp.where(before < near, rows.copies[order], 0))
        axis = einsum("i,ia->a", share, left)
        axis = divide(axis, xp.linalg.norm(axis))
        rest = left - einsum("ia,a->i", left, axis)[:, None] * axis[None]
        atom = einsum("i,ia->a", divide(share, sizes), rows.fitted)
        atom = divide(atom, xp.linalg.norm(einsum("a,ab->b", atom, root)))
        distances = xp.minimum(distances, xp.sum(rest**2, 1))
        return xp.updated(atoms, k, atom), xp.where(spanning, rest, left), distances

    found = xp.repeated(len(root), pick, (0 * root, points, squares))[0].T
    return xp.where(used[None], found, 0)


def sparsest(rows: Rows, root: Array, used: Array) -> tuple[Coding, Coding]:
    """The rows in their present basis, and in the best that is found from three starts."""
    lengths = xp.linalg.norm(root, axis=1)
    own = coded(
        rows, xp.diag(divide(used.astype(root.dtype), lengths)), rows.fitted * lengths[None]
    )

    def try_start(kind: Array, best: Coding) -> Coding:
        atoms = _extreme_rows(rows, root, used, kind == 0)
        found = _refined(rows, coded(rows, atoms, 0 * rows.fitted), _SCREENING)
        return select(found.cost < best.cost, found, best)

    best = xp.repeated(2, try_start, _refined(rows, own, _SCREENING))
    return own, _refined(rows, best, _MOST_ROUNDS)
