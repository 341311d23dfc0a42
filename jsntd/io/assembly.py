"""From listed rows to a tensor: repeats, unlisted cells, and dense or sparse storage."""

import math

import numpy as np

from jsntd.data.entries import Entries
from jsntd.io.options import Options, flag

# Up to 128 MB of float64 is dense if every cell is known, or if a twentieth of them is listed.
DENSE_CELLS = 2**24
DENSE_SHARE = 0.05


def _combine(
    indices: np.ndarray, values: np.ndarray, lines: np.ndarray, rule: str | None, hint: str
) -> tuple[np.ndarray, np.ndarray]:
    """One row per cell. Gaps take no part in a sum or mean, and a cell of gaps stays a gap."""
    order = np.lexsort(indices.T[::-1])
    indices, values, lines = indices[order], values[order], lines[order]
    first = np.r_[True, (indices[1:] != indices[:-1]).any(axis=1)]
    if first.all():
        return indices, values
    if rule is None:
        repeats = np.flatnonzero(~first)
        at = repeats[lines[repeats].argmin()]
        raise ValueError(
            f"line {lines[at]} is for the same cell as line {lines[at - 1]} "
            f"(repeats in all: {len(repeats):,}); combine them with {flag('duplicates', 'mean')} "
            f"or {flag('duplicates', 'sum')}{hint}"
        )
    cell, known = np.cumsum(first) - 1, ~np.isnan(values)
    totals = np.bincount(cell, np.where(known, values, 0))
    counts = np.bincount(cell, known)
    combined = totals / np.maximum(counts, 1) if rule == "mean" else totals
    return indices[first], np.where(counts > 0, combined, np.nan)


def assemble(
    indices: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, ...],
    lines: np.ndarray,
    options: Options,
    *,
    unlisted: str | None,
    hint: str = "",
) -> np.ndarray | Entries:
    """The tensor with `values` at `indices`.

    `unlisted` is the format's own convention, None if it has none, and `hint` is a further
    remedy for repeated rows.
    """
    if len(values):
        indices, values = _combine(indices, values, lines, options.duplicates, hint)
    cells = math.prod(shape)
    zero_is_gap = np.isnan(options.mark_gaps(np.zeros(1), words=True)[0])
    if zero_is_gap and options.unlisted == "zero":
        raise ValueError(
            f"{flag('missing', 0)} makes zeros gaps but {flag('unlisted', 'zero')} makes gaps "
            "zeros; give one of them"
        )
    unlisted = "missing" if zero_is_gap else options.unlisted or unlisted
    if unlisted is None and len(values) < cells:
        raise ValueError(
            f"read as indices and values, it lists {len(values):,} of {cells:,} cells and does "
            f"not say what the rest are; give {flag('unlisted', 'zero')} for counts or "
            f"{flag('unlisted', 'missing')} for measurements"
        )
    entries = Entries(indices, values, shape, unlisted or "missing")
    small = cells <= DENSE_CELLS and (unlisted == "zero" or len(values) >= DENSE_SHARE * cells)
    return entries.to_dense() if len(shape) <= 32 and (small or len(values) == cells) else entries
