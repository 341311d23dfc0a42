"""New stamps and numbers, spelled as a column spells its own."""

import calendar
import re
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from jsntd.data.clocks import EXCEL_EPOCH
from jsntd.io.tables.cells import is_number, tidy, to_number, unflagged
from jsntd.io.tables.clocks import Clock
from jsntd.io.tables.dates import serial_times
from jsntd.io.tables.periods import WEEKDAYS

_TOKEN = re.compile(r"\d+|[^\W\d]+|.", re.S)
_EXAMPLES = 400  # rows, against which a spelling is checked
_MOST_DIGITS = 15
_USUAL = 0.9  # of the numbers with decimals have no more; the rest may be a float's rounding


class _Moment(NamedTuple):
    """A time on the wall, its hour, which may be 24, and its offset in minutes."""

    wall: datetime
    hour: int
    offset: int


Field = Callable[[_Moment], str]


def _fields(padded: bool) -> Iterator[Field]:
    """Each way to write a part of a time as one token. Of two that agree, the first is taken."""
    parts: list[Callable[[_Moment], int]] = [
        lambda m: m.wall.day,
        lambda m: m.wall.month,
        lambda m: m.hour,
        lambda m: (m.hour - 1) % 12 + 1,
        lambda m: m.wall.minute,
        lambda m: m.wall.second,
        lambda m: m.wall.year % 100,
        lambda m: abs(m.offset) // 60,
        lambda m: m.wall.isocalendar().week,
    ]
    for width in (2, 1) if padded else (1, 2):
        yield from (lambda m, part=part, width=width: f"{part(m):0{width}}" for part in parts)  # type: ignore[misc]
    for form in ("%Y", "%j", "%Y%m", "%Y%m%d", "%u", "%w", "%f"):
        yield lambda m, form=form: m.wall.strftime(form)  # type: ignore[misc]
    for head in ("%Y%m%d", ""):
        for tail in ("", "%M", "%M%S"):
            yield lambda m, a=head, b=tail: m.wall.strftime(f"{a}{m.hour:02}{b}")  # type: ignore[misc]
    for name in (lambda m: calendar.month_name[m.wall.month], lambda m: WEEKDAYS[m.wall.weekday()]):
        for length in (3, None):
            for case in (str.title, str.upper, str.lower):
                yield lambda m, n=name, k=length, c=case: c(n(m)[:k])  # type: ignore[misc]
    for words in (("AM", "PM"), ("am", "pm")):
        yield lambda m, words=words: words[m.hour >= 12]  # type: ignore[misc]
    for unit in (timedelta(seconds=1), timedelta(milliseconds=1)):
        yield lambda m, unit=unit: str((m.wall - datetime(1970, 1, 1)) // unit)  # type: ignore[misc]
    yield lambda m: m.wall.strftime("%f")[:3]
    yield lambda m: str(m.wall.timetuple().tm_yday)
    yield lambda m: str(m.wall.weekday())
    yield lambda m: f"{abs(m.offset) // 60:02}{abs(m.offset) % 60:02}"
    yield lambda m: str((m.wall.month + 2) // 3)


def _moments(clock: Clock, late: bool) -> list[_Moment]:
    """With `late`, midnight is hour 24 of the day before."""
    found = []
    for wall, offset in zip(clock.wall.tolist(), clock.offsets.astype(int).tolist()):
        back = late and (wall.hour, wall.minute, wall.second) == (0, 0, 0)
        found.append(_Moment(wall - timedelta(back), 24 if back else wall.hour, offset))
    return found


def _spelling(
    examples: list[list[str]], moments: list[_Moment], padded: bool
) -> list[Field] | None:
    """For each token of the examples, the field that gives it in all of them."""
    found: list[Field] = []
    for tokens in zip(*examples):
        same: list[Field] = [lambda _, token=tokens[0]: token]  # type: ignore[misc]
        fitting = (
            field
            for field in (*same, *_fields(padded))
            if all(field(moment) == token for moment, token in zip(moments, tokens))
        )
        if (field := next(fitting, None)) is None:
            return None
        found.append(field)
    return found


def spelled_times(cells: np.ndarray, clock: Clock, new: Clock) -> list[str] | None:
    """The cells of a column at `new` times, if its `cells` are a function of the rows' `clock`."""
    if clock.wall.dtype.kind != "M":
        return [*map(str, new.wall.tolist())]
    if serial_times([cell.strip() for cell in cells]) is not None:
        written = np.array([float(cell.replace(",", ".")) for cell in cells])
        return Precision.of(cells, written).spell((new.wall - EXCEL_EPOCH) / np.timedelta64(1, "D"))
    rows = np.unique(np.append(np.random.default_rng(0).integers(len(cells), size=_EXAMPLES), -1))
    rows = np.arange(len(cells)) if len(cells) <= _EXAMPLES else rows
    split = [_TOKEN.findall(cell) for cell in cells[rows]]
    # A spreadsheet leaves out the time at midnight.
    count = Counter(map(len, split)).most_common(1)[0][0]
    rows, split = rows[[len(own) == count for own in split]], [s for s in split if len(s) == count]
    padded = not any(len(token) == 1 and token.isdigit() for own in split for token in own)
    for late in (False, True):
        if fields := _spelling(split, _moments(clock.at(rows), late), padded):
            return ["".join(field(moment) for field in fields) for moment in _moments(new, late)]
    return None


class Precision(NamedTuple):
    """How a column writes its numbers.

    Attributes:
        decimals: after the decimal mark, of the mantissa if there is an `exponent`, such as "E".
        trimmed: whether last zeros are left out.
    """

    decimals: int
    point: str
    exponent: str
    trimmed: bool

    @classmethod
    def of(cls, cells: np.ndarray, values: np.ndarray) -> "Precision":
        """From some cells that hold those values."""
        pairs = [
            (unflagged(tidy(cell)), x) for cell, x in dict(zip(cells, values.tolist())).items()
        ]
        pairs = [(text, x) for text, x in pairs if is_number(text)]
        point = "," if any(to_number(text, ".") != x for text, x in pairs) else "."
        marks = [re.sub(r"[^eE]", "", text) for text, _ in pairs]
        exponent = max(marks, default="") if 2 * sum(map(bool, marks)) > len(marks) else ""
        parts = [
            re.split("[eE]", text)[0].partition(point)[2]
            for (text, _), mark in zip(pairs, marks)
            if bool(mark) == bool(exponent)
        ]
        lengths = [len(part) for part in parts if part] or [0]
        decimals = min(int(np.quantile(lengths, _USUAL, method="higher")), _MOST_DIGITS)
        trimmed = len({*map(len, parts)}) > 1 and not any(
            p.endswith("0") and p != "0" for p in parts
        )
        return cls(decimals, point, exponent, trimmed and "0" not in parts)

    def spell(
        self, values: np.ndarray, rounding: Callable[..., np.ndarray] = np.round
    ) -> list[str]:
        """The numbers as text; `rounding` may be `np.floor` or `np.ceil`."""
        if self.exponent:
            texts = [f"{x:.{self.decimals}{self.exponent}}" for x in values.tolist()]
        else:
            if rounding is not np.round:
                size = 10.0**self.decimals
                values = rounding((size * values.astype(float)).round(6)) / size
            texts = [f"{x:z.{self.decimals}f}" for x in values.tolist()]
            if self.trimmed and self.decimals:
                texts = [text.rstrip("0").rstrip(".") for text in texts]
        return [text.replace(".", self.point) for text in texts]
