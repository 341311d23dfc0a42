"""The data's clock, and the gaps that `where` and `max_gap` leave to be filled."""

import datetime
import numbers
import re
from typing import Any

import numpy as np

from jsntd.data.clocks import as_times
from jsntd.data.inputs import aligned
from jsntd.data.labelled import Labelled, own_labels

_TIME_NAMES = ("time", "t", "date", "datetime", "timestamp")
_UNITS = {"ms": "ms", "s": "s", "min": "m", "h": "h", "d": "D", "D": "D", "w": "W", "W": "W"}
_DURATION = re.compile(r"\s*(\d+(?:\.\d*)?)\s*([a-zA-Z]+)\s*")
_SECOND = np.timedelta64(1, "s")
_JITTER = 0.25  # of the usual step: months and sloppy clocks still count as regular


def _stamps(source: Labelled, mode: int) -> np.ndarray | None:
    """A mode's labels if they are numbers or times. Times with a zone are taken in UTC."""
    if source.layout is not None and (times := as_times(source.layout.axes[mode])) is not None:
        return times
    labels = own_labels(source, mode)
    return labels if labels is not None and labels.dtype.kind in "iufMm" else None


def clock_mode(source: Labelled) -> int | None:
    """The mode that is time by its labels or else by its name; of several, the finest."""
    stamps = {mode: _stamps(source, mode) for mode, n in enumerate(source.shape) if n > 1}
    timed = [k for k, own in stamps.items() if own is not None and own.dtype.kind in "Mm"]
    if timed:
        return min(timed, key=lambda mode: usual_step(coordinates(source, mode)))
    named = [mode for mode in stamps if source.dims and source.dims[mode].lower() in _TIME_NAMES]
    return named[0] if named else None


def coordinates(source: Labelled, mode: int) -> np.ndarray:
    """Each slice's place along a mode: in seconds for times; its index if nothing else tells."""
    stamps = _stamps(source, mode)
    if stamps is not None and stamps.dtype.kind in "Mm":
        if np.isnat(stamps).any():
            raise ValueError(
                f"mode {mode} has a label that is NaT; drop that slice, or give its time"
            )
        stamps = (
            stamps.astype(f"{stamps.dtype.kind}8[s]") if stamps.dtype.str[-2] in "YM" else stamps
        )
        return (stamps - stamps.min()) / _SECOND
    if stamps is not None:
        steps = np.diff(stamps.astype(float))
        if np.isfinite(stamps).all() and ((steps > 0).all() or (steps < 0).all()):
            return stamps.astype(float) - stamps.min()
    return np.arange(source.shape[mode], dtype=float)


def usual_step(places: np.ndarray) -> float:
    """The median of the shorter half of the steps, so that pauses do not count."""
    steps = np.diff(np.unique(places))
    return float(np.quantile(steps, 0.25, method="lower")) if len(steps) else 1.0


def in_steps(places: np.ndarray, step: float | None = None) -> np.ndarray:
    """Places in usual steps, from 0 up, whichever way they run."""
    steps = np.abs(np.diff(places)) / (step or usual_step(places))
    return np.append(0, np.where(np.abs(steps - 1) < _JITTER, 1, steps).cumsum())


def in_steps_of(first: Labelled, source: Labelled, mode: int) -> np.ndarray | None:
    """The times of `source` along a mode in the usual steps of `first`, if both have times."""
    known, own = _stamps(first, mode), _stamps(source, mode)
    if known is None or own is None or not known.dtype.kind == own.dtype.kind in "Mm":
        return None
    places = coordinates(first, mode)
    origin = (own.min() - known.min()).astype("m8[us]") / _SECOND
    step = usual_step(places) * (-1 if places[-1] < places[0] else 1)
    return (origin + coordinates(source, mode)) / step


def _seconds(duration: object) -> float | None:
    if isinstance(duration, str) and (parts := _DURATION.fullmatch(duration)):
        unit = _UNITS.get(parts[2])
        return None if unit is None else float(parts[1]) * (np.timedelta64(1, unit) / _SECOND)  # type: ignore[call-overload]
    if isinstance(duration, datetime.timedelta):
        return duration.total_seconds()
    if (
        isinstance(duration, np.timedelta64)
        and np.datetime_data(duration.dtype)[0] not in "YMgeneric"
    ):
        return float(duration / _SECOND)
    return None


def _run_ends(observed: np.ndarray, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """The index of the reading before and after each entry along `mode`; -1 or n for none."""
    length = observed.shape[mode]
    steps = np.arange(length, dtype=np.int32).reshape([-1] + [1] * (observed.ndim - mode - 1))
    before = np.maximum.accumulate(np.where(observed, steps, -1), mode)
    after = np.minimum.accumulate(np.flip(np.where(observed, steps, length), mode), mode)
    return before, np.flip(after, mode)


def _short(source: Labelled, observed: np.ndarray, max_gap: object) -> np.ndarray:
    """Marks the runs no longer than `max_gap`, along the clock's mode or else the first."""
    mode = clock_mode(source) or 0
    if isinstance(max_gap, numbers.Integral) and not isinstance(max_gap, (bool, np.timedelta64)):
        limit: float | None = int(max_gap)
        places = np.arange(source.shape[mode], dtype=float)
    else:
        limit, places = _seconds(max_gap), coordinates(source, mode)
        if limit is not None and (
            (own := _stamps(source, mode)) is None or own.dtype.kind not in "Mm"
        ):
            raise ValueError(
                f"max_gap is the duration {max_gap!r}, but no mode is labelled with times; give a "
                "number of steps"
            )
    if limit is None or not limit >= 0:
        raise ValueError(
            f"max_gap is {max_gap!r}; give a whole number of steps from 0 up, or a duration such "
            "as '6h' or a timedelta"
        )
    step, places = usual_step(places), np.append(0, np.abs(np.diff(places)).cumsum())
    places = np.concatenate([[places[0] - step], places, [places[-1] + step]])
    before, after = _run_ends(observed, mode)
    return places[after + 1] - places[before + 1] - step <= limit * (1 + 1e-9)


def gaps_to_fill(source: Labelled, observed: np.ndarray, where: Any, max_gap: object) -> np.ndarray:
    """The entries that are not `observed`, inside `where`, and in no run longer than `max_gap`."""
    gaps = ~observed
    if where is not None:
        inside = np.asarray(np.ma.filled(aligned(where, source, "where"), 0))
        if inside.dtype.kind not in "biuf" or not ((inside == 0) | (inside == 1)).all():
            raise ValueError("where must be boolean or 0/1: true or 1 where a gap is to be filled")
        try:
            gaps &= np.broadcast_to(inside.astype(bool), gaps.shape)
        except ValueError:
            raise ValueError(
                f"where has shape {inside.shape}, which does not broadcast to the data's "
                f"{gaps.shape}; add axes of length 1, as in where[:, None]"
            ) from None
    return gaps if max_gap is None else gaps & _short(source, observed, max_gap)
