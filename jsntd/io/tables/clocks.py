"""The time of each row, from one column of stamps or from several that each hold a part."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jsntd.data.clocks import TIME_NAME
from jsntd.io.options import Options, flag
from jsntd.io.tables import dates, periods
from jsntd.io.tables.cells import Column, parse_numbers

# The range of each part that a column of that name holds. The first six can make up a time.
_PARTS = {
    "year": (1000, 2999),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
    "week": (0, 53),
    "weekday": (0, 7),
    "doy": (1, 366),
}
_OTHER_NAMES = {
    "yr": "year",
    "yyyy": "year",
    "hr": "hour",
    "dayofyear": "doy",
    "dayofweek": "weekday",
}


class Clock(NamedTuple):
    """Each row's time as it is written, and its offset from UTC. Or a number, and zero."""

    wall: np.ndarray
    offsets: np.ndarray

    def at(self, rows: np.ndarray) -> "Clock":
        return Clock(self.wall[rows], self.offsets[rows])

    @property
    def instants(self) -> np.ndarray:
        """In UTC if the offsets differ, so that no hour repeats."""
        return self.wall - self.offsets if (self.offsets != self.offsets[0]).any() else self.wall


def kind_of(name: str, texts: list[str]) -> str | None:
    """What a column with no gap says of time: "stamp", "time of day", a part, or nothing.

    `name` is its title in lower case and without spacing.
    """
    if (part := _OTHER_NAMES.get(name, name)) in _PARTS and all(map(str.isdecimal, texts)):
        low, high = _PARTS[part]
        return part if all(low <= int(text) <= high for text in texts) else None
    if dates.are_stamps(texts, named=bool(TIME_NAME.fullmatch(name))):
        return "stamp"
    if re.search("time|date", name) and dates.serial_times(texts) is not None:
        return "stamp"
    if not re.fullmatch(r"[\d.]+", texts[0]) and periods.months(texts) is not None:
        return "stamp"
    return None if periods.times_of_day(texts) is None else "time of day"


def check_times(column: Column) -> None:
    """Refuse times with a row of something else among them, which would pass for a reading."""
    texts = column.texts
    if len(texts) > 2 and kind_of("", [t for t in texts if t][: len(texts) // 2]) == "stamp":
        for code in reversed(range(len(texts))):
            if not texts[code] or kind_of("", [texts[code]]) != "stamp":
                raise ValueError(
                    f"{column.place(code)}, where the other rows have a time; correct it, remove "
                    f"the row if it is a total, or name the column in {flag('modes')} as labels"
                )


def chosen(kinds: Mapping[int, str], columns: Sequence[Column]) -> dict[str, int]:
    """Of the columns that have a kind, those that together give the time, by their kind.

    Of several stamps the finest is taken, and of equals the first.
    """
    by_fineness = sorted(kinds, key=lambda at: (len(columns[at].texts), -at))
    found = {kinds[at]: at for at in by_fineness}
    if "stamp" in found:
        if any(
            re.search(r"[1-9]\d?:\d|^\d{9}|^\d{5}[.,]", text)
            for text in columns[found["stamp"]].texts
        ):
            return {"stamp": found["stamp"]}
        finer = ["time of day"] if "time of day" in found else ["hour", "minute", "second"]
        wanted = ["stamp", *finer]
    elif "year" in found:
        finer = ["time of day"] if "time of day" in found else ["hour", "minute", "second"]
        wanted = ["year", *(["month", "day"] if "month" in found else ["doy"]), *finer]
    else:
        wanted = ["time of day"]
    count = next((at for at, kind in enumerate(wanted) if kind not in found), len(wanted))
    return {kind: found[kind] for kind in wanted[:count]}


def stamps(column: Column, order: str | None) -> Clock:
    """Those of a column whose kind is "stamp"."""
    starts = dates.serial_times(column.texts)
    if starts is None and not column.texts[0].isdecimal():
        starts = periods.months(column.texts)
    if starts is not None:
        return Clock(starts[column.codes], np.zeros(len(column.codes), "m8[m]"))
    wall, offsets = dates.moments_of(column, order)
    return Clock(wall[column.codes], np.broadcast_to(offsets, wall.shape)[column.codes])


def read_clock(parts: Mapping[str, Column], options: Options, separator: str) -> Clock:
    """The time that the `chosen` columns give. A "number" or a year alone stays a number."""

    def numbers(column: Column) -> np.ndarray:
        found = parse_numbers(column, options, separator)[0][column.codes]
        return found.astype(np.int64) if (found == found.round()).all() else found

    (kind, first), *rest = parts.items()
    if kind == "number" or (kind == "year" and not rest):
        return Clock(own := numbers(first), 0 * own)
    wall = np.full(len(first.codes), "2000-01-01", "M8[D]")
    offsets = np.zeros(len(wall), "m8[m]")
    units = {"month": "M", "day": "D", "doy": "D", "hour": "h", "minute": "m", "second": "s"}
    for kind, column in parts.items():
        if kind == "stamp":
            wall, offsets = stamps(column, options.date_order)
        elif kind == "year":
            wall = (numbers(column) - 1970).astype("M8[Y]")
        elif kind in units:
            wall = wall + (numbers(column) - _PARTS[kind][0]).astype(f"m8[{units[kind]}]")
        elif (since := periods.times_of_day(column.texts)) is not None:
            wall = wall + since[column.codes]
        else:
            code = next(k for k, t in enumerate(column.texts) if periods.times_of_day([t]) is None)
            raise ValueError(f"{column.place(code)}, which is no time of day; write it as 14:30")
    return Clock(wall.astype("M8[us]"), offsets)
