"""`read`: recognise a file by its contents and hand it to the reader of its format."""

import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

from jsntd.data.labelled import Labelled
from jsntd.io import arrays, coordinates, grids, images, matlab, tables, text
from jsntd.io.cells import is_number
from jsntd.io.guards import damaged, parsing
from jsntd.io.options import Options

_TABLE_OPTIONS = "modes value unlisted duplicates decimal date_order"
_NOT_READ = {
    b"\x89HDF": "HDF5 or NetCDF; open it with h5py or xarray and pass the array",
    b"CDF\x01": "NetCDF; open it with xarray and pass the DataArray",
    b"CDF\x02": "NetCDF; open it with xarray and pass the DataArray",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file; save it as plain .xlsx or CSV",
    b"PAR1\x15": "Parquet; save the table as CSV",
    b"%PDF-": "a PDF; save the table as CSV",
    **dict.fromkeys(
        (bytes([0x80, protocol]) for protocol in range(2, 6)),
        "a pickle, which is never loaded; save the array with numpy.save",
    ),
}


def _read_text(path: Path, options: Options) -> Labelled:
    lines = text.read_lines(path, options.encoding)
    rows, numbers = coordinates.content(lines)
    if not rows:
        raise ValueError("it holds only comments; copy or save it again")
    for at, row in enumerate(rows[:10]):
        if coordinates.is_toolbox(row) and "".join(rows[at + 1 : at + 2]).strip().isdecimal():
            return coordinates.read_toolbox(rows[at:], numbers[at:], options)
    named = any(not is_number(name) for name in options.modes or ())
    if coordinates.is_numeric_row(rows[0]) and not named:
        return coordinates.read_coordinates(rows, numbers, options)
    grid = grids.text_grid(lines, options)
    start = grid.rows[0][0] - 1
    if coordinates.is_numeric_row(lines[start]):  # a title above bare numbers
        if any(map(coordinates.is_numeric_row, lines[:start])):
            start = next(at for at, line in enumerate(lines) if coordinates.is_numeric_row(line))
        return coordinates.read_coordinates(*coordinates.content(lines, start), options)
    options.allow("a table with a header", _TABLE_OPTIONS + " encoding")
    return tables.read_table(grid, options)


def _read_zip(path: Path, options: Options) -> Labelled:
    with parsing("archive"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        options.allow("a workbook", _TABLE_OPTIONS + " variable")
        return tables.read_table(grids.sheet_grid(path, options), options)
    if any(member.endswith(".npy") for member in members):
        return arrays.read_npz(path, options)
    raise ValueError("it is a zip archive but not .npz or .xlsx; unpack it, or save it as one")


def _read(path: Path, options: Options) -> Labelled:
    if path.is_dir():
        return images.read_images(path, options)
    if not path.is_file():
        raise ValueError("it is a pipe or a device; save the data to a file first")
    with path.open("rb") as stream:
        head = stream.read(128)
    suffix = path.suffix.lower()
    if not head:
        raise ValueError("it is empty; copy or save it again")
    if head.startswith(b"\x93NUMPY"):
        return arrays.read_npy(path, options)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_zip(path, options)
    for magic, what in _NOT_READ.items():
        if head.startswith(magic):
            raise ValueError(f"it is {what}")
    is_v5 = head[124:] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI")
    if is_v5 or (suffix == ".mat" and 0 in head[:4]):
        return matlab.read_matlab(path, options)
    if suffix in images.SUFFIXES:
        return images.read_images(path, options)
    if suffix in (".npy", ".npz", ".mat", ".xlsx"):
        raise damaged("file", f"it does not start as a {suffix} file does, and may be another kind")
    return _read_text(path, options)


def read(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    modes: str | Sequence[str | int] | None = None,
    value: str | int | None = None,
    unlisted: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    duplicates: str | None = None,
    index_base: int | str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Labelled:
    """Read a tensor from a NumPy, MATLAB, coordinate or table file, or a folder of images.

    Every option also takes its value as a string, with commas between the items of a list.
    An option that does not apply to the file's format is an error.

    Args:
        path: the file or folder. Text may be compressed with gzip, bzip2 or xz.
        variable: the array in a .npz or .mat file ("EEM.data" inside a struct), or the sheet
            of a workbook. Needed only if there are several candidates.
        modes: the columns that give the modes: names, or numbers from 1 if there is no header.
            "when:date" and "when:hour" take parts of the timestamps in the column "when".
        value: the column of values, or "none" if each row counts as 1.
        unlisted: what a cell with no row is: "missing" or "zero".
        missing: the values that mark a gap, such as 0 or -999.
        duplicates: how rows for the same cell combine: "mean" or "sum". Otherwise an error.
        index_base: 0 or 1, where indices start. By default 1, unless some index is 0.
        encoding: the encoding of text that is not Unicode, such as "cp1251".
        decimal: "." or ",", for numbers like 1,234 that can be read both ways.
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/2024.

    Returns:
        The tensor with its mode names and labels. Its `data` is a float array with NaN for
        gaps, or `Entries` for a list of entries that is large or mostly unobserved.

    Raises:
        ValueError: the file is ambiguous, damaged or of another kind, or an option is wrong.
        OSError: the file cannot be opened.
        ImportError: the format needs the "io" extra.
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
    )
    source = Path(os.path.expanduser(path))
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist; check the name and the folder")
    try:
        return _read(source, options)
    except ValueError as error:
        message = " ".join(f"{source.name or source}: {error}".splitlines())
        raise ValueError(message) from error.__cause__
    except MemoryError:
        raise ValueError(f"{source.name}: it does not fit in memory; save a part of it") from None
