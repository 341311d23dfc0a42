"""`complete`: check the arguments, fill the gaps, and hand everything back as it came."""

import inspect
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from jsntd.completion.containers import opened
from jsntd.completion.containers.base import hollow
from jsntd.completion.devices import Devices
from jsntd.completion.inputs import situate, tucker_request, upper_bound
from jsntd.completion.later.memory import Memory
from jsntd.completion.result import Completion, Kept, completion
from jsntd.completion.stages import fill
from jsntd.completion.stated import as_weights, stated_arrays, uncensored
from jsntd.data.inputs import Data
from jsntd.fitting.arguments import Rank
from jsntd.fitting.fit import fit
from jsntd.noise import Noise
from jsntd.pytrees import traced
from jsntd.running.memory import memory_limit, refuse_above
from jsntd.running.mesh import placement
from jsntd.running.progress import progress_bar

_BYTES_PER_ENTRY = 130, 210  # at the peak of the filling, as measured: a tensor, and a table


def _names_modes(given: Mapping[str, Any]) -> bool:
    """Whether an argument speaks of a matrix's two modes or of its rows, as they were given."""
    per_mode = any(np.shape(given[name]) == (2,) for name in ("rank", "sparsity"))
    listed = isinstance(given["smooth"], (int, list, tuple)) and not isinstance(
        given["smooth"], bool
    )
    blocks = any(given[name] is not None for name in ("init", "fixed", "constraints"))
    return per_mode or listed or blocks


def complete(
    data: Data,
    rank: Rank = "auto",
    *,
    noise: str | Noise = "auto",
    level: float = 0.9,
    where: Any = None,
    max_gap: Any = None,
    **fit_options: Any,
) -> Completion:
    """Fill the gaps of a vector, a table or a tensor, with an interval for the reading in each.

    The filling mixes straight lines, a seasonal mean, regression, a Gaussian field and a Tucker
    model, by their errors in copies of the gaps. The model is fitted only as far as the filling
    needs; for the best decomposition, use `fit`.

    Args:
        data: a vector, a `Series`, a `DataFrame`, a `Dataset` or anything that `fit` takes, with
            NaN or a mask for the gaps.
        rank, noise: of the Tucker model, as in `fit`; chosen from the data by default.
        level: the probability, between 0 and 1, that an interval holds its reading.
        where: true where a gap is to be filled; it broadcasts to the data. Other gaps stay NaN.
        max_gap: the longest run of gaps along time to fill, in steps or as a duration such as
            "6h". Time is the mode that is labelled with times or named "time", else the first.
        fit_options: the other arguments of `fit`. One that shapes the model, such as `sparsity`
            or `max_iter`, makes it a full fit. With `censored`, a reading at a limit is filled too,
            with its expected value beyond that.

    Raises:
        ValueError: for input that cannot be fitted, before anything is compiled.
        MemoryError: for a tensor that is too large to fill, before anything is allocated.
        Interrupted: on Ctrl-C. It is a `KeyboardInterrupt` that carries the model so far.
    """
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level is {level!r}; give a probability between 0 and 1, such as 0.9")
    bound = inspect.signature(fit).bind(data, rank, noise=noise, **fit_options)
    bound.apply_defaults()
    given = {**bound.arguments, "where": where, "max_gap": max_gap}
    container = opened(data, as_given=_names_modes(given))
    source = container.source
    given |= {name: container.placed(given[name], name) for name in ("mask", "weights", "where")}
    if traced(source.data, fit_options):
        raise ValueError("complete cannot run under jit, vmap or grad; use tune_and_solve there")
    refuse_above(
        memory_limit(given["max_memory"], on_device=False),
        _BYTES_PER_ENTRY[len(source.shape) <= 2] * math.prod(source.shape),
        f"filling every gap of shape {source.shape}",
        "use fit(...).predict(indices) for the entries that you want",
    )
    given |= stated_arrays(container, given)
    censored_fit = beyond = None
    if given["censored"] is not None:
        source, censored_fit, beyond = uncensored(source, given)
        given["censored"] = None
    given |= as_weights(source, given)
    with (
        placement(given["mesh"], given["max_memory"]) as place,
        progress_bar(given["progress"]) as report,
    ):
        devices = Devices(source.shape, place.mesh, report)
        readings, own, setting = situate(source, given, devices, container.variables)
        request = tucker_request(source, readings, own.observed, given, place)
        model, filled, posterior = fill(setting, own, request, float(level))
    posterior = posterior._replace(bound=upper_bound(source, given))
    memory = Memory(hollow(source), own, posterior)
    return completion(
        Kept(container, filled, own.gaps, memory, beyond=beyond), readings, censored_fit or model
    )
