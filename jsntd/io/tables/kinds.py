"""What each column of a table is, from its title and its cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from jsntd.data.clocks import TIME_NAME
from jsntd.data.codes import is_code
from jsntd.data.keys import may_label
from jsntd.io.options import Options
from jsntd.io.tables import clocks, dates, periods
from jsntd.io.tables.cells import (
    Column,
    gap_words,
    is_bound,
    is_gap,
    is_number,
    to_number,
    unflagged,
)
from jsntd.io.tables.grids import key

TEXT, SECOND_CLOCK, COUNTER, CODE = "text", "a second clock", "counts the rows", "a code"
COUNTER_NAME = re.compile(r"|#|no\.?|nr\.?|id|idx|index|row|rec|record|line|scan|seq|unnamed:0")
_PLACE_NAME = re.compile(
    r"(elapsed|day|week|hour|minute|second|sec|step|depth|wavelength)s?(\W.*)?"
)
_LONG_COUNT = 10  # rows, over which a rise by exactly 1 is no chance


def _rises(column: Column) -> np.ndarray | None:
    """From each row to the next, if all are numbers."""
    numbers = [to_number(text.replace(",", "."), ".") for text in column.texts]
    return None if None in numbers else np.diff(np.array(numbers, float)[column.codes])


def _mostly(flags: np.ndarray) -> bool:
    return bool(len(flags) == 0 or flags.mean() > 0.9)


def _counts_rows(name: str, column: Column) -> bool:
    if not all(map(str.isdecimal, column.texts)) or (rises := _rises(column)) is None:
        return False
    if COUNTER_NAME.fullmatch(name):  # a logger's may skip records, or start again
        return _mostly(rises > 0)
    return len(rises) >= _LONG_COUNT and bool((rises == 1).all())


def _is_code(title: str, column: Column, known: np.ndarray) -> bool:
    """Digits are one too if they are stored as text, or if some begin with a needless zero."""
    texts = np.array(column.texts)[known].tolist()
    padded = any(re.match(r"0\d", text) for text in texts)
    if texts and (padded or column.is_text) and all(map(str.isdecimal, texts)):
        return True
    numbers = np.array([to_number(text.replace(",", "."), ".") for text in column.texts], float)
    return is_code(title, np.where(known & np.isnan(numbers), 0.5, numbers)[column.codes])


def are_times(titles: list[str]) -> bool:
    """Whether the titles are years, months or dates."""
    years = all(re.fullmatch(r"(18|19|20|21)\d\d", title) for title in titles)
    return years or periods.months(titles) is not None or dates.are_dates(titles)


def is_data(header: list[str]) -> bool:
    """Whether what passed for a header is a first row of readings."""
    first, *rest = header
    labelled = is_number(first) or dates.looks_dated(first) or (bool(first) and is_gap(first))
    return labelled and all(is_number(own) or is_gap(own) for own in rest) and not are_times(header)


@dataclass(frozen=True)
class Kinds:
    """The columns by their position.

    Attributes:
        clock: those that together give each row's time, by what they hold.
        readings: those of numbers, or of gaps alone.
        others: the rest, each with what it is.
        whole: the readings that could be labels too: whole or repeated numbers, with no gap.
        timed: whether time runs across the readings' titles.
    """

    clock: dict[str, int]
    readings: list[int]
    others: dict[int, str]
    whole: list[int]
    timed: bool = False

    @classmethod
    def of(cls, header: list[str], columns: Sequence[Column], options: Options) -> Self:
        words, timely = gap_words(options), dict[int, str]()
        readings, others, whole, places = list[int](), dict[int, str](), [], list[int]()
        for at, (title, column) in enumerate(zip(header, columns)):
            name, texts = key(title), [*map(unflagged, column.texts)]
            known = np.array([text.casefold() not in words for text in texts])
            numbers = np.array([is_number(text) or is_bound(text) for text in texts])
            if known.any() and (kind := clocks.kind_of(name, np.array(texts)[known].tolist())):
                others[at] = SECOND_CLOCK
                timely |= {at: kind} if known.all() or kind == "stamp" else {}
            elif 2 * numbers[column.codes].sum() < known[column.codes].sum():
                others[at] = TEXT
            elif not title and not known.any():
                others[at] = "empty"
            elif numbers.all() and (TIME_NAME.fullmatch(name) or _PLACE_NAME.fullmatch(name)):
                rises = _rises(column)
                (places if rises is not None and _mostly(rises >= 0) else readings).append(at)
            elif numbers.all() and _counts_rows(name, column):
                others[at] = COUNTER
            elif _is_code(title, column, known):
                others[at] = CODE
            else:
                readings.append(at)
                repeated = numbers.all() and may_label(column.codes)
                whole += [at] * (repeated or all(map(str.isdecimal, texts)))
        clock = clocks.chosen(timely, columns) or dict(zip(["number"], places))
        if "number" not in clock:  # beside a real clock, depths and the like may be readings
            timed = [at for at in places if TIME_NAME.fullmatch(key(header[at]))]
            readings, places = sorted({*readings, *places} - {*timed}), timed
        others |= dict.fromkeys(places, SECOND_CLOCK)
        others = {at: others[at] for at in sorted(others) if at not in clock.values()}
        dated = [at for at in readings if are_times([header[at]])] if not clock else []
        if (
            len(dated) > 1
            and 2 * len(dated) > len(readings)
            and are_times([header[k] for k in dated])
        ):
            others |= dict.fromkeys(sorted({*readings} - {*dated}), CODE)
            return cls(clock, dated, others, [], timed=True)
        return cls(clock, readings, others, whole)

    @property
    def labels(self) -> list[int]:
        """The columns that may tell apart rows of the same time."""
        return [at for at, kind in self.others.items() if kind in (TEXT, CODE)] + self.whole
