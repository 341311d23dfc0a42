"""A Parquet file, written again with its schema and its metadata."""

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jsntd.extras import require
from jsntd.io.tables.parquet import Columnar, load_parquet
from jsntd.io.writing.protocol import Edits, Store


def _typed(texts: np.ndarray, kind: Any) -> Any:
    """Cells as an Arrow array of that type. Empty text is null."""
    arrow = require("pyarrow", "parquet")
    cells = arrow.array([text or None for text in texts], arrow.string())
    if arrow.types.is_null(kind):
        return arrow.nulls(len(cells))
    if arrow.types.is_time(kind):
        moments = [text and f"1970-01-01 {text}" for text in texts]
        return _typed(np.array(moments, object), arrow.timestamp("us")).cast(kind)
    if isinstance(kind, arrow.BaseExtensionType):  # pandas's periods
        return arrow.array(require("pandas", "parquet").array(texts, kind.to_pandas_dtype()))
    if arrow.types.is_integer(kind):
        limits = np.iinfo(kind.to_pandas_dtype())
        numbers = [min(max(int(t), limits.min), limits.max) if t else None for t in texts]
        return arrow.array(numbers, kind)
    return cells.cast(kind)


class ParquetStore(Store):
    def __init__(self, path: Path) -> None:
        self.table = load_parquet(path)
        self.grid = Columnar.of(self.table)
        parquet = require("pyarrow.parquet", "parquet")
        with path.open("rb") as stream:
            facts = parquet.read_metadata(stream)
        codec = facts.row_group(0).column(0).compression if facts.num_row_groups else "snappy"
        self.codec = {"UNCOMPRESSED": "none", "LZ4_RAW": "lz4"}.get(codec, codec)

    def _with_index(self, table: Any, edits: Edits) -> tuple[Any, dict[int, np.ndarray]]:
        """pandas's range grows with the rows, and in an index of integers new rows count on."""
        cells, about = dict(edits.cells), table.schema.pandas_metadata
        for index in about["index_columns"] if about else ():
            if isinstance(index, dict):
                index["stop"] = index["start"] + index["step"] * len(table)
            elif "int" in str(table[index].type) and "" in cells.get(
                at := table.column_names.index(index), ()
            ):
                cells[at] = np.where(
                    edits.new,
                    (edits.new.cumsum() + np.max(table[index])).astype(str),
                    np.array(None),
                )
        pandas = {b"pandas": json.dumps(about)} if about else {}
        return table.replace_schema_metadata((table.schema.metadata or {}) | pandas), cells

    def write(self, stream: BinaryIO, edits: Edits) -> None:
        arrow, schema = require("pyarrow", "parquet"), self.table.schema
        # Arrow cannot take rows of its views of text.
        plain = [
            f.with_type(arrow.large_string()) if str(f.type) == "string_view" else f for f in schema
        ]
        table = self.table.cast(arrow.schema(plain, schema.metadata)).take(edits.rows)
        table, cells_by_column = self._with_index(table, edits)
        for at, texts in cells_by_column.items():
            field, changed = table.field(at), np.not_equal(texts, None)  # type: ignore[call-overload]
            if not changed.any():
                continue
            kind = (
                getattr(field.type, "value_type", field.type)
                if arrow.types.is_dictionary(field.type)
                else field.type
            )
            new = (
                _typed(texts[changed], kind)
                if texts[changed].any()
                else arrow.nulls(changed.sum(), kind)
            )
            both = arrow.chunked_array([*table[at].cast(kind).chunks, new])
            cells = both.take(
                np.where(changed, len(table) + changed.cumsum() - 1, np.arange(len(table)))
            )
            if kind != field.type:  # the categories stay as they were, in their order
                categories = self.table[at].combine_chunks().dictionary
                codes = require("pyarrow.compute", "parquet").index_in(cells, categories)
                cells = arrow.DictionaryArray.from_arrays(
                    codes.combine_chunks().cast(field.type.index_type),
                    categories,
                    ordered=field.type.ordered,
                )
            table = table.set_column(
                at, field.with_nullable(field.nullable or cells.null_count > 0), cells
            )
        table = table.cast(
            arrow.schema(
                [new.with_type(old.type) for new, old in zip(table.schema, schema)],
                table.schema.metadata,
            )
        )
        for added in edits.added:
            kind = table.field(added.source).type
            kind = (
                arrow.bool_()
                if added.kind == "filled"
                else kind
                if arrow.types.is_floating(kind)
                else arrow.float64()
            )
            table = table.append_column(added.title, _typed(added.cells, kind))
        require("pyarrow.parquet", "parquet").write_table(table, stream, compression=self.codec)
