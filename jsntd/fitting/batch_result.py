"""What `fit_batch` returns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jsntd.admm.state import History, SplitHistory, as_history
from jsntd.data.inputs import Data
from jsntd.fitting.result import Result
from jsntd.noise import Noise
from jsntd.pytrees import library, pytree
from jsntd.running.memory import memory_limit, refuse_above


def _stacked(name: str) -> property:
    def get(batch: "BatchResult") -> np.ndarray | None:
        values = [getattr(trial, name) for trial in batch]
        return None if any(value is None for value in values) else library(values).array(values)

    return property(get, doc=f"`Result.{name}` of every trial.")


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """The fields of `Result`, with a leading trial axis. `batch[i]` is one trial's `Result`."""

    trials: tuple[Result, ...]

    core = _stacked("core")
    weights = _stacked("weights")
    converged = _stacked("converged")
    status = _stacked("status")
    n_iter = _stacked("n_iter")
    sparsity = _stacked("sparsity")
    ridge = _stacked("ridge")
    smoothness = _stacked("smoothness")
    held_out_loss = _stacked("held_out_loss")
    agreement = _stacked("agreement")
    infeasibility = _stacked("infeasibility")

    def __len__(self) -> int:
        return len(self.trials)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.trials)

    def __getitem__(self, index: Any) -> Any:
        return BatchResult(self.trials[index]) if isinstance(index, slice) else self.trials[index]

    @property
    def rank(self) -> tuple[int, ...]:
        return self.trials[0].rank

    @property
    def factors(self) -> list[np.ndarray]:
        return [library(mode).stack(mode) for mode in zip(*(trial.matrices for trial in self))]

    @property
    def slice_scales(self) -> list[np.ndarray]:
        return [library(mode).stack(mode) for mode in zip(*(trial.slice_scales for trial in self))]

    @property
    def noise(self) -> Noise:
        return jax.tree.map(
            lambda *leaves: library(leaves).array(leaves), *(trial.noise for trial in self)
        )

    @property
    def history(self) -> History | SplitHistory:
        """As long as the longest trial's. A trial that stopped sooner repeats its last values."""
        longest = self.n_iter.max()

        def padded(steps: np.ndarray) -> np.ndarray:
            return np.pad(steps, (0, longest - len(steps)), "edge" if len(steps) else "constant")

        return as_history(
            [np.stack([*map(padded, rows)]) for rows in zip(*(t.history for t in self))]
        )

    def _dense(self, compute: Callable[[int], np.ndarray], max_memory: float | None) -> np.ndarray:
        first = self.trials[0]
        refuse_above(
            memory_limit(max_memory, on_device=False),
            2.0 * len(self) * np.prod(first.shape, dtype=float) * first.coefficients.itemsize,
            f"{len(self)} tensors of shape {first.shape}",
            "take one trial at a time, or use predict(indices)",
        )
        found = [compute(trial) for trial in range(len(self))]
        return library(found).stack(found)

    def reconstruct(self, *, max_memory: float | None = None) -> np.ndarray:
        """Every trial's whole estimate."""
        return self._dense(lambda i: self[i].reconstruct(max_memory=max_memory), max_memory)

    def predict(self, indices: ArrayLike) -> np.ndarray:
        """(trials, m): every trial's estimate at the same (m, d) indices."""
        found = [trial.predict(indices) for trial in self]
        return library(found).stack(found)

    def impute(
        self, data: Data, *, mask: ArrayLike | None = None, max_memory: float | None = None
    ) -> np.ndarray:
        """Every trial's data with its gaps filled."""
        if len(data) != len(self):
            raise ValueError(f"data has {len(data)} trials, but the result has {len(self)}")
        masks = per_trial_masks(mask, len(self), len(self.rank))
        return self._dense(
            lambda i: self[i].impute(data[i], mask=masks[i], max_memory=max_memory), max_memory
        )

    def __repr__(self) -> str:
        return (
            f"BatchResult({len(self)} trials, shape={self.trials[0].shape}, rank={self.rank}, "
            f"{self.converged.sum()} converged)"
        )


def per_trial_masks(mask: Any, trials: int, order: int) -> Sequence[Any]:
    """One mask per trial, from a mask with or without the trial axis."""
    if mask is None or np.ndim(mask) != order + 1:
        return [mask] * trials
    if len(mask) != trials:
        raise ValueError(f"mask has shape {np.shape(mask)}, but the data has {trials} trials")
    return mask
