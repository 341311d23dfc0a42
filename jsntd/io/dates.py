"""Timestamps in their usual spellings, and the parts of them that serve as modes."""

import re
from datetime import UTC, datetime

import numpy as np

from jsntd.extras import require
from jsntd.io.cells import Column, is_number
from jsntd.io.options import flag

PARTS = ("date", "year", "month", "week", "day", "weekday", "hour", "minute", "time")
SLOT = re.compile(r"([1-9]\d{0,3})min")

_NUMERIC = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)(?:[T ,]+(\d\d?:.*))?")
_MONTH = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*", re.I)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.I)


def _parse(text: str, order: str) -> datetime | None:
    """`text` as a full date, reading three bare numbers in `order`; None if it is not one."""
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    if match := _NUMERIC.fullmatch(text):
        first, _, second, third, clock = match.groups()
        field = dict(zip("ymd" if len(first) == 4 else order, (first, second, third)))
        if len(field["y"]) == 1 or len(field["d"]) > 2:
            return None
        year = int(field["y"])
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        text = f"{year:04}-{field['m']:0>2}-{field['d']:0>2}"
        try:
            datetime.fromisoformat(text)
            return datetime.fromisoformat(f"{text} {clock or '00:00'}")
        except ValueError:
            if int(field["m"]) > 12 or not clock:
                return None
            text += " " + clock
    elif not (_MONTH.search(text) and len(re.findall(r"\d+", text)) >= 2):
        return None
    parser = require("dateutil.parser", "io")
    try:
        # Two defaults expose a field that the text leaves out; a zone's name is ignored.
        one, other = (
            parser.parse(
                text, default=default, yearfirst=order == "ymd", tzinfos=lambda _, offset: offset
            )
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))
        )
    except (ValueError, ArithmeticError):
        return None
    return one if one == other else None


def is_date(text: str) -> bool:
    """Whether a label reads as a date; bare digits and forms like 1.2.10 are names."""
    if not re.search(r"[-/ ]|\d{4}\.|\.\d{4}", text) or "W" in text[4:6]:
        return False
    return any(_parse(text, order) for order in ("dmy", "mdy", "ymd"))


def parse_dates(column: Column, order: str | None) -> list[datetime]:
    """One moment per distinct text; the whole column decides the order of day and month."""
    matches = map(_NUMERIC.fullmatch, column.texts)
    open_to_doubt = [match for match in matches if match and len(match[1]) < 4]
    orders = [order or "dmy"]
    if not order and any(match[2] != "." or len(match[4]) < 4 for match in open_to_doubt):
        orders += ["mdy", "ymd"]
    readings, failures = {}, []
    for candidate in orders:
        moments = []
        for code, text in enumerate(column.texts):
            if (moment := _parse(text, candidate)) is None:
                failures.append(code)
                break
            moments.append(moment)
        else:
            readings[candidate] = moments
    if not readings:
        if is_number(column.texts[max(failures)]):
            raise ValueError(
                f"{column.place(max(failures))}, a bare number and not a date; "
                "format the column as dates and save it again"
            )
        raise ValueError(
            f"{column.place(max(failures))}, which is not a date in the same order as the rest "
            f"or as {flag('date_order')}; write dates like 2024-01-31 14:30"
        )
    for code, choices in enumerate(zip(*readings.values())):
        if len(set(choices)) > 1:
            ways = " or ".join(
                f"{moment:%Y-%m-%d} with {flag('date_order', name)}"
                for name, moment in zip(readings, choices)
            )
            raise ValueError(f"{column.place(code)}, which is {ways}; give one of them")
    return next(iter(readings.values()))


def whole(moments: list[datetime]) -> np.ndarray:
    """`moments` in the coarsest unit that loses nothing; in UTC if their offsets differ."""
    if len({moment.utcoffset() for moment in moments}) > 1:
        moments = [moment.astimezone(UTC) if moment.tzinfo else moment for moment in moments]
    exact = np.array([moment.replace(tzinfo=None) for moment in moments], "datetime64[us]")
    for unit in ("D", "s"):
        if ((coarse := exact.astype(f"datetime64[{unit}]")) == exact).all():
            return coarse
    return exact


def part_of(column: Column, part: str, order: str | None) -> np.ndarray:
    """One label per distinct text: a part of the timestamp, on the clock as it is written."""
    slot = SLOT.fullmatch(part)
    if (slot or part in ("hour", "minute", "time")) and all(map(_CLOCK.fullmatch, column.texts)):
        dated = [f"2000-01-01 {text}" for text in column.texts]
        column = Column(column.name, dated, column.codes, column.lines)
    moments = parse_dates(column, order)
    if part == "date":
        return np.array([moment.date() for moment in moments], "datetime64[D]")
    if part == "week":
        days = np.array([moment.date() for moment in moments], "datetime64[D]")
        return days - np.array([moment.weekday() for moment in moments], "timedelta64[D]")
    if part == "weekday":
        return np.array([moment.isoweekday() for moment in moments])
    if part == "time":
        return np.array([f"{moment:%H:%M:%S}" for moment in moments])
    if slot:
        step = int(slot[1])
        starts = [(60 * moment.hour + moment.minute) // step * step for moment in moments]
        return np.array([f"{start // 60:02}:{start % 60:02}" for start in starts])
    return np.array([getattr(moment, part) for moment in moments])
