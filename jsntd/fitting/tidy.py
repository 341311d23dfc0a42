"""The solver's blocks as a user gets them: scaled, in order, and exactly within their sets."""

import numpy as np

from jsntd import xp
from jsntd.constraints import Constraint, Custom, Fixed, Known
from jsntd.constraints.custom import SHORT_STEP
from jsntd.cores import multiply_out
from jsntd.fitting.blocks import Blocks
from jsntd.fitting.constraining import meets

_FAINT = 1e4  # components beside a baseline may be this far below the rounding of its square
_GUESSED = 1e6  # the step of a row with no observation, over that of the others


def fill_unseen(
    constraint: Constraint, factor: np.ndarray, seen: np.ndarray, smoothness: float
) -> np.ndarray:
    """Give slices with no observation what their neighbours and the mean row predict."""
    if seen.all() or not constraint.free:
        return factor
    known, missing = np.flatnonzero(seen), np.flatnonzero(~seen)
    mean, place = factor[known].mean(0), np.searchsorted(known, missing)
    sides = known[np.stack([place - 1, place]).clip(0, len(known) - 1)]
    exists = np.stack([place > 0, place < len(known)])
    near = np.where(exists, smoothness ** np.abs(sides - missing), 0)
    shares = near * (1 - near[::-1] ** 2) / (1 - near.prod(0) ** 2)
    factor[missing] = mean + np.einsum("si,sia->ia", shares, factor[sides] - mean)
    if constraint.plain:
        return factor
    with xp.on_host():
        steps = SHORT_STEP * np.where(seen, 1 / _GUESSED, 1)[:, None]
        return np.array(constraint.prox(factor, steps), float)  # type: ignore[arg-type]


def _scalable(constraint: Constraint, factor: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Which columns may be given length 1. A user's constraint that does not say is tried."""
    declared = np.broadcast_to(constraint.scalable(), lengths.shape)
    if not isinstance(constraint, Custom):
        return declared
    return declared | meets(constraint, factor / np.where(lengths > 0, lengths, 1))


def changes_of_scale(
    blocks: Blocks, core: np.ndarray, factors: list[np.ndarray], dtype: np.dtype
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The matrices that take each factor to unit columns, largest first; and the core's own.

    Components that have faded become zero. The order stays if the user set it.
    """
    eyes, constraints = (
        [np.eye(r) for r in blocks.rank],
        [blocks.constraints[k] for k in range(len(factors))],
    )
    if not blocks.constraints["core"].plain:
        return eyes, eyes
    lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
    with xp.on_host():
        squares = np.asarray(core * blocks.core.outer(lengths)) ** 2  # type: ignore[arg-type]
    least = np.finfo(dtype).eps ** 2 * squares.sum() / _FAINT
    # Where a bound is set, the solver has already used the freedom of scale to meet it.
    unbounded = all(own.upper is None for own in blocks.constraints.values())
    strengths, gains, sizes = [], [], []
    for mode, (own, factor, length) in enumerate(zip(constraints, factors, lengths)):
        strengths.append(np.moveaxis(squares, mode % core.ndim, 0).reshape(len(length), -1).sum(1))
        alive, scalable = strengths[-1] > least, _scalable(own, factor, length)
        sizes.append(alive * np.where(scalable & unbounded, length, 1))
        gains.append(np.divide(1, sizes[-1], out=1.0 - scalable, where=alive))

    def sortable(mode: int, order: np.ndarray) -> bool:
        own = constraints[mode]
        return not isinstance(own, Custom) or meets(own, (factors[mode] * gains[mode])[:, order])

    known = any(isinstance(own, (Known, Fixed)) for own in constraints)
    if blocks.core.mixes:
        orders = [np.argsort(-strength, kind="stable") for strength in strengths]
        kept = [known or bool(blocks.starts) or not sortable(*pair) for pair in enumerate(orders)]
    else:
        orders = [np.argsort(-core * np.prod(sizes, 0), kind="stable")] * len(factors)
        kept = [known or not all(sortable(*pair) for pair in enumerate(orders))] * len(factors)
    turns = [eye if stays else eye[:, order] for eye, stays, order in zip(eyes, kept, orders)]
    return (
        [gain[:, None] * turn for gain, turn in zip(gains, turns)],
        [turn.T * size[None] for size, turn in zip(sizes, turns)],
    )


def _below(upper: float, dtype: np.dtype, roundings: int) -> float:
    """A bound that has been rounded, moved in so that it also holds as the user wrote it."""
    return float(upper) * (1 - roundings * float(np.finfo(dtype).eps))


def within_bounds(
    blocks: Blocks, core: np.ndarray, factors: list[np.ndarray], dtype: np.dtype
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Cut what rounding or the tolerance left above a bound."""
    found = dict(enumerate(factors)) | {"core": core}
    for key, own in blocks.constraints.items():
        if own.upper is not None:
            known = own.mask if isinstance(own, Known) else False
            found[key] = np.where(
                known, found[key], found[key].clip(max=_below(own.upper, dtype, 4))
            )
    if blocks.ceiling is not None:
        ceiling = _below(float(blocks.ceiling), dtype, 64)
        top = multiply_out(found["core"], [found[k] for k in range(len(factors))]).max()
        for key in [key for key, own in blocks.constraints.items() if own.scalable() is True][:1]:
            found[key] = found[key] * (ceiling / max(top, ceiling))
    return found.pop("core"), list(found.values())
