"""Intervals for later slices, which may be noisier than those that they were calibrated on."""

from collections.abc import Callable

import numpy as np

from jsntd.completion.estimates import Estimates, Filled, assembled
from jsntd.completion.protocol import FEW, Data

_HIDDEN = 0.15  # of the new readings
_CHANCE = 2.0  # standard errors, by which their misses must pass what the level allows


def _widening(ratios: np.ndarray, level: float) -> float:
    """The conformal quantile of errors over their intervals' reach, if that is clearly above 1."""
    excess = np.sum(ratios > 1) - (1 - level) * len(ratios)
    evident = excess > _CHANCE * np.sqrt(level * (1 - level) * len(ratios)) + 1
    return float(np.quantile(ratios, level, method="higher")) if evident else 1.0


def recalibrated(filled: Filled, new: Data, fill: Callable[[Data], Filled], level: float) -> Filled:
    """The filling with wider intervals, if some new readings that are hidden from `fill` ask so."""
    hidden = new.observed & (np.random.default_rng(0).random(new.gaps.shape) < _HIDDEN)
    if np.count_nonzero(hidden) < FEW / 2 or not new.gaps.any():
        return filled
    trial = fill(new._replace(observed=new.observed & ~hidden, gaps=hidden))
    value, lower, upper = (own[hidden].astype(float) for own in trial.tensors)
    errors, variables = new.values[hidden] - value, filled.variables
    reach = np.where(errors > 0, upper - value, value - lower)
    numbers = np.broadcast_to(
        np.arange(variables.unit.size).reshape(variables.unit.shape), hidden.shape
    )
    ratios, which = np.abs(errors[reach > 0]) / reach[reach > 0], numbers[hidden][reach > 0]
    each = [ratios[which == k] for k in range(variables.unit.size)]
    gains = np.array([_widening(own if len(own) >= FEW else ratios, level) for own in each])
    if (gains == 1).all():
        return filled
    flat = np.flatnonzero(new.gaps)
    value = variables.at(flat, hidden.shape).standardised(filled.tensors[0].take(flat))
    scale = filled.scale.take(flat) * gains[numbers[new.gaps]]
    parts = [Estimates(flat, value, scale, filled.lone.take(flat))]
    wider = assembled(parts, new.values, variables, filled.calibration)
    return wider._replace(tensors=[filled.tensors[0], *wider.tensors[1:]])
