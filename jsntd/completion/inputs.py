"""From the arguments of `complete` to the readings, their setting and the Tucker model's trial."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jsntd.completion import times
from jsntd.completion.axes import Axes, find_axes
from jsntd.completion.devices import Devices
from jsntd.completion.fillers.tucker import Request
from jsntd.completion.gross import gross_errors
from jsntd.completion.protocol import FEW, Data, Setting
from jsntd.completion.survey import Survey
from jsntd.completion.variables import describe
from jsntd.data.entries import Entries
from jsntd.data.inputs import aligned
from jsntd.data.labelled import Labelled
from jsntd.data.readings import Readings, checked_readings
from jsntd.fitting import options
from jsntd.fitting.arguments import Model
from jsntd.fitting.fit import fit
from jsntd.fitting.jobs import Trial
from jsntd.fitting.reports import listed
from jsntd.fitting.warning import warn
from jsntd.noise import Gaussian
from jsntd.running.mesh import Place

_NAMED = 5  # gross errors, in their warning
_FOR_ANY_FIT = {
    "data",
    "rank",
    "noise",
    "mask",
    "weights",
    "bounds",
    "seed",
    "progress",
    "mesh",
    "max_memory",
}


def _scattered(entries: Entries, stored: np.ndarray, elsewhere: float) -> np.ndarray:
    dense = np.full(entries.shape, elsewhere, stored.dtype)
    dense[tuple(entries.indices.T)] = stored
    return dense


def read_dense(
    source: Labelled, given: Mapping[str, Any], *, may_be_empty: bool = False
) -> tuple[Readings, np.ndarray | None]:
    """The checked readings as a dense tensor, and the weights as they were given, gaps included."""
    if not source.shape or 0 in source.shape:
        raise ValueError(f"data has shape {source.shape}; give a vector or a tensor, not empty")
    data, model = source.data, Model.of(given)
    noise = Gaussian() if options.is_auto(model.noise) else model.likelihood
    mask, weights = (aligned(given[name], source, name) for name in ("mask", "weights"))
    readings = checked_readings(data, mask, noise, weights)
    weights = None if weights is None else np.ma.filled(weights, 0)
    if isinstance(data, Entries):
        if weights is not None and np.shape(weights) == data.values.shape:
            weights = _scattered(data, np.asarray(weights), 1)
        values = _scattered(data, readings.values, 0)
        observed = _scattered(data, readings.observed, readings.unlisted_zero)
        readings = checked_readings(values, observed, noise, weights)
    if not (may_be_empty or readings.observed.any()):
        raise ValueError(
            "nothing is observed: every entry is NaN or masked; mask is true if observed"
        )
    return readings, weights


def _precision(weights: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The weights over their median. A gap keeps its own, if that is a positive number."""
    own = np.broadcast_to(weights, observed.shape)
    usable = (own > 0) & (own < np.inf)
    return np.where(usable, own / np.median(own[observed]), 1).astype(np.float32)


def without_gross_errors(
    readings: Readings, clock: int | None, variables: int | None
) -> tuple[Survey, Axes]:
    """The survey of the readings to learn from, and the modes' roles."""
    values, observed = readings.values, readings.observed
    axes = find_axes(survey := Survey.of(values, observed), clock, variables)
    ordered = axes.time == clock or survey.is_ordered(axes.time)
    if not (gross := gross_errors(values, observed, axes, ordered)).any():
        return survey, axes
    places = np.argwhere(gross)
    first = [f"{values[tuple(at)]:.10g} at {at.tolist()}" for at in places[:_NAMED]]
    warn(
        f"{len(places):,} of the readings lie far from what the rest predict, such as "
        f"{', '.join(first)}; they are kept, but do not count for the fills. If they are errors "
        "or mark gaps, set them to NaN, and they will be filled too"
    )
    survey = Survey.of(values, observed & ~gross)
    return survey, find_axes(survey, clock, variables)


def upper_bound(source: Labelled, given: Mapping[str, Any]) -> float:
    """That on the tensor, which may be infinite."""
    bound = options.check_bounds(given["bounds"], max(len(source.shape), 2), float).tensor
    return np.inf if bound is None else float(bound)


def situate(
    source: Labelled, given: Mapping[str, Any], devices: Devices, known: int | None = None
) -> tuple[Readings, Data, Setting]:
    """The readings as they were given, those to fill from, and what is known about them.

    `known` is the mode of the variables, if the container tells it.
    """
    readings, weights = read_dense(source, given)
    gaps = times.gaps_to_fill(source, readings.observed, given["where"], given["max_gap"])
    survey, axes = without_gross_errors(readings, times.clock_mode(source), known)
    variables = describe(survey, axes, upper_bound(source, given))
    if survey.count < FEW:
        warn(
            f"with only {survey.count} readings, held_out_error and the intervals rest on a few "
            "errors and may be far too small; give more data"
        )
    unseen = (variables.readings == 0) & gaps.any(axes.within(gaps.ndim), keepdims=True)
    if unseen.any():
        warn(
            f"mode {axes.variables} has no reading in slice {listed(np.flatnonzero(unseen))}, so "
            "its units are unknown and its fills are a guess; leave it out with where="
        )
    steps = times.in_steps(times.coordinates(source, axes.time))
    ordered = tuple(map(survey.is_ordered, range(gaps.ndim)))
    seed = int(options.seed_bits(given["seed"]))
    precision = None if weights is None else _precision(weights, survey.observed)
    data = Data(readings.values, survey.observed, gaps, precision)
    return readings, data, Setting(devices, axes, variables, steps, ordered, survey.count, seed)


def _is_steered(given: Mapping[str, Any]) -> bool:
    """Whether an argument shows that the model matters for its own sake."""
    defaults = {name: own.default for name, own in inspect.signature(fit).parameters.items()}
    return any(
        type(given[name]) is not type(default) or given[name] != default
        for name, default in defaults.items()
        if name not in _FOR_ANY_FIT
    )


def tucker_request(
    source: Labelled,
    readings: Readings,
    observed: np.ndarray,
    given: Mapping[str, Any],
    place: Place,
) -> Request:
    """What is asked of the Tucker model. A vector becomes a matrix of one column."""
    values, weights, model = readings.values, readings.weights, Model.of(given)
    if len(source.shape) == 1:
        values, observed = values[:, None], observed[:, None]
        weights = None if weights is None else weights[:, None]
        dims = source.dims and (*source.dims, f"{source.dims[0]}_column")
        source = Labelled(values, dims, source.coords)
        if not options.is_auto(model.rank) and np.shape(model.rank) == (1,):
            model = replace(model, rank=(np.asarray(model.rank).item(), 1))
    source, model = (
        replace(source, data=values),
        replace(model, weights=weights, for_prediction=True),
    )
    trial = Trial.of(source, observed, model, given["seed"])
    return Request(trial, place, given["restarts"], _is_steered(given))
