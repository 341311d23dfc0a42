"""Parquet files, through pyarrow and pandas."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.guards import check_size, check_unpacked, parsing
from jsntd.io.options import Options
from jsntd.io.tables.cells import Column
from jsntd.io.tables.frames import OPTIONS, read_frame
from jsntd.io.tables.grids import TYPED, Grid
from jsntd.io.tables.roles import Undecided
from jsntd.io.tables.tensors import read_table

if TYPE_CHECKING:
    import pyarrow as pa

_COPIES = 4  # of the values: Arrow's, pandas's, and a tensor's with its indices


def load_parquet(path: Path) -> "pa.Table":
    parquet = require("pyarrow.parquet", "parquet")
    require("pandas", "parquet")
    with parsing("Parquet file"), path.open("rb") as stream:
        file = parquet.ParquetFile(stream, page_checksum_verification=True)
        groups = [file.metadata.row_group(at) for at in range(file.num_row_groups)]
        rows = max(file.metadata.num_rows, sum(group.num_rows for group in groups))
        check_size((rows, file.metadata.num_columns), path.stat().st_size, _COPIES)
        check_unpacked(sum(group.total_byte_size for group in groups))
        return file.read()


def _texts(cells: "pa.ChunkedArray") -> tuple[list[str], np.ndarray]:
    """The distinct cells as text, and each row's."""
    if cells.type.num_fields:  # lists and records cannot be compared
        return [f"row {at}" for at in range(len(cells))], np.arange(len(cells))
    codes, distinct = cells.to_pandas(integer_object_nulls=True).factorize()
    own = distinct.to_numpy() if distinct.dtype.kind == "f" else distinct
    texts = [str(cell).removesuffix(".0" * (distinct.dtype.kind == "f")) for cell in own]
    return texts + [""] * bool((codes < 0).any()), np.where(codes < 0, len(texts), codes)


@dataclass(frozen=True)
class Columnar(Grid):
    """An Arrow table with its cells as text. Its lines count its rows."""

    table: Any

    @classmethod
    def of(cls, table: "pa.Table") -> Self:
        titles = ["" if own.startswith("__index_level_") else own for own in table.column_names]
        return cls([(0, titles)], [], "", table)

    @property
    def header(self) -> list[str]:
        return self.titles

    def columns(self, places: Iterable[int]) -> list[Column]:
        if not len(lines := np.arange(1, self.table.num_rows + 1)):
            raise ValueError("it has no rows of data; save it again")
        return [
            Column(repr(self.header[at]), *_texts(own), lines, "string" in str(own.type))
            for at, own in ((at, self.table[at]) for at in places)
        ]

    def first_columns(self) -> list[Column]:
        return replace(self, table=self.table[:TYPED]).columns(range(len(self.header)))


def read_parquet(path: Path, options: Options) -> Labelled:
    options.allow("a Parquet file", OPTIONS)
    table = load_parquet(path)
    with parsing("Parquet file"):
        frame = table.to_pandas()
    try:
        return replace(read_frame(frame, options), layout=None)
    except Undecided:  # its columns' contents may still decide, as those of text do
        return read_table(Columnar.of(table), options)
