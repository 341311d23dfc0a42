"""Delimited text: the separator and the header are found here, and pandas parses the rest."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import dropwhile, islice

import numpy as np

from jsntd.io.options import Options
from jsntd.io.tables import grids, notes, verbatim
from jsntd.io.tables.bulk import Dialect, parse_rows
from jsntd.io.tables.cells import GAP_WORDS, Column, is_number, parse_values, tidy, to_number
from jsntd.io.tables.grids import Body, Grid, Row
from jsntd.io.tables.text import is_comment, lines_of

_HEAD = grids.SAMPLE + grids.TYPED  # rows that are split before the columns' roles are known
_HEAD_LINES = 10 * _HEAD  # as rows may span lines, or have blank ones between them
_TAIL_BYTES = 2**16
_OWN_LINES = 99  # hold the header and first row of jsntd's own table, whose labels may break lines


def _records(data: bytes, separator: str) -> Iterator[Row]:
    """The rows that are not blank."""
    ended, start = False, 1

    def lines() -> Iterator[str]:
        nonlocal ended
        for line in lines_of(data):
            yield line.replace("\t", " ").strip().removeprefix("# ") if separator == " " else line
        ended = True

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if ended:
                raise csv.Error("a quotation mark is never closed")
            if any(map(str.strip, cells)):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start} cannot be split ({error}); check its quotes") from error


@dataclass(frozen=True)
class Delimited(Grid):
    """A table in UTF-8 text.

    Attributes:
        guarded: whether jsntd wrote it, with apostrophes before some labels.
        quoted: if it is marked as being in the tensor's own order, which columns are text.
    """

    data: bytes
    guarded: bool = False
    quoted: list[bool] | None = None

    def rows(self) -> Iterable[Row]:
        if not self.sample:
            return ()
        first = self.sample[0][0]
        return dropwhile(lambda row: row[0] < first, _records(self.data, self.separator))

    def body(self, labels: Sequence[int], values: Sequence[int], options: Options) -> Body:
        with suppress(ImportError, ValueError):
            return self._regular_body(labels, values, options)
        # Row by row, notes are skipped and a fault is named with its line.
        return super().body(labels, values, options)

    def _point(self, values: Sequence[int], options: Options) -> str | None:
        """The decimal mark, if the first values settle it and have no thousands separator."""
        texts = {tidy(cells[at]) for _, cells in self.checked(self.sample) for at in values}
        commas = options.split_marker or "," in "".join(options.missing or ())
        for point, other in (".,", ",."):
            if options.decimal == other or (point == "," and commas):
                continue
            marked = [text for text in texts if is_number(text) and not text.isdecimal()]
            usual = point == "." and self.separator != ";"
            settled = usual or options.decimal or any(to_number(t, other) is None for t in marked)
            if settled and all(re.fullmatch(rf"[-+\w{point}]+", text, re.A) for text in marked):
                return point
        return None

    def _regular_body(self, labels: Sequence[int], values: Sequence[int], options: Options) -> Body:
        """The body through pandas, or a `ValueError` unless each line is one whole row."""
        (first, top), point = self.sample[0], self._point(values, options)
        texts = sorted({*labels, *(() if point else values)})
        words = GAP_WORDS | {word for word in options.missing or () if not is_number(word)}
        gaps = ["NaN", *(form for word in words for form in (word, word.upper(), word.title()))]
        width, floats = max(len(top), len(self.header)), values if point else ()
        dialect = Dialect(
            self.separator, width, len(self.header), texts, floats, gaps, point or "."
        )
        start = sum(len(line.encode()) for line in islice(lines_of(self.data), first - 1))
        rows = parse_rows(self.data, start, dialect)
        lines = np.arange(first, first + len(rows.kept), dtype=np.uint32)[rows.kept]
        columns = {at: Column(repr(self.header[at]), *rows.texts[at], lines) for at in texts}
        blank = [np.array([not c for c in columns[at].cells])[columns[at].codes] for at in labels]
        noted = any(map(is_comment, columns[0].cells)) if 0 in columns else np.all(blank, 0).any()
        if noted or all(self.titles[at] in columns[at].cells for at in labels):
            raise ValueError("a row may be a note or a repeated header")
        if point:
            numbers = options.mark_gaps(rows.floats, words=True)
        else:
            numbers = np.array(
                [parse_values(columns[at], options, self.separator) for at in values]
            ).T
        return [columns[at] for at in labels], numbers, lines


def _has_number(cells: list[str]) -> bool:
    return any(is_number(tidy(cell)) for cell in cells)


def _find_table(samples: dict[str, list[Row]], options: Options) -> tuple[str, int]:
    """The separator, and the header's place in its sample."""
    for separator, sample in samples.items():
        if (at := grids.named_header(sample, options)) is not None:
            return separator, at
    found = {s: at for s, rows in samples.items() if (at := grids.widest_header(rows)) is not None}
    if not found:
        raise grids.no_table()

    def merit(separator: str) -> tuple[int, bool]:
        rows = samples[separator][found[separator] :]
        return -rows[0][0], _has_number(rows[-1][1])

    # Labels may hold a separator too, as in k__Bacteria;p__Firmicutes, but their header does not.
    best, *others = found
    for separator in others:
        rows = [cells for _, cells in samples[separator][found[separator] :]]
        even = len({len(cells) for cells in rows if not is_comment(cells[0])}) == 1
        apart = separator != " " or not any(cell.strip(best) != cell for cell in rows[-1])
        if even and apart and merit(separator) > merit(best) and merit(separator)[1]:
            best = separator
    return best, found[best]


def _has_row_names(header: Row, rows: list[Row], separator: str, quoted: bool) -> bool:
    """Whether each row starts with a name that has no title, as R's `write.table` writes."""
    names = [cells[0] for _, cells in rows]
    if not rows or any(len(cells) != len(header[1]) + 1 for _, cells in rows):
        return False
    if len(set(names)) < len(names) or not any(cells[-1] for _, cells in rows):
        return False
    # A title above bare numbers, or a decimal comma, also leaves the rows one cell wider.
    counted = names == [str(number + 1) for number in range(len(names))] and len(names) > 2
    words = separator == "\t" and not any(map(is_number, names))
    return counted or words or (quoted and (separator != "," or all(map(str.isdecimal, names))))


def _notes_start(data: bytes, rows: list[Row], separator: str) -> tuple[int, int] | None:
    """The byte and the line at which notes begin below the data, whose first `rows` are given."""
    lines = data[-_TAIL_BYTES:].splitlines(keepends=True)[len(data) > _TAIL_BYTES :]
    with suppress(ValueError):  # the lines may begin inside a quoted cell
        tail = list(_records(b"".join(lines), separator))[-grids.TAIL :]
        if len(data) <= _TAIL_BYTES:
            tail = [row for row in tail if row[0] >= rows[0][0]]
        if (line := notes.first_below(rows, tail)) is not None:
            start = len(data) - sum(map(len, lines[line - 1 :]))
            ends = (data.count(end, 0, start) for end in (b"\n", b"\r", b"\r\n"))
            return start, next(ends) + next(ends) - next(ends) + 1
    return None


def own_grid(data: bytes, options: Options) -> Delimited | None:
    """The table, if its header marks it as one that jsntd wrote in a tensor's own order."""
    own = verbatim.HEADER.match(text := "".join(islice(lines_of(data), _OWN_LINES)))
    if not own or own[1] or options.header is False:
        return None
    header, *rows = islice(_records(data, ","), _HEAD)
    cells = re.findall(r'("(?:[^"]|"")*+"|[^,\n]*)[,\n]', text[own.end() :] + "\n")
    quoted = [cell.startswith('"') for cell in cells[: len(header[1])]]
    return Delimited([header], rows, ",", data, guarded=True, quoted=quoted)


def text_grid(data: bytes, options: Options) -> Delimited:
    """Find the separator and the header of delimited text."""
    if (grid := own_grid(data, options)) is not None:
        return grid
    head = list(islice(lines_of(data), _HEAD_LINES))
    own = verbatim.HEADER.match("".join(head[:_OWN_LINES]))
    # Commas come late since they also serve as decimal marks, and spaces are inside labels.
    samples: dict[str, list[Row]] = {separator: [] for separator in "\t;|, "}
    for separator, sample in samples.items():
        with suppress(ValueError):
            sample.extend(islice(_records(data, separator), grids.SAMPLE))
    separator, at = _find_table(samples, options)
    rows = list(islice(_records(data, separator), _HEAD))
    # The header of rows with names is narrower than they are, and may have passed for a title.
    named = grids.named_header(rows, options) is not None
    tried = (at,) if named or is_comment(rows[at - 1][1][0]) else (at, at - 1)
    for above in tried if options.header is not False else ():
        below = rows[above + 1 :]
        quoted_names = bool(below) and head[min(below[0][0], len(head)) - 1].startswith('"')
        is_data = above == at or _has_number(rows[at][1])
        if above >= 0 and is_data and _has_row_names(rows[above], below, separator, quoted_names):
            return Delimited([(rows[above][0], ["", *rows[above][1]])], below, separator, data)
    top, rows = grids.split_header(rows, at, options)
    if rows and options.header is not False and (cut := _notes_start(data, rows, separator)):
        data, rows = data[: cut[0]], [row for row in rows if row[0] < cut[1]]
    return Delimited(top, rows, separator, data, guarded=bool(own))
