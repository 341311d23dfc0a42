"""What a fit returns. Its arrays are NumPy's, so that using it compiles nothing."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jsntd.admm.state import History, Status
from jsntd.data.entries import Entries, check_indices
from jsntd.data.inputs import as_labelled, checked_mask
from jsntd.data.labelled import Labelled, Layout, check_same_labels, wrap, wrap_factor
from jsntd.extras import require
from jsntd.fitting.memory import memory_limit, refuse_above

_CHUNK_ELEMENTS = 2**20


def multiply_out(core: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """The Tucker tensor, on the host."""
    for factor in factors:
        core = np.tensordot(core, factor, (0, 1))
    return core


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fitted model.

    Attributes:
        core: the core tensor.
        matrices: the factors as plain arrays. See `factors`.
        status: why the solver stopped; `status.message` gives the remedy.
        history: objective, residual and relative change at each step of the final stage.
        noise: the noise model, with its scale as given or estimated.
        sparsity: the price of a nonzero entry in each mode's factor, as given or chosen.
        ridge: the strength of the shrinkage, as given or chosen.
        penalty: "l0" or "l1".
        core_sparsity: the price of a nonzero entry in the core, if it has one.
        held_out_loss: the mean of `noise.loss` on the held-out entries, if any were.
        agreement: with restarts, the mean cosine between these columns and the other starts'.
        infeasibility: for `Paper`, the relative distance from the tensor that its boxed copies
            multiply out to; None for the default method, whose blocks are feasible.
        dims, coords: the names of the modes and the labels along them, where the data had any.
        from_xarray: whether the data was a `DataArray`.
        layout: for data from pandas, how it was laid out.
    """

    core: np.ndarray
    matrices: tuple[np.ndarray, ...]
    status: Status
    history: History
    noise: Any
    sparsity: tuple[float, ...]
    ridge: float
    penalty: str = "l0"
    core_sparsity: float | None = None
    held_out_loss: float | None = None
    agreement: float | None = None
    infeasibility: float | None = None
    dims: tuple[str, ...] | None = None
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)
    from_xarray: bool = False
    layout: Layout | None = None

    @property
    def factors(self) -> list[Any]:
        """One (length, rank) matrix per mode; labelled if the data came from xarray or pandas."""
        return [wrap_factor(matrix, mode, self) for mode, matrix in enumerate(self.matrices)]

    @property
    def rank(self) -> tuple[int, ...]:
        return self.core.shape

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(matrix) for matrix in self.matrices)

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def n_iter(self) -> int:
        """The steps of the final stage, which is the one on all entries."""
        return len(self.history.change)

    def _dense(self, max_memory: float | None) -> np.ndarray:
        refuse_above(
            memory_limit(max_memory, on_device=False),
            2 * math.prod(self.shape) * self.core.itemsize,
            f"the whole tensor, of shape {self.shape},",
            "use predict(indices) for the entries that you want",
        )
        return multiply_out(self.core, self.matrices)

    def reconstruct(self, *, max_memory: float | None = None) -> Any:
        """The whole estimate; a `DataArray`, `DataFrame` or `Series` if the data was one."""
        return wrap(self._dense(max_memory), self)

    def predict(self, indices: ArrayLike) -> np.ndarray:
        """The estimate at an (m, d) array of indices, without forming the tensor."""
        index = check_indices(indices, self.shape)
        values = np.empty(len(index), self.core.dtype)
        length = max(1, _CHUNK_ELEMENTS * self.rank[0] // self.core.size)
        for start in range(0, len(index), length):
            first, *rows = (a[at] for a, at in zip(self.matrices, index[start : start + length].T))
            partial = first @ self.core.reshape(self.rank[0], -1)
            for row in rows:
                partial = np.einsum("ma,mab->mb", row, partial.reshape(*row.shape, -1))
            values[start : start + length] = partial[:, 0]
        return values

    def impute(self, data: Any, *, mask: Any = None, max_memory: float | None = None) -> Any:
        """A dense copy of `data` with only its gaps filled, in the container that it came in."""
        source = as_labelled(data)
        if source.shape != self.shape:
            raise ValueError(f"data has shape {source.shape}, but the model has shape {self.shape}")
        check_same_labels(source, self.dims, self.coords)
        estimate = self._dense(max_memory)
        raw = source.data.to_dense() if isinstance(source.data, Entries) else source.data
        gaps = np.isnan(np.asarray(raw)) | np.ma.getmaskarray(raw)
        if mask is not None:
            gaps |= ~checked_mask(mask, self.shape)
        filled = np.where(gaps, estimate, np.asarray(raw))
        return data.copy(data=filled) if source.from_xarray else wrap(filled, source)

    def transform(self, new_data: Any, mode: int | str = 0, *, mask: Any = None) -> Any:
        """The factor rows of new, partly observed slices along `mode`, with all else held.

        `new_data` has the model's shape except along `mode`, which may be named. One slice may
        come without that axis, and then gives one row.
        """
        from jsntd.fitting.transform import transform

        return transform(self, new_data, mode, mask)

    def to_tensorly(self) -> Any:
        """The model as a TensorLy `TuckerTensor`."""
        tensorly = require("tensorly", "tensorly")
        factors = [tensorly.tensor(matrix) for matrix in self.matrices]
        return tensorly.tucker_tensor.TuckerTensor((tensorly.tensor(self.core), factors))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one .npz file, which `jsntd.load` opens."""
        from jsntd.io.model import save

        save(self, path)

    def __repr__(self) -> str:
        zeros = 1 - sum(map(np.count_nonzero, self.matrices)) / sum(a.size for a in self.matrices)
        return (
            f"Result(shape={self.shape}, rank={self.rank}, noise={short_noise(self.noise)}, "
            f"{zeros:.0%} zeros in the factors, "
            f"{self.status.name.lower()} after {self.n_iter} steps)"
        )


def short_noise(noise: Any) -> str:
    """A noise model with its numbers rounded."""
    numbers = [f"{k}={v:.3g}" for k, v in vars(noise).items() if isinstance(v, (int, float))]
    return f"{type(noise).__name__}({', '.join(numbers)})"


def label_fields(source: Labelled) -> dict[str, Any]:
    """The fields of a `Result` that come from its data's labels."""
    origin = {"from_xarray": source.from_xarray, "layout": source.layout}
    return {"dims": source.dims, "coords": dict(source.coords), **origin}
