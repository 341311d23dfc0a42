"""`complete`: check the arguments, fit, fill the gaps, and hand everything back as it came."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jsntd.completion.effects import root_mean_square
from jsntd.completion.filling import Filling, fill
from jsntd.completion.intervals import margins
from jsntd.completion.sample import Estimates, describe
from jsntd.data.entries import Entries
from jsntd.data.inputs import Data, aligned, as_labelled
from jsntd.data.labelled import Labelled, wrap
from jsntd.data.readings import checked_readings
from jsntd.fitting import options
from jsntd.fitting.fit import fit_and_hold_out
from jsntd.fitting.likelihood import Fitted
from jsntd.fitting.model import Rank
from jsntd.fitting.reports import Interrupted
from jsntd.fitting.result import Result
from jsntd.fitting.warning import warn
from jsntd.noise import Noise, likelihood
from jsntd.pytrees import traced
from jsntd.running.memory import memory_limit, refuse_above
from jsntd.running.progress import progress_bar
from jsntd.tensor import multiply_out

_BYTES_PER_ENTRY = 500  # at the peak of the filling, as measured


class Arrays(NamedTuple):
    """A completion's tensors as plain arrays."""

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    filled: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """A tensor with its gaps filled. The tensors come in the data's container, with its labels.

    Attributes:
        values: the data, with the best estimate in each gap.
        lower, upper: an interval for the reading in each gap; elsewhere, the reading.
        filled: true in the gaps.
        model: the sparse nonnegative Tucker fit.
        held_out_error: the root mean square error of the filling, in the data's units, on observed
            entries that were hidden from it in the shape of the gaps.
        level: the probability that an interval is meant to have.
        arrays: the first four as plain arrays, whatever the container.
    """

    values: Any
    lower: Any
    upper: Any
    filled: Any
    model: Result
    held_out_error: float
    level: float
    arrays: Arrays

    def __repr__(self) -> str:
        return (
            f"Completion(shape={self.model.shape}, rank={self.model.rank}, "
            f"{100 * self.level:g}% intervals, held_out_error={self.held_out_error:.3g})"
        )


def _dense(source: Labelled, stored: np.ndarray, elsewhere: float) -> np.ndarray:
    """An array with one item per stored value, in the tensor's shape."""
    if not isinstance(source.data, Entries):
        return stored
    dense = np.full(source.shape, elsewhere, stored.dtype)
    dense[tuple(source.data.indices.T)] = stored
    return dense


def _trust(source: Labelled, weights: Any, observed: np.ndarray) -> np.ndarray:
    """The weights over their median. A gap keeps its own, if that is a positive number."""
    if weights is None:
        return np.broadcast_to(1.0, source.shape)
    own = np.ma.filled(weights, 0).astype(float)
    listed = isinstance(source.data, Entries) and own.shape == source.data.values.shape
    own = _dense(source, own, 0) if listed else np.broadcast_to(own, source.shape)
    return np.where((own > 0) & (own < np.inf), own / np.median(own[observed]), 1.0)


def _tighten(value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """The same intervals for whole numbers, each with its estimate and the nearest one to it."""
    return [
        np.minimum(np.ceil(lower), np.minimum(value, value.round())),
        np.maximum(np.floor(upper), np.maximum(value, value.round())),
    ]


def _completion(
    source: Labelled, fitted: Fitted, level: float, given: dict[str, Any], tick: Callable[[], None]
) -> tuple[Arrays, float]:
    """The completion, and its held-out error."""
    noise = likelihood(fitted.result.noise)
    mask, weights = (aligned(given.get(name), source, name) for name in ("mask", "weights"))
    readings = checked_readings(source.data, mask, noise, weights)
    values, observed = _dense(source, readings.values, 0), _dense(source, readings.observed, False)
    trust = _trust(source, weights, observed)
    held = _dense(source, np.asarray(fitted.held), False) & observed
    model = Estimates(
        *(multiply_out(r.core.astype(float), r.matrices) for r in (fitted.trained, fitted.result))
    )
    arrays = Arrays(values.copy(), values.copy(), values.copy(), ~observed)
    if not (judged := held.any() and (observed & ~held).any()):
        warn(
            "the fit held no entries out, so held_out_error and the intervals rest on the fitted "
            "entries and are too small; give more data, and use the default method"
        )
        held, model = observed, Estimates(model.final, model.final)
    if observed.all():
        return arrays, root_mean_square((model.trained - values)[held])

    sample = describe(values.astype(float), observed, held, trust, noise.discrete, model.trained)
    filling = fill(sample, model, tick) if judged else Filling(model, 0)
    bound = options.check_bounds(given.get("bounds"), values.ndim, float).tensor
    low, high = noise.support
    top = high if bound is None else min(high, float(bound))
    filling = filling._replace(estimates=Estimates(*(a.clip(low, top) for a in filling.estimates)))
    value = filling.estimates.final[~observed]
    # Where no reading is negative, a negative one is less likely than any tail that is asked for.
    least = max(low, 0 if sample.least == 0 else -np.inf)
    lower, upper = margins(sample, model, filling, level)
    ends = [np.minimum(lower.clip(least), value), upper.clip(max=high)]
    for output, found in zip(
        arrays, [value, *(_tighten(value, *ends) if noise.discrete else ends)]
    ):
        output[~observed] = found
    return arrays, root_mean_square((filling.estimates.trained - values)[held])


def complete(
    data: Data,
    rank: Rank = "auto",
    *,
    noise: str | Noise = "auto",
    level: float = 0.9,
    **fit_options: Any,
) -> Completion:
    """Fill the gaps of a tensor, with an interval for the reading in each.

    The filling is the Tucker tensor plus what the residuals nearby predict, where that does better
    on held-out entries. For the Tucker tensor alone, use `fit(...).impute`.

    Args:
        data: anything that `fit` takes, with NaN or a mask for the gaps.
        rank, noise: as in `fit`, but chosen from the data by default.
        level: the probability, between 0 and 1, that an interval holds its reading.
        fit_options: the other arguments of `fit`.

    Raises:
        ValueError: for input that cannot be fitted, before anything is compiled.
        MemoryError: for a tensor that is too large to fill, before anything is allocated.
        Interrupted: on Ctrl-C. It is a `KeyboardInterrupt` that carries the model so far.
    """
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level is {level!r}; give a probability between 0 and 1, such as 0.9")
    source = as_labelled(data)
    if traced(source.data, fit_options):
        raise ValueError("complete cannot run under jit, vmap or grad; use tune_and_solve there")
    refuse_above(
        memory_limit(fit_options.get("max_memory"), on_device=False),
        _BYTES_PER_ENTRY * math.prod(source.shape),
        f"filling every gap of shape {source.shape}",
        "use fit(...).predict(indices) for the entries that you want",
    )
    if isinstance(source.data, Entries) and source.data.unlisted == "zero":
        # The zeros have to be held out one by one, like the other entries.
        source = replace(source, data=source.data.to_dense())
    with progress_bar(fit_options.pop("progress", None)) as report:
        fitted = fit_and_hold_out(
            source, rank, noise=noise, progress=report or False, **fit_options
        )

        def tick() -> None:
            if report is not None:
                report("local term", 1)

        try:
            arrays, error = _completion(source, fitted, float(level), fit_options, tick)
        except KeyboardInterrupt:
            raise Interrupted(fitted.result) from None
    like: Any = data
    values, lower, upper, filled = (
        like.copy(data=array) if source.from_xarray and like is not source else wrap(array, source)
        for array in arrays
    )
    return Completion(values, lower, upper, filled, fitted.result, error, float(level), arrays)
