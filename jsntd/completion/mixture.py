"""The weights of the fillers and the size of the error, both as functions of a gap's clues.

A softmax of the kind of gap gives the weights, and a log-linear model the mean absolute error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.completion.devices import Devices
from jsntd.tensor import einsum

MOST_VARIABLES = 64  # for each to have terms of its own
LEAST_ERROR = 1e-5  # standard deviations; float32 has no more digits
LEVELS = 4  # features of the level, which come first


class Rows(NamedTuple):
    """Entries as columns, with standardised values.

    Attributes:
        clues: (clues, entries).
        fills: (fillers, entries).
        variable: the index of each entry's variable.
        origin: minus the standardised zero, for a variable that is never negative; else 0.
        skew: 1 minus the variable's power.
        lone: whether the entry is a scattered gap, and no part of a larger one.
    """

    clues: np.ndarray
    fills: np.ndarray
    variable: np.ndarray
    origin: np.ndarray
    skew: np.ndarray
    lone: np.ndarray

    def at(self, index: np.ndarray | slice) -> "Rows":
        return Rows(*(own[..., index] for own in self))


class Trials(NamedTuple):
    """Held-out readings, standardised, with their rows and their variables' units.

    Attributes:
        worth: the share of an independent reading that each counts for.
        half: marks one of two independent halves.
    """

    rows: Rows
    readings: np.ndarray
    unit: np.ndarray
    worth: np.ndarray
    half: np.ndarray


class Parameters(NamedTuple):
    """The first three have a row for each filler's logit, and a last one for the error's log.

    Attributes:
        constants: for larger gaps, and for scattered ones.
        discord: the error's exponent of the fillers' disagreement.
        bias: the multiple of the second-order correction from a median to a mean.
    """

    constants: Array
    slopes: Array
    variables: Array
    discord: Array
    bias: Array


class Design(NamedTuple):
    """What the mixture holds fixed.

    Attributes:
        reference: the filler with the least error, whose estimate is taken as the level.
        active: the fillers in use.
        medians: those that work on a power of the data, and so estimate a median.
        least, most, mean, spread: of each feature on the held-out rows.
        gate, scale: from the parameters to the slopes of the standardised features. They whiten.
        typical, largest: the reference's mean and largest absolute error.
    """

    reference: np.ndarray
    active: np.ndarray
    medians: np.ndarray
    least: np.ndarray
    most: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    gate: np.ndarray
    scale: np.ndarray
    typical: np.ndarray
    largest: np.ndarray


class Prediction(NamedTuple):
    """The estimate, its expected absolute error, its change for a unit of bias, the weights."""

    value: Array
    scale: Array
    lift: Array
    weights: Array


def features_of(rows: Rows, level: Array) -> Array:
    """Functions of the level, then the clues. Errors that grow from zero go with its log."""
    xp = np if isinstance(level, np.ndarray) else jnp
    logs = xp.where(rows.origin > 0, xp.log((level / rows.origin.clip(1e-9) + 1).clip(0) + 0.01), 0)
    soft = level / xp.sqrt(1 + level**2 / 4)
    return xp.concatenate([xp.stack([logs * rows.skew, logs, soft, soft**2]), rows.clues])


class _Inputs(NamedTuple):
    """The standardised features within their held-out range, and the log error's fixed part."""

    features: Array
    offset: Array


def inputs_of(design: Design, rows: Rows) -> _Inputs:
    raw = features_of(rows, jnp.asarray(rows.fills)[design.reference])
    within = raw.clip(design.least, design.most)
    # Deeper than any held-out reading, the error grows as that of a fractal surface does.
    beyond = (raw - within)[LEVELS].clip(0) / 4
    return _Inputs((within - design.mean) / design.spread, raw[0] + beyond)


def slopes_of(design: Design, own: Parameters) -> Array:
    parts = (own.slopes[:-1], design.gate), (own.slopes[-1:], design.scale)
    return jnp.concatenate([einsum("kf,fg->kg", *part) for part in parts])  # type: ignore[arg-type]


def predict_from(design: Design, own: Parameters, rows: Rows, inputs: _Inputs) -> Prediction:
    terms = einsum("kf,fi->ki", slopes_of(design, own), inputs.features)
    terms += jnp.where(rows.lone, own.constants[:, 1:], own.constants[:, :1])
    terms += jnp.take(own.variables, rows.variable, 1, mode="clip")
    weights = jax.nn.softmax(jnp.where(design.active[:, None], terms[:-1], -np.inf), 0)
    value, fixed = jnp.sum(weights * rows.fills, 0), jax.lax.stop_gradient
    usual = design.typical * jnp.exp(inputs.offset)
    discord = fixed(jnp.sum(weights * jnp.abs(rows.fills - value), 0)) / usual
    scale = usual * jnp.exp(terms[-1] + own.discord * jnp.log(discord + 0.1))
    scale = jnp.minimum(scale, design.largest) + LEAST_ERROR
    medians = jnp.sum(jnp.where(design.medians[:, None], weights, 0), 0)
    lift = medians * rows.skew * fixed(scale**2 / ((value + rows.origin).clip(0) + scale))
    return Prediction(value + own.bias * lift, scale, lift, weights)


def predict(design: Design, own: Parameters, rows: Rows) -> Prediction:
    return predict_from(design, own, rows, inputs_of(design, rows))


def _predicted(
    devices: Devices, design: Design, own: Parameters, rows: Rows, batch: int
) -> list[np.ndarray]:
    """The parts of the `Prediction`, on the host."""
    count, parts = len(rows.variable), []
    for start in range(0, max(count, 1), batch):
        part = rows.at(slice(start, start + batch))
        if (lacking := start + batch - count) > 0:
            part = Rows(*(np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, lacking)]) for a in part))
        parts.append(devices.run(predict, design, own, part))
    return [np.concatenate(own, -1)[..., :count] for own in zip(*devices.get(parts))]


class Mixture(NamedTuple):
    """The mean of two mixtures, each learned on one half of the held-out readings.

    Attributes:
        shares: each filler's mean weight on those.
    """

    design: Design
    halves: tuple[Parameters, ...]
    shares: np.ndarray

    def __call__(self, devices: Devices, rows: Rows, batch: int) -> list[np.ndarray]:
        """The parts of the `Prediction`, on the host."""
        mean = Parameters(*((one + other) / 2 for one, other in zip(*self.halves)))
        return _predicted(devices, self.design, mean, rows, batch)

    def cross_fitted(self, devices: Devices, trials: Trials, batch: int) -> np.ndarray:
        """The first three parts of the `Prediction`, each from the half that did not see it."""
        found = np.zeros((3, len(trials.half)), np.float32)
        for own, unseen in zip(self.halves, (~trials.half, trials.half)):
            rows = trials.rows.at(unseen)
            found[:, unseen] = _predicted(devices, self.design, own, rows, batch)[:3]
        return found
