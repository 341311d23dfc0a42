"""A tensor with names for its modes and labels along them."""

import sys
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from jsntd.extras import require

if TYPE_CHECKING:
    import pandas as pd
    from typing_extensions import TypeIs

    from jsntd.data.entries import Entries


def is_entries(data: object) -> "TypeIs[Entries]":
    """As `isinstance`, without importing `Entries`, and so JAX, for a file of dense data."""
    module = sys.modules.get("jsntd.data.entries")
    return isinstance(data, getattr(module, "Entries", ()))


@dataclass(frozen=True, eq=False)
class Layout:
    """How a pandas object held a tensor, so that results can be laid out alike.

    Attributes:
        axes: each mode's labels as pandas had them, with their time zones and categories.
        across: how many of the last modes ran across the columns.
        name: the name of the values, if no mode ran across.
        indexed: whether the other modes were levels of the index, and not columns.
        series: whether the object was a `Series`.
    """

    axes: tuple["pd.Index", ...]
    across: int = 0
    name: Hashable = None
    indexed: bool = True
    series: bool = False

    def arrange(self, values: np.ndarray) -> "pd.DataFrame | pd.Series":
        """A dense tensor in this layout, with every cell, also those that had no row."""
        pandas, split = require("pandas", "io"), len(self.axes) - self.across
        rows, columns = (
            pandas.MultiIndex.from_product(axes) if len(axes) > 1 else next(iter(axes), [self.name])
            for axes in (self.axes[:split], self.axes[split:])
        )
        if self.series:
            return pandas.Series(values.ravel(), rows, name=self.name)
        frame = pandas.DataFrame(values.reshape(len(rows), -1), rows, columns)
        return frame if self.indexed else frame.reset_index().rename_axis(columns=None)


@dataclass(frozen=True, eq=False, repr=False)
class Labelled:
    """What `read` returns and `fit` takes.

    Attributes:
        data: an array with NaN where missing, or `Entries`.
        dims: one name per mode, or None where the source has none.
        coords: for each named mode that has them, one label per index.
        from_xarray: whether results are to be given as `DataArray`s.
        layout: for data from pandas, how results are to be laid out.
        left_out: the columns of a table that are neither a mode nor values, each with the reason.
    """

    data: "np.ndarray | Entries"
    dims: tuple[str, ...] | None = None
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)
    from_xarray: bool = False
    layout: Layout | None = None
    left_out: Mapping[str, str] = field(default_factory=dict)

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
        dense = self.data.to_dense() if is_entries(self.data) else self.data
        return np.array(dense, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        form = repr(self.data) if is_entries(self.data) else f"dense, shape={self.shape}"
        return f"Labelled({form}, dims={self.dims})"


def from_xarray(array: Any, data: "np.ndarray | Entries") -> Labelled:
    """`data` with the dimension names and coordinates of an xarray `DataArray`."""
    coords = {}
    for name in array.dims:
        if name in array.coords:
            labels = np.asarray(array.coords[name].values)
            # A stacked dimension has a tuple for each label.
            text = labels.dtype == object
            coords[str(name)] = np.array([str(label) for label in labels], str) if text else labels
    return Labelled(data, tuple(map(str, array.dims)), coords, from_xarray=True)


def to_xarray(values: np.ndarray, dims: tuple[str, ...], coords: Mapping[str, np.ndarray]) -> Any:
    """`values` as a `DataArray`, with those of `coords` that name one of `dims`."""
    own = {name: labels for name, labels in coords.items() if name in dims}
    return require("xarray", "xarray").DataArray(values, own, dims)


class Origin(Protocol):
    """What data and the models fitted to it remember of the container that it came in."""

    @property
    def dims(self) -> tuple[str, ...] | None: ...
    @property
    def coords(self) -> Mapping[str, np.ndarray]: ...
    @property
    def from_xarray(self) -> bool: ...
    @property
    def layout(self) -> Layout | None: ...


def wrap(values: np.ndarray, origin: Origin) -> Any:
    """A whole tensor in its data's container: `DataFrame`, `Series`, `DataArray` or array."""
    if origin.layout is not None:
        return origin.layout.arrange(values)
    if origin.from_xarray and origin.dims:
        return to_xarray(values, origin.dims, origin.coords)
    return values


def wrap_factor(matrix: np.ndarray, mode: int, origin: Origin) -> Any:
    """A mode's factor with its labels: a `DataFrame` or `DataArray` if the data was one."""
    if origin.dims is None:
        return matrix
    dims = (origin.dims[mode], f"{origin.dims[mode]}_component")
    if origin.layout is not None:
        frame = require("pandas", "io").DataFrame(matrix, origin.layout.axes[mode])
        return frame.rename_axis(columns=dims[1])
    return to_xarray(matrix, dims, origin.coords) if origin.from_xarray else matrix


def plain(labels: Any) -> np.ndarray:
    """Labels as numbers, times or text, which NumPy stores without pickling."""
    found = np.asarray(labels)
    if found.ndim == 1 and found.dtype.kind in "biufUSMm":
        return found
    if all(isinstance(label, (int, float, np.number)) for label in labels):
        numbers = np.array(list(labels))
        if numbers.dtype != object:
            return numbers
    return np.array([str(label) for label in labels], str)


def own_labels(source: Origin, mode: int) -> np.ndarray | None:
    """The labels along a mode, if it has any."""
    labels = source.coords.get(source.dims[mode]) if source.dims else None
    return None if labels is None else plain(labels)


def same_labels(first: np.ndarray, second: np.ndarray) -> bool:
    labels = [np.asarray(first), np.asarray(second)]
    if {part.dtype.name for part in labels} == {"float32", "float64"}:
        # Text holds only the digits that tell single-precision numbers apart.
        labels = [part.astype(np.float32) for part in labels]
    return np.array_equal(labels[0], labels[1])


def check_same_labels(
    source: Labelled, dims: tuple[str, ...] | None, coords: Mapping[str, np.ndarray]
) -> None:
    """Refuse data whose names or labels differ from a model's, where both have them."""
    if source.dims and dims and source.dims != dims:
        raise ValueError(f"the data's modes are {source.dims}, the model's {dims}; match them")
    for name in source.coords.keys() & coords.keys():
        if not same_labels(source.coords[name], coords[name]):
            raise ValueError(
                f"the labels of {name!r} differ from the model's; give the same ones, in its order"
            )
