"""Rows of cells under a header, as delimited text and spreadsheets hold them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from jsntd.io.options import Options, flag
from jsntd.io.tables import notes
from jsntd.io.tables.cells import Column, is_number, parse_values, tidy
from jsntd.io.tables.notes import Row
from jsntd.io.tables.text import is_comment

# The columns of labels, the values as rows by columns, and the line of each row.
Body = tuple[list[Column], np.ndarray, np.ndarray]
SAMPLE = 200  # rows in which the header is looked for, past an instrument's preamble
TYPED = 1000  # rows below it that tell labels from values, as a column may start with gaps
TAIL = 60  # last rows, in which notes are looked for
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


def split_header(rows: list[Row], at: int, options: Options) -> tuple[list[Row], list[Row]]:
    """The header with the rows of units below it, and the rest.

    The header is at row `at` or, with `header=False`, is the columns' numbers on line 0.
    """
    if options.header is not False:
        at = notes.true_header(rows, at)
        start = at + 1 + notes.count_above(rows[at + 1 :])
        return rows[at:start], rows[start:]
    width = max(len(cells) for _, cells in rows[at : at + SAMPLE])
    while not any("".join(cells[width - 1 :]).strip() for _, cells in rows[at : at + SAMPLE]):
        width -= 1
    # A first row with a gap in it must not pass for a title.
    start = next((k for k in range(at) if not is_comment(rows[k][1][0])), at)
    return [(0, [str(number + 1) for number in range(width)])], rows[start:]


@dataclass(frozen=True)
class Grid:
    """A table.

    Attributes:
        head: the header, and any rows of units.
        sample: the first rows below it that are not blank, or all of them.
        separator: empty for a sheet.
    """

    head: list[Row]
    sample: list[Row]
    separator: str

    @property
    def titles(self) -> list[str]:
        return self.head[0][1]

    @cached_property
    def header(self) -> list[str]:
        names = [tidy(cell).removeprefix("# ") for cell in self.titles]
        while not names[-1] and len(names) > 1:
            names.pop()
        return names

    def rows(self) -> Iterable[Row]:
        return self.sample

    def _misfit(self, line: int, cells: list[str]) -> ValueError:
        return ValueError(
            f"line {line} has {len(cells)} fields but the header has {len(self.header)}; correct "
            "or remove it, quote cells that hold the separator, or copy a cut file again"
        )

    def checked(self, rows: Iterable[Row], *, whole: bool = False) -> Iterator[Row]:
        """The rows of data among `rows`, each as wide as the header.

        Some programs leave out empty last cells. But one short row in the `whole` table is damage.
        """
        width, short = len(self.header), list[Row]()
        for line, cells in rows:
            is_note = is_comment(cells[0]) and not any(cells[1:])
            if is_note or any(cells == own for _, own in self.head):  # joined files repeat those
                continue
            # A sheet may have notes beside the table; in text, more cells mean a stray separator.
            if self.separator and (
                filled(cells[width:]) or (self.separator == " " and len(cells) < width)
            ):
                raise self._misfit(line, cells)
            if self.separator and len(cells) < width and len(short) < 2:
                short.append((line, cells))
            yield line, cells + [""] * (width - len(cells))
        if whole and len(short) == 1:
            raise self._misfit(*short[0])

    def _columns(self, rows: list[Row], places: Iterable[int]) -> list[Column]:
        if not rows:
            raise ValueError("it has a header but no rows of data; copy or save it again")
        lines = np.array([line for line, _ in rows])
        return [
            Column.of(repr(self.header[at]), [cells[at] for _, cells in rows], lines)
            for at in places
        ]

    def first_columns(self) -> list[Column]:
        """The first rows of every column."""
        return self._columns([*islice(self.checked(self.sample), TYPED)], range(len(self.header)))

    def columns(self, places: Iterable[int]) -> list[Column]:
        """Every row of some columns."""
        return self._columns([*self.checked(self.rows(), whole=True)], places)

    def body(self, labels: Sequence[int], values: Sequence[int], options: Options) -> Body:
        """Every row of the columns `labels` and `values`."""
        columns = self.columns([*labels, *values])
        check_computed(columns)
        numbers = [parse_values(found, options, self.separator) for found in columns[len(labels) :]]
        return columns[: len(labels)], np.array(numbers).T, columns[0].lines


def check_computed(columns: Iterable[Column]) -> None:
    for column in columns:
        if UNCOMPUTED in column.cells:
            place = column.place(column.cells.index(UNCOMPUTED))
            raise ValueError(f"{place}; open the workbook in a spreadsheet program and save it")


def no_table() -> ValueError:
    return ValueError(
        "it has no columns, so it holds no table; give one column per mode under a header row "
        f"(or with {flag('header', False)}), or rows of indices and a value"
    )
