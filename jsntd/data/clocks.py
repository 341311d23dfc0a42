"""Times in any of the forms that pandas, Arrow, Excel and CF give them, as NumPy's own."""

import re
from typing import Any

import numpy as np

from jsntd.extras import require

TIME_NAME = re.compile(r"t|ts|dt|.*(time|date|stamp|epoch|unix|utc).*")
EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
_SERIAL_DAYS = 25_569, 73_051  # from 1970 to 2100


def from_serial(days: np.ndarray) -> np.ndarray | None:
    """A spreadsheet's days as times, to the second, if they can be."""
    if not ((days >= _SERIAL_DAYS[0]) & (days < _SERIAL_DAYS[1])).all():
        return None
    seconds = days.astype(float) * 86400
    minutes = 60 * np.round(seconds / 60)  # five decimals of a day miss the minute by a second
    seconds = minutes if np.abs(seconds - minutes).max(initial=0) < 5 else seconds.round()
    return EXCEL_EPOCH + seconds.astype("m8[s]")


def as_times(cells: Any) -> np.ndarray | None:
    """An index's cells as `datetime64` or `timedelta64`, or None if they are no times.

    A zone's times are taken in UTC, where no hour repeats, and those of another calendar as the
    time since its year 1. Numbers count only as a spreadsheet's days under a name such as "date".
    """
    pandas = require("pandas", "io")
    if cells.dtype.kind in "iuf":
        named = re.search("time|date", str(cells.name), re.I) and not cells.hasnans
        rising = named and cells.is_monotonic_increasing
        return from_serial(cells.to_numpy(float)) if rising else None
    if isinstance(cells, pandas.PeriodIndex):
        return cells.to_timestamp().to_numpy()
    if cells.dtype.kind == "m":
        return pandas.TimedeltaIndex(cells).to_numpy()
    if cells.dtype.kind == "M" or pandas.api.types.infer_dtype(cells) in ("date", "datetime"):
        return (
            pandas.DatetimeIndex(pandas.to_datetime(cells, utc=True)).tz_localize(None).to_numpy()
        )
    if len(cells) and all(hasattr(cell, "calendar") for cell in cells):
        origin = cells[0].replace(year=1, month=1, day=1, hour=0, minute=0, second=0)
        return np.array([cell - origin for cell in cells], "m8[us]")
    return None
