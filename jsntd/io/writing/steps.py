"""The steps of a regular clock for which a table has no row."""

from typing import NamedTuple

import numpy as np

from jsntd.io.tables.clocks import Clock
from jsntd.io.writing.protocol import counted

_JITTER = 0.05  # of a step, by which a stamp may be off
_REGULAR, _USUAL = 0.9, 0.5  # the shares of the intervals that are whole steps, and one step
_CYCLES = 3  # days, weeks or years, after which a phase that never has a row is no gap
_SHORT_PAUSE, _ASKED = 24, 20  # steps; and times the rows, that a `max_gap` may ask for
_DAY, _HOUR = np.timedelta64(1, "D"), np.timedelta64(1, "h")
_SPRING = ((3, 25), (3, 8), (10, 1), (9, 24))  # the Sundays from which on: EU, US, AU and NZ


class Absent(NamedTuple):
    """Rows to add: the row that each follows in time, their clock, and remarks on those left."""

    after: np.ndarray
    clock: Clock
    remarks: list[str]


def _ticks(clock: Clock) -> tuple[np.ndarray, str]:
    """The rows' times in the calendar's own unit: months, days on the wall, or instants."""
    if clock.wall.dtype.kind != "M":
        return clock.wall, ""
    days = clock.wall.astype("M8[D]")
    if np.ptp(clock.wall - days):
        return (clock.wall - clock.offsets).astype(np.int64), "us"
    for unit, own in (("M", days), ("month end", days + 1)):
        if not np.ptp(own - own.astype("M8[M]")):
            return own.astype("M8[M]").astype(np.int64), unit
    return days.astype(np.int64), "D"


def _weekday(days: np.ndarray) -> np.ndarray:
    """From 0 for Monday."""
    return (days.astype("M8[D]").astype(np.int64) + 3) % 7


def _offsets(instants: np.ndarray, before: Clock, after: Clock) -> np.ndarray:
    """Between unlike offsets the change is on Sunday: at 1:00 UTC in Europe, else at 2:00 local."""
    sunday = before.wall.astype("M8[D]") + (6 - _weekday(before.wall))
    european = (before.offsets >= 0 * _HOUR) & (before.offsets <= 3 * _HOUR)
    change = sunday + np.where(european, _HOUR, 2 * _HOUR - before.offsets)
    change = np.where(change <= before.wall - before.offsets, change + 7 * _DAY, change)
    return np.where(instants < change, before.offsets, after.offsets)


def _moved(before: Clock, after: Clock, ticks: np.ndarray, unit: str) -> Clock:
    """The clock so many `ticks` from each row `before`, on the way to that `after`."""
    if not unit:
        return Clock(before.wall + ticks, before.offsets)
    if unit == "us":
        instants = before.wall - before.offsets + ticks.astype("m8[us]")
        offsets = _offsets(instants, before, after)
        return Clock(instants + offsets, offsets)
    wall = before.wall + ticks * _DAY
    if unit != "D":
        month = (before.wall + _DAY * (unit != "M")).astype("M8[M]")
        wall = month + ticks + (before.wall - month)
    return Clock(wall, _offsets(wall - before.offsets, before, after))


def _off_schedule(wall: np.ndarray, new: np.ndarray, step: int, unit: str) -> np.ndarray:
    """Marks the `new` times at an hour, on a weekday or in a month that never has a row."""
    found = np.zeros(len(new), bool)
    phases = (
        (1, lambda t: np.round((t - t.astype("M8[D]")).astype(np.int64) / step) * (unit == "us")),
        (7, lambda t: _weekday(t) * (unit in ("us", "D"))),
        (366, lambda t: t.astype("M8[M]").astype(np.int64) % 12),
    )
    for days, phase in phases if unit else ():
        if np.ptp(wall) >= _CYCLES * days * _DAY:
            found |= ~np.isin(phase(new), phase(wall))
    return found


def _skipped_in_spring(new: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Marks runs of one hour in the night in which clocks go forward."""
    days, months = new.astype("M8[D]"), new.astype("M8[M]")
    month, day = months.astype(np.int64) % 12 + 1, (days - months).astype(np.int64) + 1
    dated = np.any([(month == m) & (d <= day) & (day < d + 7) for m, d in _SPRING], 0)
    night = (new - days >= _HOUR) & (new - days < 4 * _HOUR)
    return dated & night & (_weekday(new) == 6) & (runs == _HOUR // np.timedelta64(1, "us"))


def longest_pause(times: int, max_gap: object) -> int:
    """The most steps in a row to add to so many times. A longer pause may be a mistyped year."""
    return max(_SHORT_PAUSE, times if max_gap is None else _ASKED * times)


def absent_steps(clock: Clock, series: np.ndarray, longest: int, *, zoned: bool) -> Absent:
    """Those within each of the `series`, in runs of up to `longest`, if the clock is regular.

    A clock that is not `zoned` may be one that skips an hour in spring.
    """
    ticks, unit = _ticks(clock)
    order = np.lexsort((ticks, series))
    intervals = np.diff(ticks[order]) * (np.diff(series[order]) == 0)
    nothing = Absent(order[:0], clock.at(order[:0]), [])
    if ticks.dtype.kind == "f" or not intervals.any():
        return nothing
    lengths, counts = np.unique(intervals[intervals > 0], return_counts=True)
    steps = intervals / (step := int(lengths[counts.argmax()]))
    whole = np.abs(steps - steps.round()) < _JITTER
    if np.mean(whole[steps > 0]) < _REGULAR or np.mean(steps[steps > 0].round() == 1) < _USUAL:
        return nothing._replace(remarks=["no row is added, as the times are not evenly spaced"])
    runs = np.where(whole, steps.round() - 1, 0).clip(0).astype(np.int64)
    remarks = []
    if (runs > longest).any():
        remarks.append(f"a pause of {runs.max():,} steps, too long beside the rest, gets no rows")
        runs[runs > longest] = 0
    gap = np.repeat(np.arange(len(runs)), runs)
    within = np.arange(len(gap)) - np.repeat(runs.cumsum() - runs, runs) + 1
    new = _moved(clock.at(order[gap]), clock.at(order[gap + 1]), within * step, unit)
    if (left := _off_schedule(clock.wall, new.wall, step, unit)).any():
        remarks.append(f"{counted(left.sum(), 'step')} at hours or on days that never have a row")
    if (
        unit == "us"
        and not zoned
        and (never := _skipped_in_spring(new.wall, runs[gap] * step)).any()
    ):
        day = new.wall[never][0].astype("M8[D]")
        remarks.append(f"an hour on {day} gets no row, as daylight saving may have skipped it")
        left |= never
    return Absent(order[gap][~left], new.at(~left), remarks)
