"""From bytes to text: encodings, and files that only look like data."""

import io
import math
from pathlib import Path

import charset_normalizer

from jsntd.io.guards import warn
from jsntd.io.options import flag

# With more to choose from, a few accents in a table of numbers pass for another script.
_LIKELY = ["utf_8", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be", "cp1252"]
_OTHER_KIND = (
    "it is not text, NumPy, MATLAB, NetCDF, HDF5, Parquet, .xlsx or an image; save it as one of "
    f"those, or if it is text give {flag('encoding')}"
)


def decoded(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, with any byte-order mark, and its encoding."""
    told = {"cp_isolation": [encoding], "threshold": math.inf} if encoding else {}
    found = charset_normalizer.from_bytes(data, **{"cp_isolation": _LIKELY, **told}).best()  # type: ignore[arg-type]
    if found is None:
        raise ValueError(
            f"it is not {encoding}; check {flag('encoding')}" if encoding else _OTHER_KIND
        )
    if found.encoding == "cp1252" and not encoding and not data.isascii():
        warn(
            "it is not UTF-8, so it is read as Western European text; confirm that with "
            f"{flag('encoding', 'cp1252')}, or name another code page"
        )
    return data.decode(found.encoding), found.encoding


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """The contents of a text file as UTF-8."""
    return as_utf8(decoded(path.read_bytes(), encoding)[0])


def as_utf8(text: str) -> bytes:
    """Text as UTF-8, if it can be data."""
    data = text.replace("\ufeff", "").encode().rstrip(b"\x1a")
    if 0 in data:
        raise ValueError(_OTHER_KIND)
    if not data or data.isspace():
        raise ValueError("it is empty; copy or save it again")
    start = data[:200].lstrip().lower()
    if start.startswith((b"<!doctype", b"<html", b"<?xml", b"version https://git-lfs")):
        raise ValueError("it is a web page, XML or a Git LFS pointer; download the raw data file")
    if start.startswith(b"# created by octave"):
        raise ValueError("Octave text is not read; save it as .npy or .mat (v7)")
    return data


def lines_of(data: bytes) -> io.TextIOWrapper:
    """The lines of UTF-8 text, decoded as they are asked for, each with its own end."""
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//"))
