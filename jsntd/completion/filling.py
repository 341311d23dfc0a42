"""The candidate fillings, and their mixture by how they do on the held-out entries."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from jsntd.completion.bases import Basis, learn_bases
from jsntd.completion.effects import main_effects, root_mean_square, spread
from jsntd.completion.local import LocalTerm, learn
from jsntd.completion.sample import Estimates, Sample, off_zero

_FEWEST_HELD = 20  # entries; fewer cannot tell a local term from luck
_CAUTION = 4.0  # a basis is applied to the very residuals that shaped it, which flatters it
_STATIONARY = 100.0  # the caution that leaves only the plainest departures from stationarity
_LEAST_POWER = 0.25  # of the transform; nearer the logarithm, zeros become outliers
_MODEL_FLOOR = 0.02  # of the model: a correction that overshoots must not make a rate zero
_REWEIGHTINGS = 6  # of the mixture's least squares, by the variance at its own estimate
_CHANCE = 4.0  # the gain in deviance that is two standard errors
_NEGLIGIBLE = 0.02  # a weight that is not worth a solve


class Candidate(NamedTuple):
    """A filling from the training entries, a way to redo it on all, and its fitted numbers."""

    trained: np.ndarray
    finish: Callable[[], np.ndarray]
    freedom: int = 0


class Filling(NamedTuple):
    """The mixture.

    Attributes:
        estimates: its tensors.
        freedom: about how many of its numbers were fitted to the held-out entries.
    """

    estimates: Estimates
    freedom: int


def _covariate(positive: np.ndarray) -> np.ndarray:
    """The logarithm, centred, in units of two standard deviations and within three."""
    logs = np.log(positive / positive.mean()).astype(np.float32)
    return ((logs - logs.mean()) / (logs.std() + np.float32(1e-3))).clip(-3, 3) / 2


def _local_term(
    sample: Sample,
    residual: np.ndarray,
    level: np.ndarray,
    scale: np.ndarray,
    unit: np.ndarray,
    choices: Sequence[tuple[Basis, ...]],
    tick: Callable[[], None],
) -> LocalTerm:
    """Learn `residual / scale` for errors that are measured in `unit`."""
    standard, held = residual / scale, sample.held
    stakes = held * scale / unit
    stakes /= root_mean_square(stakes[held] * standard[held]) or 1
    covariates, trust = (_covariate(level), _covariate(scale)), sample.trust * sample.training
    return learn(choices, covariates, standard * sample.observed, trust, stakes, tick)


def _around_model(sample: Sample, model: Estimates, tick: Callable[[], None]) -> Candidate:
    """The Tucker tensor plus its kriged residuals."""
    level = sample.level(model.trained)
    growth = level**sample.power
    scale, unit = growth * sample.slices, growth * sample.unit
    residual = sample.values - model.trained
    bases = learn_bases(residual / scale, sample.training, _CAUTION)
    term = _local_term(sample, residual, level, scale, unit, [bases], tick)

    def corrected(mean: np.ndarray, correction: np.ndarray) -> np.ndarray:
        return np.maximum(mean + scale * correction, sample.least + _MODEL_FLOOR * mean.clip(0))

    def finish() -> np.ndarray:
        standard = sample.observed * (sample.values - model.final) / scale
        return corrected(model.final, term.given(standard, sample.trust * sample.observed))

    return Candidate(corrected(model.trained, term.trained()), finish, term.freedom)


def _around_effects(sample: Sample, guide: np.ndarray, tick: Callable[[], None]) -> Candidate:
    """Main effects plus their kriged residuals, in the power that evens out the noise.

    The bases may be nearly stationary, as suits an image, and owe nothing to the model's errors.
    Or they come from the data as `guide` fills it, which finds the slices that go together.
    """
    power, training = max(1 - sample.power, _LEAST_POWER), sample.training
    values = (sample.values - sample.least) ** power
    trained = main_effects(values, training)
    residual, level = values - trained, sample.level(trained ** (1 / power))
    scale = spread(residual, sample.observed)
    guided = np.where(training, values, (guide - sample.least).clip(0) ** power) - trained
    choices = (
        learn_bases(residual / scale, training, _STATIONARY),
        learn_bases(guided / scale, np.ones_like(training), _CAUTION),
    )
    term = _local_term(sample, residual, level, scale, sample.unit, choices, tick)

    def restored(even: np.ndarray) -> np.ndarray:
        return even.clip(0) ** (1 / power) + sample.least

    def finish() -> np.ndarray:
        final = main_effects(values, sample.observed)
        standard = sample.observed * (values - final) / scale
        return restored(final + scale * term.given(standard, sample.trust * sample.observed))

    return Candidate(restored(trained + scale * term.trained()), finish, term.freedom)


def _plain(sample: Sample, model: Estimates) -> list[Candidate]:
    """The model, and the main effects."""

    def effects(seen: np.ndarray) -> np.ndarray:
        return main_effects(sample.values - sample.least, seen) + sample.least

    return [
        Candidate(model.trained, lambda: model.final),
        Candidate(effects(sample.training), lambda: effects(sample.observed)),
    ]


def _simplex_fit(guesses: np.ndarray, values: np.ndarray, stakes: np.ndarray) -> np.ndarray:
    """The nonnegative weights, summing to 1, whose mixture has the least weighted squared error."""
    errors = (guesses - values[:, None]) * stakes[:, None]
    errors /= np.linalg.norm(errors, axis=0).min() or 1
    # The least of |E w|^2 + (sum w - 1)^2 lies on the same ray as the least on the simplex.
    design = np.vstack([np.linalg.qr(errors, "r"), np.ones(guesses.shape[1])])
    weights = nnls(design, np.arange(len(design)) == len(design) - 1)[0]
    return weights / weights.sum()


def _weights(sample: Sample, candidates: Sequence[Candidate]) -> np.ndarray:
    """The mixture of the model alone, of the first two candidates or of all.

    A larger one has to gain more than chance and its fitted numbers explain, so on independent
    noise the model is left as it is.
    """
    held = sample.held
    guesses = np.column_stack([candidate.trained[held] for candidate in candidates])
    values, unit, typical = sample.values[held], sample.unit[held], sample.typical[held]
    weights = np.full(len(candidates), 1 / len(candidates))
    for _ in range(_REWEIGHTINGS):
        stakes = 1 / (unit * off_zero(guesses @ weights, typical) ** sample.power)
        weights = _simplex_fit(guesses, values, stakes)

    def surprise(weights: np.ndarray) -> float:
        error = root_mean_square(stakes * (guesses @ weights - values))
        others = (np.flatnonzero(weights[1:]) + 1).tolist()
        freedom = max((candidates[k].freedom for k in others), default=0)
        price = _CHANCE * len(others) + 2 * freedom
        return 2 * len(values) * np.log(error + np.finfo(float).tiny) + price

    plain = np.pad(_simplex_fit(guesses[:, :2], values, stakes), (0, len(candidates) - 2))
    weights[weights < _NEGLIGIBLE] = 0
    return min([np.eye(len(candidates))[0], plain, weights / weights.sum()], key=surprise)


def fill(sample: Sample, model: Estimates, tick: Callable[[], None]) -> Filling:
    """The best mixture of the model, main effects, and local terms around each."""
    candidates = _plain(sample, model)
    if np.count_nonzero(sample.held) >= _FEWEST_HELD:
        candidates.append(_around_model(sample, model, tick))
        candidates.append(_around_effects(sample, candidates[-1].trained, tick))
    used = [pair for pair in zip(_weights(sample, candidates), candidates) if pair[0] > 0]
    trained = sum(weight * candidate.trained for weight, candidate in used)
    final = sum(weight * candidate.finish() for weight, candidate in used)
    freedom = len(used) - 1 + max(candidate.freedom for _, candidate in used)
    return Filling(Estimates(np.asarray(trained), np.asarray(final)), freedom)
