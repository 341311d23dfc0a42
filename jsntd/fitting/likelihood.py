"""`noise="auto"`: a first likelihood from the values, and a challenger from held-out entries."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jsntd.data.readings import Readings, checked_readings
from jsntd.fitting import options
from jsntd.fitting.jobs import Trial, prepare
from jsntd.fitting.result import Result
from jsntd.fitting.warning import Deferred, deferred_warnings, warn
from jsntd.noise import Gaussian, Noise, choice
from jsntd.running.mesh import Place
from jsntd.tuning.annealing import Signed

_FEWEST_HELD, _MOST_HELD = 30, 100_000  # fewer show no tails; more show nothing new
_WORSE = 1.5  # standard errors, beyond which a challenger's fit is turned down


class Preview(NamedTuple):
    """The start of a fit, which is enough to judge its likelihood.

    Attributes:
        trial: with its rank and likelihood named.
        signed: what the whole fit can go on from, if anything.
        held: true for each stored value that was held out.
        model: the start, whose blocks may be negative.
    """

    trial: Trial
    signed: Signed | None
    held: np.ndarray
    model: Result


Previewer = Callable[[Trial, Signed | None], Preview]


def _readings(trial: Trial) -> Readings:
    """With the side on which each is censored as their one field, if there are limits."""
    model = trial.with_noise(Gaussian()).model
    return checked_readings(
        trial.source.data, trial.mask, model.likelihood, model.weights, model.arrays
    )


def first_noise(*trials: Trial) -> Noise:
    """The likelihood that the trials' values suggest."""
    least, whole, binary, zeros = np.inf, True, True, False
    for readings in map(_readings, trials):
        values = readings.values[readings.observed]
        least, zeros = min(least, values.min(initial=np.inf)), zeros or readings.unlisted_zero
        whole = whole and not readings.fields and bool((values == values.round()).all())
        binary = binary and whole and least >= 0 and values.max(initial=0) <= 1
    return choice.first_noise(least, whole, binary, zeros)


def check_choosable(trial: Trial, place: Place) -> None:
    """Refuse what `noise="auto"` cannot do, and whatever any fit would refuse."""
    trial.model.updates.require("noise='auto'")
    if place.mesh is not None and place.mesh.is_multi_process:
        raise ValueError("noise='auto' needs one process; name the noise")
    cheapest = trial.at_rank(1) if options.is_auto(trial.model.rank) else trial
    prepare(cheapest.with_noise(Gaussian()), place)


def best_noise(trial: Trial, preview: Previewer, others: Sequence[Trial] = ()) -> Preview:
    """The start under the first likelihood, or one that suits its errors and predicts no worse.

    It must suit the values of the `others` too. A rank search that is dropped gives no warning.
    """
    said: list[list[Deferred]] = []

    def quietly(trial: Trial, signed: Signed | None) -> Preview:
        with deferred_warnings() as own:
            if options.is_auto(trial.model.rank):
                said.append(own)
            return preview(trial, signed)

    first = quietly(trial.with_noise(first_noise(trial, *others)), None)
    best = _challenged(trial, first, quietly, others)
    for message, category in said[0 if best is first else -1] if said else ():
        warn(message, category)
    return best


def _challenged(
    trial: Trial, first: Preview, preview: Previewer, others: Sequence[Trial]
) -> Preview:
    readings = _readings(trial)
    exact = first.held & (readings.fields[0] == 0) if readings.fields else first.held
    if readings.unlisted_zero or np.count_nonzero(exact) < _FEWEST_HELD:
        return first
    places = np.argwhere(exact)
    places = places[:: -(-len(places) // _MOST_HELD)]
    y, weights = readings.values[tuple(places.T)].astype(float), readings.weights
    scales = np.ones_like(y) if weights is None else weights[tuple(places.T)] ** -0.5
    if readings.entries is not None:
        places = readings.entries.indices[places[:, 0]]
    for own, index in zip(first.model.slice_scales, places.T):
        scales = scales * own[index]
    mean, noise = first.model.predict(places).astype(float), first.model.noise
    every = [readings, *map(_readings, others)]
    positive = all(own.values.min(where=own.observed, initial=1) > 0 for own in every)
    if (rival := choice.challenger(noise, y, mean, scales, positive)) is None:
        return first
    # Gross errors mislead the rank search of least squares too. Without one, starts cost little.
    gross = rival.robust and choice.has_gross_errors((y - mean) / scales)
    if gross or not options.is_auto(trial.model.rank):
        second = preview(trial.with_noise(rival), None)
    else:  # it shares no program with the search, so it need not have that padding
        ranked = replace(first.trial, limit=first.trial.limit and first.model.rank)
        second = preview(ranked.with_noise(rival), first.signed)
    old, new = (y - mean) ** 2, (y - second.model.predict(places)) ** 2
    # Heavy tails may be detail that the rank leaves out, which a robust fit would give up on.
    relative = 1 / (scales**2 * noise.variance(mean.clip(0) + np.abs(mean).mean() / 10))
    harm = (new - old) * (1 / old.mean() + relative / np.mean(relative * old))
    return first if harm.mean() > _WORSE * harm.std() / np.sqrt(len(harm)) else second
