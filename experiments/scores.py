"""How close a fit is to a known truth, and how close any fit could be."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from jsntd import Poisson
from jsntd.cores import multiply_out

_SAMPLE = 20_000


def relative_error(estimate: np.ndarray, truth: np.ndarray, scored: Any = ...) -> float:
    """||estimate - truth|| / ||truth|| over the `scored` entries."""
    gap = np.asarray(estimate, float)[scored] - truth[scored]
    return float(np.linalg.norm(gap) / np.linalg.norm(truth[scored].astype(float)))


def support_f1(found: Sequence[np.ndarray], true: Sequence[np.ndarray]) -> float:
    """The F1 score of the nonzero pattern, with columns paired by cosine; the mean over modes."""
    scores = []
    for a, b in zip(found, true):
        lengths = np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
        mine, theirs = linear_sum_assignment(a.T @ b / lengths.clip(1e-30), maximize=True)
        claimed, real = a[:, mine] != 0, b[:, theirs] != 0
        scores.append(2 * np.sum(claimed & real) / (claimed.sum() + real.sum()))
    return float(np.mean(scores))


def free_parameters(core: np.ndarray, factors: Sequence[np.ndarray]) -> int:
    """The core and the factors' nonzeros, less one scale per column."""
    return core.size + sum(int(np.count_nonzero(a)) - a.shape[1] for a in factors)


def _jacobian(core: np.ndarray, factors: Sequence[np.ndarray], index: np.ndarray) -> np.ndarray:
    """The derivatives of the entries at `index` in the core and in each nonzero of a factor."""
    count, rows = index.shape[1], [a[at] for a, at in zip(factors, index)]

    def products(parts: Sequence[np.ndarray]) -> np.ndarray:
        whole = np.ones((count, 1))
        for part in parts:
            whole = (whole[:, :, None] * part[:, None]).reshape(count, -1)
        return whole

    columns = [products(rows)]
    for mode, factor in enumerate(factors):
        unfolded = np.moveaxis(core, mode, -1).reshape(-1, core.shape[mode])
        slopes = products(rows[:mode] + rows[mode + 1 :]) @ unfolded
        where, component = np.nonzero(factor)
        columns.append(np.where(index[mode][:, None] == where, slopes[:, component], 0))
    return np.concatenate(columns, 1)


def floor(core: Any, factors: Sequence[Any], noise: Any, ratio: float) -> float:
    """The Cramer-Rao relative error of an unbiased estimator that knows where the zeros are.

    It is sqrt(trace(J F^+ J^T)) for the Jacobian J and the Fisher information F. Under additive
    noise that is scale^2 / ratio per free parameter. For counts, sampled entries stand for all.
    """
    core, factors = np.asarray(core, float), [np.asarray(a, float) for a in factors]
    truth = multiply_out(core, factors)
    if isinstance(noise, Poisson):
        positive = np.flatnonzero(truth)
        flat = np.random.default_rng(0).choice(positive, min(_SAMPLE, len(positive)), False)
        slopes = _jacobian(core, factors, np.array(np.unravel_index(flat, truth.shape)))
        information = slopes.T @ (slopes / truth.ravel()[flat, None])
        risk = np.trace(np.linalg.pinv(information, 1e-10, hermitian=True) @ (slopes.T @ slopes))
    else:
        (scale,) = vars(noise).values()
        risk = scale**2 * free_parameters(core, factors)
    return float(np.sqrt(risk / ratio) / np.linalg.norm(truth))
