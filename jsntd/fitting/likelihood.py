"""`noise="auto"`: a first likelihood from the values, and a challenger from held-out entries."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jsntd.data.readings import Readings, checked_readings
from jsntd.fitting import options
from jsntd.fitting.jobs import Trial, prepare
from jsntd.fitting.reports import Interrupted
from jsntd.fitting.result import Result
from jsntd.fitting.warning import Deferred, deferred_warnings, warn
from jsntd.noise import Gaussian, Noise, choice
from jsntd.running.mesh import Place

_FEWEST_HELD, _MOST_HELD = 30, 100_000  # fewer show no tails; more show nothing new
_WORSE = 1.5  # standard errors, beyond which a challenger's fit is turned down


class Fitted(NamedTuple):
    """A fit, with what is needed to judge it fairly.

    Attributes:
        held: true for each stored value that the tuning held out.
        trained: the model before it saw those.
    """

    result: Result
    held: np.ndarray
    trained: Result


def _readings(trial: Trial) -> Readings:
    return checked_readings(trial.source.data, trial.mask, Gaussian(), trial.model.weights)


def first_noise(*trials: Trial) -> Noise:
    """The likelihood that the trials' values suggest."""
    least, whole, binary, zeros = np.inf, True, True, False
    for readings in map(_readings, trials):
        values = readings.values[readings.observed]
        least, zeros = min(least, values.min(initial=np.inf)), zeros or readings.unlisted_zero
        whole = whole and bool((values == values.round()).all())
        binary = binary and whole and least >= 0 and values.max(initial=0) <= 1
    return choice.first_noise(least, whole, binary, zeros)


def check_choosable(trial: Trial, place: Place) -> None:
    """Refuse what `noise="auto"` cannot do, and whatever any fit would refuse."""
    trial.model.updates.require("noise='auto'")
    if place.mesh is not None and place.mesh.is_multi_process:
        raise ValueError("noise='auto' needs one process; name the noise")
    cheapest = trial.at_rank(1) if options.is_auto(trial.model.rank) else trial
    prepare(cheapest.with_noise(Gaussian()), place)


def with_best_noise(
    trial: Trial, fit: Callable[[Trial], Fitted], others: Sequence[Trial] = ()
) -> Fitted:
    """The fit with the first likelihood, or with one that suits its errors and predicts no worse.

    It must suit the values of the `others` too. A fit that is dropped gives no warning.
    """
    said: dict[int, list[Deferred]] = {}

    def quietly(trial: Trial) -> Fitted:
        with deferred_warnings() as own:
            fitted = fit(trial)
        said[id(fitted)] = own
        return fitted

    first = quietly(trial.with_noise(first_noise(trial, *others)))
    try:
        best = _challenged(trial, first, quietly, others)
    except KeyboardInterrupt:
        raise Interrupted(first.result) from None
    limits = [own for own in said[id(first)] if own.of_rank and best is not first]
    for message, category, _ in [*said[id(best)], *limits]:
        warn(message, category)
    return best


def _challenged(
    trial: Trial, first: Fitted, refit: Callable[[Trial], Fitted], others: Sequence[Trial]
) -> Fitted:
    readings = _readings(trial)
    if readings.unlisted_zero or np.count_nonzero(first.held) < _FEWEST_HELD:
        return first
    places = np.argwhere(first.held)
    places = places[:: -(-len(places) // _MOST_HELD)]
    y, weights = readings.values[tuple(places.T)].astype(float), readings.weights
    scales = np.ones_like(y) if weights is None else weights[tuple(places.T)] ** -0.5
    if readings.entries is not None:
        places = readings.entries.indices[places[:, 0]]
    for own, index in zip(first.trained.slice_scales, places.T):
        scales = scales * own[index]
    mean, noise = first.trained.predict(places).astype(float), first.result.noise
    every = [readings, *map(_readings, others)]
    positive = all(own.values.min(where=own.observed, initial=1) > 0 for own in every)
    if (rival := choice.challenger(noise, y, mean, scales, positive)) is None:
        return first
    # Gross errors mislead the rank search of least squares too.
    again = rival.robust and choice.has_gross_errors((y - mean) / scales)
    second = refit((trial if again else trial.at_rank(first.result.rank)).with_noise(rival))
    old, new = (y - mean) ** 2, (y - second.trained.predict(places)) ** 2
    # Heavy tails may be detail that the rank leaves out, which a robust fit would give up on.
    relative = 1 / (scales**2 * noise.variance(mean.clip(0) + np.abs(mean).mean() / 10))
    harm = (new - old) * (1 / old.mean() + relative / np.mean(relative * old))
    return first if harm.mean() > _WORSE * harm.std() / np.sqrt(len(harm)) else second
