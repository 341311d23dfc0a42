"""Labels as jsntd's own files spell them, so that they read back exactly."""

import re
from contextlib import suppress

import numpy as np

from jsntd.extras import require
from jsntd.io.tables.cells import is_number

# Quoted names before a bare `value` mark a table whose labels are in the tensor's own order.
# No parser of CSV sees the difference. With `value` quoted too, only the apostrophes are ours.
HEADER = re.compile(r'(?:"(?:[^"]|"")*+",){2,}+("?)value_*\1\r?\n')
_RISKY = r"""(?=[\s"']*[=+\-@\uff1d\uff0b\uff0d\uff20])"""
# A spreadsheet may also start a cell after a semicolon, a tab or a line break.
_INNER = r"(?<=[;\t\r\n])"


def _needs_apostrophe(text: str) -> bool:
    bare = text.lstrip("'")
    return bool(re.match(_RISKY, bare)) or is_number(bare.strip()) or bare.startswith(("\t", "\r"))


def guard(text: str) -> str:
    """`text` with an apostrophe wherever a spreadsheet would start a formula or a number."""
    return "'" * _needs_apostrophe(text) + re.sub(_INNER + _RISKY, "'", text)


def unguard(cell: str) -> str:
    """The inverse of `guard`."""
    text = re.sub(_INNER + "'" + _RISKY, "", cell)
    return text.removeprefix("'") if _needs_apostrophe(text) else text


def restore(texts: list[str]) -> np.ndarray:
    """The numbers, truth values or times that `as_text` spelled, or else the text."""
    if set(texts) <= {"True", "False"}:
        return np.array(texts) == "True"
    for dtype in ("int64", "uint64", "float64"):
        with suppress(ValueError, OverflowError):
            return np.array(texts).astype(dtype)
    with suppress(ValueError, OverflowError):
        if all(re.fullmatch(r"\d{4}-\d\d-\d\d( [\d:.]+)?|NaT", text) for text in texts):
            return np.array(texts, "datetime64")
        if all(re.fullmatch(r"-?\d+ [a-z]+s", text) for text in texts):
            return require("pandas", "io").to_timedelta(texts).to_numpy()
    return np.array(texts)
