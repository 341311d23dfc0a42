"""The four figures: their tensors, ranks, noise levels and trials, at each size of the study."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import jsntd
from jsntd.datasets import synthetic

NOISES = ("gaussian", "laplace", "poisson")
METHODS = ("default", "admm", "paper", "tproduct", "matrix")
DENSITY = 0.3
SEED = 0
SOURCES = {
    "swimmer.mat": "the Swimmer data set is at https://stodden.net/Papers.html",
    "coil100_obj56": "it is a folder of obj56__*.png from "
    "https://www.cs.columbia.edu/CAVE/software/softlib/coil-100.php",
}


@dataclass(frozen=True)
class Figure:
    """One figure. `source` names its file in the data folder; without one it is synthetic."""

    number: int
    name: str
    shape: tuple[int, ...]
    rank: tuple[int, ...]
    trials: int
    source: str | None = None
    variance: float = 0.01
    laplace_scale: float = 0.01
    ratios: tuple[float, ...] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
    methods: tuple[str, ...] = METHODS
    measure: str = "relative_error"

    def noise(self, name: str) -> Any:
        if name == "poisson":
            return jsntd.Poisson()
        if name == "laplace":
            return jsntd.Laplace(self.laplace_scale)
        return jsntd.Gaussian(self.variance**0.5)

    @property
    def nonzeros(self) -> list[int]:
        """In each factor of a synthetic tensor."""
        return [round(DENSITY * n * r) for n, r in zip(self.shape, self.rank)]

    def draw(self, key: Any) -> np.ndarray:
        """One trial's synthetic tensor."""
        return np.asarray(synthetic(key, self.shape, self.rank, DENSITY).tensor)


_FULL = (
    Figure(1, "Synthetic, order 3", (100,) * 3, (5,) * 3, 10),
    Figure(
        2,
        "Synthetic, order 4",
        (50,) * 4,
        (5,) * 4,
        10,
        methods=("default", "admm", "paper", "matrix"),
        measure="mse",
    ),
    Figure(3, "Swimmer", (32, 32, 256), (24, 20, 20), 1, "swimmer.mat"),
    Figure(4, "COIL-100", (64, 64, 3, 50), (15, 15, 3, 10), 1, "coil100_obj56", 0.05, 0.05),
)
# Compiling is most of a small study's time. So figures of one order share their shape and rank,
# and those of order 4 stack and unfold to the same shapes as those of order 3.
_SMALL = {
    "quick": {3: ((16, 16, 48), (4, 4, 4)), 4: ((16, 16, 3, 16), (4, 4, 2, 4))},
    "tiny": {3: ((12, 10, 8), (2, 2, 2)), 4: ((12, 10, 2, 4), (2, 2, 2, 2))},
}


def figures(size: str) -> list[Figure]:
    """The study at size "full", "quick" or "tiny"."""
    if size == "full":
        return list(_FULL)
    small = []
    for figure in _FULL:
        shape, rank = _SMALL[size][len(figure.shape)]
        small.append(replace(figure, shape=shape, rank=rank, trials=1, ratios=(0.2, 0.4, 0.6)))
    return small


def _stored_images(figure: Figure, path: Path) -> np.ndarray:
    """The paper's tensor, in the values of the file."""
    images, full = np.asarray(jsntd.read(path).data), _FULL[figure.number - 1].shape
    if len(full) == 4 and images.shape[:3] == (128, 128, 3):
        images = images[..., : full[3]].reshape(64, 2, 64, 2, 3, -1).mean((1, 3))
    if images.shape != full:
        raise ValueError(f"{path} gives shape {images.shape}, not {full}; {SOURCES[path.name]}")
    return images


def truth(figure: Figure, noise: str, data: Path | None) -> Any:
    """What `sweep` takes as the truth.

    Poisson noise takes the stored pixel values as rates. For the others they are scaled to [0, 1]:
    Swimmer from its two values, and COIL from 0 to 255. A small study takes evenly spaced slices.
    """
    if figure.source is None or data is None:
        return figure.draw
    images = _stored_images(figure, data / figure.source)
    low, high = (images.min(), images.max()) if images.ndim == 3 else (0, 255)
    if noise != "poisson":
        images = (images - low) / (high - low)
    picks = [np.arange(new) * old // new for old, new in zip(images.shape, figure.shape)]
    return images[np.ix_(*picks)].astype(np.float32)
