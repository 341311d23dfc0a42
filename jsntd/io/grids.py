"""Rows of cells under a header, as delimited text and spreadsheets hold them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jsntd.io.cells import Column, is_number, parse_values, tidy
from jsntd.io.options import Options, flag
from jsntd.io.text import is_comment

Row = tuple[int, list[str]]  # a line's number and its cells
# The columns of labels, the values as rows by columns, and the line of each row.
Body = tuple[list[Column], np.ndarray, np.ndarray]
SAMPLE = 200  # rows in which the header is looked for, past an instrument's preamble
TYPED = 1000  # rows below it that tell labels from values, as a column may start with gaps
UNCOMPUTED = "=formula with no saved result"


def key(name: str) -> str:
    """A column's name without case, spacing or the mark of a commented header."""
    return re.sub(r"[\s_-]", "", tidy(name).casefold()).lstrip("#")


def filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def named_header(rows: list[Row], options: Options) -> int | None:
    """The first row that holds every column that the options name."""
    names = [*(options.modes or ()), "none" if options.across else options.value or "none"]
    names = [name for name in names if name.lower() != "none"]
    if not names or all(map(is_number, names)):
        return None
    for at, (_, cells) in enumerate(rows[:SAMPLE]):
        keys = set(map(key, cells)) - {""}
        if len(keys) > 1 and all({key(n), key(n.rpartition(":")[0])} & keys for n in names):
            return at
    return None


def widest_header(rows: list[Row]) -> int | None:
    """The first row that is as full as the rows of the table usually are; titles are not."""
    sample = [(at, row[1]) for at, row in enumerate(rows[:SAMPLE]) if not is_comment(row[1][0])]
    counts = Counter(filled(cells) for _, cells in sample)
    usual = max(counts, key=lambda width: (counts[width], width), default=0)
    for at, cells in sample if usual >= 2 else ():
        # A data frame's index is written under an empty name.
        if filled(cells) >= max(usual - (not cells[0].strip()), 2):
            return at
    return None


def split_header(rows: list[Row], at: int, options: Options) -> tuple[list[str], list[Row]]:
    """The header, which is row `at` or with `header=False` the columns' numbers, and the rest."""
    if options.header is not False:
        return rows[at][1], rows[at + 1 :]
    width = max(len(cells) for _, cells in rows[at : at + SAMPLE])
    while not any("".join(cells[width - 1 :]).strip() for _, cells in rows[at : at + SAMPLE]):
        width -= 1
    # A first row with a gap in it must not pass for a title.
    start = next((k for k in range(at) if not is_comment(rows[k][1][0])), at)
    return [str(number + 1) for number in range(width)], rows[start:]


@dataclass(frozen=True)
class Grid:
    """A table.

    Attributes:
        titles: the cells of the header.
        sample: the first rows below it that are not blank, or all of them.
        separator: empty for a sheet.
    """

    titles: list[str]
    sample: list[Row]
    separator: str

    @cached_property
    def header(self) -> list[str]:
        names = [tidy(cell).removeprefix("# ") for cell in self.titles]
        while not names[-1] and len(names) > 1:
            names.pop()
        return names

    def rows(self) -> Iterable[Row]:
        return self.sample

    def checked(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows of data among `rows`, each as wide as the header."""
        width = len(self.header)
        for line, cells in rows:
            is_note = is_comment(cells[0]) and not any(cells[1:])
            if is_note or cells == self.titles:  # joined files repeat their header
                continue
            # A sheet may have notes beside the table; in text, more cells mean a stray separator.
            if not self.separator:
                cells = cells + [""] * (width - len(cells))
            elif len(cells) < width or filled(cells[width:]):
                raise ValueError(
                    f"line {line} has {len(cells)} fields but the header has {width}; correct or "
                    "remove it, quote cells that hold the separator, or copy a cut file again"
                )
            yield line, cells

    def body(self, labels: Sequence[int], values: Sequence[int], options: Options) -> Body:
        """Every row of the columns `labels` and `values`."""
        rows = list(self.checked(self.rows()))
        lines = np.array([line for line, _ in rows])
        columns = [
            Column.of(repr(self.header[at]), [cells[at] for _, cells in rows], lines)
            for at in (*labels, *values)
        ]
        for column in columns:
            if UNCOMPUTED in column.cells:
                place = column.place(column.cells.index(UNCOMPUTED))
                raise ValueError(f"{place}; open the workbook in a spreadsheet program and save it")
        numbers = [parse_values(found, options, self.separator) for found in columns[len(labels) :]]
        return columns[: len(labels)], np.array(numbers).T, lines


def no_table() -> ValueError:
    return ValueError(
        "it has no columns, so it holds no table; give one column per mode under a header row "
        f"(or with {flag('header', False)}), or rows of indices and a value"
    )
