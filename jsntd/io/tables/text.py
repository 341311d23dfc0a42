"""From bytes to text: encodings, and files that only look like data."""

import codecs
import io
import re
from pathlib import Path

from jsntd.io.guards import warn
from jsntd.io.options import flag

_SNIFFED = 4000  # bytes that tell the encoding, so that a large file is not scanned in Python
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_KIND = (
    "it is not text, NumPy, MATLAB, NetCDF, HDF5, Parquet, .xlsx or an image; save it as one of "
    f"those, or if it is text give {flag('encoding')}"
)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 put a zero in every other byte.
    even, odd = data[:_SNIFFED:2], data[1:_SNIFFED:2]
    if odd.count(0) > len(odd) / 2 > 8 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > 8 * odd.count(0):
        return "utf-16-be"
    return None


def encoding_of(data: bytes, encoding: str | None) -> str:
    """The encoding in which `data` decodes, and encodes again to the same bytes."""
    marked, name = _marked_encoding(data), codecs.lookup(encoding).name if encoding else ""
    known = encoding or marked
    if name in ("utf-16", "utf-32", "utf-8-sig"):  # they would write a byte-order mark of their own
        known = marked or name.removesuffix("-sig")
    if known is None and any(byte < 9 or 14 <= byte < 26 for byte in data[:_SNIFFED]):
        raise ValueError(_OTHER_KIND)
    if known is None and data.isascii():
        return "utf-8"
    try:
        data.decode(known or "utf-8")
        return known or "utf-8"
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        problem = f"line {line} is not {known or 'UTF-8'}"
        # UTF-8 with a stray byte has more characters of its own than faults.
        valid = data.decode(errors="ignore")
        own, faults = len(re.findall(r"[^\0-\x7f]", valid)), len(data) - len(valid.encode())
        mixed = own > faults or not data[: error.start].isascii()
    if known is None and not mixed and not any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d"):
        warn(
            f"{problem}, so the file is read as Western European text; confirm that with "
            f"{flag('encoding', 'cp1252')}, or name another code page"
        )
        return "cp1252"
    raise ValueError(f"{problem}; correct that line, or name the code page with {flag('encoding')}")


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """The contents of a text file as UTF-8."""
    return as_utf8(data := path.read_bytes(), encoding_of(data, encoding))


def as_utf8(data: bytes, encoding: str) -> bytes:
    """Text in that encoding as UTF-8, if it can be data."""
    if encoding != "utf-8" or not data.isascii():
        data = data.decode(encoding).replace("\ufeff", "").encode()
    data = data.rstrip(b"\x1a")
    if 0 in data:
        raise ValueError(_OTHER_KIND)
    if not data or data.isspace():
        raise ValueError("it is empty; copy or save it again")
    start = data[:200].lstrip().lower()
    if start.startswith((b"<!doctype", b"<html", b"<?xml", b"version https://git-lfs")):
        raise ValueError("it is a web page, XML or a Git LFS pointer; download the raw data file")
    if start.startswith((b"%%matrixmarket", b"# created by octave")):
        raise ValueError("Matrix Market and Octave text are not read; save it as .npy or .mat (v7)")
    return data


def lines_of(data: bytes) -> io.TextIOWrapper:
    """The lines of UTF-8 text, decoded as they are asked for, each with its own end."""
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//"))
