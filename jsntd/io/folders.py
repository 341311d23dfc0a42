"""A folder of labelled matrices, one per sample, aligned by their labels."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.io.guards import check_size, warn
from jsntd.io.images import pictures
from jsntd.io.labels import as_text
from jsntd.io.listing import files_in
from jsntd.io.options import Options, flag, some
from jsntd.io.tables.axes import make_axis
from jsntd.io.tables.cells import is_number
from jsntd.io.tables.grids import Grid
from jsntd.io.tables.tensors import read_table

_TABLES = (".csv", ".tsv", ".xlsx")
_TEXT = (".txt", ".dat")  # beside tables, these are notes
SUFFIXES = _TABLES + _TEXT


def _matrix(path: Path, grid_of: Callable[[Path, Options], Grid], options: Options) -> Labelled:
    try:
        grid = grid_of(path, options)
        if len(grid.header) < 2 or (is_number(grid.header[0]) and not options.header):
            raise ValueError(
                "each file in a folder needs labels in its first row and column; "
                f"if a number fills the corner give {flag('header', True)}"
            )
        return read_table(grid, options, matrix=True)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error.__cause__


def _aligned(name: str, labels: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """All the samples' labels, sorted unless every sample has the same, and where each one's go."""
    if len({part.dtype.kind in "if" or part.dtype.kind for part in labels}) > 1:
        raise ValueError(f"the {name} labels are of different kinds in its files; make them alike")
    joined = np.concatenate(labels)
    same = all(np.array_equal(part, labels[0]) for part in labels)
    axis = make_axis(name, joined, np.arange(len(joined)), sort=not same)
    if len(labels) > 1 and len(axis.labels) == len(joined):
        warn(f"no two files share a {name} label ({some(as_text(axis.labels), 4)}); round them")
    return axis.labels, np.split(axis.index, np.cumsum([len(part) for part in labels[:-1]]))


def read_folder(
    folder: Path, grid_of: Callable[[Path, Options], Grid], options: Options
) -> Labelled:
    """Row by column by sample. A cell that a sample lacks is a gap."""
    paths = files_in(folder, _TABLES) or files_in(folder, _TEXT)
    if not paths:
        kinds = " ".join(pictures.SUFFIXES + SUFFIXES)
        raise ValueError(f"the folder holds no images or matrices ({kinds}); name a data file")
    options.allow("a folder of matrices", "across header variable encoding decimal date_order")
    if options.header is False:
        raise ValueError(f"matrices are aligned by their labels; leave out {flag('header', False)}")
    if skipped := [path.name for path in files_in(folder, _TEXT) if path not in paths]:
        warn(f"{some(skipped, 4)} in the folder is not read; end a sample's name in .csv or .tsv")
    matrices = [_matrix(path, grid_of, options) for path in paths]
    labels = [list(matrix.coords.values()) for matrix in matrices]
    rows, row_places = _aligned("row", [pair[0] for pair in labels])
    columns, column_places = _aligned("column", [pair[1] for pair in labels])
    check_size(shape := (len(rows), len(columns), len(paths)))
    stack = np.full(shape, np.nan)
    for sample, (matrix, down, across) in enumerate(zip(matrices, row_places, column_places)):
        stack[down[:, None], across, sample] = np.asarray(matrix)
    # Instruments may put the sample's name in the corner.
    corners = {next(iter(matrix.coords)) for matrix in matrices} - {"sample"}
    dims = (corners.pop() if len(corners) == 1 else "row", options.across or "column", "sample")
    stems = [path.stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else [path.name for path in paths]
    return Labelled(stack, dims, dict(zip(dims, (rows, columns, np.array(names)))))
