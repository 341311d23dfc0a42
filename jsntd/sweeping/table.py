"""The CSV file of a sweep: appended to cell by cell, and read back to resume."""

import csv
import io
import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

Row = dict[str, Any]  # each column has a type of its own


def _flag(text: str) -> bool:
    """A spreadsheet saves these in capitals."""
    return bool(("false", "true").index(text.lower()))


MEASURES: dict[str, Callable[[str], float]] = {
    "n_observed": int,
    "relative_error": float,
    "mse": float,
    "held_out_loss": float,
    "converged": _flag,
    "n_iter": int,
    "seconds": float,
}


def _text(rows: Sequence[Sequence[object]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue().encode()


def _append(path: Path, text: bytes) -> None:
    with path.open("ab") as stream:
        stream.write(text)
        stream.flush()
        os.fsync(stream.fileno())


def append_rows(path: Path, rows: Sequence[Row]) -> None:
    """Add rows, and see them onto the disk."""
    _append(path, _text([list(row.values()) for row in rows]))


def resume(path: Path, columns: Sequence[str], wanted: Collection[str]) -> dict[str, Row]:
    """The measures of each finished row, by fingerprint. Leaves the file ready to append to.

    A last line without its end is a write that was cut short, and is removed. A file that holds
    anything but `wanted` rows is refused, and left as it is.
    """
    header, content = _text([columns]), path.read_bytes() if path.exists() else b""
    if header.startswith(content):
        path.parent.mkdir(parents=True, exist_ok=True)
        _append(path, header[len(content) :])
        return {}
    remedy = "use the arguments that made it, or give another path"
    whole = content[: content.rfind(b"\n") + 1]
    lines = list(csv.reader(io.StringIO(whole.decode("utf-8-sig", "replace"))))
    if lines[:1] != [list(columns)]:
        raise ValueError(f"{path} has other columns: it was made with other settings; {remedy}")
    found = {}
    for number, line in enumerate(lines[1:], 2):
        try:
            row = dict(zip(columns, line, strict=True))
            measures = {k: parse(row[k]) if row[k] else None for k, parse in MEASURES.items()}
        except ValueError:
            raise ValueError(f"line {number} of {path} is damaged; delete that line") from None
        if row["fingerprint"] not in wanted:
            raise ValueError(
                f"line {number} of {path} was made with other settings, data or seed, or is of a "
                f"trial or a value that this sweep leaves out; {remedy}"
            )
        found[row["fingerprint"]] = measures
    if len(whole) < len(content):
        os.truncate(path, len(whole))
    return found
