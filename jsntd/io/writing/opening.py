"""A user's file by its contents, as something to fill and to write back."""

import contextlib
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import BinaryIO

from jsntd.atomic import replacing
from jsntd.io import packed
from jsntd.io.arrays import hdf5
from jsntd.io.options import Options
from jsntd.io.reading import format_of, naming
from jsntd.io.writing.netcdf import GappyNetCDF
from jsntd.io.writing.parquet import ParquetStore
from jsntd.io.writing.protocol import Gappy
from jsntd.io.writing.table import GappyTable
from jsntd.io.writing.text import TextStore
from jsntd.io.writing.workbook import WorkbookStore

_TABLE = "modes value header decimal date_order"
_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_SUFFIXES = {
    "workbook": (".xlsx", ".xlsm"),
    "parquet": (".parquet", ".pq"),
    "netcdf": (".nc", ".nc4", ".cdf"),
    "text": (".csv", ".tsv", ".txt", ".dat"),
    "other": (".npy", ".npz", ".mat", ".xls", ".zip", ".png", ".tif", ".json"),
}


def _check_suffix(out: Path, kind: str) -> None:
    suffix = Path(out.stem if out.suffix.lower() in _COMPRESSORS else out).suffix.lower()
    if any(suffix in own for name, own in _SUFFIXES.items() if name != kind):
        raise ValueError(
            f"the filled file has this one's format, which {out.name} belies; end its name in "
            f"{_SUFFIXES[kind][0]}"
        )


def _opened(path: Path, out: Path, options: Options, max_gap: object, *, unpack: bool) -> Gappy:
    kind = format_of(path)
    if kind == "archive" and unpack:
        with packed.unpacked(path) as inner:
            return _opened(inner, out, options, max_gap, unpack=False)
    if kind == "hdf5" and hdf5.is_netcdf(path):
        kind = "netcdf"
    if kind not in _SUFFIXES:
        raise ValueError(
            "it is no table and no NetCDF file; for arrays and images use jsntd complete"
        )
    _check_suffix(out, kind)
    if kind == "netcdf":
        return GappyNetCDF(path, options, max_gap)
    if kind == "workbook":
        options.allow("a workbook", f"{_TABLE} variable")
        return GappyTable(WorkbookStore(path, options), options, max_gap)
    if kind == "parquet":
        options.allow("a Parquet file", "modes value decimal date_order")
        return GappyTable(ParquetStore(path), options, max_gap)
    options.allow("a table", f"{_TABLE} encoding")
    return GappyTable(TextStore(path.read_bytes(), options), options, max_gap)


def open_gappy(source: str, out: str, options: Options, max_gap: object) -> Gappy:
    """The file `source`, which is to be written to `out` in the same format."""
    with naming(source) as path:
        if not path.is_file():
            raise ValueError("it is no plain file; for a folder use jsntd complete")
        return _opened(path, Path(out), options, max_gap, unpack=True)


@contextlib.contextmanager
def writing(out: str) -> Iterator[BinaryIO]:
    """A stream that replaces `out` once it is whole, compressed if that name says so."""
    with replacing(out) as stream:
        if (module := _COMPRESSORS.get(Path(out).suffix.lower())) is None:
            yield stream
        else:
            with import_module(module).open(stream, "wb") as compressed:
                yield compressed
