"""The roles of the modes: which one is time, and along which the variables lie."""

from dataclasses import dataclass

import jax
import numpy as np

from jsntd.completion.survey import Survey

_ENOUGH = 20  # readings, for a slice's mean and spread to be more than noise
_OTHER_UNITS = 20.0  # a ratio of spreads, or a distance of means in spreads
_TALL = 8  # a matrix that is so many times as long as it is wide is a table


@jax.tree_util.register_static
@dataclass(frozen=True)
class Axes:
    """The mode along which entries follow each other, and the one with a variable per slice."""

    time: int
    variables: int | None

    def within(self, order: int) -> tuple[int, ...]:
        """The modes over which one variable extends."""
        return tuple(mode for mode in range(order) if mode != self.variables)


def _unit_contrast(survey: Survey, mode: int, power: float) -> float:
    """The largest jump of spread or mean from one slice to the next, after a power transform."""
    at, values = survey.index[mode], survey.values**power
    counts = np.bincount(at)
    means = np.bincount(at, values) / counts.clip(1)
    spreads = np.sqrt(np.bincount(at, (values - means[at]) ** 2) / counts.clip(1))
    known = (counts >= _ENOUGH) & (spreads > 1e-9 * np.abs(means))
    if known.sum() < 2:
        return 0.0
    means, spreads = means[known], spreads[known]
    larger, smaller = (pick(spreads[1:], spreads[:-1]) for pick in (np.maximum, np.minimum))
    return float(np.maximum(larger / smaller, np.abs(np.diff(means)) / larger).max())


def _columns(survey: Survey, clock: int | None) -> int | None:
    """The mode of a matrix that holds a table's variables, or None for an image."""
    shape, ordered = survey.shape, [survey.is_ordered(mode) for mode in range(2)]
    if all(ordered) and max(shape) < _TALL * min(shape):
        return None
    if clock is not None:
        mode = 1 - clock
    elif all(ordered):
        mode = int(np.argmin(shape))
    else:
        mode = 0 if ordered[1] and shape[1] > shape[0] else 1
    return mode if survey.count >= _ENOUGH * shape[mode] else None


def find_axes(survey: Survey, clock: int | None, known: int | None = None) -> Axes:
    """The roles, from the readings. The labels may mark the `clock`, and variables as `known`."""
    modes = [mode for mode, length in enumerate(survey.shape) if length > 1] or [0]
    steps = {mode: survey.mean_step(mode) for mode in modes}
    smoothest = min(modes, key=steps.__getitem__) if clock is None else clock
    if len(modes) == 1:
        return Axes(smoothest, None)
    power = float(survey.powers(smoothest, None)[0])
    contrasts = {mode: _unit_contrast(survey, mode, power) for mode in modes if mode != clock}
    variables: int | None = max(contrasts, key=contrasts.__getitem__)
    if max(contrasts.values()) < _OTHER_UNITS:
        variables = _columns(survey, clock) if len(survey.shape) == 2 else None
    variables = known if known in contrasts else variables
    others = [mode for mode in modes if mode != variables]
    return Axes(min(others, key=steps.__getitem__) if clock is None else clock, variables)
