"""The baselines and `Paper` as `sweep` takes them. None sees the truth.

Every Tucker tensor of the figure's rank has rank r1 in its first unfolding, and tubal rank
min(r1, r2), as each Fourier slice is A1 C A2^T for some C. The t-product gets twice that, because
with none to spare it stalls in local minima. Its tuned shrinkage removes what is not needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

import jsntd
from jsntd import baselines

SEARCH_RATIO = 0.3
_HELD_OUT = 0.1
_GRID = {
    "beta": (50.0, 70.0, 100.0, 250.0, 350.0, 450.0, 550.0),
    "rho": (0.1, 0.01, 0.001),
    "sparsity": (5.0, 10.0, 50.0),
}


def matrix(data: Sequence[np.ndarray], rank: Sequence[int], *, noise: Any) -> Sequence[Any]:
    return baselines.fit_matrix_batch(data, rank[0], noise=noise, progress=False)


class _Unstacked(baselines.TProductResult):
    """The fit of a tensor whose last modes were stacked, with `shape` as it was before."""

    def reconstruct(self) -> np.ndarray:
        rows, columns, channels, images = self.shape
        return super().reconstruct().reshape(rows, columns, images, channels).swapaxes(2, 3)


def tproduct(data: Sequence[np.ndarray], rank: Sequence[int], *, noise: Any) -> Sequence[Any]:
    """Colour images are stacked as frontal slices, each image's channels side by side."""
    stacked = [y.swapaxes(2, -1).reshape(*y.shape[:2], -1) for y in data]
    tubal = min(2 * min(rank[:2]), *data[0].shape[:2])
    results = baselines.fit_tproduct_batch(stacked, tubal, noise=noise, progress=False)
    if data[0].ndim == 3:
        return results
    return [_Unstacked(**vars(replace(result, shape=data[0].shape))) for result in results]


@dataclass(frozen=True)
class PaperRun:
    """Algorithm 1 at one point of the paper's grid, with alpha = rho.

    The paper sets c to twice the largest true entry; the largest observation stands in for that.
    `amplitude` is a_i: the generator's 1, or no bound for images, where the paper gives none.
    """

    amplitude: float | None
    beta: float = 250.0
    rho: float = 0.1
    sparsity: float = 5.0

    def at(self, point: "Tried") -> "PaperRun":
        return replace(self, beta=point.beta, rho=point.rho, sparsity=point.sparsity)

    def __call__(self, data: Sequence[np.ndarray], rank: Any, *, noise: Any) -> list[Any]:
        method = jsntd.Paper(self.beta, self.rho, self.rho)
        shared: dict[str, Any] = {"noise": noise, "sparsity": self.sparsity, "progress": False}
        boxes = [jsntd.Bounds(2 * float(np.nanmax(y)), 1.0, self.amplitude) for y in data]
        return [
            jsntd.fit(y, rank, method=method, bounds=box, **shared) for y, box in zip(data, boxes)
        ]


class Tried(NamedTuple):
    """A point of the grid, and its root mean squared error on held-out observations."""

    beta: float
    rho: float
    sparsity: float
    held_out_error: float


def search_paper(data: np.ndarray, rank: Any, noise: Any, base: PaperRun) -> list[Tried]:
    """Try 11 of the grid's 63 points: each axis in turn, from the best point so far.

    The score is a squared error because the iterates can be negative, where counts have no loss.
    """
    held = ~np.isnan(data) & (np.random.default_rng(0).random(data.shape) < _HELD_OUT)

    def attempt(run: PaperRun) -> Tried:
        (result,) = run([np.where(held, np.nan, data)], rank, noise=noise)
        error = np.sqrt(np.mean((result.reconstruct()[held] - data[held]).astype(float) ** 2))
        return Tried(run.beta, run.rho, run.sparsity, float(error))

    tried = [attempt(base)]
    for axis, values in _GRID.items():
        start = base.at(best(tried))
        others = (value for value in values if value != getattr(start, axis))
        tried += [attempt(replace(start, **{axis: value})) for value in others]
    return tried


def best(tried: Sequence[Tried]) -> Tried:
    return min(tried, key=lambda point: point.held_out_error)
