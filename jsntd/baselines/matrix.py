"""Soni et al.'s sparse nonnegative matrix model, on the transposed first unfolding."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from jax.typing import ArrayLike

from jsntd.baselines.results import MatrixResult
from jsntd.baselines.rowwise import Rowwise
from jsntd.baselines.trials import check_one_rank, fit_trials, one_mask, read_trials
from jsntd.data.inputs import Data
from jsntd.fitting.arguments import Model, Setting
from jsntd.fitting.options import Seed
from jsntd.noise import Noise
from jsntd.running.progress import Progress


def fit_matrix_batch(
    data: Iterable[Data],
    rank: int,
    *,
    mask: ArrayLike | None = None,
    noise: str | Noise = "gaussian",
    sparsity: Setting = "auto",
    ridge: Setting = "auto",
    restarts: int = 1,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: Seed = 0,
    progress: Progress = None,
) -> Sequence[MatrixResult]:
    """`fit_matrix` over a leading trial axis or a list, through `vmap`; one result per trial."""
    trials = read_trials(data, mask, noise)
    shape = trials[0].shape
    rank = check_one_rank(rank, min(shape[0], trials[0][0].size), "the first unfolding")
    model = Model.of(locals())
    # A matrix product is a t-product with tubes of length 1.
    unfolded = [trial.reshape(shape[0], -1).T[:, :, None].copy() for trial in trials]
    results = []
    for found in fit_trials(unfolded, Rowwise(), model, restarts, seed, progress):
        flat = replace(found, dense=found.dense[:, :, 0], sparse=found.sparse[:, :, 0], shape=shape)
        results.append(MatrixResult(**vars(flat)))
    return tuple(results)


def fit_matrix(
    data: Data,
    rank: int,
    *,
    mask: ArrayLike | None = None,
    noise: str | Noise = "gaussian",
    sparsity: Setting = "auto",
    ridge: Setting = "auto",
    restarts: int = 1,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: Seed = 0,
    progress: Progress = None,
) -> MatrixResult:
    """Complete a dense tensor of any order as a matrix: a dense factor times a sparse one.

    `rank` is that of the matrix, and `sparsity` is one number. `ridge` is the threshold on the
    singular values, where 1 would remove noise as large as the data. The rest is as in `jsntd.fit`.
    A fibre along the first mode that has no observation gets the mean of the others' estimates.
    """
    return fit_matrix_batch(
        [data],
        rank,
        mask=one_mask(data, mask),
        noise=noise,
        sparsity=sparsity,
        ridge=ridge,
        restarts=restarts,
        max_iter=max_iter,
        tol=tol,
        seed=seed,
        progress=progress,
    )[0]
