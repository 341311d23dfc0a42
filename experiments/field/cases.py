"""The cases: which file, which entries are hidden, and how the filling is scored."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

from experiments.field.scores import SCORES

_TRANSDIM_SEED = 1000  # of the masks in the published traffic benchmarks
_BLACKOUT = 6  # steps of ten minutes
_TRAFFIC = ("MAPE", "RMSE")
_MOVED = 1500  # rows, by which a table's own gaps are moved to hide readings
_EMPTY_GAS = 2  # the column that has hardly any reading
_PATTERNS = {"points": "_point50", "runs": "_subseq50", "blocks": "_block50"}


class Task(NamedTuple):
    """`y` is the `truth` with more gaps, of which the `hidden` are scored, in those `units`."""

    y: np.ndarray
    truth: np.ndarray
    hidden: np.ndarray
    units: np.ndarray | float = 1.0


@dataclass(frozen=True)
class Case:
    """One data set with one pattern of hidden entries.

    Attributes:
        data: the data set's name.
        gaps: "random" entries, a sensor's whole "days", or "blackouts" of every sensor.
        percent: how much is hidden.
        scores: the names of its scores.
        variables: the mode whose slices have sizes of their own, by which peers are rescaled.
        published: the best figure of another method on the mask of seed 0, if it beats the peers.
    """

    data: str
    gaps: str
    percent: int
    scores: tuple[str, ...] = _TRAFFIC
    variables: int | None = None
    published: str = ""

    @property
    def name(self) -> str:
        return f"{self.data} {self.gaps} {self.percent}"

    @property
    def traffic(self) -> bool:
        return self.scores == _TRAFFIC

    def path(self, folder: Path) -> Path:
        own = self.data == "hangzhou"
        return folder / ("Hangzhou_tensor.mat" if own else f"field/{self.data}.npz")

    def _truth(self, folder: Path) -> np.ndarray:
        if self.data == "hangzhou":
            stored = loadmat(self.path(folder))["tensor"].swapaxes(1, 2)  # station, time, day
        else:
            with np.load(self.path(folder)) as arrays:
                stored = arrays["x"]
        truth = stored.astype(float)
        return np.where(truth == 0, np.nan, truth) if self.traffic else truth

    def _lots(self, shape: tuple[int, ...], seed: int) -> np.ndarray:
        """One uniform draw for each group of entries that is hidden together."""
        old = np.random.RandomState(_TRANSDIM_SEED + seed)
        draw = old.random_sample if self.traffic else np.random.default_rng(seed).random
        if self.gaps == "blackouts":
            _, times, days = shape
            return draw(times * days // _BLACKOUT).repeat(_BLACKOUT).reshape(days, times).T
        lengths = list(shape)
        if self.gaps == "days":
            lengths[1 if self.data == "hangzhou" else -1] = 1
        return draw(tuple(lengths))

    def load(self, folder: Path, seed: int = 0) -> Task:
        truth = self._truth(folder)
        hidden = (self._lots(truth.shape, seed) <= self.percent / 100) & np.isfinite(truth)
        return Task(np.where(hidden, np.nan, truth), truth, hidden)

    def score(self, estimate: np.ndarray, task: Task) -> list[float]:
        both = np.asarray(estimate, float) / task.units, task.truth / task.units
        return [SCORES[name](*both, task.hidden) for name in self.scores]


@dataclass(frozen=True)
class RealGaps(Case):
    """Clouds or outages. The file has the mask, so there is no other seed."""

    percent: int = 0
    scores: tuple[str, ...] = ("MAE",)

    @property
    def name(self) -> str:
        return f"{self.data} {self.gaps}"

    def load(self, folder: Path, seed: int = 0) -> Task:
        truth, pattern = self._truth(folder), _PATTERNS.get(self.gaps, "")
        if self.data == "gases":
            truth = np.delete(truth, _EMPTY_GAS, 1)
            gone, units = np.roll(np.isnan(truth), _MOVED, 0), np.nanstd(truth, 0)
            scored = gone
        else:
            with np.load(self.path(folder)) as arrays:
                gone, units = arrays[f"drop{pattern}"], arrays.get("std", 1.0)
                scored = gone & arrays.get(f"scored{pattern}", True)
        return Task(np.where(gone, np.nan, truth), truth, scored & np.isfinite(truth), units)


CASES = (
    Case("hangzhou", "random", 30),
    Case("hangzhou", "random", 90, published="RMSE 34.44, LATC"),
    Case("hangzhou", "days", 30),
    Case("hangzhou", "days", 70, published="RMSE 40.15, LRTC-TSCAD"),
    Case("hangzhou", "blackouts", 30, published="RMSE 27.95, LRTC-TSCAD"),
    Case("birmingham", "random", 40, published="3.44 / 18.19, BTMF"),
    Case("birmingham", "days", 40),
    Case("air", "random", 30, ("NRMSE",), variables=1),
    Case("air", "days", 30, ("NRMSE",), variables=1),
    Case("peppers", "random", 90, ("relative error",), published="0.118, biharmonic"),
    Case("facade", "random", 90, ("relative error",)),
    Case("mortality", "random", 50, ("log error",), variables=2),
    Case("sugar", "random", 90, ("relative error",)),
    Case("spikes", "random", 20, ("deviance",)),
    Case("microbiome", "random", 20, ("deviance",)),
    Case("kinship", "random", 10, ("1 - AP",)),
    RealGaps("land", "clouds", published="1.10, SPDE"),
    RealGaps("sea", "clouds"),
    RealGaps("pm25", "outages", published="9.03, PriSTI"),
    RealGaps("transformer", "points"),
    RealGaps("transformer", "runs"),
    RealGaps("transformer", "blocks"),
    RealGaps("gases", "outages"),
)
