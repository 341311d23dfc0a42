"""The fillers with what they have learned held, for other slices along one mode."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jsntd.completion.field import kriging, model, spectrum
from jsntd.completion.field.cosines import cosine_matrix
from jsntd.completion.field.errors import FieldErrors
from jsntd.completion.field.grid import Grid, Scaling, make_grid, off_grid, onto_grid
from jsntd.completion.gaussian import conditional
from jsntd.completion.protocol import Fill, Filler, Held, Setting, Start, View
from jsntd.cores import multiply_out
from jsntd.fitting.result import Result

_PRIOR = 5.0  # readings' worth of belief that a new slice has the usual noise
_REACH = 8  # a level is a mean over the length over this to each side; half as far adds 1% of error


class Tolerance(NamedTuple):
    """A last step's energy for each reading, its move over the posterior error, and most steps."""

    energy: float
    move: float
    steps: int


LEARNING = Tolerance(1e-3, 1e-3, 60)  # each round goes on from the last, so it can stop early
JUDGING, FINAL = Tolerance(1e-4, 3e-4, 2000), Tolerance(1e-5, 1e-4, 2000)


class Learned(NamedTuple):
    """What the field has learned, from which it can be drawn or applied to other slices.

    Attributes:
        order: the data's modes in the model's order.
        error: the probe's squared error.
    """

    model: model.Model
    scaling: Scaling
    order: tuple[int, ...]
    error: float


def stopping_rule(setting: Setting, grid: Grid, tolerance: Tolerance, error: float) -> kriging.Rule:
    unknowns = min(setting.count, max(math.prod(grid.shape) - setting.count, setting.count // 10))
    limits = np.float32(tolerance.energy * unknowns), np.float32(tolerance.move * error)
    return kriging.Rule(*limits, np.int32(tolerance.steps))  # type: ignore[arg-type]


def is_stationary(learned: Learned, mode: int) -> bool:
    """Whether a field has cosines along a mode, and so knows no slice of it from another."""
    basis = learned.model.bases[learned.order.index(mode)]
    return basis is None or np.array_equal(basis, cosine_matrix(len(basis)))


def _drift(shape: tuple[int, ...], axis: int) -> np.ndarray:
    """The variances of the cosines of a random walk that moves by one spread along the `axis`.

    Each series gets its own. The slowest relations between series were learned from a few
    coefficients, and a new season or an ageing sensor breaks them.
    """
    length = shape[axis]
    variances = length / (np.pi * np.arange(length, dtype=np.float32).clip(0.5)) ** 2
    return variances.reshape(length, *[1] * (len(shape) - 1 - axis))


class HeldField(Filler):
    """The field on a grid of the learned shape, made stationary along `mode` if that is given."""

    median, work = True, 0

    def __init__(
        self, setting: Setting, learned: Learned, period: int, mode: int | None = None
    ) -> None:
        self.setting, self.learned, self.mode = setting, learned, mode
        steps = learned.model.spectrum.terms[learned.order.index(setting.axes.time)]
        self.grid = make_grid(setting, setting.phases(period), len(steps))
        self.rule = stopping_rule(setting, self.grid, JUDGING, learned.error)
        self.residuals: Array | None = None
        self.solutions: list[Array] = []
        self.unchanged = mode is None or is_stationary(learned, mode)

    @classmethod
    def later(cls, learned: Learned, period: int, setting: Setting, start: Start) -> Self:
        if learned.model.bands is not None and learned.order[0] == start.mode:
            raise ValueError(
                f"new columns along mode {start.mode} need a new fit; call complete on all columns "
                f"together, or for later rows give mode={1 - start.mode}"
            )
        return cls(setting, learned, period, start.mode)

    def _system(self, evidence: kriging.Evidence) -> kriging.System:
        devices, field = self.setting.devices, self.learned.model
        signs = np.zeros(self.grid.shape, np.int8)
        system = devices.run(spectrum.assemble, field.transform(), field.spectrum, evidence, signs)[
            0
        ]
        if self.mode is None:
            return system
        axis = self.grid.order.index(self.mode)
        if not is_stationary(self.learned, self.mode):
            system = self._stationary(system, axis)
        if self.mode == self.setting.axes.time and self.setting.ordered[self.mode]:
            variances = 1 / devices.get(system.precision) + _drift(self.grid.shape, axis)
            system = system._replace(precision=1 / variances)  # type: ignore[arg-type]
        return system

    def _stationary(self, system: kriging.System, axis: int) -> kriging.System:
        devices, field = self.setting.devices, self.learned.model
        bases = list(field.bases)
        bases[axis] = cosines = cosine_matrix(self.grid.shape[axis])
        shares = (cosines.T @ field.bases[axis]) ** 2

        def in_cosines(variances: Array) -> np.ndarray:
            return np.moveaxis(np.tensordot(shares, devices.get(variances), (1, axis)), 0, axis)

        return system._replace(
            transform=field._replace(bases=tuple(bases)).transform(),
            precision=1 / in_cosines(1 / devices.get(system.precision)),  # type: ignore[arg-type]
            preconditioner=in_cosines(system.preconditioner),  # type: ignore[arg-type]
        )

    def _evidence(self, view: View) -> tuple[kriging.Evidence, Scaling, Array]:
        known = self.learned.scaling
        if self.mode is not None and self.mode == self.setting.axes.variables:
            known = Scaling(0 * known.mean, 0 * known.spread)
        return self.setting.devices.run(onto_grid, self.grid, view, known)

    def errors(self, view: View) -> FieldErrors:
        """Draws of the errors in the view's gaps."""
        evidence = self._evidence(view)[0]
        system = self._system(evidence)
        return FieldErrors(self.setting.devices, self.grid, system, evidence, self.rule)

    def __call__(self, view: View, held: Held | None) -> Fill:
        run, (evidence, scaling, cycle) = self.setting.devices.run, self._evidence(view)
        system, start = self._system(evidence), run(spectrum.unsolved, evidence)
        solution = run(kriging.solve, system, evidence, start, self.rule)[0]
        values, self.residuals = run(
            off_grid, self.grid, scaling, cycle, system, evidence, solution
        )
        return Fill(values)


def _slices(tensor: Array | np.ndarray, mode: int) -> np.ndarray:
    return np.moveaxis(np.asarray(tensor), mode, 0).reshape(tensor.shape[mode], -1)


def _tensor(slices: np.ndarray, mode: int, shape: tuple[int, ...]) -> np.ndarray:
    moved = slices.reshape(shape[mode], *shape[:mode], *shape[mode + 1 :])
    return np.ascontiguousarray(np.moveaxis(moved, 0, mode))


@dataclass(frozen=True)
class HeldRegression(Filler):
    """Across the slices of the mode `columns`, with their learned mean and precision."""

    columns: int
    mean: np.ndarray
    precision: np.ndarray

    @classmethod
    def later(cls, columns: int, precision: np.ndarray, _: Setting, start: Start) -> Filler | None:
        values, seen = (_slices(own, columns) for own in start.view[:2])
        own = cls(columns, values.sum(1) / seen.sum(1).clip(1), precision)
        return None if columns == start.mode else _levelled(own, start)

    def __call__(self, view: View, held: Held | None) -> Fill:
        values, seen, wanted = (_slices(own, self.columns).T for own in view[:3])
        rows, found = wanted.any(1), np.zeros(values.shape)
        centred = values[rows] - self.mean
        found[rows] = self.mean + conditional(self.precision, centred, seen[rows])[0]
        return Fill(_tensor(found.T, self.columns, view.values.shape).astype(np.float32))  # type: ignore[arg-type]


class HeldTucker(Filler):
    """Each slice's row is its posterior mean, with the spread of the model's rows as its prior."""

    @classmethod
    def later(cls, model: Result, setting: Setting, start: Start) -> Filler:
        (own := cls(start.setting, model, start.mode, start.view)).setting = setting
        return _levelled(own, start)

    def __init__(self, setting: Setting, model: Result, mode: int, first: View) -> None:
        factors = [matrix.astype(float) for matrix in model.matrices]
        rows, factors[mode] = factors[mode], np.eye(factors[mode].shape[1])
        design = _slices(multiply_out(model.core.astype(float), factors), mode)  # type: ignore[arg-type]
        _, spreads, axes = np.linalg.svd((rows - rows.mean(0)) / np.sqrt(len(rows)), False)
        self.mean, self.design = rows.mean(0) @ design, spreads[:, None] * axes @ design
        self.setting, self.mode = setting, mode
        values, weights = self._in_units(first)
        self.variance = np.sum(weights * (values - rows @ design) ** 2) / np.count_nonzero(weights)

    def _in_units(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """The readings by slice, and weights that even out the units of variables within one."""
        own, mode = self.setting.variables, self.mode
        unit = own.unit.max() if mode == self.setting.axes.variables else own.unit
        values = own.centre + own.unit * np.asarray(view.values)
        return _slices(values, mode), _slices(
            np.asarray(view.seen) / (unit / np.max(unit)) ** 2, mode
        )

    def __call__(self, view: View, held: Held | None) -> Fill:
        (values, weights), eye = self._in_units(view), np.eye(len(self.design))
        found = np.tile(self.mean, (len(values), 1))
        for at in np.flatnonzero(_slices(view.wanted, self.mode).any(1)):
            known, variance = self.design * weights[at], self.variance
            gram, right = known @ self.design.T, known @ (values[at] - self.mean)
            freedom = max(int(np.count_nonzero(weights[at])) - len(eye), 0)
            for _ in range(2):  # the second time, at the slice's own noise
                found[at] = (
                    self.mean + np.linalg.lstsq(gram + variance * eye, right)[0] @ self.design
                )
                squares = weights[at] @ (values[at] - found[at]) ** 2
                variance = (squares + _PRIOR * self.variance) / (freedom + _PRIOR)
        shape, own = self.setting.shape, self.setting.variables
        return Fill(own.standardised(_tensor(found, self.mode, shape)))  # type: ignore[arg-type]


def _moving_sum(terms: np.ndarray, mode: int, reach: int) -> np.ndarray:
    sums, at = np.insert(terms.cumsum(mode, float), 0, 0, mode), np.arange(terms.shape[mode])
    return sums.take((at + reach + 1).clip(max=len(at)), mode) - sums.take(
        (at - reach).clip(0), mode
    )


@dataclass(frozen=True)
class Levelled(Filler):
    """A filler that relates the series to one another, with each moved back to its `usual` level.

    The level along `mode` is a moving mean: first of the readings, then with their fills.
    """

    filler: Filler
    mode: int
    usual: np.ndarray

    def __call__(self, view: View, held: Held | None) -> Fill:
        values, seen = np.asarray(view.values), np.asarray(view.seen)
        filled, known, reach = values, seen, values.shape[self.mode] // _REACH
        for _ in range(2):
            sums = _moving_sum(known * (filled - self.usual), self.mode, reach)
            shift = (sums / _moving_sum(known, self.mode, reach).clip(1)).astype(np.float32)
            found = self.filler(view._replace(values=seen * (values - shift)), held).values + shift
            filled, known = np.where(seen, values, found), seen | np.asarray(view.wanted)
        return Fill(found)


def _levelled(filler: Filler, start: Start) -> Filler:
    return filler if start.usual is None else Levelled(filler, start.mode, start.usual)
