"""The rows around a table's data that are none of it: a logger's preamble, units, and notes."""

import re
from collections.abc import Sequence

from jsntd.io.tables import dates
from jsntd.io.tables.cells import is_gap, is_number, tidy, unflagged

Row = tuple[int, list[str]]  # a line's number and its cells
_TELLING = 40  # rows, from which the columns' kinds are read
_MOST_ABOVE = 8  # rows of units and the like
_REMARK = re.compile(r"(sources?|notes?|key|legend)\s*:.*|[*†©].*|\(?\w\)\s.*\s.*|.*\s.*[.:]", re.I)


def _is_figure(cell: str) -> bool:
    return is_number(unflagged(tidy(cell)))


def _is_stamp(cell: str) -> bool:
    return dates.looks_dated(tidy(cell))


class _Pattern:
    """Which columns of some rows mostly hold numbers, and which dates."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.numbers, self.stamps = list[int](), list[int]()
        self.width = max((len(cells) for _, cells in rows), default=0)
        for at in range(self.width):
            known = [c[at] for _, c in rows if at < len(c) and not is_gap(unflagged(tidy(c[at])))]
            for found, test in ((self.numbers, _is_figure), (self.stamps, _is_stamp)):
                if known and all(map(test, known)):
                    found.append(at)

    def is_unlabelled(self, cells: list[str]) -> bool:
        """Whether a row lacks the date, or the first number, that the others have."""
        cells = cells + [""] * self.width
        if self.stamps:
            return not any(_is_stamp(cells[at]) for at in self.stamps)
        first = tidy(cells[0])
        if 0 in self.numbers:
            return not is_number(first) and not is_gap(first)
        return bool(_REMARK.fullmatch(first))

    def is_note(self, cells: list[str]) -> bool:
        """Whether a row has neither a label nor a number."""
        if not self.numbers or any(_is_figure(cells[at]) for at in self.numbers if at < len(cells)):
            return False
        words = any(not is_gap(tidy(cell)) for cell in cells[1:])
        return self.is_unlabelled(cells) or (words and is_gap(tidy(cells[0])) and not self.stamps)


def _pattern(rows: Sequence[Row]) -> _Pattern:
    """That of the first rows with a number in them, as far as the first blank line after a few."""
    figures = [row for row in rows[: 2 * _TELLING] if any(map(_is_figure, row[1]))][:_TELLING]
    apart = (at for at in range(2, len(figures)) if figures[at][0] > figures[at - 1][0] + 1)
    return _Pattern(figures[: next(apart, None)])


def true_header(rows: Sequence[Row], at: int) -> int:
    """Row `at` or, if that is wider than the data and the next is not, as a logger's first is."""
    below = rows[at + 1 : at + _TELLING]
    widths = {len(cells) for _, cells in below}
    if len(below) > 1 and len(widths) == 1 and 1 < min(widths) < len(rows[at][1]):
        return at + (not any(map(_is_figure, below[0][1])) and _pattern(below).is_note(below[0][1]))
    return at


def count_above(rows: Sequence[Row]) -> int:
    """How many of the rows below a header hold units or remarks."""
    pattern = _pattern(rows)
    data = (at for at, (_, cells) in enumerate(rows) if not pattern.is_note(cells))
    return count if (count := next(data, 0)) <= _MOST_ABOVE else 0


def first_below(head: Sequence[Row], tail: Sequence[Row]) -> int | None:
    """The line at which notes begin among the last rows, given the first rows of data."""
    pattern, start = _pattern(head), len(tail)
    for at in reversed(range(1, len(tail)) if pattern.numbers else ()):
        cells, apart = tail[at][1], tail[at][0] > tail[at - 1][0] + 1
        alone = (
            not any(map(str.strip, cells[1:])) and not pattern.stamps and 0 not in pattern.numbers
        )
        if not (pattern.is_unlabelled(cells) or pattern.is_note(cells) or alone):
            break
        # A row with a number is a note only below a blank line: above one it may be a total.
        if apart or (start == at + 1 and pattern.is_note(cells)):
            start = at
    return tail[start][0] if start < len(tail) else None
