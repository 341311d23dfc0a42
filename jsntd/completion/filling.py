"""The filling: judge the fillers on copies of the gaps, mix them, and fill with all readings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jsntd.completion import learning, mixture
from jsntd.completion.fillers.field import Field, FreeField
from jsntd.completion.fillers.plain import Lines, Regression, Seasonal
from jsntd.completion.holdout import LONE, Copier, halves, worth
from jsntd.completion.intervals import Calibration, calibrate, tightened
from jsntd.completion.mixture import Mixture, Rows, Trials
from jsntd.completion.neighbours import clues
from jsntd.completion.protocol import Fill, Filler, Held, Setting, View
from jsntd.completion.variables import Variables

NAMES = ("lines", "seasonal mean", "regression", "field", "free field", "Tucker")
_ENOUGH_HELD = 1500  # independent readings
_MOST_FOLDS, _MOST_WORK = 10, 3e8  # of the field in all folds; a few seconds on two cores
_CHUNK = 2**16  # entries that are finished at a time


class Data(NamedTuple):
    """On the host: the readings, which of them to use, and the gaps to fill."""

    values: np.ndarray
    observed: np.ndarray
    gaps: np.ndarray
    precision: np.ndarray | None


class Posterior(NamedTuple):
    """All that was learned, and nothing of the data's size. `learned` is by filler."""

    setting: Setting
    learned: dict[str, Any]
    mixture: Mixture
    calibration: Calibration


class Filled(NamedTuple):
    """The estimate and the two ends, which are NaN outside the gaps, and the error to expect."""

    tensors: list[np.ndarray]
    error: float
    posterior: Posterior


def _at(tensor: np.ndarray, flat: np.ndarray, index: tuple[np.ndarray, ...]) -> np.ndarray:
    """The entries of a tensor that broadcasts to the data."""
    if tensor.size == 1:
        return np.broadcast_to(tensor.reshape(1), flat.shape)
    if 1 not in tensor.shape and tensor.flags.c_contiguous:
        return tensor.reshape(-1).take(flat)
    return tensor[tuple(at if n > 1 else 0 for at, n in zip(index, tensor.shape))]


@dataclass
class Filling:
    """One tensor on its way to being filled.

    Attributes:
        fillers: by name; those of `NAMES` that apply.
        folds: the trials so far, and in `held` the marks of their readings.
    """

    setting: Setting
    data: Data
    fillers: dict[str, Filler] = field(default_factory=dict)
    folds: list[Trials] = field(default_factory=list)
    held: list[np.ndarray] = field(default_factory=list)
    settled: dict[str, Fill] = field(default_factory=dict)

    def __post_init__(self) -> None:
        setting = self.setting
        self.standard = np.where(
            self.data.observed, setting.variables.standardised(self.data.values), 0
        )
        seasonal = Seasonal.of(setting, self._view(None))
        self.copier = Copier(self.data.observed, self.data.gaps, setting.axes, seasonal.period)
        self.field = Field(setting, self.copier.holes, seasonal.phases())
        own: dict[str, Filler | None] = {
            "lines": Lines(setting),
            "seasonal mean": seasonal,
            "regression": Regression.of(setting),
            "field": self.field,
            "free field": FreeField(self.field) if self.field.thin else None,
        }
        self.fillers = {name: f for name, f in own.items() if f is not None} | self.fillers
        self.batch = learning.BATCHES[setting.count > 4 * learning.BATCHES[0]]

    def _view(self, held: np.ndarray | None) -> View:
        data, put = self.data, self.setting.devices.put
        seen = data.observed if held is None or self.setting.count == 1 else data.observed & ~held
        precision = None if data.precision is None else put(data.precision)
        values = put(np.where(seen, self.standard, 0))
        return View(values, put(seen), put(data.gaps if held is None else held), precision)

    def _clues(self, view: View) -> list[np.ndarray]:
        setting, residuals, self.field.residuals = self.setting, self.field.residuals, None
        times = setting.times.astype(np.float32)
        return setting.devices.get(setting.devices.run(clues, setting.axes, view, times, residuals))

    def _variables(self, flat: np.ndarray) -> tuple[tuple[np.ndarray, ...], Variables]:
        index = np.unravel_index(flat, self.setting.shape)
        return index, Variables(*(_at(own, flat, index) for own in self.setting.variables))

    def _bounded(self, fills: np.ndarray, own: Variables) -> np.ndarray:
        """Within the variable's limits, and no further from its readings than their range."""
        width = own.most - own.least
        low, high = np.maximum(own.low, own.least - width), np.minimum(own.high, own.most + width)
        return np.nan_to_num(fills).clip(own.standardised(low), own.standardised(high))

    def _rows(
        self,
        flat: np.ndarray,
        lone: np.ndarray,
        found: list[np.ndarray],
        fills: dict[str, np.ndarray],
    ) -> tuple[Rows, Variables]:
        """The rows of the entries `flat`, at which the `fills` are given."""
        (index, own), mode = self._variables(flat), self.setting.axes.variables
        stacked = np.stack([fills.get(name, np.zeros(len(flat), np.float32)) for name in NAMES])
        few = mode is not None and self.setting.shape[mode] <= mixture.MOST_VARIABLES
        rows = Rows(
            clues=np.stack([_at(clue, flat, index) for clue in found], dtype=np.float32),
            fills=self._bounded(stacked, own),
            variable=(index[mode or 0] * few).astype(np.int32),
            origin=np.where(own.least >= 0, own.centre / own.unit, 0).astype(np.float32),
            skew=(1 - own.power).astype(np.float32),
            lone=lone,
        )
        return rows, own

    def _taken(self, fill: Fill, flat: np.ndarray) -> np.ndarray:
        return self.setting.devices.get(fill.values).take(flat)

    def _judged(self, held: np.ndarray) -> np.ndarray:
        """The held-out entries that can tell fillers apart: those of variables that vary."""
        variables = self.setting.variables
        varied = held & (variables.most > variables.least)
        return np.flatnonzero(varied if varied.any() else held)

    def judge(self, most_folds: int = _MOST_FOLDS) -> None:
        """Try every filler on held-out readings, in further folds while those tell too little."""
        rng, errors = np.random.default_rng([self.setting.seed, 1]), []
        for fold in range(most_folds):
            labels = self.copier.draw(fold, rng)
            self.held.append(held := labels > 0)
            view, flat = self._view(held), self._judged(held)
            fills = {
                name: self._taken(f(view, Held(held, self.standard)), flat)
                for name, f in self.fillers.items()
            }
            readings, labels = self.standard.take(flat), labels.take(flat)
            rows, own = self._rows(flat, labels == LONE, self._clues(view), fills)
            errors.append((labels, readings - fills["field"]))
            *earlier, last = worth(errors)
            self.folds = [trials._replace(worth=new) for trials, new in zip(self.folds, earlier)]
            self.folds.append(Trials(rows, readings, own.unit, last, halves(labels, fold, rng)))
            enough = sum(own.worth.sum() for own in self.folds) >= _ENOUGH_HELD
            if enough or self.field.work * (fold + 2) / (fold + 1) > _MOST_WORK:
                break

    def keep_last_fold(self) -> None:
        self.folds, self.held = self.folds[-1:], self.held[-1:]

    def add(self, name: str, filler: Filler, folds: slice = slice(None)) -> None:
        """Try a filler on those folds, in place of any other of that name."""
        self.fillers[name] = filler
        for held, fold in zip(self.held[folds], self.folds[folds]):
            flat = self._judged(held)
            fill = self._taken(filler(self._view(held), Held(held, self.standard)), flat)
            fold.rows.fills[NAMES.index(name)] = self._bounded(fill, self._variables(flat)[1])

    def trials(self) -> Trials:
        rows, *rest = zip(*self.folds)
        joined = Rows(*(np.concatenate(own, -1) for own in zip(*rows)))
        return Trials(joined, *map(np.concatenate, rest))

    def held_values(self) -> np.ndarray:
        """The readings of the `trials`, in the data's own units."""
        return np.concatenate([self.data.values.take(self._judged(held)) for held in self.held])

    def mix(self, only: str | None = None) -> Mixture:
        kinds = np.isin(NAMES, only or list(self.fillers)), np.char.endswith(NAMES, "field")
        return learning.learn(self.setting.devices, self.trials(), kinds, self.batch)

    def score(self, mixed: Mixture) -> learning.Score:
        return learning.score(self.setting.devices, self.trials(), mixed, self.batch)

    def _chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The gaps in runs of flat indices, each with its place in the list of all."""
        flat = np.flatnonzero(self.data.gaps)
        for start in range(0, len(flat), _CHUNK):
            yield slice(start, start + _CHUNK), flat[start : start + _CHUNK]

    def settle(self, name: str, view: View | None = None) -> None:
        """Call a filler on all readings, and keep only its estimates in the gaps."""
        if name not in self.settled:
            fill = self.fillers.pop(name)(view or self._view(None), None)
            values = self.setting.devices.get(fill.values)[self.data.gaps]
            self.settled[name] = fill._replace(values=values)

    def finish(self, mixed: Mixture, level: float) -> Filled:
        """Fill with all readings. It uses the fillers up."""
        setting, devices, trials = self.setting, self.setting.devices, self.trials()
        readings, unit = trials.readings, trials.unit
        value, scale, _ = mixed.cross_fitted(devices, trials, self.batch)
        largest = setting.variables.unit.max()  # so that no square overflows
        calibration = calibrate(value, scale, readings, unit / largest, trials.rows.lone, level)
        view = self._view(None)
        del self.standard, self.held
        for name, used in zip(NAMES, mixed.design.active):
            if used or name == "field":
                self.settle(name, view)
        self.field.solutions.clear()
        found = self._clues(view)
        fills = {name: np.asarray(fill.values) for name, fill in self.settled.items()}
        del view, self.fillers, self.field
        outputs = [np.full(setting.shape, np.nan, self.data.values.dtype) for _ in range(3)]
        squares, count = 0.0, 0
        for part, flat in self._chunks():
            lone, taken = (
                self.copier.scattered.take(flat),
                {k: own[part] for k, own in fills.items()},
            )
            rows, own = self._rows(flat, lone, found, taken)
            estimate, size, *_ = mixed(devices, rows, self.batch)
            ends = calibration.interval(estimate, size, lone)
            for output, result in zip(outputs, _in_units(estimate, ends, own)):
                output.put(flat, result)
            size = size * (own.most > own.least) * own.unit / largest
            squares, count = squares + calibration.squared_error(size, lone), count + len(flat)
        if not count:
            squares = calibration.squared_error(scale * unit / largest, trials.rows.lone)
            count = len(scale)
        learned = {name: fill.learned for name, fill in self.settled.items()}
        error = float(largest * math.sqrt(squares / count))
        return Filled(outputs, error, Posterior(setting, learned, mixed, calibration))


def _in_units(value: np.ndarray, ends: np.ndarray, own: Variables) -> list[np.ndarray]:
    """The estimate and the ends in the data's units, within each variable's limits."""
    value, lower, upper = (
        (own.centre + own.unit * standard).clip(own.low, own.high) for standard in (value, *ends)
    )
    whole = tightened(value, lower, upper)
    lower, upper = (np.where(own.whole, new, old) for new, old in zip(whole, (lower, upper)))
    # Nothing tells the units of a variable with no reading, so it could be any of the others.
    unseen = own.readings == 0
    lower, upper = np.where(unseen, own.least, lower), np.where(unseen, own.most, upper)
    return [value, np.minimum(lower, value), np.maximum(upper.clip(max=own.high), value)]
