"""Tables as tensors: long, wide with a mode across the columns, or a labelled matrix."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.io import dates, verbatim
from jsntd.io.assembly import assemble
from jsntd.io.axes import Axis, labels_of, make_axis
from jsntd.io.cells import Column, is_gap, is_number, tidy
from jsntd.io.delimited import Delimited
from jsntd.io.grids import TYPED, Grid
from jsntd.io.guards import warn
from jsntd.io.options import Options, flag, some
from jsntd.io.roles import Roles, find_roles

OPTIONS = "modes value across header unlisted duplicates decimal date_order"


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


def _is_scale(texts: list[str]) -> bool:
    return all(map(is_number, texts)) or dates.are_dates(texts)


def _is_matrix(header: list[str], stubs: list[str], options: Options) -> bool:
    """Whether a first row and column beside a block of numbers can only be labels."""
    corner, *titles = header
    if options.modes or options.value or options.header is False or not titles or not all(titles):
        return False
    if corner:  # otherwise the first row may be data, as in alice,3,5
        return _is_scale(titles) and bool(
            options.header or (_is_scale(stubs) and not _is_scale([corner]))
        )
    # Whole numbers beside named columns may be the index of a data frame.
    named = titles[-1].casefold() != "value" and not all(map(str.isdecimal, stubs))
    return named or _is_scale(titles) or options.across is not None


def _warn_of_data(grid: Grid, names: list[str], columns: list[Column]) -> None:
    """With no column of numbers, only its labels can show that a first row is not a header."""
    for name in names:
        if is_number(name) or any(name in column.texts for column in columns):
            warn(
                f"the first row ({some(grid.header, 4)}) looks like data but is read as the "
                f"header; give {flag('header', False)} to keep it, or {flag('header', True)}"
            )
            return


def _roles(grid: Grid, options: Options, matrix: bool) -> Roles:
    sample = [cells for _, cells in islice(grid.checked(grid.sample), TYPED)]
    if not sample:
        raise ValueError("it has a header but no rows of data; copy or save it again")
    header, markers = grid.header, set(options.missing or ())
    numeric: list[bool | None] = []
    for at in range(len(header)):
        texts = {tidy(cell) for cell in {cells[at] for cells in sample}}
        known = [text for text in texts if is_number(text) or not (is_gap(text) or text in markers)]
        numeric.append(any(map(is_number, known)) if known else None)
    stubs = [tidy(cells[0]) for cells in sample]
    if matrix or (False not in numeric[1:] and _is_matrix(header, stubs, options)):
        return Roles([(0, "")], list(range(1, len(header))), options.across or "column", True)
    return find_roles(header, numeric, options)


def read_table(grid: Grid, options: Options, *, matrix: bool = False) -> Labelled:
    """The tensor in `grid`, which with `matrix` is known to have labels on both sides."""
    roles = _roles(grid, options, matrix)
    columns, values, lines = grid.body([at for at, _ in roles.modes], roles.values, options)
    guarded, quoted = (grid.guarded, grid.quoted) if isinstance(grid, Delimited) else (False, None)
    down = []
    for (at, part), column in zip(roles.modes, columns):
        name, exact = grid.header[at], quoted is not None and not part
        if quoted is not None and exact:
            name, texts = verbatim.unguard(grid.titles[at]), [*map(verbatim.unguard, column.cells)]
            labels = np.array(texts) if quoted[at] else verbatim.restore(texts)
        else:
            labels = labels_of(column, part, options, grid.separator)
            if guarded and labels.dtype.kind == "U":
                labels = np.array([*map(verbatim.unguard, labels.tolist())])
        if roles.matrix and (not name or is_number(name) or name == roles.across):
            name = "row"
        name = f"column_{name}" if options.header is False else name
        name = f"{name}:{part}" if part else name
        down.append(make_axis(name, labels, column.codes, sort=not (exact or roles.matrix)))
    across = []
    if roles.across is not None:
        titles = [grid.header[at] for at in roles.values]
        line = np.full(len(titles), max(int(lines[0]) - 1, 1))
        column = Column.of(f"title {roles.across!r}", titles, line)
        labels = labels_of(column, "", options, grid.separator)
        across = [make_axis(roles.across, labels, column.codes, sort=False)]
    elif not roles.values and options.header is None and options.modes is None:
        _warn_of_data(grid, [grid.header[at] for at, _ in roles.modes], columns)
    return tabulate(down, across, values, lines, options)
