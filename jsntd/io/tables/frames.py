"""pandas objects as tensors."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jsntd.data.labelled import Labelled, Layout
from jsntd.extras import require
from jsntd.io.options import Options, flag
from jsntd.io.tables import dates
from jsntd.io.tables.axes import Axis, labels_of, make_axis
from jsntd.io.tables.cells import Column, parse_values
from jsntd.io.tables.roles import Roles, find_roles
from jsntd.io.tables.tensors import tabulate

if TYPE_CHECKING:
    import pandas as pd

OPTIONS = "modes value across unlisted duplicates decimal date_order"


def _axis(
    name: str,
    cells: "pd.Index",
    part: str,
    options: Options,
    *,
    sort: bool,
    divides_day: bool = False,
) -> tuple[Axis, "pd.Index"]:
    """A mode, and its labels as pandas had them."""
    pandas, lines = require("pandas", "io"), np.arange(1, len(cells) + 1)
    try:
        codes, distinct = cells.factorize()
    except (TypeError, NotImplementedError):
        raise ValueError(f"{name!r} holds lists or records; give one label per row") from None
    if (codes < 0).any():
        raise ValueError(
            f"row {(codes < 0).argmax() + 1} has no label in {name!r}; fill it in or drop the row"
        )
    own = pandas.Index(np.asarray(distinct)) if distinct.dtype == "category" else distinct
    if isinstance(own, pandas.PeriodIndex):
        own = own.to_timestamp()
    if isinstance(own, pandas.DatetimeIndex):
        # As in text: the clock's reading, but UTC where the offsets differ.
        clock = own.tz_localize(None)
        utc = own.tz_convert(None) if own.tz and not part else clock
        moments = (utc if (clock - utc).nunique() > 1 else clock).to_numpy()
        if own.tz and divides_day:
            moments = dates.standard_time(moments, (clock - own.tz_convert(None)).to_numpy())
        labels = dates.part_of(moments, part) if part else dates.coarsest(moments)
    elif own.dtype.kind in "biufm" and not part:
        labels = own.to_numpy(getattr(own.dtype, "numpy_dtype", None))
    else:
        labels = labels_of(
            Column(repr(name), [*map(str, own)], codes, lines), part, options, "", divides_day
        )
    name = f"{name}:{part}" if part else name
    if getattr(cells.dtype, "ordered", False) and not part:
        ranks = make_axis(name, distinct.codes, codes)
        axis = replace(ranks, labels=labels[np.argsort(distinct.codes)])
    else:
        axis = make_axis(name, labels, codes, sort=sort)
    if part:
        return axis, pandas.Index(axis.labels, name=name)
    rows = np.empty(len(axis.labels), np.intp)
    rows[axis.index] = lines - 1
    return axis, cells[rows]


def _numbers(name: str, cells: "pd.Index", options: Options) -> np.ndarray:
    if cells.dtype.kind in "biuf":
        single = cells.dtype.kind == "f" and cells.dtype.itemsize <= 4
        values = cells.to_numpy(np.float32 if single else float, copy=True, na_value=np.nan)
        return options.mark_gaps(values, words=True)
    texts = ["" if gap else str(cell) for cell, gap in zip(cells, cells.isna())]
    return parse_values(Column.of(repr(name), texts, np.arange(1, len(texts) + 1)), options, "")


def _levels(index: "pd.Index", default: str) -> tuple[list[str], list["pd.Index"]]:
    """The names and the cells of the levels of an index."""
    names = [
        str(name) if name is not None else f"{default}_{at}" if index.nlevels > 1 else default
        for at, name in enumerate(index.names)
    ]
    return names, [index.get_level_values(at) for at in range(index.nlevels)]


def _roles(
    frame: "pd.DataFrame", header: list[str], levels: int, options: Options, *, series: bool
) -> Roles:
    """The roles among `levels` of the index and then the columns."""
    numeric: list[bool | None] = [*[False] * levels, *(d.kind in "biuf" for d in frame.dtypes)]
    modes, columns = [(at, "") for at in range(levels)], list(range(levels, len(header)))
    if series or (levels > 1 and len(columns) == 1 and numeric[-1] and not options.across):
        value = options.value or header[-1]
        return find_roles(header, numeric, replace(options, value=value))
    block = levels and all(numeric[levels:]) and not (options.modes or options.value)
    across = options.across or frame.columns.name or frame.columns.nlevels > 1
    if block and (across or (levels == 1 and "value" not in header)):
        return Roles(modes, columns, "column", matrix=levels == 1)
    if frame.columns.nlevels > 1:
        raise ValueError(
            "its columns have several levels; put the labels of the rows in the index, "
            f"leave only numbers in the columns, and give neither {flag('modes')} nor a value"
        )
    return find_roles(header, numeric, options)


def read_frame(source: "pd.DataFrame | pd.Series", options: Options) -> Labelled:
    """The levels of the index count as columns, unless it only numbers the rows."""
    pandas, series = require("pandas", "io"), source.ndim == 1
    options.allow("a pandas object", OPTIONS)
    if source.empty:
        raise ValueError("it has no rows of data; give one per entry")
    if series and source.index.nlevels < 2 and not options.modes:
        raise ValueError("it has one mode; give it a MultiIndex with a level per mode")
    frame = source.to_frame("value") if series else source
    index, titles = frame.index, frame.columns
    counts = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
    plain = titles.nlevels == 1 and any(isinstance(title, str) for title in titles)
    names, cells = ([], []) if counts and plain else _levels(index, "row")
    kept = [at for at, name in enumerate(names) if name not in titles.tolist()]
    header = [names[at] for at in kept] + [str(title) for title in titles]
    cells = [cells[at] for at in kept] + [pandas.Index(column) for _, column in frame.items()]
    roles = _roles(frame, header, len(kept), options, series=series)

    sort = not roles.matrix
    down = [
        _axis(header[at], cells[at], part, options, sort=sort, divides_day=roles.divides_day(at))
        for at, part in roles.modes
    ]
    chosen, across = titles[[at - len(kept) for at in roles.values if at >= len(kept)]], []
    if roles.across is not None:
        names, levels = _levels(chosen, "column")
        names = [options.across] if options.across and len(names) == 1 else names
        across = [_axis(name, level, "", options, sort=False) for name, level in zip(names, levels)]
    values = np.array([_numbers(header[at], cells[at], options) for at in roles.values]).T
    lines = np.arange(1, len(frame) + 1)
    found = tabulate([a for a, _ in down], [a for a, _ in across], values, lines, options)
    layout = Layout(
        axes=tuple(labels for _, labels in down + across),
        across=len(across),
        name=source.name if series else next(iter(chosen), "value"),
        indexed=all(at < len(kept) for at, _ in roles.modes),
        series=series,
    )
    return replace(found, layout=layout)
