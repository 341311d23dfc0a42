"""Delimited text, changed in the edited cells and nowhere else."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import BinaryIO, NamedTuple

from jsntd.io.options import Options
from jsntd.io.tables import verbatim
from jsntd.io.tables.cells import gap_words, is_bound, is_gap, is_number, tidy, unflagged
from jsntd.io.tables.delimited import text_grid
from jsntd.io.tables.grids import Grid, Row
from jsntd.io.tables.kinds import is_data
from jsntd.io.tables.text import as_utf8, decoded, lines_of
from jsntd.io.writing.protocol import Edits, Store

_QUOTED = r'"(?:[^"]|"")*+"'
_END = re.compile(r"\r\n?|\n|")
_SAMPLED = 200  # rows, in which to find how each column is quoted and padded


class _Record(NamedTuple):
    """A row's span in the text with its line's end, and its cells as they are written."""

    start: int
    stop: int
    cells: list[str]
    end: str


def one_column(data: bytes, options: Options) -> Grid | None:
    """A column of readings under its title, if that is all there is. An empty line is a gap."""
    rows, words = list[Row](), gap_words(options)
    for line, text in enumerate(lines_of(data.rstrip()), 1):
        cell = tidy(text).strip('"')
        is_reading = is_number(unflagged(cell)) or cell.casefold() in words or is_bound(cell)
        if re.search("[,;|\t]", text) if line == 1 else not is_reading:
            return None
        rows.append((line, [cell]))
    titled = not is_data(rows[0][1]) if options.header is None else options.header
    return Grid(rows[:1] if titled else [(0, ["1"])], rows[titled:], "\t")


class TextStore(Store):
    """Where spaces separate the cells, each cell holds the spaces before it."""

    def __init__(self, data: bytes, options: Options) -> None:
        self.text, self.encoding = decoded(data, options.encoding)
        self.grid = one_column(utf8 := as_utf8(self.text), options) or text_grid(utf8, options)
        if options.header is None and self.grid.head[0][0] and is_data(self.grid.header):
            self.grid = text_grid(utf8, replace(options, header=False))
        self.starts = [0, *accumulate(map(len, io.StringIO(self.text, newline="")))]
        self.starts[0] = len(self.text) - len(self.text.lstrip("\ufeff"))
        self.joint = self.grid.separator.strip(" ")
        own = re.escape(self.joint)
        self.cell = re.compile(
            rf"(?: *{_QUOTED})?[^{own}\r\n]*" if own else rf"[ \t]*(?:{_QUOTED}|\S+)|[ \t]*"
        )

    def _record(self, line: int) -> _Record:
        start = at = self.starts[line - 1]
        cells = []
        while found := self.cell.match(self.text, at):
            cells.append(found[0])
            at = found.end()
            if not (self.text.startswith(self.joint, at) if self.joint else found[0].strip()):
                break
            at += len(self.joint)
        end = _END.match(self.text, at)[0]  # type: ignore[index]
        return _Record(start, at + len(end), cells, end)

    def _like(self, text: str, model: str) -> str:
        """A cell with the quotes and the padding of another."""
        bare = model.strip(" \t")
        before = model[: model.find(bare)] if bare else model[: bool(not self.joint)]
        after = model[len(before) + len(bare) :] if bare else ""
        text = text.strip() if bare.strip('"') == bare else text
        text = text or ("" if self.joint else "NA")
        if bare.startswith('"') or re.search(f'["\r\n{self.grid.separator}]', text):
            text = '"' + text.replace('"', '""') + '"'
        if not self.joint:  # columns of a fixed width keep it, as far as they can
            return text.rjust(len(model)) if len(text) < len(model) else before[:1] + text
        return before + text + after

    def _models(self) -> dict[int, str]:
        """For each column, a cell with a number as it is written."""
        found: dict[int, str] = {}
        for line, _ in self.grid.sample[:_SAMPLED]:
            for at, cell in enumerate(self._record(line).cells):
                if at not in found and is_number(tidy(cell).strip('"')):
                    found[at] = cell
        return found

    def _joined(self, record: _Record, changes: dict[int, str], more: list[str], width: int) -> str:
        reach = max(width * bool(more), max(changes, default=-1) + 1)
        cells = record.cells + [""] * (reach - len(record.cells))
        for at, cell in changes.items():
            cells[at] = cell
        gap = "" if self.joint else " "
        return self.joint.join(
            [*cells[:width], *(gap + own.lstrip() if gap else own for own in more), *cells[width:]]
        )

    def _head(self, edits: Edits) -> Iterator[tuple[_Record, str]]:
        """The header with the further titles, and the rows of units with the ends' units."""
        grid = self.grid
        for number, (line, cells) in enumerate(
            grid.head if edits.added and grid.head[0][0] else ()
        ):
            own, more = self._record(line), []
            # R writes no title above the rows' names.
            width = len(grid.header) - max(len(cells) - len(own.cells), 0)
            for added in edits.added:
                unit = cells[added.source] if added.source < len(cells) else ""
                text = (
                    verbatim.guard(added.title) if number == 0 else unit * (added.kind != "filled")
                )
                more.append(self._like(text, own.cells[min(width, len(own.cells)) - 1]))
            text, old = self._joined(own, {}, more, width), self.text[own.start : own.stop]
            # Joined files repeat these rows.
            for start in {own.start, *(at for at in self.starts if self.text.startswith(old, at))}:
                yield own._replace(start=start, stop=start + len(old)), text + own.end

    def write(self, stream: BinaryIO, edits: Edits) -> None:
        models, width = self._models(), len(self.grid.header)
        ending = self._record(self.grid.head[0][0] or int(edits.lines[0])).end or "\n"
        pieces = [(own.start, own.stop, text) for own, text in self._head(edits)]
        place = self.starts[edits.lines[~edits.new][0] - 1]
        for row, (line, is_new) in enumerate(zip(edits.lines.tolist(), edits.new.tolist())):
            own = self._record(line)
            changes = {}
            for at, text in edits.changes(row).items():
                old = own.cells[at] if at < len(own.cells) else ""
                blank = is_new or is_gap(unflagged(tidy(old).strip('"')))
                model = models.get(at, old) if blank else old
                changes[at] = self._like(text, model)
            more = [self._like(a.cells[row], models.get(a.source, "")) for a in edits.added]
            text = self._joined(own, changes, more, width)
            if is_new:
                unended = place and self.text[place - 1] not in "\r\n\ufeff"
                pieces.append((place, place, ending + text if unended else text + ending))
            else:
                pieces.append((own.start, place := own.stop, text + own.end))
        parts, place = [], 0
        for start, stop, text in sorted(pieces, key=lambda piece: piece[:2]):
            parts += [self.text[place:start], text]
            place = stop
        stream.write("".join([*parts, self.text[place:]]).encode(self.encoding))
