"""Timestamps in their usual spellings, parsed by pandas, and their parts that serve as modes."""

import re
import warnings
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from jsntd.data.clocks import from_serial
from jsntd.extras import require
from jsntd.io.guards import warn
from jsntd.io.options import flag
from jsntd.io.tables import periods
from jsntd.io.tables.cells import Column, is_number

PARTS = ("date", "year", "month", "week", "day", "weekday", "hour", "minute", "time")
SLOT = re.compile(r"([1-9]\d{0,3})min")

_LONGEST = 80  # characters: no timestamp has more, and the patterns are slow on long text
_PIVOT = 69  # two-digit years from this one on are of the 1900s, as in POSIX
_ISO = re.compile(r"\d{4}(-\d\d-\d\d|\d{4})([T ]\d\d(:?\d\d){0,2}(\.\d+)?)?", re.A)
_NUMERIC = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)(?:[T ,]+(\d\d?:.*))?")
_WORDED = re.compile(r"(?=.*\d\D+\d).*?(?<![a-z])(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)")
_MIDNIGHT = re.compile(r"(?<=[ T])24(?=:00(:00(\.0+)?)?(?![:.\d]))")
_COMPACT = re.compile(
    r"((?:19|20|21)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?"
)
_UNIX = {"s": re.compile(r"[3-9]\d{8}(\.\d+)?|[12]\d{9}(\.\d+)?"), "ms": re.compile(r"[12]\d{12}")}
_HOUR = np.timedelta64(1, "h")
_ZONE = re.compile(
    r"(.*(?:\d:\d\d|T\d+)(?:[.,]\d+)?(?: ?[apAP][mM])?)(?<!-\d\d:\d\d)(?<!\+\d\d:\d\d)"
    r" ?(?:Z|[A-Z]{3,5})? ?(?:([+-])(\d\d?):?(\d\d)?)?"
)


def _spelled(text: str, order: str) -> tuple[str | None, int]:
    """`text` with bare numbers put year first, and apart from it its UTC offset in minutes.

    pandas would guess the order row by row, and cannot hold a column of mixed offsets.
    """
    offset = 0
    if len(text) > _LONGEST:
        return None, 0
    if zone := _ZONE.fullmatch(text):
        text, sign, hours, minutes = zone.groups()
        offset = int(f"{sign}1") * (60 * int(hours) + int(minutes or 0)) if sign else 0
    if match := _NUMERIC.fullmatch(text):
        first, _, second, third, clock = match.groups()
        field = dict(zip("ymd" if len(first) == 4 else order, (first, second, third)))
        if len(field["y"]) == 1 or len(field["d"]) > 2 or not 1 <= int(field["m"]) <= 12:
            return None, 0
        year = int(field["y"])
        year += 0 if year > 99 else 2000 if year < _PIVOT else 1900
        return f"{year:04}-{field['m']:0>2}-{field['d']:0>2} {clock or '00:00'}", offset
    if "W" in text[4:6]:
        with suppress(ValueError):
            text = datetime.fromisoformat(text).isoformat()
    return (text if _ISO.fullmatch(text) or _WORDED.match(text.lower()) else None), offset


def _parse(texts: list[str], order: str) -> tuple[np.ndarray, np.ndarray]:
    """The clock's reading, or NaT for what is not a full date, and the offset from UTC."""
    pandas = require("pandas", "io")
    if all(compact := [_COMPACT.fullmatch(text) for text in texts]):
        texts = [f"{m[1]} {m[2] or '00'}:{m[3] or '00'}:{m[4] or '00'}" for m in compact if m]
    for unit, pattern in _UNIX.items():
        if all(map(pattern.fullmatch, texts)):
            ticks = np.array(texts, float) * (1e6 if unit == "s" else 1e3)
            return ticks.round().astype(np.int64).astype("M8[us]"), np.zeros(1, "m8[m]")
    late = np.array(["24:00" in text and bool(_MIDNIGHT.search(text)) for text in texts])
    texts = [_MIDNIGHT.sub("00", text) if own else text for text, own in zip(texts, late)]
    plain = all(map(_ISO.fullmatch, texts))
    spelled, offsets = (texts, [0]) if plain else zip(*(_spelled(text, order) for text in texts))
    cells, moments = np.array(spelled, object), np.full(len(texts), "NaT", "datetime64[us]")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the names of zones
        for form in ("ISO8601", "mixed"):
            left = np.isnat(moments)
            found = pandas.to_datetime(
                cells[left], errors="coerce", format=form, yearfirst=order == "ymd", utc=True
            )
            moments[left] = found.tz_localize(None).to_numpy("datetime64[us]")
    moments[moments < np.datetime64("0100")] = "NaT"  # pandas fills in a missing year as 1
    return moments + 24 * _HOUR * late, np.array(offsets, "timedelta64[m]")


def serial_times(texts: list[str]) -> np.ndarray | None:
    """Those of a spreadsheet's day numbers, if the texts are such."""
    if not all(re.fullmatch(r"\d{5}([.,]\d+)?", text) for text in texts):
        return None
    return from_serial(np.array([text.replace(",", ".") for text in texts], float))


def looks_dated(text: str) -> bool:
    """Whether a label is spelled as a date; bare digits and forms like 1.2.10 are names."""
    if not re.search(r"[-/ ]|\d{4}\.|\.\d{4}|^\d{8}T", text) or "W" in text[4:6]:
        return False
    return bool(_ISO.fullmatch(text)) or any(_spelled(text, o)[0] for o in ("dmy", "mdy", "ymd"))


def are_stamps(texts: list[str], *, named: bool = False) -> bool:
    """Whether all are dates or YYYYMMDDHHMM; in a column `named` for time, also shorter digits."""
    if all((named or len(text) >= 12) and _COMPACT.fullmatch(text) for text in texts):
        return not np.isnat(_parse(texts, "ymd")[0]).any()
    unix = named and any(all(map(pattern.fullmatch, texts)) for pattern in _UNIX.values())
    return unix or are_dates(texts)


def are_dates(texts: list[str]) -> bool:
    """Whether all labels read as dates."""
    if not all(map(looks_dated, texts)):
        return False
    left = np.array(texts, object)
    for order in ("dmy", "mdy", "ymd"):
        left = left[np.isnat(_parse(left.tolist(), order)[0])] if len(left) else left
    return not len(left)


def moments_of(column: Column, order: str | None) -> tuple[np.ndarray, np.ndarray]:
    """As `_parse`, for each distinct text; the whole column decides the order of day and month."""
    matches = (_NUMERIC.fullmatch(text) for text in column.texts if not text[:4].isdigit())
    doubt = not order and any(m and (m[2] != "." or len(m[4]) < 4) for m in matches)
    orders = ("dmy", "mdy", "ymd") if doubt else (order or "dmy",)
    tried = {name: _parse(column.texts, name) for name in orders}
    readings = {name: found for name, (found, _) in tried.items() if not np.isnat(found).any()}
    if not readings:
        code = max(int(np.isnat(found).argmax()) for found, _ in tried.values())
        if is_number(column.texts[code]):
            raise ValueError(
                f"{column.place(code)}, a bare number and not a date; "
                "format the column as dates and save it again"
            )
        raise ValueError(
            f"{column.place(code)}, which is not a date in the same order as the rest "
            f"or as {flag('date_order')}; write dates like 2024-01-31 14:30"
        )
    choices = np.array(list(readings.values()))
    if (differ := (choices != choices[0]).any(axis=0)).any():
        code = int(differ.argmax())
        ways = " or ".join(
            f"{found[code].astype('datetime64[D]')} with {flag('date_order', name)}"
            for name, found in readings.items()
        )
        raise ValueError(f"{column.place(code)}, which is {ways}; give one of them")
    return tried[next(iter(readings))]


def coarsest(moments: np.ndarray) -> np.ndarray:
    """`moments` in days or seconds, if that loses nothing."""
    for unit in ("D", "s"):
        if ((coarse := moments.astype(f"datetime64[{unit}]")) == moments).all():
            return coarse
    return moments


def whole(column: Column, order: str | None) -> np.ndarray:
    """One timestamp per distinct text; in UTC if their offsets differ."""
    moments, offsets = moments_of(column, order)
    return coarsest(moments - offsets if (offsets != offsets[0]).any() else moments)


def is_of_day(part: str) -> bool:
    return bool(SLOT.fullmatch(part)) or part in ("hour", "minute", "time")


def standard_time(wall: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Clock readings without daylight saving, if they run through a change of it; else as given.

    Folded into days and hours as written, they would repeat an hour, or lack one.
    """
    offsets = np.broadcast_to(offsets, wall.shape)
    order = np.argsort(wall - offsets, kind="stable")
    steps, changes = np.diff((wall - offsets)[order]), np.diff(offsets[order])
    days = np.ptp(wall) / (24 * _HOUR)
    saving = np.ptp(offsets) <= _HOUR and np.count_nonzero(changes) <= 2 + days / 150
    if not saving or not (steps[changes != np.timedelta64(0)] <= 3 * _HOUR).any():
        return wall
    warn(
        "the stamps run through a change of daylight saving, so dates and hours are taken in "
        "standard time; to keep the hours as written, remove the offsets from the stamps"
    )
    return wall - offsets + offsets.min()


def parts_of(column: Column, part: str, order: str | None, divides_day: bool) -> np.ndarray:
    """One label per distinct text, as it is written. A part of the day needs no date."""
    if is_of_day(part) and (since := periods.times_of_day(column.texts)) is not None:
        labels = part_of(np.datetime64("2000-01-01") + since, part)
        end: Any = {"hour": 24, "minute": 0, "time": "24:00:00"}.get(part, "24:00")
        return np.where(since == 24 * _HOUR, end, labels)  # it stays with its own date
    wall, offsets = moments_of(column, order)
    return part_of(standard_time(wall, offsets) if divides_day else wall, part)


def part_of(moments: np.ndarray, part: str) -> np.ndarray:
    """The label that each timestamp has in a mode such as `when:hour`."""
    days, fields = moments.astype("datetime64[D]"), require("pandas", "io").DatetimeIndex(moments)
    if part in ("date", "week"):
        return days - fields.day_of_week.to_numpy() * (part == "week")
    if part == "time" or SLOT.fullmatch(part):
        step, width = (1, 8) if part == "time" else (60 * int(part.removesuffix("min")), 5)
        seconds = (moments - days) // np.timedelta64(step, "s") * step
        starts, positions = np.unique(seconds, return_inverse=True)
        clocks = [f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}"[:width] for s in starts.tolist()]
        return np.array(clocks)[positions]
    return np.array(
        fields.day_of_week + 1 if part == "weekday" else getattr(fields, part), np.int64
    )
