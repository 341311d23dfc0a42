"""Learning the mixture on the held-out readings, and comparing two mixtures on them.

The weights are learned by least squares, so that the mixture is a mean, and the error's size by
Laplace's likelihood. Each half of the readings trains a mixture of its own, so that the other half
gives errors that the training has not seen.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jsntd.completion.devices import Devices
from jsntd.completion.mixture import (
    LEAST_ERROR,
    LEVELS,
    MOST_VARIABLES,
    Design,
    Mixture,
    Parameters,
    Rows,
    Trials,
    features_of,
    inputs_of,
    predict_from,
    slopes_of,
)
from jsntd.completion.neighbours import KINDS

BATCHES = (1024, 8192)  # rows; the programs are compiled for these sizes only
_STEPS, _RATE = 40, 0.2
_PRIOR = 5.0  # rows' worth of belief that a feature says nothing
_SURE, _NOTABLE = 2.0, 0.02  # a gain counts from so many standard errors, and that share
_BIAS, _BIAS_SPREAD = 0.5, 0.5  # the prior of the correction from a median to a mean
_SHARPNESS = 8.0  # the weights start at this inverse power of the fillers' errors
_OUTLIER = 10.0  # mean absolute errors, beyond which an error counts by its size, not its square
_EVEN = 0.5  # of the typical error, added to each one so that easy entries do not rule the weights
_NEGLIGIBLE = 0.04  # the root mean square weight below which a filler is dropped


def _train(
    design: Design, start: Parameters, rows: Rows, readings: Array, worth: Array
) -> Parameters:
    inputs, fixed = inputs_of(design, rows), jax.lax.stop_gradient

    def loss(own: Parameters) -> Array:
        value, scale, *_ = predict_from(design, own, rows, inputs)
        errors = readings - value
        mixing = optax.huber_loss(errors / (fixed(scale) + _EVEN * design.typical), delta=_OUTLIER)
        # Laplace's term, tempered so that one gross error does not set the size of all.
        sizing = _OUTLIER * jnp.log1p(jnp.abs(fixed(errors)) / scale / _OUTLIER) + jnp.log(scale)
        squares = jnp.sum(slopes_of(design, own) ** 2, 1) + jnp.sum(own.variables**2, 1) / 4
        squares += jnp.sum((own.constants - start.constants) ** 2, 1)
        prior = _PRIOR * squares.sum() + 10 * (own.bias - _BIAS) ** 2
        return jnp.sum(worth * (mixing + sizing)) + prior / 2

    optimiser = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS), b1=0.7, b2=0.95)

    def step(_: Array, carry: tuple[Parameters, optax.OptState]) -> tuple[Parameters, ...]:
        own, state = carry
        updates, state = optimiser.update(jax.grad(loss)(own), state)
        return optax.apply_updates(own, updates), state  # type: ignore[return-value]

    return jax.lax.fori_loop(0, _STEPS, step, (start, optimiser.init(start)))[0]


def _whitening(standard: np.ndarray, used: int) -> np.ndarray:
    """For the first `used` features; the rest get no slope. It only speeds up the optimiser."""
    own, found = standard[:used], np.zeros((len(standard),) * 2)
    values, vectors = np.linalg.eigh(own @ own.T / own.shape[1])
    found[:used, :used] = (vectors / np.sqrt(values + 0.2)) @ vectors.T / 2
    return found


def _design(rows: Rows, misses: np.ndarray, active: np.ndarray, medians: np.ndarray) -> Design:
    reference = np.argmin(np.where(active, np.mean(misses**2, 1), np.inf))
    features = np.asarray(features_of(rows, rows.fills[reference]), float)
    mean, spread = features.mean(1, keepdims=True), features.std(1, keepdims=True).clip(0.05)
    whitenings = (_whitening((features - mean) / spread, n) for n in (LEVELS + KINDS, len(mean)))
    ends = features.min(1, keepdims=True), features.max(1, keepdims=True)
    errors = misses[reference].mean() + LEAST_ERROR, misses[reference].max() + LEAST_ERROR
    numbers = (np.asarray(a, np.float32) for a in (*ends, mean, spread, *whitenings, *errors))
    return Design(np.asarray(reference, np.int32), active, medians, *numbers)


def _first_logits(misses: np.ndarray, active: np.ndarray) -> np.ndarray:
    errors = misses.mean(1) + LEAST_ERROR
    return np.append(-_SHARPNESS * np.log(errors / errors[active].min()), 0).clip(max=0)


def _trained(
    devices: Devices, trials: Trials, kinds: tuple[np.ndarray, np.ndarray], batch: int
) -> Mixture:
    order = np.random.default_rng(0).permutation(len(trials.readings))[: 2 * batch]
    rows = trials.rows.at(order)
    misses = np.abs(rows.fills - trials.readings[order])
    design = _design(rows, misses, *kinds)
    shapes = [(len(misses) + 1, len(design.mean)), (len(misses) + 1, MOST_VARIABLES)]
    each = (kind | ~kind.any() for kind in (~rows.lone, rows.lone))
    logits = np.stack([_first_logits(misses[:, kind], design.active) for kind in each], 1)
    start = logits, *map(np.zeros, shapes), 0.0, _BIAS
    first = Parameters(*(np.asarray(a, np.float32) for a in start))  # type: ignore[arg-type]
    halves = []
    for half in (trials.half, ~trials.half):
        own = half[order] if half[order].any() else ~half[order]
        index, count = np.resize(order[own], batch), min(own.sum(), batch)
        worth = trials.worth[index] * (np.arange(batch) < count) * max(half.sum() / batch, 1)
        arguments = trials.rows.at(index), trials.readings[index], worth.astype(np.float32)
        halves.append(devices.run(_train, design, first, *arguments))
    mixed = Mixture(design, tuple(devices.get(halves)), design.active)
    weights = mixed(devices, rows.at(slice(batch)), batch)[-1]
    kept = np.mean(weights**2, 1) > _NEGLIGIBLE**2
    kept[design.reference] = True
    return mixed._replace(design=design._replace(active=kept), shares=weights.mean(1) * kept)


def _unbiased(devices: Devices, trials: Trials, mixed: Mixture, batch: int) -> Mixture:
    """With the bias at which the errors add up to zero, as far as they can tell it."""
    value, _, lift = mixed.cross_fitted(devices, trials, batch)
    errors, worth = trials.readings - value, trials.worth
    slope, variance = worth @ lift, worth @ errors**2 + 1e-20
    change = slope * (worth @ errors) / (slope**2 + variance / _BIAS_SPREAD**2)
    halves = (own._replace(bias=own.bias + np.float32(change)) for own in mixed.halves)
    return mixed._replace(halves=tuple(halves))


def learn(
    devices: Devices, trials: Trials, kinds: tuple[np.ndarray, np.ndarray], batch: int
) -> Mixture:
    """`kinds` marks the fillers that are available, and those that estimate a median."""
    return _unbiased(devices, trials, _trained(devices, trials, kinds, batch), batch)


class Score(NamedTuple):
    """A mixture's cross-fitted errors, the sizes that even them out, and their worth."""

    errors: np.ndarray
    sizes: np.ndarray
    worth: np.ndarray

    def _gains(self, other: "Score") -> np.ndarray:
        """The fall of each squared error, in shares of the other's total. Gross ones are capped."""
        sizes = np.sqrt(self.sizes * other.sizes)
        old, new = (np.minimum(np.abs(own.errors) / sizes, _OUTLIER) ** 2 for own in (other, self))
        return (old - new) / (self.worth @ old + 1e-20)

    def matches(self, other: "Score") -> bool:
        """Whether it is not notably worse."""
        return bool(self.worth @ self._gains(other) > -_NOTABLE)

    def beats(self, other: "Score") -> bool:
        """Whether it is both surely and notably better."""
        gains = self._gains(other)
        return bool(self.worth @ gains > max(_SURE * np.sqrt(self.worth @ gains**2), _NOTABLE))


def score(devices: Devices, trials: Trials, mixed: Mixture, batch: int) -> Score:
    value, scale, _ = mixed.cross_fitted(devices, trials, batch)
    return Score(trials.readings - value, scale + _EVEN * mixed.design.typical, trials.worth)
