"""A `DataFrame` or a `Series`: its rows by their labels, and its columns of numbers."""

import math
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jsntd.completion.containers.base import Container, unique_names
from jsntd.data.clocks import as_times
from jsntd.data.codes import is_code
from jsntd.data.keys import combined, find_keys, follow, may_label
from jsntd.data.labelled import Labelled, plain
from jsntd.extras import require
from jsntd.fitting.warning import warn

if TYPE_CHECKING:
    import pandas as pd

_SPARSEST = 20  # cells of the tensor for each row, beyond which the rows stay one mode
_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal")  # as pandas infers them


class _Mode(NamedTuple):
    """A mode's name and labels, and the index along it of each row or column."""

    name: str
    labels: np.ndarray
    places: np.ndarray


def _holds_numbers(column: "pd.Series") -> bool:
    inferred = require("pandas", "io").api.types.infer_dtype
    return column.dtype.kind in "biuf" or (
        column.dtype.kind == "O" and inferred(column) in _NUMBERS
    )


def _is_clock(cells: "pd.Index | np.ndarray") -> bool:
    return cells.dtype.kind in "Mm"


def _timed(cells: "pd.Index") -> "pd.Index":
    """The cells as NumPy's times, if they are times of any kind."""
    times = as_times(cells)
    return cells if times is None else require("pandas", "io").Index(times, name=cells.name)


def _folded(name: str, cells: "pd.Index") -> _Mode:
    """A mode with an index for each distinct label; times and numbers are sorted."""
    index, labels = cells.factorize(_is_clock(cells) or cells.dtype.kind in "iuf", False)
    return _Mode(name, plain(labels), index)


def _roles(frame: "pd.DataFrame") -> tuple[list["pd.Index"], list[int]]:
    """The labels of the rows, with time first, and the other columns of numbers.

    The labels are the levels of the index or, if it has no times, a column of times; and whatever
    else tells rows of one time apart.
    """
    pandas, index = require("pandas", "io"), frame.index
    levels = [_timed(index.get_level_values(at)) for at in range(index.nlevels)]
    cells = (
        own.astype(own.dtype.subtype) if isinstance(own.dtype, pandas.SparseDtype) else own
        for _, own in frame.items()
    )
    columns = [_timed(pandas.Index(own)) for own in cells]
    numbers = [at for at, own in enumerate(columns) if _holds_numbers(own)]
    clocks = [own for own in columns if _is_clock(own) and not own.hasnans]
    if len(levels) == 1 and not _is_clock(levels[0]) and clocks:
        levels = clocks[:1]
    if len(levels) == 1 and _is_clock(levels[0]) and not levels[0].is_unique:
        codes = {at: own.astype(str).factorize(False, False)[0] for at, own in enumerate(columns)}
        codes = {
            at: own
            for at, own in codes.items()
            if at not in numbers or (may_label(own) and not columns[at].hasnans)
        }
        keys = find_keys(levels[0].factorize(False, False)[0], codes)
        settled = follow([codes[at] for at in keys], codes)
        levels, numbers = (
            levels + [columns[at] for at in keys],
            [k for k in numbers if k not in settled],
        )
    return sorted(levels, key=lambda level: not _is_clock(level)), numbers


def _readings(frame: "pd.DataFrame", numbers: list[int], like: Labelled | None) -> list[int]:
    """Those columns of `numbers` that hold no codes; for later rows, by the first data's choice."""
    if like is not None:
        return [at for at in numbers if str(frame.columns[at]) not in like.left_out]
    values = {at: frame.iloc[:, at].to_numpy(float, na_value=np.nan) for at in numbers}
    codes = [
        at
        for at in numbers
        if isinstance(title := frame.columns[at], str) and is_code(title, values[at])
    ]
    codes = codes if len(codes) < len(numbers) else []
    if left := [frame.columns[at] for at in codes if np.isnan(values[at]).any()]:
        warn(
            f"the gaps of {', '.join(left)} are left, as those numbers seem to be codes; if they "
            "are readings, fill the frame's to_numpy()"
        )
    return [at for at in numbers if at not in codes]


def _row_modes(levels: list["pd.Index"], as_given: bool) -> list[_Mode]:
    """A mode for each level, with time first; or the rows as one mode, in the order of time."""
    rows = np.arange(len(levels[0]))
    names = unique_names(["row" if own.name is None else own.name for own in levels])
    if len(levels) > 1 and not as_given:
        modes = list(map(_folded, names, levels))
        distinct = combined([mode.places for mode in modes]).max() + 1 == len(rows)
        if distinct and math.prod(len(mode.labels) for mode in modes) <= _SPARSEST * len(rows):
            return modes
    first = levels[0]
    in_order = first.is_monotonic_increasing or first.is_monotonic_decreasing
    if len(levels) > 1 or (as_given and _is_clock(first) and not in_order):
        return [_Mode("row", rows, rows)]
    order = rows if in_order or not _is_clock(first) else np.argsort(plain(first), kind="stable")
    return [_Mode(names[0], plain(first)[order], np.argsort(order))]


def _matched(mode: _Mode, name: str, labels: np.ndarray) -> _Mode:
    """The mode with those labels, of which it may lack some."""
    places = {label: at for at, label in enumerate(labels.tolist())}
    if unknown := [label for label in mode.labels.tolist() if label not in places]:
        raise ValueError(
            f"the new data has {unknown[0]!r} in {mode.name!r}, and the first data had not; leave "
            "it out, or call complete on both together"
        )
    return _Mode(name, labels, np.array([places[own] for own in mode.labels.tolist()])[mode.places])


def _in_dtype(column: "pd.Series", rows: np.ndarray, fills: np.ndarray) -> "pd.Series":
    """A copy with `fills` in those rows, rounded if it can hold only whole numbers."""
    pandas = require("pandas", "io")
    if isinstance(kind := column.dtype, pandas.SparseDtype):
        return _in_dtype(column.sparse.to_dense(), rows, fills).astype(kind)
    if (scale := getattr(getattr(kind, "pyarrow_dtype", None), "scale", None)) is not None:
        return _in_dtype(
            column.astype(object), rows, np.array([Decimal(f"{x:.{scale}f}") for x in fills])
        ).astype(kind)
    dtype = np.dtype(getattr(column.dtype, "numpy_dtype", fills.dtype))
    dtype = column.dtype if isinstance(column.dtype, np.dtype) else dtype
    if dtype.kind in "biu":
        low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        fills = fills.round().clip(low, high)
    found = column.copy()
    found.iloc[rows] = fills.astype(dtype)
    return found


class FrameContainer(Container):
    """Columns that hold no readings are carried along, unless the `whole` frame is known to."""

    def __init__(
        self,
        data: "pd.DataFrame | pd.Series",
        as_given: bool,
        like: Labelled | None,
        mode: int,
        whole: bool = False,
    ) -> None:
        self._data, frame = data.copy(), data.to_frame() if data.ndim == 1 else data
        levels, numeric = _roles(frame) if len(frame) else ([], [])
        self._columns = list(range(frame.shape[1])) if whole else _readings(frame, numeric, like)
        if not self._columns or not len(frame):
            raise ValueError(
                f"the {type(data).__name__} holds no numbers; convert its columns of readings "
                "with pandas.to_numeric"
            )
        flat = like is not None and len(like.shape) == data.ndim
        modes, titles = _row_modes(levels, False), frame.columns[self._columns]
        if as_given or (flat and len(modes) > 1):
            modes = _row_modes(levels, True)
        if data.ndim == 2:
            labels = (
                np.array(unique_names(titles)) if titles.has_duplicates else plain(_timed(titles))
            )
            modes.append(_Mode(str(titles.name or "column"), labels, np.arange(len(titles))))
            is_table = _is_clock(modes[0].labels) or len(frame) >= len(titles)
            if labels.dtype.kind == "U" and len(titles) > 1 and is_table:
                self.variables = len(modes) - 1
        if like is not None and like.dims and len(like.dims) == len(modes):
            modes = [
                own._replace(name=name) if at == mode else _matched(own, name, like.coords[name])
                if name in like.coords else own._replace(name=name)
                for at, (own, name) in enumerate(zip(modes, like.dims))
            ]  # fmt: skip
        down = [own.places[:, None] for own in modes[: len(modes) + 1 - data.ndim]]
        self._index = (*down, *([modes[-1].places[None]] if data.ndim == 2 else []))
        self._shape = tuple(len(own.labels) for own in modes)
        numbers = frame.iloc[:, self._columns]
        single = all(
            own.kind == "f" and getattr(own, "subtype", own).itemsize <= 4 for own in numbers.dtypes
        )
        values = numbers.to_numpy(np.float32 if single else float, na_value=np.nan)
        dims = tuple(unique_names([own.name for own in modes]))
        coords = {name: own.labels for name, own in zip(dims, modes)}
        codes = {str(frame.columns[at]): "a code" for at in numeric if at not in self._columns}
        self.source = Labelled(self._scattered(values, np.nan), dims, coords, left_out=codes)

    def _scattered(self, cells: np.ndarray, elsewhere: float) -> np.ndarray:
        tensor = np.full(self._shape, elsewhere, cells.dtype)
        tensor[self._index] = cells
        return tensor

    def _by_label(self, extra: Any, name: str) -> np.ndarray:
        """A frame or a series in the data's order. A series is of its rows or else its columns."""
        data = self._data
        across = extra.ndim < data.ndim and not data.index.isin(extra.index).all()
        axes = {"index": data.columns[self._columns] if across else data.index}
        axes |= {"columns": data.columns[self._columns]} if extra.ndim == data.ndim == 2 else {}
        for axis, labels in axes.items():
            if not (own := getattr(extra, axis)).equals(labels):
                if own.has_duplicates or not labels.isin(own).all():
                    raise ValueError(
                        f"{name} lacks labels of the data, or repeats some; match them"
                    )
                extra = extra.reindex(**{axis: labels})
        found = extra.to_numpy(float, na_value=0)
        return found[None] if across else found.reshape(len(found), -1)

    def placed(self, extra: Any, name: str) -> Any:
        pandas, shape = require("pandas", "io"), (len(self._data), len(self._columns))
        if extra is None:  # a cell that has no row is no gap
            whole = name != "where" or math.prod(shape) == math.prod(self._shape)
            return None if whole else self._scattered(np.ones(shape, bool), False)
        if isinstance(extra, (pandas.DataFrame, pandas.Series)):
            cells = self._by_label(extra, name)
        else:
            cells = np.asarray(np.ma.filled(extra, 0))
            cells = cells[:, None] if cells.ndim == self._data.ndim == 1 else cells
            if cells.shape[-1:] == self._data.shape[1:] != ():
                cells = cells[..., self._columns]
        try:
            return self._scattered(np.broadcast_to(cells, shape), False)
        except ValueError:
            raise ValueError(
                f"{name} has shape {np.shape(extra)}, which does not broadcast to the data's "
                f"{self._data.shape}; give a frame or a series with the data's labels"
            ) from None

    def plain(self, tensor: np.ndarray) -> np.ndarray:
        cells = tensor[self._index]
        return cells[:, 0] if self._data.ndim == 1 else cells

    def wrapped(self, tensor: np.ndarray, gaps: np.ndarray | None) -> "pd.DataFrame | pd.Series":
        pandas, data, cells = require("pandas", "io"), self._data, tensor[self._index]
        if gaps is None:
            if data.ndim == 1:
                return pandas.Series(cells[:, 0], data.index, name=data.name)
            marks = np.zeros(data.shape, bool)
            marks[:, self._columns] = cells
            return pandas.DataFrame(marks, data.index, data.columns)
        filled = gaps[self._index]
        if data.ndim == 1:
            return _in_dtype(data, np.flatnonzero(filled), cells[filled])
        found = data.copy()
        for at, fills, marks in zip(self._columns, cells.T, filled.T):
            if marks.any():
                column = _in_dtype(data.iloc[:, at], np.flatnonzero(marks), fills[marks])
                found.isetitem(at, column.array)
        return found

    def stacked(self, tensors: np.ndarray, gaps: np.ndarray) -> list[Any]:
        return [self.wrapped(tensor, gaps) for tensor in tensors]
