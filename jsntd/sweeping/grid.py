"""`sweep`: plan the rows, resume from those on disk, and run the rest."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd.data.inputs import working_dtype
from jsntd.datasets import Synthetic
from jsntd.fitting import options
from jsntd.fitting.arguments import Rank
from jsntd.fitting.warning import ConvergenceWarning, warn
from jsntd.running.progress import Progress, progress_bar
from jsntd.sweeping.cells import Noises, Ratios, Varied, make_cells
from jsntd.sweeping.fingerprint import fingerprint, outline
from jsntd.sweeping.table import MEASURES, Row, append_rows, resume


def trial_keys(seed: options.Seed, trials: int) -> list[tuple[Array, Array]]:
    """For each trial, the keys of its truth and of its observations."""
    root = jax.random.key(options.seed_bits(seed))
    pairs = (jax.random.split(jax.random.fold_in(root, trial)) for trial in range(trials))
    return [(pair[0], pair[1]) for pair in pairs]


def _checked_truth(truth: ArrayLike | Synthetic) -> np.ndarray:
    array = np.asarray(getattr(truth, "tensor", truth))
    array = array.astype(working_dtype(array), copy=False)
    options.check_shape(array.shape)
    if np.isinf(array).any() or not np.nan_to_num(array).any():
        raise ValueError("truth has no relative error; give finite values that are not all zero")
    return array


def sweep(
    truth: ArrayLike | Synthetic | Callable[[Array], ArrayLike | Synthetic],
    rank: Rank,
    *,
    ratios: Ratios,
    noises: Noises,
    methods: Mapping[str, Any] | None = None,  # checkers infer `object` for dicts beside functions
    settings: Varied | None = None,
    trials: int = 10,
    known_scale: bool = False,
    seed: options.Seed = 0,
    path: str | os.PathLike[str] | None = None,
    progress: Progress = None,
) -> list[Row]:
    """Observe a known tensor, fit it and score the fit, at every point of a grid.

    Within a trial every method and setting gets the same observations. The trials of a cell run as
    one batch, and cells that differ only in numbers share their compiled programs.

    Args:
        truth: a tensor, or a function from a JAX key to each trial's tensor or `Synthetic`.
            NaN entries are neither observed nor scored.
        rank: passed to each method, unless its dict or `settings` has a "rank".
        ratios: the sampling ratios.
        noises: the noise models to draw from, each with its scale.
        methods: by name, a dict of `fit_batch`'s arguments, or a function called like it that
            returns one result with `reconstruct()` per trial. By default, `fit_batch` alone.
        settings: by argument, the values to pass to every method, in all combinations.
        trials: the number in each cell.
        known_scale: whether the methods are told the noise scale, or must estimate it.
        seed: an integer or a JAX random key, for the truths and the observations.
        path: a CSV file, to which each cell is added as it ends. Rows that it has already are
            not run again, so a sweep can be resumed, or given more values or trials.
        progress: as in `fit`; a function is called with a method's name and the fits just done.

    Returns:
        One dict per fit, in the order of the grid, ready for `pandas.DataFrame`.

    Raises:
        ValueError: for a bad argument, or a file that holds any row outside this sweep.
    """
    cells = make_cells(ratios, noises, methods, settings)
    truth_keys, keys = zip(*trial_keys(seed, options.check_count("trials", trials)))
    if callable(truth):
        truths = [_checked_truth(truth(key)) for key in truth_keys]
        marks: Sequence[object] = [outline(tensor) for tensor in truths]
    else:
        truths = marks = [_checked_truth(truth)] * trials
    draws = [fingerprint(mark, key, rank, known_scale) for mark, key in zip(marks, keys)]
    names = [[fingerprint(draw, cell) for draw in draws] for cell in cells]
    wanted = {name for cell in names for name in cell}
    if len(wanted) < len(cells) * trials:
        raise ValueError("the grid repeats a ratio, a noise model or a setting; list each once")
    columns = [*cells[0].labels(), "trial", *MEASURES, "fingerprint"]
    done = {} if path is None else resume(Path(path), columns, wanted)

    rows: list[Row] = []
    with progress_bar(progress, len(wanted) - len(done), "fit") as report:
        for cell, own in zip(cells, names):
            if missing := [trial for trial, name in enumerate(own) if name not in done]:
                found = cell.run(
                    [truths[i] for i in missing], [keys[i] for i in missing], rank, known_scale
                )
                done |= {own[trial]: measures for trial, measures in zip(missing, found)}
            ended = [
                {**cell.labels(), "trial": trial, **done[name], "fingerprint": name}
                for trial, name in enumerate(own)
            ]
            rows += ended
            if missing and path is not None:
                append_rows(Path(path), [ended[trial] for trial in missing])
            if missing and report is not None:
                report(cell.name, len(missing))
    if stopped := sum(row["converged"] is False for row in rows):
        warn(
            f"{stopped} of {len(rows)} fits did not converge; see the column 'converged'",
            ConvergenceWarning,
        )
    return rows
