"""The filling: judge the fillers on copies of the gaps, mix them, and fill with all readings."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jsntd.completion import learning, mixture
from jsntd.completion.devices import Devices
from jsntd.completion.estimates import Estimates, Filled, assembled
from jsntd.completion.fillers.field import Field, FreeField
from jsntd.completion.fillers.held import Learned
from jsntd.completion.fillers.plain import Lines, Regression, Seasonal
from jsntd.completion.holdout import LONE, Copier, halves, worth
from jsntd.completion.intervals import Calibration, calibrate
from jsntd.completion.mixture import Mixture, Rows, Trials
from jsntd.completion.neighbours import clues
from jsntd.completion.protocol import FEW, Data, Fill, Filler, Held, Later, Setting, View
from jsntd.completion.variables import Variables, entries_at

_PLACES = 6  # for fillers; the mixture's programs are compiled for so many
MODEL, _FIELD, _LINES = 0, 1, 2  # the places of those that every filling has
_ENOUGH_HELD = 1500  # independent readings
_MOST_FOLDS, _MOST_WORK = 10, 3e8  # of the field in all folds; a few seconds on two cores
_CHUNK = 2**16  # entries that are finished at a time


class Posterior(NamedTuple):
    """All that was learned.

    Attributes:
        later: by place, what makes each filler for other slices.
        field: what the field learned, from which errors are drawn.
        period: along time, in steps.
        level, bound: of the intervals, and on the tensor.
    """

    setting: Setting
    later: dict[int, Later]
    field: Learned
    mixture: Mixture
    calibration: Calibration
    period: int
    level: float
    bound: float = np.inf


@dataclass
class Filling:
    """One tensor on its way to being filled.

    Attributes:
        fillers: by their place in the mixture. If a field is given, no other is added.
        same_variables: whether each variable may have terms of its own in the mixture.
        folds: the trials so far, and in `held` the marks of their readings.
    """

    setting: Setting
    data: Data
    fillers: dict[int, Filler] = field(default_factory=dict)
    same_variables: bool = True
    period: int | None = None
    folds: list[Trials] = field(default_factory=list)
    held: list[np.ndarray] = field(default_factory=list)
    settled: dict[int, Fill] = field(default_factory=dict)

    def __post_init__(self) -> None:
        setting = self.setting
        self.standard = np.where(
            self.data.observed, setting.variables.standardised(self.data.values), 0
        )
        period = self.period or Seasonal.of(setting, self._view(None)).period
        self.copier = Copier(self.data.observed, self.data.gaps, setting.axes, period)
        if _FIELD not in self.fillers:
            kriged = Field(setting, self.copier.holes, period)
            others = (
                Seasonal(setting, period),
                Regression.of(setting),
                kriged.thin and FreeField(kriged),
            )
            own = enumerate((kriged, Lines(setting), *others), _FIELD)
            self.fillers |= {at: filler for at, filler in own if filler}
        self.field: Any = self.fillers[_FIELD]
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
        fills: dict[int, np.ndarray],
    ) -> tuple[Rows, Variables]:
        """The rows of the entries `flat`, at which the `fills` are given."""
        shape, mode = self.setting.shape, self.setting.axes.variables
        index, own = np.unravel_index(flat, shape), self.setting.variables.at(flat, shape)
        stacked = np.stack(
            [fills.get(at, np.zeros(len(flat), np.float32)) for at in range(_PLACES)]
        )
        few = mode is not None and self.setting.shape[mode] <= mixture.MOST_VARIABLES
        rows = Rows(
            clues=np.stack([entries_at(clue, flat, index) for clue in found], dtype=np.float32),
            fills=self._bounded(stacked, own),
            variable=(index[mode or 0] * (few and self.same_variables)).astype(np.int32),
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
                at: self._taken(f(view, Held(held, self.standard)), flat)
                for at, f in sorted(self.fillers.items(), key=lambda item: item[0] == MODEL)
            }
            readings, labels = self.standard.take(flat), labels.take(flat)
            rows, own = self._rows(flat, labels == LONE, self._clues(view), fills)
            errors.append((labels, readings - fills[_FIELD]))
            *earlier, last = worth(errors)
            self.folds = [trials._replace(worth=new) for trials, new in zip(self.folds, earlier)]
            self.folds.append(Trials(rows, readings, own.unit, last, halves(labels, fold, rng)))
            enough = sum(own.worth.sum() for own in self.folds) >= _ENOUGH_HELD
            if enough or self.field.work * (fold + 2) / (fold + 1) > _MOST_WORK:
                break

    def keep_last_fold(self) -> None:
        self.folds, self.held = self.folds[-1:], self.held[-1:]

    def add(self, filler: Filler, folds: slice = slice(None)) -> None:
        """Try a model on those folds, in the place of the last one."""
        self.fillers[MODEL] = filler
        for held, fold in zip(self.held[folds], self.folds[folds]):
            flat = self._judged(held)
            fill = self._taken(filler(self._view(held), Held(held, self.standard)), flat)
            own = self.setting.variables.at(flat, self.setting.shape)
            fold.rows.fills[MODEL] = self._bounded(fill, own)

    def trials(self) -> Trials:
        rows, *rest = zip(*self.folds)
        joined = Rows(*(np.concatenate(own, -1) for own in zip(*rows)))
        return Trials(joined, *map(np.concatenate, rest))

    def held_values(self) -> np.ndarray:
        """The readings of the `trials`, in the data's own units."""
        return np.concatenate([self.data.values.take(self._judged(held)) for held in self.held])

    def mix(self, only: int | None = None) -> Mixture:
        """Of all fillers, or `only` one. A few readings can tell nothing but straight lines."""
        only = _LINES if self.setting.count < FEW and _LINES in self.fillers else only
        medians = [at for at, own in self.fillers.items() if own.median]
        used = list(self.fillers) if only is None else [only]
        kinds = np.isin(range(_PLACES), used), np.isin(range(_PLACES), medians)
        return learning.learn(self.setting.devices, self.trials(), kinds, self.batch)

    def score(self, mixed: Mixture) -> learning.Score:
        return learning.score(self.setting.devices, self.trials(), mixed, self.batch)

    def _chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The gaps in runs of flat indices, each with its place in the list of all."""
        flat = np.flatnonzero(self.data.gaps)
        for start in range(0, len(flat), _CHUNK):
            yield slice(start, start + _CHUNK), flat[start : start + _CHUNK]

    def settle(self, place: int, view: View | None = None) -> None:
        """Call a filler on all readings, and keep only its estimates in the gaps."""
        if place not in self.settled:
            fill = self.fillers.pop(place)(view or self._view(None), None)
            values = self.setting.devices.get(fill.values)[self.data.gaps]
            self.settled[place] = fill._replace(values=values)

    def calibrated(self, mixed: Mixture, level: float) -> tuple[Calibration, float]:
        """The mixture's errors on the held-out readings, and their root mean square."""
        trials, largest = self.trials(), self.setting.variables.unit.max()
        value, scale, _ = mixed.cross_fitted(self.setting.devices, trials, self.batch)
        unit, lone = trials.unit / largest, trials.rows.lone  # so that no square overflows
        readings, each = trials.readings, 1.0
        if self.copier.tracks is not None:
            # A real gap may lie right beside a track, and its fill then has that one's error too.
            readings, each = value + math.sqrt(2) * (readings - value), trials.worth.mean()
        calibration = calibrate(value, scale, readings, unit, lone, level, each)
        squares = calibration.squared_errors(scale * unit, lone)
        return calibration, float(largest * math.sqrt(squares.mean()))

    def estimates(self, mixed: Mixture) -> Iterator[Estimates]:
        """Those in the gaps, from all readings. It uses the fillers up before it returns."""
        view = self._view(None)
        del self.standard, self.held
        for place in sorted({_FIELD, *np.flatnonzero(mixed.design.active).tolist()}):
            self.settle(place, view)
        self.field.solutions.clear()
        found = self._clues(view)
        fills = {at: np.asarray(fill.values) for at, fill in self.settled.items()}
        self.learned = self.field.learned
        del view, self.fillers, self.field

        def of_chunk(part: slice, flat: np.ndarray) -> Estimates:
            lone, taken = self.copier.scattered.take(flat), {k: a[part] for k, a in fills.items()}
            rows = self._rows(flat, lone, found, taken)[0]
            value, scale, *_ = mixed(self.setting.devices, rows, self.batch)
            return Estimates(flat, value, scale, lone)

        return itertools.starmap(of_chunk, self._chunks())

    def finish(self, mixed: Mixture, level: float) -> tuple[Filled, Posterior]:
        """Fill with all readings."""
        setting, (calibration, error) = self.setting, self.calibrated(mixed, level)
        filled = assembled(self.estimates(mixed), self.data.values, setting.variables, calibration)
        later = {at: fill.later for at, fill in self.settled.items() if fill.later}
        # What is kept holds on to no mesh and no progress bar.
        setting = replace(setting, devices=Devices(setting.shape))
        posterior = Posterior(
            setting, later, self.learned, mixed, calibration, self.copier.period, level
        )
        return filled if self.data.gaps.any() else filled._replace(error=error), posterior
