"""What a model expects of the readings that were censored."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.data.labelled import Labelled
from jsntd.fitting.decomposition import Decomposition
from jsntd.fitting.residuals import estimates, stated_readings
from jsntd.noise import Noise
from jsntd.noise.censored import Censored, tail_of

_HALVINGS = 40
_FURTHEST = 50.0  # times the mean excess over the limit; the tails are at most exponential


@jax.jit
def _expected(noise: Noise, x: Array, limit: Array, sides: Array, root: Array) -> Array:
    x = x.clip(1e-6 * limit) if noise.pole else x
    mean = x + tail_of(noise, x, limit, sides, root).shift
    return (limit + sides * (sides * (mean - limit)).clip(0)).clip(noise.support.low)


@jax.jit
def _passed_by(
    share: float, noise: Noise, x: Array, limit: Array, sides: Array, root: Array
) -> Array:
    """The value beyond which that `share` of each tail lies."""
    loss = functools.partial(tail_of, noise, x, sides=sides, root=root)
    wanted = loss(limit).loss - jnp.log(share)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        short = loss(middle := (ends[0] + ends[1]) / 2).loss < wanted
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    far = limit + _FURTHEST * (_expected(noise, x, limit, sides, root) - limit)
    return jax.lax.fori_loop(0, _HALVINGS, halve, (limit, far.clip(noise.support.low)))[0]


class Beyond(NamedTuple):
    """The censored readings.

    Attributes:
        marks: true for those among the stored values.
        places: their indices.
        terms: the noise; and their estimates, limits, sides and the roots of their precisions.
    """

    marks: np.ndarray
    places: tuple[np.ndarray, ...]
    terms: tuple[Any, ...]

    @classmethod
    def of(cls, model: Decomposition, source: Labelled, mask: Any, weights: Any) -> "Beyond":
        readings, noise = stated_readings(model, source, mask, weights)
        assert isinstance(noise, Censored)
        marks, entries = readings.fields[0] != 0, readings.entries
        index = np.nonzero(marks) if entries is None else tuple(entries.indices[marks].T)
        root = np.sqrt(1 if readings.weights is None else readings.weights[marks])
        root = root / np.prod([own[at] for own, at in zip(model.slice_scales, index)], 0)
        # The estimate's own error, at the mean leverage, adds to the noise.
        unknowns = sum(map(np.count_nonzero, (model.coefficients, *model.matrices)))
        root /= np.sqrt(1 + min(unknowns / max(np.sum(readings.observed & ~marks), 1), 1))
        x = estimates(model, np.array(index))
        return cls(
            marks, index, (noise.own, x, readings.values[marks], readings.fields[0][marks], root)
        )

    def expected(self) -> np.ndarray:
        return np.asarray(_expected(*self.terms))

    def passed_by(self, share: Any) -> np.ndarray:
        """The values beyond which that share of each one's tail lies."""
        return np.asarray(_passed_by(share, *self.terms))
