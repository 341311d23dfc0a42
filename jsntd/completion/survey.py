"""A random sample of the readings and their neighbours, from which the data's form is read."""

import functools
from dataclasses import dataclass

import numpy as np

_SAMPLE = 30_000  # readings; the means taken from them are then good to about a percent
_REACH = 8  # steps within which a reading counts as the next one
_ORDERED = 0.85  # of the difference of distant readings; with no order it is 1
_POWERS = np.array([1, 0.75, 0.5, 0.25])
_DAMPING = 0.8  # trends also make neighbours differ more at high levels, so the estimate overshoots
_POOLING = 300  # pairs' worth of belief that a variable has the same power as the others


@dataclass(frozen=True)
class Survey:
    """Readings at `index`, of the `count` that `observed` marks in `tensor`."""

    tensor: np.ndarray
    observed: np.ndarray
    index: tuple[np.ndarray, ...]
    count: int

    @classmethod
    def of(cls, tensor: np.ndarray, observed: np.ndarray) -> "Survey":
        flat = np.flatnonzero(observed)
        count = len(flat)
        if count > _SAMPLE:
            flat = np.sort(np.random.default_rng(0).choice(flat, _SAMPLE, replace=False))
        return cls(tensor, observed, np.unravel_index(flat, tensor.shape), count)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tensor.shape

    @functools.cached_property
    def _size(self) -> float:
        return float(np.abs(self.tensor[self.index]).max()) or 1.0

    @functools.cached_property
    def values(self) -> np.ndarray:
        """The sampled readings, over the largest of them."""
        return self.tensor[self.index].astype(float) / self._size

    def _later(self, mode: int, lag: int = 1) -> np.ndarray:
        """For each sampled reading, the first one from `lag` steps on along `mode`, or NaN."""
        found, open_ = np.full(len(self.values), np.nan), np.arange(len(self.values))
        for step in range(lag, lag + _REACH):
            open_ = open_[self.index[mode][open_] + step < self.shape[mode]]
            at = tuple(own[open_] + step * (k == mode) for k, own in enumerate(self.index))
            seen = self.observed[at]
            found[open_[seen]] = self.tensor[at][seen].astype(float) / self._size
            open_ = open_[~seen]
        return found

    def mean_step(self, mode: int, lag: int = 1) -> float:
        """The mean absolute difference of readings about `lag` apart; infinite if none are."""
        steps = np.abs(self._later(mode, lag) - self.values)
        return float(np.nanmean(steps)) if np.isfinite(steps).any() else np.inf

    def is_ordered(self, mode: int) -> bool:
        """Whether neighbours along a mode differ clearly less than distant readings do."""
        far = self.mean_step(mode, max(self.shape[mode] // 3, 1))
        return self.mean_step(mode) < _ORDERED * far < np.inf

    def powers(self, time: int, variables: int | None) -> np.ndarray:
        """For each variable, the power that best evens out its variance; 1 if it is signed.

        The differences of neighbours are taken as Laplace, with a scale of level^(1 - power).
        """
        count = 1 if variables is None else self.shape[variables]
        which = 0 * self.index[0] if variables is None else self.index[variables]
        signed = np.bincount(which, self.values < 0, count) > 0
        later = self._later(time)
        level, step = (later + self.values) / 2, np.abs(later - self.values)
        used = (level > 0) & ~signed[which]
        which, level, step = which[used], level[used], step[used]
        pairs = np.bincount(which, minlength=count)

        def cost(power: float) -> np.ndarray:
            scale = np.bincount(which, step / level ** (1 - power), count) / pairs.clip(1)
            logs = (1 - power) * np.bincount(which, np.log(level), count)
            return np.where(scale > 0, pairs * np.log(scale.clip(1e-300)) + logs, 0)

        costs = np.stack([cost(power) for power in _POWERS])
        pooled = costs.sum(1, keepdims=True) / max(pairs.sum(), 1)
        best = _POWERS[np.argmin(costs + _POOLING * pooled, 0)]
        return np.where(signed, 1, 1 - _DAMPING * (1 - best))
