"""Draws of the gaps, by a Gaussian copula.

A Gaussian model says how the gaps' errors go together. Each error's own distribution is that of
the held-out ones, from which the intervals come too.
"""

from collections.abc import Callable

import numpy as np

from jsntd.completion.estimates import Filled

# One joint draw of a Gaussian model's errors, in any scale, as a tensor.
Errors = Callable[[np.random.Generator], np.ndarray]

_FEWEST = 32  # draws, over whose root mean square an error is as good as standard normal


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
    own = filled.variables.at(flat, gaps.shape)
    value, scale = own.standardised(values.take(flat)), filled.scale.take(flat)
    scale, lone = scale * (own.most > own.least), filled.lone.take(flat)
    for tensor, score in zip(found, scores):
        drawn = own.in_units(value + scale * filled.calibration.quantile(value, score, lone))
        tensor.put(flat, np.where(own.whole, drawn.round(), drawn).clip(max=own.high))
    return found
