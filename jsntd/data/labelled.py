"""A tensor with names for its modes and labels along them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from jsntd.data.entries import Entries


@dataclass(frozen=True, eq=False, repr=False)
class Labelled:
    """What `read` returns and `fit` takes.

    Attributes:
        data: an array with NaN where missing, or `Entries`.
        dims: one name per mode, or None where the source has none.
        coords: for each named mode that has them, one label per index.
    """

    data: np.ndarray | Entries
    dims: tuple[str, ...] | None = None
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)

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
