"""An .xlsx workbook, changed in the XML of one sheet.

Saved through openpyxl it would lose its charts, and the results of its formulas.
"""

import re
import zipfile
from datetime import datetime, time
from pathlib import Path
from typing import BinaryIO
from xml.sax.saxutils import escape

import numpy as np

from jsntd.extras import require
from jsntd.io.options import Options
from jsntd.io.tables.cells import to_number
from jsntd.io.tables.workbooks import sheet_grid
from jsntd.io.writing.formulas import moved, with_moved_formulas, without_stale_results
from jsntd.io.writing.protocol import Edits, Store

_DATA = re.compile(r"(<((?:\w+:)?)sheetData>)(.*)(</\2sheetData>)", re.S)
_ELEMENT = r"<(?:\w+:)?{0}\b([^>]*?)(?:/>|>(.*?)</(?:\w+:)?{0}>)"
_ROW, _CELL = (re.compile(_ELEMENT.format(tag), re.S) for tag in ("row", "c"))
_REFERENCE = re.compile(r"""(\s(?:sq)?ref=["'])([^"']*)""")
_CALCULATION = re.compile(r"(<(?:\w+:)?calcPr\b)([^>]*)")
_FIXED = {'t="shared"': "shared formulas", "tableParts": "an Excel table", "legacyDrawing": "notes"}

Cell = tuple[str, str]  # its attributes but for the address, and its contents


def _attribute(attributes: str, name: str) -> str:
    found = re.search(rf"""\b{name}=["']([^"']*)""", attributes)
    return found[1] if found else ""


def _without(attributes: str, names: str) -> str:
    return re.sub(rf"""\s(?:{names})=["'][^"']*["']""", "", attributes)


def _anew_on_opening(found: re.Match[str]) -> str:
    return f'{found[1]} fullCalcOnLoad="1"{_without(found[2], "fullCalcOnLoad")}'


class WorkbookStore(Store):
    """References to the rows that move are moved with them."""

    def __init__(self, path: Path, options: Options) -> None:
        self.grid = sheet = sheet_grid(path, options)
        self.sheet, self.decimal, self.letters = (
            sheet,
            options.decimal or ".",
            require("openpyxl.utils", "io"),
        )
        with zipfile.ZipFile(path) as archive:
            self.members = {info: archive.read(info) for info in archive.infolist()}
            self.xml, book = archive.read(sheet.member).decode(), archive.read("xl/workbook.xml")
        self.dates = require("openpyxl.utils.datetime", "io")
        self.epoch = (
            self.dates.MAC_EPOCH
            if re.search(rb"date1904=.[1t]", book)
            else self.dates.WINDOWS_EPOCH
        )
        if (data := _DATA.search(self.xml)) is None:
            raise ValueError("its sheet is not in a form that can be edited; save it as CSV")
        self.data, self.rows, line = data, dict[int, tuple[str, dict[int, Cell]]](), 0
        for attributes, contents in _ROW.findall(data[3]):
            line, cells, at = int(_attribute(attributes, "r") or line + 1), {}, -1
            for own, inside in _CELL.findall(contents):
                letters = _attribute(own, "r").rstrip("0123456789")
                at = self.letters.column_index_from_string(letters) - 1 if letters else at + 1
                cells[at] = _without(own, "r"), inside
            self.rows[line] = _without(attributes, "r|spans"), cells
        if fixed := [what for mark, what in _FIXED.items() if mark in self.xml]:
            self.rigid = (
                f"the sheet has {fixed[0]}, which rows cannot be put between; save it as CSV"
            )

    def locked(self, lines: np.ndarray, columns: list[int]) -> np.ndarray:
        cells = (
            self.rows[line][1].get(at, ("", ""))[1] for line in lines.tolist() for at in columns
        )
        return np.reshape([bool(re.search(r"<(\w+:)?f\b", own)) for own in cells], (len(lines), -1))

    def _text(self, text: str, style: str) -> Cell:
        own = self.data[2]
        return f'{style} t="inlineStr"', f"<{own}is><{own}t>{escape(text)}</{own}t></{own}is>"

    def _cell(self, text: str, model: Cell, *, numeric: bool) -> Cell:
        """In the style of another, and as a number or a date if that is one."""
        style, own = _without(model[0], "t|cm|vm"), self.data[2]
        if not text:
            return style, ""
        if not numeric and _attribute(model[0], "t") not in ("", "n"):
            return self._text(text, style)
        number = next(
            (x for x in (to_number(text, p) for p in self.decimal + ",") if x is not None), None
        )
        if number is None:
            moment = (datetime if "-" in text else time).fromisoformat(text)
            number = self.dates.to_excel(moment, self.epoch)
        return style, f"<{own}v>{repr(number).removesuffix('.0')}</{own}v>"

    def _row(self, line: int, attributes: str, cells: dict[int, Cell]) -> str:
        own, letter = self.data[2], self.letters.get_column_letter
        parts = (
            f'<{own}c r="{letter(at + 1)}{line}"{a}>{b}</{own}c>'
            for at, (a, b) in sorted(cells.items())
        )
        return f'<{own}row r="{line}"{attributes}>{"".join(parts)}</{own}row>'

    def _edited(self, edits: Edits, width: int) -> list[tuple[float, str, dict[int, Cell]]]:
        """The rows by their old line; a new one has a half after that of the row above."""
        rows, new = {line: (own, dict(cells)) for line, (own, cells) in self.rows.items()}, []
        above, models = int(edits.lines[~edits.new][0]) - 1, dict[int, Cell]()
        for line in edits.lines[::-1].tolist():
            models |= {at: cell for at, cell in self.rows[line][1].items() if cell[1]}
        for number, (line, texts) in enumerate(self.grid.head if self.grid.head[0][0] else ()):
            for k, added in enumerate(edits.added):
                unit = (
                    texts[added.source] * (added.kind != "filled")
                    if added.source < len(texts)
                    else ""
                )
                style = _without(rows[line][1].get(added.source, ("", ""))[0], "t|cm|vm")
                if text := unit if number else added.title:
                    rows[line][1][width + k] = self._text(text, style)
        for row, (line, is_new) in enumerate(zip(edits.lines.tolist(), edits.new.tolist())):
            attributes, cells = rows[line]
            if is_new:
                kept = {at: own for at, own in cells.items() if at < len(self.grid.header)}
                cells = {
                    at: (a, re.sub(_ELEMENT.format("f"), "", b)) for at, (a, b) in kept.items()
                }
                new.append((above + 0.5, attributes, cells))
            above = above if is_new else line
            for at, text in edits.changes(row).items():
                model = (
                    cells[at]
                    if not is_new and "s=" in cells.get(at, ("",))[0]
                    else models.get(at, ("", ""))
                )
                cells[at] = self._cell(text, model, numeric=not is_new)
            for k, added in enumerate(edits.added):
                model = ("", "") if added.kind == "filled" else models.get(added.source, ("", ""))
                cells[width + k] = self._cell(added.cells[row], model, numeric=True)
        return sorted([*((line, *own) for line, own in rows.items()), *new], key=lambda row: row[0])

    def _sheet(self, edits: Edits) -> tuple[str, np.ndarray, list[tuple[int, int]]]:
        """The sheet's XML, where its new rows lie among the old lines, and the changed cells."""
        width = 1 + max(max(cells, default=0) for _, cells in self.rows.values())
        rows = self._edited(edits, width)
        old = np.array([line for line, *_ in rows])
        lines, places = old.astype(int) + np.cumsum(old % 1 > 0), old[old % 1 > 0]
        changed = [
            (new, at)
            for new, (line, _, cells) in zip(lines.tolist(), rows)
            for at, cell in cells.items()
            if line % 1 or cell != self.rows[int(line)][1].get(at)
        ]
        body = "".join(self._row(line, *row[1:]) for line, row in zip(lines.tolist(), rows))
        xml = self.xml[: self.data.start(3)] + body + self.xml[self.data.end(3) :]
        name = escape(self.sheet.name)
        xml = _REFERENCE.sub(lambda found: found[1] + moved(found[2], name, name, places), xml)
        corner = f"{self.letters.get_column_letter(width + len(edits.added))}{lines[-1]}"
        xml = re.sub(r"""(dimension ref=["'])[^"']*""", rf"\g<1>A1:{corner}", xml, count=1)
        return with_moved_formulas(xml, name, name, places), places, changed

    def write(self, stream: BinaryIO, edits: Edits) -> None:
        (sheet, places, changed), own = self._sheet(edits), escape(self.sheet.name)
        parts = {
            info.filename: with_moved_formulas(contents.decode(), "", own, places)
            for info, contents in self.members.items()
            if re.fullmatch(r"xl/(workbook|(worksheets|charts)/[^/]*)\.xml", info.filename)
        }
        parts[self.sheet.member] = sheet
        titles = {member: escape(title) for title, member in self.sheet.members.items()}
        fresh = without_stale_results(
            {titles[k]: parts[k] for k in titles if k in parts}, own, changed
        )
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for info, contents in self.members.items():
                if (name := info.filename) in parts:
                    xml = fresh.get(titles.get(name, ""), parts[name])
                    contents = _CALCULATION.sub(_anew_on_opening, xml).encode()
                elif name in ("[Content_Types].xml", "xl/_rels/workbook.xml.rels"):
                    contents = re.sub(rb"<[^<>]*calcChain\.xml[^<>]*/>", b"", contents)
                if name != "xl/calcChain.xml":  # it lists the formulas' old places, and is rebuilt
                    archive.writestr(info, contents)
