"""What a fit returns. Its arrays are NumPy's, so that using it compiles nothing."""

import math
import os
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jsntd.cores import multiply_out
from jsntd.data.entries import Entries, check_indices
from jsntd.data.inputs import Data, aligned, checked_mask
from jsntd.data.labelled import Labelled, check_same_labels, wrap, wrap_factor
from jsntd.data.listed import predict
from jsntd.extras import require
from jsntd.fitting.beyond import Beyond
from jsntd.fitting.decomposition import Decomposition
from jsntd.fitting.errors import StandardErrors, standard_errors
from jsntd.fitting.residuals import estimates, residuals
from jsntd.fitting.saving import save
from jsntd.fitting.stability import stability
from jsntd.fitting.summary import Summary, summarise
from jsntd.fitting.transform import mode_number, transform
from jsntd.noise import Noise
from jsntd.noise.saved import short_noise
from jsntd.pytrees import library, traced
from jsntd.running.memory import memory_limit, refuse_above

_NORMS: dict[int | str, float] = {1: 1, 2: 2, "max": np.inf}


@jax.tree_util.register_pytree_node_class
class Result(Decomposition):
    """A fitted model, and a pytree. It unpacks as `core, factors`; from `cp`, `weights, factors`.

    Its fields are those of `Decomposition`: `core`, `factors`, `noise`, `status` and the rest.
    """

    def _dense(self, max_memory: float | None) -> np.ndarray:
        refuse_above(
            memory_limit(max_memory, on_device=False),
            2 * math.prod(self.shape) * self.coefficients.itemsize,
            f"the whole tensor, of shape {self.shape},",
            "use predict(indices) for the entries that you want",
        )
        return multiply_out(self.coefficients, self.matrices)

    def reconstruct(self, *, max_memory: float | None = None) -> Any:
        """The whole estimate; a `DataArray`, `DataFrame` or `Series` if the data was one."""
        dense = self._dense(max_memory)
        return dense if traced(dense) else wrap(dense, self)

    def predict(self, indices: ArrayLike) -> np.ndarray:
        """The estimate at an (m, d) array of indices, without forming the tensor."""
        index = check_indices(indices, self.shape)
        if traced(index, self.coefficients):
            return predict(self.coefficients, self.matrices, jax.numpy.asarray(index))  # type: ignore[arg-type, return-value]
        return estimates(self, index.T).astype(self.coefficients.dtype)

    def impute(
        self,
        data: Data,
        *,
        mask: ArrayLike | None = None,
        weights: Any = None,
        max_memory: float | None = None,
    ) -> Any:
        """A dense copy of `data` with only its gaps filled, in the container that it came in.

        A censored reading gets its expected value beyond the limit, for which the fit's `weights`
        are needed again.
        """
        source = self._labelled(data)
        if source.shape != self.shape:
            raise ValueError(f"data has shape {source.shape}, but the model has shape {self.shape}")
        check_same_labels(source, self.dims, self.coords)
        estimate = self._dense(max_memory)
        raw = source.data.to_dense() if isinstance(source.data, Entries) else source.data
        xp = library(raw, mask, estimate)
        gaps = xp.isnan(xp.asarray(raw)) | np.ma.getmask(raw)
        if mask is not None:
            gaps |= ~checked_mask(aligned(mask, source, "mask"), self.shape)
        filled = xp.where(gaps, estimate, xp.asarray(raw))
        if traced(filled):
            if self.censored is not None:
                raise ValueError("impute cannot fill censored readings under jit, vmap or grad")
            return filled
        if self.censored is not None:
            beyond = Beyond.of(self, source, mask, weights)
            filled[beyond.places] = beyond.expected()
        return data.copy(data=filled) if source.from_xarray else wrap(filled, source)

    def transform(
        self,
        new_data: Data,
        mode: int | str = 0,
        *,
        mask: ArrayLike | None = None,
        noise: Noise | None = None,
        censored: tuple[Any, Any] | None = None,
    ) -> Any:
        """The factor rows of new, partly observed slices along `mode`, with all else held.

        `new_data` has the model's shape except along `mode`, which may be named. One slice may
        come without that axis, and then gives one row. The model's `noise` and limits hold for the
        new slices too; give their own if those arrays vary along `mode`.
        """
        return transform(self, new_data, mode, mask, noise, censored)

    def standard_errors(
        self, data: Data, *, mask: Any = None, weights: Any = None
    ) -> StandardErrors:
        """The standard errors of the factors and of the estimate, given the data of the fit."""
        return standard_errors(self, residuals(self, data, mask, weights))

    def summary(self, data: Data, *, mask: Any = None, weights: Any = None) -> Summary:
        """The share of `data` explained, in all and by component, and the slices that fit badly.

        For CP also the core consistency, the slices that decide a component alone, and the
        components that the data do not identify.
        """
        return summarise(self, residuals(self, data, mask, weights))

    def stability(self, data: Data, mode: int | str = 0, **fit_options: Any) -> np.ndarray:
        """For each component, the congruence between fresh fits of two halves of `mode`.

        Above 0.95 the halves agree. They take the model's rank, noise, constraints and known
        entries; `fit_options` are further arguments of `fit`, such as `mask`, `weights` and `seed`.
        """
        return stability(self, data, mode, fit_options)

    def rescaled(self, mode: int | str, norm: int | str = 1) -> list[Any]:
        """A CP model's factors with the sizes in `mode`, and the other columns of unit `norm`.

        That is 1 for profiles that sum to one, 2 for length 1, or "max" for peaks of 1.
        """
        if norm not in _NORMS:
            raise ValueError(f"norm is {norm!r}; give 1, 2 or 'max'")
        if not self.is_cp:
            raise ValueError("a Tucker model's sizes are in its core; rescaled is for jsntd.cp")
        mode = mode_number(self, mode)
        sizes = [np.linalg.norm(matrix, _NORMS[norm], axis=0) for matrix in self.matrices]
        units = [a / np.where(size > 0, size, 1) for a, size in zip(self.matrices, sizes)]
        units[mode] = units[mode] * self.weights * np.prod(sizes, 0)
        return [wrap_factor(matrix, k, self) for k, matrix in enumerate(units)]

    def to_tensorly(self) -> Any:
        """The model as a TensorLy `TuckerTensor` or `CPTensor`."""
        tensorly = require("tensorly", "tensorly")
        factors = [tensorly.tensor(matrix) for matrix in self.matrices]
        kind = tensorly.cp_tensor.CPTensor if self.is_cp else tensorly.tucker_tensor.TuckerTensor
        return kind((tensorly.tensor(self.coefficients), factors))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one .npz file, which `jsntd.load` opens."""
        save(self, path)

    def __repr__(self) -> str:
        if traced(self):
            return f"Result(shape={self.shape}, rank={self.rank}, traced)"
        zeros = 1 - sum(map(np.count_nonzero, self.matrices)) / sum(a.size for a in self.matrices)
        return (
            f"Result({'CP, ' * self.is_cp}shape={self.shape}, rank={self.rank}, "
            f"noise={short_noise(self.noise)}, "
            f"{zeros:.0%} zeros in the factors, "
            f"{self._ending()})"
        )


def label_fields(source: Labelled) -> dict[str, Any]:
    """The fields of a `Result` that come from its data's labels."""
    origin = {"from_xarray": source.from_xarray, "layout": source.layout}
    return {"dims": source.dims, "coords": dict(source.coords), **origin}
