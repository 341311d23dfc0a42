"""One case's row of figures, for the peers and for `complete`."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jsntd
from experiments.field import peers
from experiments.field.cases import Case
from experiments.field.scores import rmse

Row = dict[str, Any]
_TRUNCATIONS = (0.02, 0.1, 0.2)
_BLURS = (1.0, 1.5, 2.0)  # pixels


def _nuclear(case: Case, y: np.ndarray) -> Iterator[np.ndarray]:
    axes = tuple(mode for mode in range(y.ndim) if mode != case.variables)
    unit = 1 if case.traffic else np.sqrt(np.nanmean(y**2, axes, keepdims=True)) / peers.TNN_SIZE
    return (unit * peers.lrtc_tnn(y / unit, truncation) for truncation in _TRUNCATIONS)


def _interpolations(y: np.ndarray) -> Iterator[np.ndarray]:
    yield from (peers.interpolate_along(y, mode) for mode in range(y.ndim))
    if y.shape[2:] == (3,):
        yield from (peers.interpolate_image(y, (blur, blur, 0)) for blur in _BLURS)


def run_peers(case: Case, truth: np.ndarray, hidden: np.ndarray) -> Row:
    """Each peer's scores, at the setting that the hidden truth says is best."""
    y = np.where(hidden, np.nan, truth)
    tried = {
        "main effects": [peers.main_effects(y)],
        "interpolation": _interpolations(y),
        "LRTC-TNN": _nuclear(case, y),
    }
    return {name: min(case.score(e, truth, hidden) for e in found) for name, found in tried.items()}


def run_complete(case: Case, truth: np.ndarray, hidden: np.ndarray) -> Row:
    """The scores of `complete` with nothing given, and of its intervals."""
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        done = jsntd.complete(np.where(hidden, np.nan, truth), progress=False)
    seconds = time.perf_counter() - began
    value, lower, upper, real = (a[hidden] for a in (done.values, done.lower, done.upper, truth))
    inside = (lower <= real) & (real <= upper)
    halves = np.array_split(np.argsort(value, kind="stable"), 2)
    return {
        "complete": case.score(done.values, truth, hidden),
        "model": case.score(done.model.reconstruct(), truth, hidden),
        "rank": done.model.rank,
        "noise": type(done.model.noise).__name__,
        "covered": [100 * inside[part].mean() for part in (..., *halves)],
        "width": np.mean(upper - lower),
        "constant": 2 * np.quantile(np.abs(value - real), inside.mean()),
        "error ratio": done.held_out_error / rmse(done.values, truth, hidden),
        "seconds": seconds,
        "warnings": [str(warning.message) for warning in caught],
    }
