"""Other libraries' solvers. Those for Tucker return the dense estimate."""

import contextlib
import io
from typing import Any

import numpy as np

from jsntd.extras import require

PATIENT = {"n_iter_max": 600, "tol": 1e-7}


def tensorly_masked(y: np.ndarray, rank: tuple[int, ...], **options: Any) -> np.ndarray:
    """TensorLy's signed `tucker`, its only Tucker solver that takes a mask."""
    tucker = require("tensorly.decomposition", "tensorly").tucker
    data = np.nan_to_num(y.astype(float))
    return tucker(data, rank, mask=~np.isnan(y), random_state=0, **options).to_tensor()


def tensorly_hals(y: np.ndarray, rank: tuple[int, ...], **options: Any) -> np.ndarray:
    """TensorLy's nonnegative Tucker, which needs complete data."""
    hals = require("tensorly.decomposition", "tensorly").non_negative_tucker_hals
    return hals(y.astype(float), rank, random_state=0, **options).to_tensor()


def pyttb_counts(y: np.ndarray, rank: tuple[int, ...], n_iter_max: int) -> np.ndarray:
    """pyttb's Poisson CP, `cp_apr`, on complete counts, with twice the largest Tucker rank."""
    pyttb, rng = require("pyttb", "bench"), np.random.default_rng(0)
    start = pyttb.ktensor([rng.random((n, 2 * max(rank))) for n in y.shape])
    counts = pyttb.tensor(y.astype(float)).to_sptensor()
    with contextlib.redirect_stdout(io.StringIO()):
        model = pyttb.cp_apr(counts, 2 * max(rank), maxiters=n_iter_max, init=start, printitn=0)[0]
    return model.full().data


def sklearn_nmf(y: Any, rank: int, noise: str) -> list[np.ndarray]:
    """The factors by coordinate descent or, for counts, by multiplicative updates."""
    counts = {"solver": "mu", "beta_loss": "kullback-leibler"} if noise == "poisson" else {}
    nmf = require("sklearn.decomposition", "sklearn").NMF(rank, random_state=0, **counts)
    return [nmf.fit_transform(y), nmf.components_.T]


def tensorly_cp(y: np.ndarray, rank: int, noise: str) -> list[np.ndarray]:
    """The factors by HALS or, as that takes no mask, by multiplicative updates."""
    solvers, seen = require("tensorly.decomposition", "tensorly"), ~np.isnan(y)
    solver = solvers.non_negative_parafac_hals if seen.all() else solvers.non_negative_parafac
    masked = {} if seen.all() else {"mask": seen, "n_iter_max": 300}
    data = y if seen.all() else np.nan_to_num(y)
    weights, (first, *rest) = solver(data, rank, init="random", random_state=0, **masked)
    return [first * weights, *rest]
