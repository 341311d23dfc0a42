"""The columns of labels that are no mode, since the others tell the rows apart without them."""

import math
import re
from collections.abc import Mapping

import numpy as np

from jsntd.data.keys import combined, determine_each_other
from jsntd.io.guards import warn
from jsntd.io.options import flag
from jsntd.io.tables.cells import Column, is_number
from jsntd.io.tables.grids import key

_ATTRIBUTE = re.compile(r"(unit|note|comment|remark|flag|quality|source|status)s?")
_FULL, _ENOUGH = 0.5, 8  # a grid that has this share of its cells, in so many rows, is no chance


def codes_of(column: Column) -> np.ndarray:
    """One number for each row, which ignores the differences that cannot be seen."""
    return np.unique(column.texts, return_inverse=True)[1][column.codes]


def needless(
    header: list[str],
    columns: Mapping[int, Column],
    values: list[int],
    *,
    wide: bool,
    quiet: bool = False,
) -> dict[int, str]:
    """Those of the `columns` to leave out, each with the reason. Enough stay for a tensor.

    A `wide` table has one mode more, across its `values`. With `quiet` there is no warning.
    """
    found: dict[int, str] = {}
    if len(columns) <= 2 - wide:
        return found
    codes = {at: codes_of(column) for at, column in columns.items()}
    rows = len(next(iter(codes.values())))

    def is_aside(at: int) -> bool:
        after = bool(values) and at > max(values)
        return after or "" in columns[at].texts or bool(_ATTRIBUTE.fullmatch(key(header[at])))

    for at in sorted(columns, key=lambda at: (not is_aside(at), -at)):
        if len(rest := [k for k in columns if k != at and k not in found]) < 2 - wide:
            break
        count, cells = codes[at].max() + 1, math.prod(int(codes[k].max()) + 1 for k in rest)
        alike = [k for k in rest if codes[k].max() + 1 == count]
        twins = [k for k in alike if determine_each_other(codes[at], codes[k])]
        if count > 1 and twins and (wide or count < rows):
            found[at] = f"the same as {header[twins[0]]}"
        elif count == 1 and (wide or is_aside(at)):
            found[at] = "constant"
        elif count == 1 or not values or all(map(is_number, columns[at].texts)):
            continue
        elif (is_aside(at) or _ENOUGH <= rows >= _FULL * cells) and (
            combined([codes[k] for k in rest]).max() + 1 == rows
        ):
            found[at] = "text"
            if not (is_aside(at) or wide or quiet):
                warn(
                    f"column {header[at]!r} is left out, as the other labels tell the rows apart; "
                    f"to make it a mode, list all of them in {flag('modes')}"
                )
    return found
