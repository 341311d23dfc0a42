"""Which built-in likelihood the data's values allow, and which their held-out errors favour."""

import numpy as np

from jsntd.noise.base import Noise
from jsntd.noise.bernoulli import Bernoulli
from jsntd.noise.gamma import Gamma
from jsntd.noise.gaussian import Gaussian
from jsntd.noise.laplace import Laplace
from jsntd.noise.negative_binomial import NegativeBinomial
from jsntd.noise.poisson import Poisson

_EVIDENT = 3.0  # standard errors by which a challenger must be likelier
_WORTHWHILE = 0.004  # nats an entry; less would not change the estimate by a percent
_RATE_FLOOR = 0.05  # of the mean: a held-out error is not zero where the estimate is
_OVERDISPERSED = 1.15  # times Poisson's variance
_SIZES = np.logspace(-2, 3, 21)
_GROSS = 4.0  # root mean square errors over typical ones, at which least squares is of no use


def first_noise(least: float, whole: bool, binary: bool, among_zeros: bool) -> Noise:
    """The likelihood to try first, from the least value and the kind of all."""
    if binary and not among_zeros:
        return Bernoulli()
    return Poisson() if whole and least >= 0 else Gaussian()


def _surprise(errors: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each error's, in nats, if its variance is in proportion to `variance`."""
    variance = variance * np.mean(errors**2 / variance)
    return (errors**2 / variance + np.log(2 * np.pi * variance)) / 2


def _beats(new: np.ndarray, old: np.ndarray) -> bool:
    gain = old - new
    # Capped, so that one wild entry neither decides nor hides what the others agree on.
    gain = gain.clip(*np.quantile(gain, [0.001, 0.999]))
    return gain.mean() > max(_EVIDENT * gain.std() / np.sqrt(len(gain)), _WORTHWHILE)


def has_gross_errors(errors: np.ndarray) -> bool:
    """Whether a few errors make up nearly all of their mean square."""
    return bool(np.sqrt(np.mean(errors**2)) > _GROSS * np.quantile(np.abs(errors), 0.68))


def challenger(
    first: Noise, y: np.ndarray, mean: np.ndarray, scales: np.ndarray, positive: bool
) -> Noise | None:
    """Another likelihood, if the held-out readings `y` clearly favour it about the fit `mean`.

    How the variance grows with the mean tells the families apart, and the tails then tell Laplace
    from Gaussian. `scales` are those of the entries' slices; `positive` is about all the data.
    """
    errors, rate = y - mean, mean.clip(0) + _RATE_FLOOR * np.abs(mean).mean()
    if type(first) is Bernoulli or not (errors.any() and rate.all()):
        return None
    even = _surprise(errors, np.ones_like(rate))
    rivals: dict[type[Noise], np.ndarray] = {Gaussian: even}
    if type(first) is Poisson:
        rivals[Poisson] = _surprise(errors, rate)
        sized = (_surprise(errors, rate + rate**2 / size) for size in _SIZES)
        # A fit's own errors grow with the mean too, and look like a little overdispersion.
        if np.mean(errors**2 / rate) > _OVERDISPERSED:
            rivals[NegativeBinomial] = min(sized, key=np.mean)
    else:
        rivals[Gaussian] = min(even, _surprise(errors, scales**2), key=np.mean)
        if positive:
            rivals[Gamma] = _surprise(errors, rate**2)
    best = min(rivals, key=lambda kind: rivals[kind].mean())
    if best is Gaussian or (not first.discrete and has_gross_errors(errors / rate)):
        spread = scales * np.mean(np.abs(errors / scales))
        rivals[Laplace] = np.abs(errors) / spread + np.log(2 * spread)
        best = Laplace if _beats(rivals[Laplace], rivals[best]) else best
    return best() if _beats(rivals[best], rivals[type(first)]) else None
