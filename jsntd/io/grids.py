"""Delimited text and spreadsheets as rows of cells under a header."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from jsntd.extras import require
from jsntd.io.cells import is_number, tidy
from jsntd.io.guards import Refusal, parsing
from jsntd.io.options import Options, flag, some
from jsntd.io.text import is_comment

Row = tuple[int, list[str]]
_SAMPLE = 200
UNCOMPUTED = "=formula with no saved result"


@dataclass(frozen=True)
class Grid:
    """The header and the rows below it that are not blank, each with its line number."""

    rows: list[Row]
    separator: str


def key(name: str) -> str:
    """A column's name without case, spacing or the mark of a commented header."""
    return re.sub(r"[\s_-]", "", tidy(name).casefold()).lstrip("#")


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _named_header(rows: list[Row], options: Options) -> int | None:
    """The first row that holds every column that the options name."""
    names = [*(options.modes or ()), options.value or "none"]
    names = [name for name in names if name.lower() != "none"]
    if not names or all(map(is_number, names)):
        return None
    for at, (_, cells) in enumerate(rows[:_SAMPLE]):
        keys = set(map(key, cells)) - {""}
        if len(keys) > 1 and all({key(n), key(n.rpartition(":")[0])} & keys for n in names):
            return at
    return None


def _widest_header(rows: list[Row]) -> int | None:
    """The first row that is as full as the rows of the table usually are; titles are not."""
    sample = [(at, row[1]) for at, row in enumerate(rows[:_SAMPLE]) if not is_comment(row[1][0])]
    counts = Counter(_filled(cells) for _, cells in sample)
    usual = max(counts, key=lambda width: (counts[width], width), default=0)
    for at, cells in sample if usual >= 2 else ():
        # A data frame's index is written under an empty name.
        if _filled(cells) >= max(usual - (not cells[0].strip()), 2):
            return at
    return None


def _records(lines: list[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip().removeprefix("# ") for line in lines]
    lines = [line + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if len(cells) and cells[-1].endswith("\n") and reader.line_num == len(lines):
                raise csv.Error("a quotation mark is never closed")
            if any(map(str.strip, cells)):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start} cannot be split ({error}); check its quotes") from error


def text_grid(lines: list[str], options: Options) -> Grid:
    """Find the separator and the header of delimited text."""
    samples: dict[str, list[Row]] = {}
    # Commas come late since they also serve as decimal marks, and spaces are inside labels.
    for separator in "\t;|, ":
        samples[separator] = []
        with suppress(ValueError):
            samples[separator].extend(islice(_records(lines[: 50 * _SAMPLE], separator), _SAMPLE))
    for by_name in (True, False):
        for separator, sample in samples.items():
            at = _named_header(sample, options) if by_name else _widest_header(sample)
            if at is not None:
                return Grid(list(_records(lines, separator))[at:], separator)
    raise ValueError(
        "it has no columns; give a table with a header row and one column per mode, "
        "or rows of indices and a value"
    )


def _text(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal or ".")
    return "" if cell is None else str(cell)


def _sheets(path: Path, options: Options) -> dict[str, list[Row]]:
    """The rows of the sheet that `variable` names, or of every visible sheet."""
    openpyxl = require("openpyxl", "io")
    sheets: dict[str, list[Row]] = {}
    with (
        path.open("rb") as stream,
        closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as results,
        closing(openpyxl.load_workbook(stream, read_only=True)) as formulas,
    ):
        for sheet, source in zip(results.worksheets, formulas.worksheets):
            if options.variable is None and sheet.sheet_state != "visible":
                continue
            if options.variable is not None and key(sheet.title) != key(options.variable):
                continue
            # The recorded extent is often wrong, and rows beyond it would be dropped.
            sheet.reset_dimensions()
            source.reset_dimensions()
            rows = sheets[sheet.title] = []
            for line, (cells, typed) in enumerate(zip(sheet.rows, source.values), 1):
                texts = [
                    UNCOMPUTED
                    if cell.value is None and formula is not None and cell.data_type == "n"
                    else _text(cell.value, options.decimal)
                    for cell, formula in zip(cells, typed)
                ]
                if _filled(texts):
                    rows.append((line, texts))
        if not sheets:
            raise Refusal(f"choose a sheet with {flag('variable')}: {some(results.sheetnames)}")
    return sheets


def sheet_grid(path: Path, options: Options) -> Grid:
    """Find the sheet and the header of a workbook."""
    with parsing("workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        sheets = _sheets(path, options)
    headers = {name: _named_header(rows, options) for name, rows in sheets.items()}
    if all(at is None for at in headers.values()):
        headers = {name: _widest_header(rows) for name, rows in sheets.items()}
    found = [name for name, at in headers.items() if at is not None]
    if not found:
        raise ValueError("it holds no table; put a header row above one row per entry")
    if len(found) > 1:
        raise ValueError(
            f"several sheets hold tables; choose with {flag('variable')}: {some(found)}"
        )
    rows = sheets[found[0]][headers[found[0]] :]
    width = len(rows[0][1])
    return Grid([(line, cells + [""] * (width - len(cells))) for line, cells in rows], "")
