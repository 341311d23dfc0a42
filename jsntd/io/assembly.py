"""From listed rows to a tensor: repeats, unlisted cells, and dense or sparse storage."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jsntd.io.guards import MOST_MODES
from jsntd.io.options import Options, flag

if TYPE_CHECKING:
    from jsntd.data.entries import Entries

# Up to 128 MB of float64 is dense if every cell is known, or if a twentieth of them is listed.
DENSE_CELLS = 2**24
DENSE_SHARE = 0.05


def _combine(
    keys: Sequence[np.ndarray], values: np.ndarray, lines: np.ndarray, rule: str | None, hint: str
) -> tuple[np.ndarray, np.ndarray]:
    """A row and the value of each cell. Gaps take no part in a sum or mean, unless all are gaps."""
    order = np.lexsort(keys[::-1])
    values = values[order]
    first = np.r_[True, np.any([np.diff(key[order]) != 0 for key in keys], axis=0)]
    if first.all():
        return order, values
    if rule is None:
        lines, repeats = lines[order], np.flatnonzero(~first)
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
    return order[first], np.where(counts > 0, combined, np.nan)


def assemble(
    indices: Sequence[np.ndarray],
    values: np.ndarray,
    shape: tuple[int, ...],
    lines: np.ndarray,
    options: Options,
    *,
    unlisted: str | None,
    hint: str = "",
    sparse: bool = False,
) -> "np.ndarray | Entries":
    """The tensor with `values` at `indices`, of which there is one array per mode.

    `unlisted` is the format's own convention, None if it has none, and `hint` is a further
    remedy for repeated rows. With `sparse` even a small tensor stays a list of entries.
    """
    cells, flat, distinct = math.prod(shape), None, not len(values)
    if len(shape) <= MOST_MODES and cells <= max(DENSE_CELLS, len(values)):
        # Marking cells finds repeats far sooner than sorting does.
        flat, seen = np.ravel_multi_index(tuple(indices), shape), np.zeros(cells, bool)
        seen[flat] = True
        distinct = np.count_nonzero(seen) == len(flat)
    if not distinct:
        rows, values = _combine(indices, values, lines, options.duplicates, hint)
        indices, flat = [index[rows] for index in indices], None if flat is None else flat[rows]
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
    small = cells <= DENSE_CELLS and (unlisted == "zero" or len(values) >= DENSE_SHARE * cells)
    if flat is not None and not sparse and (small or len(values) == cells):
        dense = np.full(cells, 0 if unlisted == "zero" else np.nan, values.dtype)
        dense[flat] = values
        return dense.reshape(shape)
    from jsntd.data.entries import Entries  # noqa: PLC0415 (a pytree, so it imports JAX)

    order = slice(None) if flat is None else np.argsort(flat)
    return Entries(np.stack(indices, axis=1)[order], values[order], shape, unlisted or "missing")
