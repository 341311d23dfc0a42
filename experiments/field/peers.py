"""Other ways to fill a tensor. Each takes an array with NaN in its gaps and returns an estimate."""

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

_SWEEPS = 10  # of proportional fitting
_CHAINS, _RIDGE = 20, 5.0  # of the regressions, on standardised columns
# LRTC-TNN's published settings, which suit values of about this size.
_STEPS, _FIRST_PENALTY, _GROWTH = 100, 1e-5, 1.05
TNN_SIZE = 200.0


def _others(y: np.ndarray, mode: int) -> tuple[int, ...]:
    return tuple(k for k in range(y.ndim) if k != mode)


def main_effects(y: np.ndarray) -> np.ndarray:
    """The rank-one tensor that has the observed total of every slice."""
    seen = np.isfinite(y)
    fitted = np.full(y.shape, y[seen].mean())
    totals = [np.nansum(y, _others(y, mode), keepdims=True) for mode in range(y.ndim)]
    for _ in range(_SWEEPS):
        for mode, total in enumerate(totals):
            now = fitted.sum(_others(y, mode), keepdims=True, where=seen)
            fitted *= np.where(now > 0, total / np.where(now > 0, now, 1), 1)
    return fitted


def interpolate_along(y: np.ndarray, mode: int) -> np.ndarray:
    """Straight lines between a fibre's readings; main effects for a fibre that has none."""
    fibres, filled = (np.moveaxis(a, mode, -1).copy() for a in (y, main_effects(y)))
    length = y.shape[mode]
    for fibre, out in zip(fibres.reshape(-1, length), filled.reshape(-1, length)):
        if len(known := np.flatnonzero(np.isfinite(fibre))):
            out[:] = np.interp(np.arange(length), known, fibre[known])
    return np.moveaxis(filled, -1, mode)


def interpolate_image(y: np.ndarray, widths: tuple[float, ...]) -> np.ndarray:
    """Each band's mean, times a Gaussian-weighted mean of the nearby readings over theirs."""
    seen, means = np.isfinite(y), np.nanmean(y, (0, 1))
    relative = np.where(seen, y / means, 0)
    total, weight = (gaussian_filter(a.astype(float), widths) for a in (relative, seen))
    nearest = relative[tuple(distance_transform_edt(~seen, return_indices=True)[1])]
    return means * np.divide(total, weight, out=nearest.astype(float), where=weight > 0)


def nearest_pixel(y: np.ndarray) -> np.ndarray:
    """The closest reading in the same image, whose rows and columns are the last two modes."""
    apart = [float(sum(y.shape))] * (y.ndim - 2) + [1.0, 1.0]
    _, closest = distance_transform_edt(np.isnan(y), apart, return_indices=True)
    return y[tuple(closest)]


def regression(y: np.ndarray) -> np.ndarray:
    """Imputation by chained equations: each column of a table in turn, by ridge on the others."""
    centre, unit = np.nanmean(y, 0), np.nanstd(y, 0).clip(1e-12)
    table = np.column_stack([np.nan_to_num((y - centre) / unit), np.ones(len(y))])
    for _ in range(_CHAINS):
        for column, gaps in enumerate(np.isnan(y).T):
            known, inputs = table[~gaps], np.arange(table.shape[1]) != column
            moments = known.T @ known + _RIDGE * np.eye(table.shape[1])
            slopes = np.linalg.solve(moments[inputs][:, inputs], moments[inputs, column])
            table[gaps, column] = table[gaps][:, inputs] @ slopes
    return centre + unit * table[:, :-1]


def _shrunk(tensor: np.ndarray, mode: int, threshold: float, truncation: float) -> np.ndarray:
    """Lower the unfolding's singular values by `threshold`, except the largest that exceed it."""
    front = np.moveaxis(tensor, mode, 0)
    matrix = front.reshape(len(front), -1)
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    values, vectors = np.sqrt(squares[::-1].clip(0)), vectors[:, ::-1]
    kept = values > threshold
    values, vectors = values[kept], vectors[:, kept]
    spared = np.arange(len(values)) < np.ceil(truncation * len(front))
    scaled = vectors * np.where(spared, 1, 1 - threshold / values)
    return np.moveaxis((scaled @ (vectors.T @ matrix)).reshape(front.shape), 0, mode)


def lrtc_tnn(y: np.ndarray, truncation: float = 0.1) -> np.ndarray:
    """Completion by the truncated nuclear norms of the unfoldings (Chen, Yang and Sun, 2020).

    Its penalty has units: divide other data by its size and multiply by `TNN_SIZE` first.
    """
    seen, order = np.isfinite(y), y.ndim
    filled, multipliers = np.where(seen, y, 0.0), np.zeros((order, *y.shape))
    for step in range(1, _STEPS + 1):
        penalty = _FIRST_PENALTY * _GROWTH**step
        copies = np.stack(
            [
                _shrunk(filled - multiplier / penalty, mode, 1 / (order * penalty), truncation)
                for mode, multiplier in enumerate(multipliers)
            ]
        )
        estimate = copies.mean(0)
        filled = np.where(seen, y, estimate + multipliers.mean(0) / penalty)
        multipliers += penalty * (copies - filled)
    return estimate
