"""`cp`: `fit` with a diagonal core."""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np

from jsntd.data.inputs import Data, framed, in_order_of, is_frame
from jsntd.fitting import options
from jsntd.fitting.arguments import Model, Rank
from jsntd.fitting.fit import fit, fit_trial
from jsntd.fitting.jobs import Trial
from jsntd.fitting.result import Result
from jsntd.fitting.stability import FITS
from jsntd.running.mesh import placement
from jsntd.running.progress import progress_bar


def _given_rank(model: Model) -> Rank:
    """That of a block in `init` or `fixed`, if the rank is left open."""
    shapes = (np.shape(block) for part in model.given for block in part.values())
    return next((shape[-1] for shape in shapes if shape), model.rank)


def cp(data: Data, rank: Rank = "auto", **fit_options: Any) -> Result:
    """A sparse, nonnegative CP decomposition of a noisy tensor with gaps; of a matrix, its NMF.

    The result unpacks as `weights, factors`. The components come largest first, and the columns
    have length 1, except in a simplex mode or where a nonzero entry is known. With `fixed`, the
    components keep their order.

    Args:
        data: anything that `fit` takes, or a pandas `DataFrame`, which gives labelled factors.
        rank: the number of components, which may exceed a mode's length. "auto" is that of a
            block in `init` or `fixed`, or else the number of parts that the data show; the
            evidence is in the result's `selection`.
        fit_options: the other arguments of `fit`, such as `noise`, `constraints` and `fixed`.

    Raises:
        ValueError, MemoryError, Interrupted: as `fit` does.
    """
    bound = inspect.signature(fit).bind(data, rank, **fit_options)
    bound.apply_defaults()
    given, source = bound.arguments, framed(data)
    for name in ("mask", "weights"):
        if is_frame(data) and is_frame(given[name]):
            given[name] = framed(given[name], source.dims)
    model = replace(Model.of(given), core="diagonal")
    model = model.with_arrays(lambda own, name: in_order_of(own, data, source, name))
    trial = Trial.of(source, given["mask"], model, given["seed"])
    if options.is_auto(rank):
        trial = trial.at_rank(_given_rank(trial.model))
    with (
        placement(given["mesh"], given["max_memory"]) as place,
        progress_bar(given["progress"]) as report,
    ):
        return fit_trial(trial, place, report, given["restarts"], scored=False).result


FITS.update(full=fit, diagonal=cp)
