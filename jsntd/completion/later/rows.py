"""New rows of a table whose rows are in no order. A row's fills depend on that row alone."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from jsntd.completion import gaussian
from jsntd.completion.axes import Axes
from jsntd.completion.draws import Errors
from jsntd.completion.estimates import Estimates, Filled, assembled
from jsntd.completion.intervals import Calibration, calibrate
from jsntd.completion.protocol import Data
from jsntd.completion.survey import Survey
from jsntd.completion.variables import Variables, describe

MOST_COLUMNS = 512
_MOST_ENTRIES = 2**19  # to learn from; more would not change the covariance
_HIDDEN = 0.1  # of the readings, to learn the errors
_PLAUSIBLE = 5.0  # ranges beyond the first data, within which a new reading is no gross error
_EVIDENT = 4.0  # standard errors of the correlation between neighbouring rows


def in_order(table: np.ndarray, seen: np.ndarray) -> bool:
    """Whether neighbouring rows are more alike than chance makes them, in a typical column."""
    pairs, centred = seen[1:] & seen[:-1], np.where(seen, table, 0).astype(float)
    centred /= np.abs(centred).max(0) + np.finfo(float).tiny
    centred = seen * (centred - centred.sum(0) / seen.sum(0).clip(1))
    centred /= np.sqrt(np.sum(centred**2, 0) / seen.sum(0).clip(1)) + 1e-12
    products = np.sum(pairs * centred[1:] * centred[:-1], 1)
    return bool(products.sum() > _EVIDENT * np.sqrt(np.sum(products**2)))


@dataclass(frozen=True)
class RowModel:
    """Regression of each gap on the rest of its row. The rows lie along `mode`."""

    mode: int
    variables: Variables
    model: gaussian.Gaussian
    calibration: Calibration

    @classmethod
    def of(cls, data: Data, mode: int, bound: float, level: float, seed: int) -> Self:
        rng, survey = np.random.default_rng([seed, 2]), Survey.of(data.values, data.observed)
        variables = describe(survey, Axes(mode, 1 - mode), bound)
        values, seen = (
            np.moveaxis(own, mode, 0)
            for own in (variables.standardised(data.values), data.observed)
        )
        chosen = rng.permutation(np.flatnonzero(seen.any(1)))[: _MOST_ENTRIES // seen.shape[1]]
        values, seen = values[chosen], seen[chosen]
        hidden = seen & (rng.random(seen.shape) < _HIDDEN)
        hidden.put(np.flatnonzero(seen)[0], True)
        trial = gaussian.learn(values, seen & ~hidden, rng)
        value, variance, _ = trial.given(values, seen & ~hidden)
        unit = np.broadcast_to(variables.unit.ravel() / variables.unit.max(), seen.shape)
        errors = (own[hidden] for own in (value, np.sqrt(variance), values, unit, hidden))
        return cls(mode, variables, gaussian.learn(values, seen, rng), calibrate(*errors, level))  # type: ignore[call-arg]

    def _errors(self, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        drawn = rng.multivariate_normal(*self.model, len(seen), method="cholesky")
        return np.moveaxis(self.model.given(drawn, seen)[0] - drawn, 0, self.mode)

    def fill(self, new: Data, times: np.ndarray | None) -> tuple[Filled, Errors, Self]:
        """The filling of new rows, draws of its errors, and what fills the rows after them."""
        standard = self.variables.standardised(new.values)
        known = self.variables
        room = _PLAUSIBLE * (known.most - known.least)
        usable = (new.values >= known.least - room) & (new.values <= known.most + room)
        values, seen = (np.moveaxis(own, self.mode, 0) for own in (standard, new.observed & usable))
        value, variance = (
            np.moveaxis(own, 0, self.mode)[new.gaps] for own in self.model.given(values, seen)[:2]
        )
        flat = np.flatnonzero(new.gaps)
        parts = [Estimates(flat, value, np.sqrt(variance), flat >= 0)]
        filled = assembled(parts, new.values, self.variables, self.calibration)
        return filled, functools.partial(self._errors, seen), self
