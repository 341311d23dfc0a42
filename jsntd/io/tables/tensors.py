"""Tables as tensors: long, wide with a mode across the columns, or a labelled matrix."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jsntd.data.keys import combined, find_keys, follow
from jsntd.data.labelled import Labelled
from jsntd.io.assembly import assemble
from jsntd.io.guards import warn
from jsntd.io.labels import as_text
from jsntd.io.options import Options, flag, some
from jsntd.io.tables import clocks, dates, verbatim
from jsntd.io.tables.axes import Axis, labels_of, make_axis
from jsntd.io.tables.cells import Column, is_number
from jsntd.io.tables.delimited import Delimited
from jsntd.io.tables.grids import Grid
from jsntd.io.tables.kinds import TEXT, Kinds
from jsntd.io.tables.pruning import codes_of, needless
from jsntd.io.tables.roles import Roles, Undecided, table_roles

OPTIONS = "modes value across header unlisted duplicates decimal date_order"
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|(ins)?gesamt", re.IGNORECASE)


def tabulate(
    down: Sequence[Axis],
    across: Sequence[Axis],
    values: np.ndarray,
    lines: np.ndarray,
    options: Options,
) -> Labelled:
    """The tensor of `values`, rows by columns. With no column, each row counts as 1."""
    coords = {axis.name: axis.labels for axis in (*down, *across)}
    if len(coords) < len(down) + len(across):
        names = some(axis.name for axis in (*down, *across))
        raise ValueError(f"two modes share a name among {names}; rename one")
    width = values.shape[1] if values.size else 0
    if across and len(set(zip(*(axis.index.tolist() for axis in across)))) < width:
        raise ValueError("two columns of values have the same label; rename or remove one")
    indices = [axis.index for axis in down]
    if across:
        indices = [np.repeat(index, width) for index in indices]
        indices += [np.tile(axis.index, len(lines)) for axis in across]
        lines = np.repeat(lines, width)
    listed, unlisted = (values.ravel(), "missing") if width else (np.ones(len(lines)), "zero")
    shape = tuple(map(len, coords.values()))
    data = assemble(indices, listed, shape, lines, options, unlisted=unlisted)
    return Labelled(data, tuple(coords), coords)


def _warn_of_data(grid: Grid, names: list[str], columns: list[Column]) -> None:
    """With no column of numbers, only its labels can show that a first row is not a header."""
    for name in names:
        if is_number(name) or any(name in column.texts for column in columns):
            warn(
                f"the first row ({some(grid.header, 4)}) looks like data but is read as the "
                f"header; give {flag('header', False)} to keep it, or {flag('header', True)}"
            )
            return


def _warn_of_total(column: Column) -> None:
    if _TOTAL.fullmatch(column.texts[last := column.codes[-1]]):
        warn(
            f"{column.place(last)}, which is read as one more label; remove it if it sums the rest"
        )


def _across(grid: Grid, name: str, values: list[int], lines: np.ndarray, options: Options) -> Axis:
    titles = [grid.header[at] for at in values]
    line = np.full(len(titles), max(int(lines[0]) - 1, 1))
    column = Column.of(f"title {name!r}", titles, line)
    return make_axis(name, labels_of(column, "", options, grid.separator), column.codes, sort=False)


def _down(grid: Grid, roles: Roles, columns: dict[int, Column], options: Options) -> list[Axis]:
    guarded, quoted = (grid.guarded, grid.quoted) if isinstance(grid, Delimited) else (False, None)
    down = []
    for at, part in roles.modes:
        name, exact, column = grid.header[at], quoted is not None and not part, columns[at]
        if quoted is not None and exact:
            name, texts = verbatim.unguard(grid.titles[at]), [*map(verbatim.unguard, column.cells)]
            labels = np.array(texts) if quoted[at] else verbatim.restore(texts)
        else:
            labels = labels_of(column, part, options, grid.separator, roles.divides_day(at))
            if guarded and labels.dtype.kind == "U":
                labels = np.array([*map(verbatim.unguard, labels.tolist())])
        if not name or (roles.matrix and (is_number(name) or name == roles.across)):
            name = "row"
        name = f"column_{name}" if options.header is False else name
        name = f"{name}:{part}" if part else name
        down.append(make_axis(name, labels, column.codes, sort=not (exact or roles.matrix)))
    if roles.matrix and len(down) > 1:
        texts = [np.array(as_text(axis.labels))[axis.index] for axis in down]
        joined, name = np.array([*map(" ".join, zip(*texts))]), " ".join(own.name for own in down)
        return [make_axis(name, joined, np.arange(len(joined)), sort=False)]
    return down


def _with_left_out(found: Labelled, grid: Grid, reasons: dict[int, str]) -> Labelled:
    names = {grid.header[at] or f"column {at + 1}": reasons[at] for at in sorted(reasons)}
    return replace(found, left_out=names)


def _read_series(grid: Grid, kinds: Kinds, options: Options) -> Labelled | None:
    """Time by sensor, with a mode before them for each column that tells like times apart."""
    times, labels = [*kinds.clock.values()], kinds.labels
    found, values, lines = grid.body([*times, *labels], kinds.readings, options)
    clock = clocks.read_clock(dict(zip(kinds.clock, found)), options, grid.separator)
    columns, timed = dict(zip(labels, found[len(times) :])), clock.wall.dtype.kind == "M"
    moments = dates.coarsest(clock.instants) if timed else clock.wall
    time = make_axis(grid.header[times[0]] or "row", moments, np.arange(len(lines)))
    keys = find_keys(time.index, codes := {at: codes_of(own) for at, own in columns.items()})
    settled = follow([codes[at] for at in keys if at in kinds.readings], codes)
    sensors = [at for at in kinds.readings if at not in settled]
    if not sensors or (not timed and len(time.labels) < len(lines)):
        return None
    down = [*_down(grid, Roles([(at, "") for at in keys], []), columns, options), time]
    values = values[:, np.isin(kinds.readings, sensors)]
    across = _across(grid, options.across or "column", sensors, lines, options)
    reasons = dict.fromkeys(settled, "the same throughout each series") | kinds.others
    reasons = {at: kind for at, kind in reasons.items() if at not in keys}
    return _with_left_out(tabulate(down, [across], values, lines, options), grid, reasons)


def _pruned(grid: Grid, roles: Roles, columns: dict[int, Column], options: Options) -> Roles:
    """Without the modes that were not asked for and are not needed."""
    modes = {at: columns[at] for at, _ in roles.modes}
    for at in (at for at, kind in roles.left_out.items() if kind == TEXT and at in columns):
        known = combined([*map(codes_of, modes.values())])
        if combined([known, codes_of(columns[at])]).max() > known.max():
            raise ValueError(
                f"column {grid.header[at]!r} holds no numbers; add it to {flag('modes')}, "
                f"or list the columns of values in {flag('value')}"
            )
    if roles.matrix or options.modes or options.header is False or getattr(grid, "guarded", False):
        return roles
    dropped = needless(grid.header, modes, roles.values, wide=roles.across is not None)
    kept = [mode for mode in roles.modes if mode[0] not in dropped]
    return replace(roles, modes=kept, left_out=roles.left_out | dropped)


def read_table(grid: Grid, options: Options, *, matrix: bool = False) -> Labelled:
    """The tensor in `grid`, which with `matrix` is known to have labels on both sides."""
    own = isinstance(grid, Delimited) and grid.quoted is not None
    try:
        if own and not (options.modes or options.value or options.across):
            *modes, value = range(len(grid.titles))
            roles = Roles([(at, "") for at in modes], [value])
        else:
            roles = table_roles(grid, options, matrix)
    except Undecided as doubt:
        if doubt.kinds is None or (series := _read_series(grid, doubt.kinds, options)) is None:
            if doubt.kinds is None and not options.modes:
                clocks.check_times(grid.first_columns()[0])
            raise ValueError(str(doubt)) from None
        return series
    texts = [at for at, kind in roles.left_out.items() if kind == TEXT]
    labels = [*dict.fromkeys([*(at for at, _ in roles.modes), *texts])]
    found, values, lines = grid.body(labels, roles.values, options)
    roles = _pruned(grid, roles, columns := dict(zip(labels, found)), options)
    down, across = _down(grid, roles, columns, options), []
    if roles.across is not None:
        across = [_across(grid, roles.across, roles.values, lines, options)]
    elif not roles.values and options.header is None and options.modes is None:
        _warn_of_data(grid, [grid.header[at] for at in labels], found)
    tensor = tabulate(down, across, values, lines, options)
    for at, _ in () if own else roles.modes:
        _warn_of_total(columns[at])
    return _with_left_out(tensor, grid, roles.left_out)
