"""Labels that name a stretch of time and no instant: months, quarters, weekdays, hours."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np

_LIKELY = re.compile(r"[\d\W]+|.*(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec|\d ?-?m\d).*", re.I)
_DATED = ["%m/%Y", "%m-%Y", "%m.%Y", "%Y-%m", "%Y/%m", "%b %Y", "%b-%Y", "%b/%Y", "%b%Y", "%b-%y"]
_DATED += ["%Y %b", "%Y-%b", "%YM%m"]
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[- ]?(\d{4})", re.I)
_HOUR = re.compile(r"(\d\d?)(?::(\d\d))?(?::(\d\d(?:\.\d+)?))? ?([ap]m)?", re.I)
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def _month(text: str, form: str) -> datetime:
    short = re.sub(r"\bsept\b", "sep", text, flags=re.I)
    try:
        return datetime.strptime(short, form)
    except ValueError:
        return datetime.strptime(text, form.replace("%b", "%B"))


def months(texts: list[str], *, undated: bool = False) -> np.ndarray | None:
    """The first day of each month or quarter, if all are such; `undated` ones are of 1900."""
    if all(quarters := [_QUARTER.fullmatch(text) for text in texts]):
        starts = [f"{q[1] or q[4]}-{3 * int(q[2] or q[3]) - 2:02}" for q in quarters if q]
        return np.array(starts, "datetime64[us]")
    for form in [*_DATED, *["%b"] * undated] if _LIKELY.fullmatch(texts[0]) else ():
        with suppress(ValueError):
            return np.array([_month(text, form) for text in texts], "datetime64[us]")
    return None


def times_of_day(texts: list[str]) -> np.ndarray | None:
    """The time since midnight, if all are such as 13:00, 1 PM or 24:00."""
    seconds = []
    for text in texts:
        if not (found := _HOUR.fullmatch(text)) or not (found[2] or found[4]):
            return None
        hour, minute = int(found[1]), int(found[2] or 0)
        if hour > (12 if found[4] else 24) or minute > 59:
            return None
        hour = hour % 12 + 12 * (found[4].lower() == "pm") if found[4] else hour
        seconds.append(3600 * hour + 60 * minute + float(found[3] or 0))
    return np.round(1e6 * np.array(seconds)).astype("timedelta64[us]")


def _weekdays(texts: list[str]) -> np.ndarray | None:
    days = {name[:n].lower(): at for at, name in enumerate(WEEKDAYS) for n in (3, 4, 5, None)}
    found = [days.get(text.lower().rstrip("."), -1) for text in texts]
    return None if -1 in found else np.array(found)


def in_time(texts: list[str]) -> np.ndarray | None:
    """Something by which labels of one of these kinds sort in time."""
    tried = (months(texts, undated=True), times_of_day(texts), _weekdays(texts))
    return next((found for found in tried if found is not None), None)
