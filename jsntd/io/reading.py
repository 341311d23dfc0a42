"""`read`: recognise a file by its contents and hand it to the reader of its format."""

import functools
import os
import sys
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.io import folders, packed
from jsntd.io.arrays import hdf5, market, matlab, netcdf, plain, tenx
from jsntd.io.guards import damaged, parsing
from jsntd.io.images import envi, pictures, tiff
from jsntd.io.listing import files_in
from jsntd.io.options import Options
from jsntd.io.tables import coordinates, frames, parquet, tensors
from jsntd.io.tables.cells import is_number
from jsntd.io.tables.delimited import own_grid, text_grid
from jsntd.io.tables.grids import SAMPLE, Grid
from jsntd.io.tables.text import read_utf8
from jsntd.io.tables.workbooks import sheet_grid

if TYPE_CHECKING:
    import pandas as pd

_MAGIC_BYTES = 520  # HDF5's signature may follow a block of 512
_HEAD = SAMPLE + 50  # lines, to reach past any row that may be taken for a header
_TITLES = 10  # lines that may stand above the keyword of Tensor Toolbox text
_BINARY = (".npy", ".npz", ".mat", ".xlsx", ".nc", ".h5", ".h5ad", ".hdf5", ".parquet")
_NOT_READ = {
    b"CDF\x05": "NetCDF in the CDF-5 form; convert it with nccopy -k nc4",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file; save it as plain .xlsx or CSV",
    b"%PDF-": "a PDF; save the table as CSV",
    **dict.fromkeys(
        (bytes([0x80, protocol]) for protocol in range(2, 6)),
        "a pickle, which is never loaded; save the array with numpy.save",
    ),
}


def _tops_matrix(top: str, below: str) -> bool:
    """Whether a row of numbers labels columns: its corner is empty, or absent as R leaves it."""
    if top[0] == below[0] == '"':
        return len(top.split()) == len(below.split()) - 1
    return top[0] == "\t" != below[0] and top.count("\t") == below.count("\t")


def _first_bare_line(head: list[tuple[int, str]], last: int) -> int | None:
    """Where rows of bare numbers start, if line `last` is one."""
    bare = [number for number, row in head if number <= last and coordinates.is_numeric_row(row)]
    rows = [row for number, row in head if number >= last]
    return None if last not in bare or (rows[1:] and _tops_matrix(*rows[:2])) else bare[0]


def _read_text(path: Path, options: Options) -> Labelled:
    data = read_utf8(path, options.encoding)
    if market.is_market(data):
        return market.read_market(data, options)
    if (own := own_grid(data, options)) is not None:
        options.allow("a table", tensors.OPTIONS + " encoding")
        return tensors.read_table(own, options)
    head = list(islice(coordinates.content(data), _HEAD))
    if not head:
        raise ValueError("it holds only comments; copy or save it again")
    rows = [row for _, row in head[: _TITLES + 1]]
    keywords = [head[at][0] for at in range(len(rows)) if coordinates.is_toolbox(rows[at:])]
    named = options.header or options.across or not all(map(is_number, options.modes or ()))
    first = keywords[0] if keywords else None if named else _first_bare_line(head, head[0][0])
    if first is None:
        grid = text_grid(data, options)
        # What passed for a header may be the first of bare numbers below a title.
        above = [number for number, _ in head if not grid.sample or number < grid.sample[0][0]]
        top = grid.sample[0][0] if options.header is False else above[-1] if above else 0
        if options.header or options.across or (first := _first_bare_line(head, top)) is None:
            options.allow("a table", tensors.OPTIONS + " encoding")
            return tensors.read_table(grid, options)
    numbers, lines = zip(*coordinates.content(data, first))
    reader = coordinates.read_toolbox if keywords else coordinates.read_coordinates
    return reader(list(lines), np.array(numbers), options)


def _grid(path: Path, options: Options) -> Grid:
    if path.suffix.lower() == ".xlsx":
        return sheet_grid(path, options)
    return text_grid(read_utf8(path, options.encoding), options)


def format_of(path: Path) -> str:
    """The kind of a file, by its first bytes."""
    with path.open("rb") as stream:
        head = stream.read(_MAGIC_BYTES)
    suffix, is_zip = path.suffix.lower(), head.startswith((b"PK\x03\x04", b"PK\x05\x06"))
    if not head:
        raise ValueError("it is empty; copy or save it again")
    if envi.is_header(head) or envi.header_of(path):  # raw values may start with any bytes
        return "envi"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if is_zip:
        with parsing("archive"), zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            return "workbook"
        if any(name.endswith(".npy") and not name.startswith("__MACOSX/") for name in members):
            return "npz"
    if is_zip or packed.compressor(head):
        return "archive"
    for magic, what in _NOT_READ.items():
        if head.startswith(magic):
            raise ValueError(f"it is {what}")
    is_v5 = head[124:128] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI")
    kinds = {
        "matlab": is_v5 or (suffix == ".mat" and 0 in head[:4]),
        "hdf5": hdf5.MAGIC in (head[:8], head[512:]),
        "netcdf": head.startswith((b"CDF\x01", b"CDF\x02")),
        "parquet": head.startswith(b"PAR1\x15"),
        "tiff": head.startswith(tiff.MAGIC),
        "image": suffix in pictures.SUFFIXES,
        "market": market.is_market(head),
        "text": suffix not in _BINARY,
    }
    if not any(kinds.values()):
        raise damaged("file", f"it does not start as a {suffix} file does, and may be another kind")
    return next(kind for kind, found in kinds.items() if found)


def _read_workbook(path: Path, options: Options) -> Labelled:
    options.allow("a workbook", tensors.OPTIONS + " variable")
    return tensors.read_table(sheet_grid(path, options), options)


def _read_archive(path: Path, options: Options) -> Labelled:
    with packed.unpacked(path) as inner:
        if (kind := format_of(inner)) == "archive":
            raise ValueError("it is an archive inside an archive; unpack the outer one")
        return _READERS[kind](inner, options)


_READERS: dict[str, Callable[[Path, Options], Labelled]] = {
    "npy": plain.read_npy,
    "npz": plain.read_npz,
    "workbook": _read_workbook,
    "archive": _read_archive,
    "matlab": matlab.read_matlab,
    "hdf5": hdf5.read_hdf5,
    "netcdf": netcdf.read_netcdf,
    "parquet": parquet.read_parquet,
    "tiff": functools.partial(pictures.read_image, is_tiff=True),
    "image": functools.partial(pictures.read_image, is_tiff=False),
    "envi": envi.read_envi,
    "market": _read_text,
    "text": _read_text,
}


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A file that exists. A refusal within becomes one line that starts with its name."""
    source = Path(os.path.expanduser(path))
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist; check the name and the folder")
    try:
        yield source
    except ValueError as error:
        message = " ".join(f"{source.name or source}: {error}".splitlines())
        raise ValueError(message) from error.__cause__
    except MemoryError:
        raise ValueError(f"{source.name}: it does not fit in memory; save a part of it") from None


def _unpacked_text(path: Path, options: Options) -> bytes:
    with naming(path):
        if format_of(path) != "archive":
            return read_utf8(path, options.encoding)
        with packed.unpacked(path) as inner:
            return read_utf8(inner, options.encoding)


def _read(path: Path, options: Options) -> Labelled:
    if counts := tenx.files_of(path):
        return tenx.read_files(counts, functools.partial(_unpacked_text, options=options), options)
    if path.is_dir():
        if found := files_in(path, pictures.SUFFIXES):
            return pictures.read_images(found, options)
        return folders.read_folder(path, _grid, options)
    if not path.is_file():
        raise ValueError("it is a pipe or a device; save the data to a file first")
    return _READERS[format_of(path)](path, options)


def _without_codes(found: Labelled, options: Options) -> Labelled:
    """Columns of a table may each have their own units, so there each has its own range."""
    values = found.data if isinstance(found.data, np.ndarray) else found.data.values
    wide = values is found.data and (found.dims or ("",))[-1] in ("column", options.across)
    options.mark_codes(values, by_column=wide)
    return found


def read_matrix(path: str | os.PathLike[str], **given: str) -> Labelled:
    """As `read`, but a table is known to have labels in its first row and column."""
    options = Options.parse(**given)
    with naming(path) as source:
        if source.is_file() and format_of(source) in ("text", "workbook"):
            return tensors.read_table(_grid(source, options), options, matrix=True)
        return _read(source, options)


def read(
    path: "str | os.PathLike[str] | pd.DataFrame | pd.Series",
    *,
    variable: str | None = None,
    modes: str | Sequence[str | int] | None = None,
    value: str | int | None = None,
    across: str | None = None,
    header: bool | str | None = None,
    unlisted: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    duplicates: str | None = None,
    index_base: int | str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    order: str | None = None,
) -> Labelled:
    """Read a tensor from a file, a folder, or a pandas object.

    Every option also takes its value as a string, with commas between the items of a list.
    An option that does not apply to the file's format is an error.

    Args:
        path: the file or folder, a `DataFrame`, or a `Series` with a MultiIndex. A file may be
            compressed with gzip, bzip2 or xz, or be alone in a zip archive.
        variable: the array in a .npz, .mat, NetCDF or HDF5 file ("EEM.data" inside a struct),
            a sheet, a TIFF's series or an AnnData layer. Needed only to choose among several.
        modes: the columns that give the modes: names, or numbers from 1 if there is no header.
            "when:date" and "when:hour" take parts of the timestamps in the column "when".
        value: the column of values, or "none" if each row counts as 1. With `across`, the
            columns to keep, as "NO2,O3".
        across: for a wide table, the name of the mode that runs across the columns of values.
        header: whether the first row names the columns. By default, unless it is all numbers.
        unlisted: what a cell with no row is: "missing" or "zero".
        missing: the values that mark a gap, such as 0 or -999.
        duplicates: how rows for the same cell combine: "mean" or "sum". Otherwise an error.
        index_base: 0 or 1, where indices start. By default 1, unless some index is 0.
        encoding: the encoding of text that is not Unicode, such as "cp1251".
        decimal: "." or ",", for numbers like 1,234 that can be read both ways.
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/2024.
        order: in dense Tensor Toolbox text, "C" if the last index runs fastest, or "F".

    Returns:
        The tensor with its mode names and labels. Its `data` is a float array with NaN for
        gaps, or `Entries` for a list of entries that is large or mostly unobserved. A fit
        of a pandas object gives its results laid out as that object was.

    Raises:
        ValueError: the file is ambiguous, damaged or of another kind, or an option is wrong.
        OSError: the file cannot be opened.
        ImportError: the format needs an extra, which the message names.
    """
    options = Options.parse(
        variable=variable,
        modes=modes,
        value=value,
        unlisted=unlisted,
        missing=missing,
        duplicates=duplicates,
        index_base=index_base,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        across=across,
        header=header,
        order=order,
    )
    if not isinstance(path, (str, os.PathLike)):
        pandas = sys.modules.get("pandas")
        if pandas is None or not isinstance(path, (pandas.DataFrame, pandas.Series)):
            raise TypeError(
                f"read takes a path, a DataFrame or a Series, not {type(path).__name__}; "
                "pass arrays straight to fit"
            )
        try:
            return _without_codes(frames.read_frame(path, options), options)
        except ValueError as error:
            raise ValueError(f"the {type(path).__name__}: {error}") from error.__cause__
    with naming(path) as source:
        return _without_codes(_read(source, options), options)
