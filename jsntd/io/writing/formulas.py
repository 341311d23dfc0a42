"""The formulas in a workbook's XML, after rows were added and cells filled."""

import re
from collections import defaultdict
from functools import partial

import numpy as np

from jsntd.extras import require

_FORMULA = re.compile(r"(<(?:\w+:)?(?:f|formula\d?|definedName)\b[^>/]*>)([^<]*)")
_COMPUTED = re.compile(
    r"""(<(?:\w+:)?c\b[^>]*?\br=["'](\w+)[^>]*>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>([^<]*)</[\w:]+>))\s*<(?:\w+:)?v\b[^>/]*>[^<]*</[\w:]+>"""
)
_CELL, _ROWS, _COLUMNS = r"\$?[A-Z]{1,3}\$?\d+", r"\$?\d+:\$?\d+", r"\$?[A-Z]{1,3}:\$?[A-Z]{1,3}"
# Text in quotes is passed over; else a range, with the sheet that it names.
_RANGE = re.compile(
    rf"\"[^\"]*\"|(?<![\w.])((?:'(?:[^']|'')+'|[\w.]+)!)?({_CELL}(?::{_CELL})?|{_ROWS}|{_COLUMNS})(?![\w(])"
)
_HIDDEN = re.compile(r"INDIRECT|OFFSET|(?<![\w.])(?!TRUE|FALSE)[^\W\d][\w.]*+(?!\()")


def _sheet_of(found: re.Match[str], here: str) -> str:
    return (found[1] or "").rstrip("!").strip("'").replace("''", "'") or here


def moved(formula: str, here: str, sheet: str, places: np.ndarray) -> str:
    """A formula on the sheet `here`, with references to `sheet` moved past new rows at `places`."""

    def lower(number: re.Match[str]) -> str:
        return str(min(int(number[0]) + int(np.searchsorted(places, int(number[0]))), 2**20))

    def move(found: re.Match[str]) -> str:
        if not found[2] or _sheet_of(found, here) != sheet:
            return found[0]
        return (found[1] or "") + re.sub(r"\d+", lower, found[2])

    return _RANGE.sub(move, formula)


def with_moved_formulas(xml: str, here: str, sheet: str, places: np.ndarray) -> str:
    return _FORMULA.sub(lambda found: found[1] + moved(found[2], here, sheet, places), xml)


def without_stale_results(
    sheets: dict[str, str], edited: str, cells: list[tuple[int, int]]
) -> dict[str, str]:
    """The sheets' XML without the stored results that rest on those `cells`, or that may.

    A cell is a line and a column from 0. A spreadsheet program works the results out on opening.
    """
    bounds = require("openpyxl.utils", "io").range_boundaries
    stale: dict[str, dict[int, set[int]]] = defaultdict(lambda: defaultdict(set))
    for line, column in cells:
        stale[edited][column + 1].add(line)

    def reads_stale(found: re.Match[str], here: str) -> bool:
        left, top, right, bottom = bounds(found[2].replace("$", ""))
        lines = range(top or 1, (bottom or 2**20) + 1)
        columns = (
            own
            for at, own in stale[_sheet_of(found, here)].items()
            if (left or 1) <= at <= (right or at)
        )
        return any(
            not own.isdisjoint(lines) if len(lines) < len(own) else any(k in lines for k in own)
            for own in columns
        )

    def checked(cell: re.Match[str], here: str) -> str:
        ranges = (found for found in _RANGE.finditer(cell[3] or "") if found[2])
        unknown = not cell[3] or _HIDDEN.search(re.sub(r"&\w+;", "", _RANGE.sub("", cell[3])))
        if not (unknown or any(reads_stale(found, here) for found in ranges)):
            return cell[0]
        column, line = bounds(cell[2])[:2]
        stale[here][column].add(line)
        return cell[1]

    before = None
    while cells and sheets != before:
        before = sheets
        sheets = {k: _COMPUTED.sub(partial(checked, here=k), xml) for k, xml in sheets.items()}
    return sheets
