"""One case's row of figures, for the peers and for `complete`."""

import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import jsntd
from experiments.field import peers
from experiments.field.cases import Case, RealGaps, Task
from experiments.field.scores import rmse

Row = dict[str, Any]
_TRUNCATIONS = (0.02, 0.1, 0.2)
_BLURS = (1.0, 1.5, 2.0)  # pixels


def _nuclear(case: Case, y: np.ndarray, truncation: float) -> np.ndarray:
    axes = tuple(mode for mode in range(y.ndim) if mode != case.variables)
    unit = 1 if case.traffic else np.sqrt(np.nanmean(y**2, axes, keepdims=True)) / peers.TNN_SIZE
    return unit * peers.lrtc_tnn(y / unit, truncation)


def _peers(case: Case, y: np.ndarray) -> dict[str, list[Callable[[], np.ndarray]]]:
    """Each peer's settings."""
    if case.gaps == "clouds":
        return {"Nearest pixel": [partial(peers.nearest_pixel, y)]}
    lines = [partial(peers.interpolate_along, y, mode) for mode in range(y.ndim)]
    if isinstance(case, RealGaps):
        return {"Straight lines": [lines[0]], "Regression": [partial(peers.regression, y)]}
    blurs = [partial(peers.interpolate_image, y, (blur, blur, 0)) for blur in _BLURS]
    return {
        "LRTC-TNN": [partial(_nuclear, case, y, truncation) for truncation in _TRUNCATIONS],
        "Interpolation": [*lines, *(blurs if y.shape[2:] == (3,) else [])],
        "Main effects": [partial(peers.main_effects, y)],
    }


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def run_peers(case: Case, task: Task) -> Row:
    """Each peer's scores and seconds, at the setting that the hidden truth says is best."""
    best = {
        name: min((case.score(found, task), seconds) for found, seconds in map(_timed, settings))
        for name, settings in _peers(case, task.y).items()
    }
    return {"peers": best}


def _completed(case: Case, task: Task) -> Row:
    call = partial(jsntd.complete, task.y, progress=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        done, first = _timed(call)
    parts = done.values, done.lower, done.upper, task.truth
    value, lower, upper, real = (own[task.hidden] for own in parts)
    inside = (lower <= real) & (real <= upper)
    halves = np.array_split(np.argsort(value, kind="stable"), 2)
    again, second = _timed(call)
    # `held_out_error` is about the gaps that are filled, and a data set's own cannot be scored.
    scored = again if (again.filled == task.hidden).all() else call(where=task.hidden)
    return {
        "complete": case.score(done.values, task),
        "covered": [100 * inside[part].mean() for part in (..., *halves)],
        "width": np.mean(upper - lower),
        "constant": 2 * np.quantile(np.abs(value - real), inside.mean()),
        "error ratio": scored.held_out_error / rmse(scored.values, task.truth, task.hidden),
        "seconds": [first, second],
        "warnings": [str(warning.message) for warning in caught],
    }


def run_complete(case: Case, task: Task) -> Row:
    """The scores of `complete` with nothing given, in a process that has compiled nothing."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_completed, case, task).result()
