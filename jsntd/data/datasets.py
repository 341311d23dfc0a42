"""The variables of an xarray `Dataset` that are filled together."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr


def _gaps(array: "xr.DataArray") -> int:
    return int(array.isnull().sum())


def chosen_variables(dataset: "xr.Dataset") -> list[Hashable]:
    """The variables of floats on the dimensions with the most gaps, or else the most entries."""
    groups: dict[frozenset[Hashable], list[Hashable]] = {}
    for name, array in dataset.data_vars.items():
        if array.dtype.kind == "f" and array.ndim and array.notnull().any():
            groups.setdefault(frozenset(array.dims), []).append(name)
    if not groups:
        raise ValueError("the Dataset has no variable of floats with a reading; give it one")

    def merit(names: list[Hashable]) -> tuple[int, int]:
        return sum(_gaps(dataset[name]) for name in names), len(names) * dataset[names[0]].size

    return max(groups.values(), key=merit)
