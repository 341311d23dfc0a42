"""The plain methods: straight lines, a seasonal mean, and regression on the other columns."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.completion.axes import Axes
from jsntd.completion.devices import by_rows
from jsntd.completion.fillers.held import HeldRegression
from jsntd.completion.neighbours import nearest_seen
from jsntd.completion.protocol import Fill, Filler, Held, Setting, Start, View
from jsntd.tensor import along, divide, einsum

_CYCLES = 3  # the fewest that a period must repeat
_LONGEST_PERIOD = 2**14  # steps
_NEAR = 4  # a period is within a peak's lag over this of that peak
_MOST_COLUMNS = 256  # for the regression, whose cost per entry grows with them
_ROUNDS, _STEPS = 5, 6  # of its EM, and of conjugate gradients in each
_RIDGE = 5.0  # rows' worth of belief that the columns are unrelated


def straight_lines(axes: Axes, view: View, times: Array) -> Array:
    """Linear interpolation in time, level beyond the ends, and the mean in an empty series."""
    mode, last = axes.time, len(times) - 1
    before, after = nearest_seen(view.seen, mode)
    left, right = jnp.where(before < 0, after, before), jnp.where(after > last, before, after)
    ends = [jnp.take_along_axis(view.values, at.clip(0, last), mode) for at in (left, right)]
    start, stop = (jnp.take(times, at, mode="clip") for at in (left, right))
    share = divide(along(times, mode, view.values.ndim) - start, stop - start)
    return ends[0] + share * (ends[1] - ends[0])


def _series(axes: Axes, tensor: Array) -> Array:
    """(time, everything else)."""
    return jnp.moveaxis(tensor, axes.time, 0).reshape(tensor.shape[axes.time], -1)


def _trend(values: Array, seen: Array, times: Array) -> Array:
    """Each series' least-squares line."""
    count = seen.sum(0)
    moment = times[:, None] / times.max().clip(1)
    moment -= divide((seen * moment).sum(0), count)
    slope = divide((seen * moment * values).sum(0), (seen * moment**2).sum(0) + 1)
    return divide((seen * values).sum(0), count) + slope * moment


def _autocorrelation(axes: Axes, view: View, times: Array, lags: Array) -> Array:
    """Of the series about their lines, at each of the `lags`, pooled. Rows go to whole steps."""
    values, seen = _series(axes, view.values), _series(axes, view.seen).astype(np.float32)
    length, steps = 2 ** (4 * len(lags) - 1).bit_length(), jnp.round(times).astype(np.int32)

    def lagged_products(series: Array) -> Array:
        grid = jnp.zeros((length, series.shape[1]), series.dtype).at[steps].add(series, mode="drop")
        power = by_rows(lambda rows: jnp.abs(jnp.fft.rfft(rows)) ** 2, grid.T)
        return by_rows(jnp.fft.irfft, power.sum(0, keepdims=True))[0, : len(lags)]

    sums, pairs = map(lagged_products, (seen * (values - _trend(values, seen, times)), seen))
    return sums / (pairs.clip(0) + 0.1 * pairs[0] + 1)


def find_period(autocorrelation: np.ndarray, length: int) -> int:
    """Near a positive peak, the lag whose seasonal mean best predicts a reading left out; else 1.

    The highest peak misleads: a slow decay moves it, and chance raises a multiple. The mean over
    all multiples of a lag is the variance of its cycle, which is learned from `length` / lag turns.
    """
    before, own, after = autocorrelation[:-2], autocorrelation[1:-1], autocorrelation[2:]
    near = np.zeros(len(autocorrelation), bool)
    for peak in np.flatnonzero((own > before.clip(0)) & (own >= after)) + 1:
        near[peak - peak // _NEAR : peak + peak // _NEAR + 1] = True

    def error(lag: int) -> float:
        return (autocorrelation[0] - autocorrelation[lag::lag].mean()) / (1 - lag / length)

    return min(np.flatnonzero(near).tolist(), key=error, default=1)


def seasonal_mean(axes: Axes, view: View, times: Array, phases: Array) -> Array:
    """Each series' line, plus the mean of what that leaves at the same phase."""
    values, seen = _series(axes, view.values), _series(axes, view.seen).astype(np.float32)
    trend = _trend(values, seen, times)
    both = jnp.stack([seen * (values - trend), seen])
    sums, counts = jnp.zeros_like(both).at[:, phases].add(both)
    cycle = divide(sums, counts)[phases]
    # A cycle tilts the line a little, so that is fitted again without it.
    found = cycle + _trend(values - cycle, seen, times)
    moved = jnp.moveaxis(view.values, axes.time, 0).shape
    return jnp.moveaxis(found.reshape(moved), 0, axes.time)


def regression(axes: Axes, view: View) -> tuple[Array, Array]:
    """Each gap given the other columns of its row, as jointly Gaussian, and their precision.

    EM, in which each row's system is solved by conjugate gradients, and only the diagonal of the
    gaps' conditional covariance is kept.
    """
    assert axes.variables is not None
    moved = jnp.moveaxis(view.values, axes.variables, 0)
    columns = moved.reshape(len(moved), -1)
    seen = jnp.moveaxis(view.seen, axes.variables, 0).reshape(columns.shape)
    gaps, counts = (~seen).astype(np.float32), seen.sum(1, dtype=np.float32)
    mean = divide(columns.sum(1), counts)[:, None]
    columns, used = jnp.where(seen, columns - mean, 0), seen.any(0).sum(dtype=np.float32)
    eye = jnp.eye(len(columns), dtype=np.float32)

    def expect(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        filled, precision = carry
        unexplained = (used - counts) / jnp.diagonal(precision) + _RIDGE
        scatter = einsum("ai,bi->ab", filled, filled) + eye * unexplained[:, None]
        precision = jnp.linalg.inv(scatter / (used + _RIDGE))

        def step(_: Array, now: tuple[Array, ...]) -> tuple[Array, ...]:
            filled, residual, direction, last = now
            size = jnp.sum(residual**2, 0, keepdims=True)
            direction = residual + divide(size, last) * direction
            image = gaps * einsum("ab,bi->ai", precision, direction)
            length = divide(size, jnp.sum(direction * image, 0, keepdims=True) + 1e-12)
            return filled + length * direction, residual - length * image, direction, size

        residual = -gaps * einsum("ab,bi->ai", precision, filled)
        start = filled, residual, 0 * filled, 0 * filled[:1]
        return jax.lax.fori_loop(0, _STEPS, step, start)[0], precision

    filled, precision = jax.lax.fori_loop(0, _ROUNDS, expect, (columns, eye))
    return jnp.moveaxis((filled + mean).reshape(moved.shape), 0, axes.variables), precision


def _anew(kind: Any, arguments: tuple[int, ...], setting: Setting, _: Start) -> Filler:
    return kind(setting, *arguments)


@dataclass(frozen=True)
class Lines(Filler):
    setting: Setting

    def __call__(self, view: View, held: Held | None) -> Fill:
        own = self.setting
        values = own.devices.run(straight_lines, own.axes, view, own.times.astype(np.float32))
        return Fill(values, partial(_anew, Lines, ()))


@dataclass(frozen=True)
class Seasonal(Filler):
    """With the `period` in steps; at 1 it is each series' line."""

    setting: Setting
    period: int

    @classmethod
    def of(cls, setting: Setting, view: View) -> "Seasonal":
        devices, steps = setting.devices, setting.times.astype(np.float32)
        lags = np.arange(min(len(steps) // _CYCLES + 2, _LONGEST_PERIOD), dtype=np.int32)
        found = devices.run(_autocorrelation, setting.axes, view, steps, lags)
        return cls(setting, find_period(devices.get(found), len(steps)))

    def __call__(self, view: View, held: Held | None) -> Fill:
        devices, axes, times = self.setting.devices, self.setting.axes, self.setting.times
        values = devices.run(
            seasonal_mean, axes, view, times.astype(np.float32), self.setting.phases(self.period)
        )
        return Fill(values, partial(_anew, Seasonal, (self.period,)))


@dataclass(frozen=True)
class Regression(Filler):
    """Across the variables or, without such a mode, across the `columns` of another."""

    setting: Setting
    columns: int

    @classmethod
    def of(cls, setting: Setting) -> "Regression | None":
        """None if no mode has a usable number of columns."""
        axes, shape = setting.axes, setting.shape
        modes = [k for k, n in enumerate(shape) if k != axes.time and 1 < n <= _MOST_COLUMNS]
        if not modes:
            return None
        chosen = axes.variables if axes.variables in modes else min(modes, key=shape.__getitem__)
        return cls(setting, int(chosen or 0))

    def __call__(self, view: View, held: Held | None) -> Fill:
        devices, axes = self.setting.devices, Axes(self.setting.axes.time, self.columns)
        values, precision = devices.run(regression, axes, view)
        return Fill(values, partial(HeldRegression.later, self.columns, devices.get(precision)))
