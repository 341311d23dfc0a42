"""Draws of the gaps, by a Gaussian copula.

A Gaussian model says how the gaps' errors go together. Each error's own distribution is that of
the held-out ones, from which the intervals come too.
"""

from collections.abc import Callable

import numpy as np

from jsntd.completion.estimates import Filled

# One joint draw of a Gaussian model's errors, in any scale, as a tensor.
Errors = Callable[[np.random.Generator], np.ndarray]

_NODES, _SHIFTS = np.arange(-3.5, 3.6, 0.25), np.linspace(-1, 1, 5)  # at which means are taken
_FEWEST = 32  # draws, over whose root mean square an error is as good as standard normal


class _Marginals:
    """The distribution of the reading in each of some gaps, as a function of a normal score."""

    def __init__(self, filled: Filled, flat: np.ndarray) -> None:
        self.own = own = filled.variables.at(flat, filled.scale.shape)
        self.mean, self.calibration = filled.tensors[0].take(flat), filled.calibration
        self.scale, self.lone = (
            filled.scale.take(flat) * (own.most > own.least),
            filled.lone.take(flat),
        )
        self.value, self.end = own.standardised(self.mean), self.calibration.end_score

    def at(self, score: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
        """The readings, with the scores inside the interval moved by a `shift` between -1 and 1."""
        score, own = score + shift * (self.end - np.abs(score)).clip(0), self.own
        drawn = own.in_units(
            self.value + self.scale * self.calibration.quantile(self.value, score, self.lone)
        )
        return np.where(own.whole, drawn.round(), drawn).clip(max=own.high)

    def unbiasing_shift(self) -> np.ndarray:
        """That at which the mean is the fill. A limit such as zero would raise it."""
        weights = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
        nodes = np.broadcast_to(_NODES[:, None], (len(_NODES), len(self.mean)))
        means = np.array(
            [sum(w * self.at(z, shift) for z, w in zip(nodes, weights)) for shift in _SHIFTS]
        )
        rises = np.diff(means, axis=0)
        shares = np.divide(self.mean - means[:-1], rises, out=rises + 0.5, where=rises > 0)
        return _SHIFTS[0] + np.diff(_SHIFTS) @ shares.clip(0, 1)


def draw(
    filled: Filled, gaps: np.ndarray, errors: Errors, count: int, rng: np.random.Generator
) -> np.ndarray:
    """So many copies of the filled tensor, with the `gaps` drawn."""
    values, flat = filled.tensors[0], np.flatnonzero(gaps)
    found = np.repeat(values[None], count, 0)
    if not len(flat):
        return found
    scores, squares, taken = np.empty((count, len(flat)), np.float32), 0, max(count, _FEWEST)
    for number in range(taken):
        own = errors(rng).take(flat)
        squares += own**2
        scores[number : number + 1] = own
    scores /= np.sqrt(squares / taken) + np.finfo(np.float32).tiny
    marginals = _Marginals(filled, flat)
    shift = marginals.unbiasing_shift()
    for tensor, score in zip(found, scores):
        tensor.put(flat, marginals.at(score, shift))
    return found
