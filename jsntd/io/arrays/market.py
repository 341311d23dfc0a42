"""Matrix Market text, through SciPy, and what all sparse matrices share."""

import io
from typing import Any

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.arrays.plain import check_real, dense
from jsntd.io.assembly import assemble
from jsntd.io.guards import Refusal, check_size, damaged, parsing, spell
from jsntd.io.options import Options

_BANNER = b"%%matrixmarket"


def is_market(text: bytes) -> bool:
    return text[:200].lstrip().lower().startswith(_BANNER)


def check_lengths(shape: tuple[int, ...], stored: int) -> None:
    """Refuse a sparse shape that is empty, or too long for one number per row and column."""
    if len(shape) != 2 or min(shape) < 1:
        raise Refusal(f"the matrix has shape {spell(shape)}; it needs rows and columns")
    try:
        check_size([sum(map(int, shape))], stored)
    except Refusal:
        raise damaged("matrix", f"it claims {spell(shape)} values in {stored:,} bytes") from None


def from_matrix(matrix: Any, options: Options) -> Labelled:
    """An array as it is, and a SciPy sparse matrix as `Entries`. Repeated entries add up."""
    if isinstance(matrix, np.ndarray):
        if options.unlisted:
            options.allow("a dense matrix", "variable")
        return dense(matrix, options)
    check_real(matrix.dtype)
    single = matrix.dtype.kind == "f" and matrix.dtype.itemsize <= 4
    listed = matrix.astype(np.float32 if single else float).tocoo()
    listed.sum_duplicates()
    values, lines = options.mark_gaps(listed.data), np.arange(listed.nnz)
    shape = tuple(map(int, listed.shape))
    return Labelled(
        assemble(listed.coords, values, shape, lines, options, unlisted="zero", sparse=True)
    )


def read_market(text: bytes, options: Options) -> Labelled:
    options.allow("a Matrix Market file", "unlisted encoding")
    text = b"%%MatrixMarket" + text.strip()[len(_BANNER) :] + b"\n"
    scipy = require("scipy.io", "io")
    with parsing("Matrix Market file"):
        rows, columns, count, *_ = scipy.mminfo(io.BytesIO(text))
        check_lengths((rows, columns), len(text))
        if count > len(text):
            raise ValueError(f"it claims {count:,} entries in {len(text):,} bytes")
        matrix = scipy.mmread(io.BytesIO(text), spmatrix=False)
    return from_matrix(matrix, options)
