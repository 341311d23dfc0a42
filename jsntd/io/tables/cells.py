"""Numbers, gaps and labels as people spell them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jsntd.io.options import Options, flag

GAP_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "(null)", "none", "nil", "missing"}
    | {"#n/a", "#na", "<na>", "\\n", "?", ".", "..", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
    | {":", "...", "---", "\N{HORIZONTAL ELLIPSIS}"}
)
# Statistics offices mark a figure as provisional, estimated, confidential and so on.
_FLAGGED = re.compile(
    r"(.*[\d:.])( [bcdefinprsuz]{1,3}| ?\([a-z]{1,2}\)| ?\[[a-z]{1,2}\]| ?[*†‡]+)"
)
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019"
_NUMBER = {
    point: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group}{_SPACERS}]\d{{3}})+|\d+)(\{point}\d*)?|\{point}\d+)"
        r"([ed][+-]?\d+)?|[+-]?inf(inity)?",
        re.IGNORECASE,
    )
    for point, group in (".,", ",.")
}
_PLAIN = {
    point: str.maketrans(point + "dD", ".ee", group + _SPACERS) for point, group in (".,", ",.")
}


def tidy(cell: str) -> str:
    """`cell` without the differences that cannot be seen."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\u200b", "")
    return " ".join(cell.split())


def is_gap(text: str) -> bool:
    return text.casefold() in GAP_WORDS


def gap_words(options: Options) -> frozenset[str]:
    """In lower case, the texts that mark a gap."""
    return GAP_WORDS | {marker.casefold() for marker in options.missing or ()}


def unflagged(text: str) -> str:
    """A figure or the mark of a gap without the flag after it, as in "2.5 p"; other text as is."""
    found = None if text[-1:].isdigit() else _FLAGGED.fullmatch(text)
    return found[1] if found and (is_number(found[1]) or is_gap(found[1])) else text


def is_bound(text: str) -> bool:
    """Whether a cell gives only a limit, as "<0.5" does."""
    return text.startswith(tuple("<>\u2264\u2265")) and is_number(text[1:].lstrip("= "))


def to_number(text: str, point: str) -> float | None:
    """`text` as a number with the decimal mark `point`, or None."""
    text = text.replace("\N{MINUS SIGN}", "-")
    return float(text.translate(_PLAIN[point])) if _NUMBER[point].fullmatch(text) else None


def is_number(text: str) -> bool:
    return to_number(text, ".") is not None or to_number(text, ",") is not None


@dataclass(frozen=True)
class Column:
    """A column as its distinct texts, so that each is parsed once.

    Attributes:
        name: the column's name in messages.
        cells: the distinct cells.
        codes: for each row, its position in `cells`.
        lines: for each row, its line in the file.
        is_text: whether a format that has types stores all of it as text.
    """

    name: str
    cells: list[str]
    codes: np.ndarray
    lines: np.ndarray
    is_text: bool = False

    @classmethod
    def of(cls, name: str, cells: Sequence[str], lines: np.ndarray) -> "Column":
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.intp)
        return cls(name, list(seen), codes, lines)

    @cached_property
    def texts(self) -> list[str]:
        return [tidy(cell) for cell in self.cells]

    def place(self, code: int) -> str:
        """Where a text first appears, as a message starts."""
        line = self.lines[np.argmax(self.codes == code)]
        return f"line {line} has {self.texts[code][:40]!r} in column {self.name}"


def parse_numbers(
    column: Column, options: Options, separator: str, gaps: frozenset[str] = frozenset()
) -> tuple[np.ndarray, str]:
    """One float per distinct text, and the decimal mark, which the whole column decides."""
    readings, failures = {}, []
    texts = (
        [t if t.casefold() in gaps else unflagged(t) for t in column.texts]
        if gaps
        else column.texts
    )
    for point in options.decimal or ".,":
        found = [np.nan if t.casefold() in gaps else to_number(t, point) for t in texts]
        if None in found:
            failures.append(found.index(None))
        else:
            readings[point] = np.array(found, float)
    if not readings:
        code = max(failures)
        if is_number(column.texts[code]):
            raise ValueError(
                f"{column.place(code)}, whose decimal mark differs from the other rows or from "
                f"{flag('decimal')}; use one mark throughout"
            )
        raise ValueError(
            f"{column.place(code)}, which is not a number; correct it, "
            f"or if it marks a gap give {flag('missing', column.texts[code][:40])}"
        )
    if len(readings) == 2:
        differ = (readings["."] != readings[","]) & ~np.isnan(readings["."])
        for code in np.flatnonzero(differ).tolist():
            # Semicolons are the sign of a locale in which 1.234 may be a thousand and more.
            if "," in column.texts[code] or separator == ";":
                raise ValueError(
                    f"{column.place(code)}, which is {readings['.'][code]:g} with "
                    f"{flag('decimal', '.')} and {readings[','][code]:g} with "
                    f"{flag('decimal', ',')}; give one of them"
                )
    point = next(iter(readings))
    return readings[point], point


def parse_values(column: Column, options: Options, separator: str) -> np.ndarray:
    """One float per row, NaN for the gaps."""
    numbers, point = parse_numbers(column, options, separator, gap_words(options))
    if point == "," and options.split_marker:
        joined = options.split_marker
        raise ValueError(
            f"the values have decimal commas, so {joined} in {flag('missing')} is ambiguous; write "
            f"{joined.replace(',', '.')} for one number, or '{joined.replace(',', ', ')}' for two"
        )
    return options.mark_gaps(numbers, words=True)[column.codes]
