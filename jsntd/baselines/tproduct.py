"""SNTFTP: a third-order tensor as the t-product of a dense and a sparse nonnegative factor."""

from collections.abc import Iterable, Sequence

from jax.typing import ArrayLike

from jsntd.baselines.results import TProductResult
from jsntd.baselines.trials import check_one_rank, fit_trials, one_mask, read_trials
from jsntd.baselines.tubal import TProduct
from jsntd.data.inputs import Data
from jsntd.fitting.arguments import Model, Setting
from jsntd.fitting.options import Seed
from jsntd.noise import Noise
from jsntd.running.progress import Progress


def fit_tproduct_batch(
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
) -> Sequence[TProductResult]:
    """`fit_tproduct` over a leading trial axis or a list, through `vmap`; one result per trial."""
    trials = read_trials(data, mask, noise)
    if len(shape := trials[0].shape) != 3:
        raise ValueError(
            f"the t-product needs a tensor of order 3, not shape {shape}; "
            "stack any further modes along the third with reshape"
        )
    rank = check_one_rank(rank, min(shape[:2]), "a frontal slice")
    model = Model.of(locals())
    return fit_trials(trials, TProduct(), model, restarts, seed, progress)


def fit_tproduct(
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
) -> TProductResult:
    """Complete a dense third-order tensor with a sparse, nonnegative t-product.

    `rank` is the tubal rank, and `sparsity` is one number. `ridge` is the threshold on the Fourier
    slices' singular values, where 1 would remove noise as large as the data. The rest is as in
    `jsntd.fit`.
    """
    return fit_tproduct_batch(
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
