"""Numbers that are no readings: identifiers and flags, and the usual marks of a missing value."""

import re

import numpy as np

_TITLE = re.compile(
    r"(?i:(.*[\s_.-])?(id|code|flags?|qc|qa|qf|status|zip|plz|fips|serial|phone|isbn|quality|no|nr))"
    r"|(?i:(post(al)?|zip)[\s_-]?code|(qc|qa|flag|id|quality)[\s_.-].*)"
    r"|.*[a-z](ID|Id|Code|Flag|QC|Status|No)"
)
_NITRIC_OXIDE = re.compile(r"(.*[\s_.-])?NO|no")
_EXACT = 2**53  # from here on a float has lost the last digits of a whole number
_FEW, _REPEATS, _LARGE = 12, 4, 100  # kinds of label, rows for each, and the least of them
_NINES = (
    99,
    99.9,
    99.99,
    999,
    999.9,
    999.99,
    9999,
    9999.9,
    9999.99,
    99999,
    99999.9,
    999999,
    9999999,
)
MARKS = (*_NINES, *(-mark for mark in _NINES), -32768, -32767, 32767, 1e20, 1e30, -1e30, -1e34)
_FAR_BELOW, _FAR_ABOVE = 0.5, 10.0  # ranges of the other readings; many quantities have long tails


def is_code(title: str, values: np.ndarray) -> bool:
    """Whether a column of numbers, with NaN for its empty cells, is better left as it is.

    It is whole numbers under such a title, too long for a float, or a few large ones with no step
    in common; or one mark in a few of the rows.
    """
    known = values[~np.isnan(values)]
    kinds = np.unique(known)
    if len(kinds) == 1 and len(values) > max(2 * len(known), _REPEATS):
        return True
    if not len(kinds) or (kinds != kinds.round()).any():
        return False
    named = _TITLE.fullmatch(title) and not _NITRIC_OXIDE.fullmatch(title)
    if named or (np.abs(kinds) >= _EXACT).any() & (np.abs(kinds) <= 2.0**64).all():
        return True
    few = 1 < len(kinds) <= min(_FEW, len(known) / _REPEATS) and _LARGE <= kinds[0] < _EXACT
    return bool(
        few
        and np.ptp(kinds) > _FEW * len(kinds) * np.gcd.reduce(kinds.astype(np.int64))
        and not np.isin(kinds, MARKS).any()
    )


def far_marks(values: np.ndarray, by_column: bool) -> np.ndarray:
    """True for the `MARKS` that lie far outside the other values, or those of their last index."""
    marks = np.isin(values, np.array(MARKS, values.dtype))
    if not marks.any():
        return marks
    modes = tuple(range(values.ndim - by_column))
    rest = {"where": ~marks & np.isfinite(values), "axis": modes, "keepdims": True}
    least, most = np.min(values, initial=np.inf, **rest), np.max(values, initial=-np.inf, **rest)  # type: ignore[call-overload]
    width = np.where(most > least, most - least, 0)
    below = (values < 0) & ((least >= 0) | (values < least - _FAR_BELOW * width))
    # With no other value at all, only those that no instrument reads are marks.
    above = np.where(
        most < least,
        values > 9000,
        values > most + _FAR_ABOVE * np.maximum(width, np.abs(most) / 10),
    )
    evident = (np.abs(values) >= 999) & (values != 999) | (np.count_nonzero(~marks) >= _FEW)
    return marks & evident & (below | (above & (values > 0)))
