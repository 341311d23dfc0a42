"""An xarray `Dataset`: its variables on one set of dimensions are filled together."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jsntd.completion.containers.base import DRAW, Container, unpacked, with_calendar
from jsntd.data.datasets import chosen_variables
from jsntd.data.labelled import Labelled, from_xarray
from jsntd.extras import require
from jsntd.fitting.warning import warn

if TYPE_CHECKING:
    import xarray as xr

_MODE = "data variable"


class DatasetContainer(Container):
    """Several variables are stacked along a last mode. All others are carried along."""

    def __init__(self, dataset: "xr.Dataset", like: Labelled | None) -> None:
        self._dataset, self._names = dataset.copy(deep=True), chosen_variables(dataset)
        if like is not None and _MODE in like.coords:
            own = {str(name): name for name in dataset.data_vars}
            if lacking := [name for name in like.coords[_MODE].tolist() if name not in own]:
                raise ValueError(f"the Dataset lacks the variable {lacking[0]!r}; add it, as NaN")
            self._names = [own[name] for name in like.coords[_MODE].tolist()]
        self._first = self._dataset[self._names[0]]
        dims, coords = (
            tuple(map(str, self._first.dims)),
            from_xarray(self._first, self._first.data).coords,
        )
        if len(self._names) > 1:
            self.variables = len(dims)
            dims, coords = (*dims, _MODE), {**coords, _MODE: np.array([*map(str, self._names)])}
        self.source = with_calendar(
            Labelled(self._tensor(self._dataset), dims, coords), self._first
        )
        rest = (name for name in dataset.data_vars if name not in self._names)
        if left := [n for n in rest if dataset[n].dtype.kind == "f" and dataset[n].isnull().any()]:
            warn(
                f"the gaps of {', '.join(map(str, left))} are left, as they are not on the "
                f"dimensions {self._first.dims} or have no reading; fill dataset[[name]] apart"
            )

    def _tensor(self, dataset: "xr.Dataset") -> np.ndarray:
        parts = [dataset[name].transpose(*self._first.dims).to_numpy() for name in self._names]
        return np.stack(parts, -1) if len(parts) > 1 else parts[0]

    def placed(self, extra: Any, name: str) -> Any:
        xarray = require("xarray", "xarray")
        if isinstance(extra, xarray.Dataset):
            if lacking := [own for own in self._names if own not in extra]:
                raise ValueError(f"{name} lacks the variable {lacking[0]!r}; give it the data's")
            return self._tensor(extra.reindex_like(self._first).broadcast_like(self._first))
        labelled = extra is None or isinstance(extra, (xarray.DataArray, Labelled))
        return extra if labelled or self.variables is None else np.asanyarray(extra)[..., None]

    def wrapped(self, tensor: np.ndarray, gaps: np.ndarray | None) -> "xr.Dataset":
        found = self._dataset[self._names] if gaps is None else self._dataset
        found, parts = found.copy(), tensor.reshape(*self._first.shape, -1)
        for at, name in enumerate(self._names):
            own = self._dataset[name].variable
            part = own.transpose(*self._first.dims).copy(data=parts[..., at]).transpose(*own.dims)
            # Marks take neither the units nor the packing of the readings.
            marks = own.dims, part.data
            found[name] = (
                marks if gaps is None else unpacked(own.copy(data=part.data.astype(own.dtype)))
            )
        return found

    def stacked(self, tensors: np.ndarray, gaps: np.ndarray) -> "xr.Dataset":
        parts = [self.wrapped(tensor, gaps) for tensor in tensors]
        return require("xarray", "xarray").concat(parts, DRAW, data_vars=self._names)
