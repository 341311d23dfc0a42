"""Data that is one tensor already: an array, `Entries`, a `DataArray` or what `read` returns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jsntd.data.clocks import as_times
from jsntd.data.inputs import Data, as_labelled
from jsntd.data.labelled import Labelled, wrap
from jsntd.extras import require

_OF_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
DRAW = "draw"  # the name of the mode along which draws are stacked


def hollow(source: Labelled) -> Labelled:
    """The same shape and labels, with no data behind them."""
    return replace(source, data=np.broadcast_to(np.float32(0), source.shape))


def unpacked(array: Any) -> Any:
    """An xarray object that is not packed on saving, as its fills may pass the packed range."""
    if "scale_factor" in array.encoding or np.dtype(array.encoding.get("dtype", float)).kind != "f":
        array.encoding = {k: own for k, own in array.encoding.items() if k not in _OF_PACKING}
        array.attrs = {k: own for k, own in array.attrs.items() if not k.startswith("valid_")}
    return array


def with_calendar(source: Labelled, array: Any) -> Labelled:
    """With dates, and the times of CF's other calendars, as NumPy's and not as text."""
    others = {
        k: as_times(own)
        for k, own in array.indexes.items()
        if own.dtype == object and k in source.coords
    }
    return replace(
        source, coords={**source.coords, **{k: a for k, a in others.items() if a is not None}}
    )


def unique_names(names: Sequence[object]) -> list[str]:
    """The names as text, with a number after one that came before."""
    texts, seen = [], dict[str, int]()
    for name in map(str, names):
        seen[name] = seen.get(name, 0) + 1
        texts.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return texts


class Container:
    """Turns data into a tensor, and tensors of that shape back into its form.

    Attributes:
        source: the tensor with its labels.
        variables: the mode that is known to hold a variable in each slice, if any.
    """

    variables: int | None = None

    def __init__(self, data: Data) -> None:
        self.source = as_labelled(data)
        own = self.source.from_xarray and data is not self.source
        self._array = unpacked(data.copy(data=hollow(self.source).data)) if own else None
        if own:
            self.source = with_calendar(self.source, data)

    def placed(self, extra: Any, name: str) -> Any:
        """The argument `name`, a mask, weights or `where`, as it applies to the tensor."""
        return extra

    def plain(self, tensor: np.ndarray) -> np.ndarray:
        """A tensor as an array in the data's own order."""
        return tensor

    def wrapped(self, tensor: np.ndarray, gaps: np.ndarray | None) -> Any:
        """The data with its `gaps` taken from `tensor`; with None, a tensor of marks."""
        return wrap(tensor, self.source) if self._array is None else self._array.copy(data=tensor)

    def stacked(self, tensors: np.ndarray, gaps: np.ndarray) -> Any:
        """`wrapped` for a stack of tensors. pandas has no third axis, so it gets a list."""
        if self.source.layout is None and not self.source.from_xarray:
            return tensors
        parts = [self.wrapped(tensor, gaps) for tensor in tensors]
        return require("xarray", "xarray").concat(parts, DRAW) if self.source.from_xarray else parts
