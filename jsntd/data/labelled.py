"""A tensor with names for its modes and labels along them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from jsntd.data.entries import Entries
from jsntd.extras import require


@dataclass(frozen=True, eq=False, repr=False)
class Labelled:
    """What `read` returns and `fit` takes.

    Attributes:
        data: an array with NaN where missing, or `Entries`.
        dims: one name per mode, or None where the source has none.
        coords: for each named mode that has them, one label per index.
        from_xarray: whether results are to be given as `DataArray`s.
    """

    data: np.ndarray | Entries
    dims: tuple[str, ...] | None = None
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)
    from_xarray: bool = False

    def __post_init__(self) -> None:
        dims = self.dims or ()
        if dims and not len(set(dims)) == len(dims) == len(self.shape):
            raise ValueError(f"dims is {dims}; give {len(self.shape)} different names")
        for name, labels in self.coords.items():
            if name not in dims or len(labels) != self.shape[dims.index(name)]:
                raise ValueError(f"coords[{name!r}] must hold one label per index of a named mode")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        dense = self.data.to_dense() if isinstance(self.data, Entries) else self.data
        return np.array(dense, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        form = repr(self.data) if isinstance(self.data, Entries) else f"dense, shape={self.shape}"
        return f"Labelled({form}, dims={self.dims})"


def from_xarray(array: Any, data: np.ndarray | Entries) -> Labelled:
    """`data` with the dimension names and coordinates of an xarray `DataArray`."""
    coords = {}
    for name in array.dims:
        if name in array.coords:
            labels = np.asarray(array.coords[name].values)
            coords[str(name)] = labels.astype(str) if labels.dtype == object else labels
    return Labelled(data, tuple(map(str, array.dims)), coords, from_xarray=True)


def to_xarray(values: np.ndarray, dims: tuple[str, ...], coords: Mapping[str, np.ndarray]) -> Any:
    """`values` as a `DataArray`, with those of `coords` that name one of `dims`."""
    own = {name: labels for name, labels in coords.items() if name in dims}
    return require("xarray", "xarray").DataArray(values, own, dims)


def check_same_labels(
    source: Labelled, dims: tuple[str, ...] | None, coords: Mapping[str, np.ndarray]
) -> None:
    """Refuse data whose names or labels differ from a model's, where both have them."""
    if source.dims and dims and source.dims != dims:
        raise ValueError(f"the data's modes are {source.dims}, the model's {dims}; match them")
    for name in source.coords.keys() & coords.keys():
        if not np.array_equal(source.coords[name], coords[name]):
            raise ValueError(
                f"the labels of {name!r} differ from the model's; give the same ones, in its order"
            )
