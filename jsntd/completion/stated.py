"""Detection limits and stated uncertainties, put in terms that every filler knows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jsntd.completion.containers.base import Container
from jsntd.data.entries import Entries
from jsntd.data.inputs import aligned, in_order_of
from jsntd.data.labelled import Labelled
from jsntd.fitting import options
from jsntd.fitting.arguments import Model
from jsntd.fitting.beyond import Beyond
from jsntd.fitting.fit import fit
from jsntd.fitting.result import Result


def stated_arrays(container: Container, given: Mapping[str, Any]) -> dict[str, Any]:
    """`noise` and `censored`, with their arrays laid out as the container's tensor is."""

    def placed(own: Any, name: str) -> Any:
        if np.isscalar(own):
            return own
        own = np.asarray(own) if isinstance(own, (list, tuple)) else own
        parts = (container.placed(part, name) for part in (own == own, own))
        known, values = (in_order_of(part, None, container.source, name) for part in parts)
        return np.where(known, values, np.nan)

    model = Model.of(given).with_arrays(placed)
    return {"noise": model.noise, "censored": model.censored}


def as_weights(source: Labelled, given: Mapping[str, Any]) -> dict[str, Any]:
    """`noise` with one level, and `weights` that say the rest, in the gaps too."""
    model = Model.of(given)
    if options.is_auto(model.noise) or (noise := model.likelihood).parameter not in model.arrays:
        return {}
    own = model.arrays[str(noise.parameter)]
    weights = noise.stored(None, None, ~np.isnan(own), model.arrays).weights
    if model.weights is not None:
        weights = weights * aligned(model.weights, source, "weights")
    return {"noise": noise, "weights": weights}


def uncensored(source: Labelled, given: Mapping[str, Any]) -> tuple[Labelled, Result, Beyond]:
    """The data with what a full fit expects for each censored reading; that fit; those readings."""
    if len(source.shape) < 2:
        raise ValueError("censored= needs a table or a tensor, whose other readings tell the value")
    arguments = {k: own for k, own in given.items() if k not in ("data", "where", "max_gap")}
    model = fit(source, **arguments)
    beyond, data = Beyond.of(model, source, given["mask"], given["weights"]), source.data
    values = (data.values if isinstance(data, Entries) else np.asanyarray(data)) * 1.0
    values[beyond.marks] = beyond.expected()
    if isinstance(data, Entries):
        values = Entries(data.indices, values, data.shape, data.unlisted)
    return replace(source, data=values), model, beyond
