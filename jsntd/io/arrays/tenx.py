"""The counts of 10x Genomics' Cell Ranger: a Matrix Market file with its labels, or HDF5."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.arrays.market import check_lengths, from_matrix, read_market
from jsntd.io.arrays.plain import choose
from jsntd.io.guards import Refusal
from jsntd.io.options import Options, some

if TYPE_CHECKING:
    import h5py

# Archives such as GEO put a sample's name before each of the three.
_MATRIX = re.compile(r"([^.].*|)matrix\.mtx(\.gz)?", re.IGNORECASE)
_PARTS = {"data", "indices", "indptr", "shape", "barcodes"}


def _labelled(
    found: Labelled, ids: Sequence[str], names: Sequence[str], barcodes: Sequence[str]
) -> Labelled:
    """Features go by their names. One that several share is followed by its identifier."""
    if (len(ids), len(names), len(barcodes)) != (found.shape[0], *found.shape):
        raise Refusal(
            f"it has {len(names):,} features and {len(barcodes):,} barcodes for a matrix of "
            f"{found.shape[0]:,} by {found.shape[1]:,}; copy all the files of one run again"
        )
    counts = Counter(names)
    features = [name if counts[name] == 1 else f"{name} ({own})" for own, name in zip(ids, names)]
    coords = {"feature": np.array(features), "barcode": np.array(barcodes)}
    return replace(found, dims=tuple(coords), coords=coords)


def files_of(path: Path) -> tuple[Path, Path, Path] | None:
    """The matrix, features and barcodes, of a folder that holds them or of the matrix itself."""
    within = sorted(path.iterdir()) if path.is_dir() else [path]
    matrices = {found[1]: own for own in within if (found := _MATRIX.fullmatch(own.name))}
    if len(matrices) > 1:
        raise ValueError(f"it holds {some(own.name for own in matrices.values())}; name one")
    for prefix, matrix in matrices.items():
        features, barcodes = (
            next((own for own in sorted(matrix.parent.iterdir()) if is_part(own.name)), None)
            for names in ("features|genes", "barcodes")
            for is_part in [
                re.compile(rf"{re.escape(prefix)}({names})\.tsv(\.gz)?", re.I).fullmatch
            ]
        )
        if features and barcodes:
            return matrix, features, barcodes
        if path.is_dir():
            raise ValueError(
                f"{matrix.name} has no {'barcodes' if features else 'features'}.tsv beside it; "
                "copy that too, or name the matrix to read it without labels"
            )
    return None


def read_files(
    paths: Sequence[Path], text_of: Callable[[Path], bytes], options: Options
) -> Labelled:
    """Feature by barcode, from the files that `files_of` found."""
    found = read_market(text_of(paths[0]), options)
    features, barcodes = (
        [line.split("\t") for line in text_of(path).decode().splitlines() if line.strip()]
        for path in paths[1:]
    )
    ids, names = ([row[:2][at] for row in features] for at in (0, -1))
    return _labelled(found, ids, names, [row[0] for row in barcodes])


def groups_of(file: "h5py.File") -> dict[str, "h5py.Group"]:
    """The count matrices in an HDF5 file: one, or before Cell Ranger 3 one for each genome."""
    kind = require("h5py", "io").Group
    return {name: own for name, own in file.items() if isinstance(own, kind) and {*own} >= _PARTS}


def read_group(file: "h5py.File", options: Options, stored: int) -> Labelled:
    """Feature by barcode, from an HDF5 file whose datasets are of a credible size."""
    options.allow("a 10x file", "variable unlisted")
    groups = groups_of(file)
    shapes = {name: tuple(own["shape"][()].tolist()) for name, own in groups.items()}
    group = groups[name := choose(shapes, options.variable)]
    check_lengths(shapes[name], stored)
    parts = tuple(group[part][()] for part in ("data", "indices", "indptr"))
    matrix = require("scipy.sparse", "io").csc_array(parts, shapes[name])
    matrix.check_format()
    labels = ("features/id", "features/name") if "features" in group else ("genes", "gene_names")
    texts = (group[own].asstr("utf-8")[()].tolist() for own in (*labels, "barcodes"))
    return _labelled(from_matrix(matrix, options), *texts)
