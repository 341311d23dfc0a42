"""The rows of regular delimited text, parsed by pandas a piece at a time."""

import io
import os
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from jsntd.extras import require

_PIECE = 2**22  # bytes: pandas' buffers stay small, and its cost per call is still slight
_THREADS = 4  # each holds a piece, and part of its work needs the interpreter's lock
# A first row of this keeps pandas from taking a column of labels for numbers, and 007 for 7.
_TEXT = "\x01"


@dataclass(frozen=True)
class Dialect:
    """How rows are written.

    Attributes:
        width: the cells in a row, of which those from `named` on must be empty.
        floats: the columns that pandas is to read as numbers, with these `gaps` and this `point`.
        texts: the columns to keep as text.
    """

    separator: str
    width: int
    named: int
    texts: Sequence[int]
    floats: Sequence[int]
    gaps: Sequence[str]
    point: str


@dataclass(frozen=True)
class Rows:
    """Which lines are not blank, and of those the floats and each text's cells and codes."""

    kept: np.ndarray
    floats: np.ndarray
    texts: dict[int, tuple[list[str], np.ndarray]]


def _parse(piece: bytes, dialect: Dialect) -> Rows:
    pandas, separator, width = require("pandas", "io"), dialect.separator, dialect.width
    lead = separator.join(_TEXT if at in dialect.texts else "0" for at in range(width))
    # Before 3.1, the default parser may miss a float's last digit.
    older = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
    older &= dialect.point == "." or b"." not in piece  # the exact one reads 1.234 with any mark
    frame = pandas.read_csv(
        io.BytesIO(f"{lead}\n".encode() + piece),
        sep=r"\s+" if separator == " " else separator,
        header=None,
        dtype=dict.fromkeys(dialect.floats, float),
        na_values={at: dialect.gaps if at in dialect.floats else [""] for at in range(width)},
        keep_default_na=False,
        decimal=dialect.point,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        **({"float_precision": "round_trip"} if older else {}),
    ).iloc[1:]
    count = np.count_nonzero(np.frombuffer(piece, np.uint8) == 10) + (piece[-1] != 10)
    present = np.array([cells.notna() for _, cells in frame.items()])
    if len(frame) != count or present[dialect.named :].any():
        raise ValueError("a row spans lines or is too long")
    kept = np.logical_or.reduce(present)
    frame, texts, inside = frame if kept.all() else frame[kept], {}, 0
    for at in dialect.texts:
        codes, distinct = frame[at].factorize(use_na_sentinel=False)
        cells = [cell if isinstance(cell, str) else "" for cell in distinct.tolist()]
        texts[at] = cells, codes.astype(np.min_scalar_type(len(cells)))
        if separator in "".join(cells):
            inside += np.array([cell.count(separator) for cell in cells])[codes].sum()
    if (kept > present[-1]).any():  # pandas pads a short row, so the separators are counted
        found = np.count_nonzero(np.frombuffer(piece, np.uint8) == ord(separator)) - inside
        if separator == " " or found not in (len(frame) * (width - 1), count * (width - 1)):
            raise ValueError("a row may be short")
    return Rows(kept, frame[list(dialect.floats)].to_numpy(float), texts)


def _pieces(data: bytes, start: int) -> Iterator[slice]:
    while start < len(data):
        end = data.find(b"\n", start + _PIECE) + 1 or len(data)
        yield slice(start, end)
        start = end


def parse_rows(data: bytes, start: int, dialect: Dialect) -> Rows:
    """The rows from byte `start` on, or a `ValueError` unless each line is blank or a whole row."""

    def parse(span: slice) -> Rows:
        return _parse(data[span], dialect)

    with warnings.catch_warnings(), ThreadPoolExecutor(min(os.cpu_count() or 1, _THREADS)) as pool:
        warnings.simplefilter("ignore")  # about the types of columns that are not used
        parts = list(pool.map(parse, _pieces(data, start)))
    texts = {}
    for at in dialect.texts:
        seen: dict[str, int] = {}
        places = [[seen.setdefault(cell, len(seen)) for cell in p.texts[at][0]] for p in parts]
        dtype = np.min_scalar_type(len(seen))
        codes = [np.array(own, dtype).take(part.texts[at][1]) for own, part in zip(places, parts)]
        texts[at] = list(seen), np.concatenate(codes)
    kept, floats = zip(*((part.kept, part.floats) for part in parts))
    return Rows(np.concatenate(kept), np.concatenate(floats), texts)
