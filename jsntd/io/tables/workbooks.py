"""The table in an .xlsx workbook, through openpyxl."""

import re
import warnings
import zipfile
from bisect import bisect_left
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from jsntd.extras import require
from jsntd.io.guards import Refusal, check_unpacked, damaged, parsing
from jsntd.io.options import Options, flag, some
from jsntd.io.tables import grids, notes
from jsntd.io.tables.cells import Column, is_number
from jsntd.io.tables.grids import UNCOMPUTED, Grid, Row, filled, key

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_SUMMARY = 5  # a sheet with so many times fewer rows than another only sums that up
_MOST_ROWS = 2**20  # the format's limit; openpyxl would yield every empty row up to a false one


class _Text(str):
    """A cell that the sheet stores as text."""


def _text(cell: object, decimal: str | None) -> str:
    if isinstance(cell, str):
        return _Text(cell)
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal or ".")
    return "" if cell is None else str(cell)


def _repeat_merged(rows: list[Row], xml: bytes) -> None:
    """Give each row of a merged range its label. Not each column: titles and totals span them."""
    lines = [line for line, _ in rows]
    for reference in _MERGED.findall(xml):
        left, top, _, bottom = require("openpyxl.utils", "io").range_boundaries(reference.decode())
        covered = rows[bisect_left(lines, top) : bisect_left(lines, bottom + 1)]
        if covered and covered[0][0] == top and left <= len(covered[0][1]):
            for _, cells in covered[1:]:
                cells.extend([""] * (left - len(cells)))
                cells[left - 1] = covered[0][1][left - 1]


def _sheets(path: Path, options: Options) -> tuple[dict[str, list[Row]], dict[str, str]]:
    """The rows and the archive's member of the sheet that `variable` names, or of all in sight."""
    openpyxl = require("openpyxl", "io")
    sheets = dict[str, list[Row]]()
    with path.open("rb") as stream, zipfile.ZipFile(path) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()))
        with (
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as results,
            closing(openpyxl.load_workbook(stream, read_only=True)) as formulas,
        ):
            members = {sheet.title: sheet._worksheet_path for sheet in results.worksheets}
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
                    if line > _MOST_ROWS:
                        raise damaged("workbook", "it claims more rows than a sheet holds")
                    texts = [
                        UNCOMPUTED
                        if cell.value is None and formula is not None and cell.data_type == "n"
                        else _text(cell.value, options.decimal)
                        for cell, formula in zip(cells, typed)
                    ]
                    if filled(texts):
                        rows.append((line, texts))
                # Streaming, openpyxl gives no merged ranges; otherwise it allocates their cells.
                _repeat_merged(rows, archive.read(members[sheet.title]))
            if not sheets:
                held = some(results.sheetnames) or "it has none"
                raise Refusal(f"the sheet is not found; choose with {flag('variable')}: {held}")
    return sheets, members


@dataclass(frozen=True)
class Sheet(Grid):
    """A table in the workbook's sheet of that `name`, and each sheet's member of the archive."""

    name: str
    members: dict[str, str]

    @property
    def member(self) -> str:
        return self.members[self.name]

    def columns(self, places: Iterable[int]) -> list[Column]:
        def is_text(at: int) -> bool:
            return all(
                isinstance(own[at], _Text) for _, own in self.sample if any(own[at : at + 1])
            )

        found = super().columns(places := list(places))
        # A sheet that was pasted in as text throughout still holds readings.
        typed = any(
            is_number(a) and not isinstance(a, _Text) for _, own in self.sample[:99] for a in own
        )
        return [replace(own, is_text=typed and is_text(at)) for at, own in zip(places, found)]


def sheet_grid(path: Path, options: Options) -> Sheet:
    """Find the sheet and the header of a workbook."""
    with parsing("workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        sheets, members = _sheets(path, options)
    headers = {name: grids.named_header(rows, options) for name, rows in sheets.items()}
    if all(at is None for at in headers.values()):
        headers = {name: grids.widest_header(rows) for name, rows in sheets.items()}
    found = {name: at for name, at in headers.items() if at is not None}
    if not found:
        raise grids.no_table()
    longest = max(len(sheets[name]) for name in found)
    found = {name: at for name, at in found.items() if len(sheets[name]) * _SUMMARY > longest}
    if len(found) > 1:
        raise ValueError(
            f"several sheets hold tables; choose with {flag('variable')}: {some(found)}"
        )
    ((name, at),) = found.items()
    head, rows = grids.split_header(sheets[name], at, options)
    stop = None if options.header is False else notes.first_below(rows, rows[-grids.TAIL :])
    return Sheet(head, [row for row in rows if stop is None or row[0] < stop], "", name, members)
