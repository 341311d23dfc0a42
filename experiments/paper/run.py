"""Computing one figure's rows and bounds."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jsntd
from experiments.paper import methods
from experiments.paper.figures import NOISES, SEED, Figure, truth
from experiments.paper.folder import part, read_search, write_table
from jsntd import theory
from jsntd.datasets import observe
from jsntd.sweeping.grid import trial_keys


def write_bounds(figure: Figure, out: Path) -> None:
    """Both upper bounds, averaged over the trials' tensors, with c twice the largest entry.

    The Poisson theorem needs rates bounded away from zero, and sparse factors give zero rates.
    Its formula is then evaluated at the least positive rate, and marked as not applying.
    """
    tensors = (figure.draw(key) for key, _ in trial_keys(SEED, figure.trials))
    ranges = [(float(x.max()), float(x[x > 0].min()), bool(x.all())) for x in tensors]
    bounds = {"tucker": theory.upper_bound, "matrix": theory.matrix_upper_bound}
    rows = []
    for noise in NOISES:
        applies = noise != "poisson" or all(positive for *_, positive in ranges)
        for ratio in figure.ratios:
            sizes = figure.shape, figure.rank, figure.nonzeros, ratio * math.prod(figure.shape)
            row = {"noise": noise, "ratio": ratio, "applies": applies}
            for name, bound in bounds.items():
                each = [
                    bound(figure.noise(noise), *sizes, 2 * top, 1, low) for top, low, _ in ranges
                ]
                row[name] = f"{np.mean(each):.5g}"
            rows.append(row)
    write_table(part(out, figure, "bounds"), rows)


def _tuned_paper(figure: Figure, noise: str, tensor: Any, out: Path) -> methods.PaperRun:
    """`Paper` at the best point searched, on one further draw of the first trial's observations."""
    path = part(out, figure, "paper", noise, "search")
    base = methods.PaperRun(None if figure.source else 1.0)
    if not path.exists():
        first = tensor(trial_keys(SEED, 1)[0][0]) if callable(tensor) else tensor
        data = np.asarray(observe(SEED, first, figure.noise(noise), methods.SEARCH_RATIO))
        tried = methods.search_paper(data, figure.rank, figure.noise(noise), base)
        write_table(path, [point._asdict() for point in tried])
    return base.at(methods.best(read_search(out, figure, noise)))


def run_curve(figure: Figure, method: str, noise: str, data: Path | None, out: Path) -> list[dict]:
    """One method under one noise, at every ratio. Only `Paper` is told the noise scale."""
    tensor = truth(figure, noise, data)
    plain: dict[str, Any] = {"default": {}, "admm": {"method": jsntd.ADMM()}}
    plain |= {"matrix": methods.matrix, "tproduct": methods.tproduct}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jsntd.ConvergenceWarning)  # the tables count these
        warnings.filterwarnings("ignore", ".*worse than main effects")  # and have the errors
        chosen = _tuned_paper(figure, noise, tensor, out) if method == "paper" else plain[method]
        return jsntd.sweep(
            tensor,
            figure.rank,
            ratios=figure.ratios,
            noises=figure.noise(noise),
            methods={method: chosen},
            trials=figure.trials,
            known_scale=method == "paper",
            seed=SEED,
            path=part(out, figure, method, noise),
        )
