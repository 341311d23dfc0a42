"""From bytes to lines: compression, encodings and line ends."""

import codecs
import warnings
from importlib import import_module
from pathlib import Path

from jsntd.io.guards import Refusal, memory, parsing
from jsntd.io.options import flag

_COMPRESSORS = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ": "lzma"}
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_KIND = (
    "it is not text, NumPy, MATLAB, .xlsx or an image; save it as one of those, "
    f"or if it is text give {flag('encoding')}"
)


def _contents(path: Path) -> bytes:
    data = path.read_bytes()
    for magic, module in _COMPRESSORS.items():
        if data.startswith(magic):
            chunks: list[bytes] = []
            with parsing("compressed file"), import_module(module).open(path) as stream:
                while chunk := stream.read(2**24):
                    chunks.append(chunk)
                    if len(chunks) * 2**24 > memory() // 8:
                        raise Refusal("it unpacks to more text than memory holds; read a part")
            return b"".join(chunks)
    return data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 put a zero in every other byte.
    even, odd = data[:4000:2], data[1:4000:2]
    if odd.count(0) > len(odd) / 2 > 8 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > 8 * odd.count(0):
        return "utf-16-be"
    return None


def _decode(data: bytes, encoding: str | None) -> str:
    known = encoding or _marked_encoding(data)
    if known is None and any(byte < 9 or 14 <= byte < 26 for byte in data[:4000]):
        raise ValueError(_OTHER_KIND)
    try:
        return data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        problem = f"line {line} is not {known or 'UTF-8'}"
        mixed = not data[: error.start].isascii()  # UTF-8 up to a stray byte
    if known is None and not mixed and not any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d"):
        warnings.warn(
            f"{problem}, so the file is read as Western European text; confirm that with "
            f"{flag('encoding', 'cp1252')}, or name another code page",
            stacklevel=6,
        )
        return data.decode("cp1252")
    raise ValueError(f"{problem}; correct that line, or name the code page with {flag('encoding')}")


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """The lines of a text file, compressed or not, without their ends."""
    text = _decode(_contents(path), encoding).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(_OTHER_KIND)
    if not text or text.isspace():
        raise ValueError("it is empty; copy or save it again")
    start = text[:200].lstrip().lower()
    if start.startswith(("<!doctype", "<html", "<?xml", "version https://git-lfs")):
        raise ValueError("it is a web page, XML or a Git LFS pointer; download the raw data file")
    if start.startswith(("%%matrixmarket", "# created by octave")):
        raise ValueError("Matrix Market and Octave text are not read; save it as .npy or .mat (v7)")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//"))
