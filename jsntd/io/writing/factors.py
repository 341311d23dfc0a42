"""A model as a folder of CSV files: one for each mode, and the weights or the core."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jsntd.atomic import replacing
from jsntd.data.labelled import Labelled
from jsntd.io.labels import mode_names, own_labels
from jsntd.io.writing.export import export, label_cells, text_cell

if TYPE_CHECKING:
    from jsntd.fitting.result import Result

_LONGEST = 40  # characters of a mode's name in that of its file
_OURS = re.compile(
    rb'(\xef\xbb\xbf)?"(?:[^"]|"")*"(,"component_0"|,"weight"\n|(,"[^\n]*")+,value\n)'
)


def file_names(modes: Sequence[str], is_cp: bool) -> list[str]:
    """Each mode's file, and then the weights' or the core's. They differ on any file system."""
    stems = [re.sub(r"[^\w-]+", "_", name)[:_LONGEST].strip("_-") for name in modes]
    folded = [stem.casefold() for stem in stems]
    reserved = re.compile(r"|weights|core|con|prn|aux|nul|(com|lpt)\d")
    if len(set(folded)) < len(folded) or any(map(reserved.fullmatch, folded)):
        stems = [f"mode_{mode}" for mode in range(len(modes))]
    return [f"{stem}.csv" for stem in (*stems, "weights" if is_cp else "core")]


def is_ours(path: Path) -> bool:
    """Whether a file starts as those of `write_factors` do, so that it may be replaced."""
    with path.open("rb") as stream:
        return bool(_OURS.match(stream.read(4096)))


def _write(path: Path, header: list[str], labels: np.ndarray, matrix: np.ndarray) -> None:
    rows = zip(label_cells(labels), map(",".join, matrix.astype(str).tolist()))
    text = "".join(",".join(row) + "\n" for row in (map(text_cell, header), *rows))
    with replacing(path) as stream:
        stream.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def write_factors(result: "Result", folder: str | os.PathLike[str]) -> None:
    """Make the folder if need be, and write the files that `file_names` gives."""
    (folder := Path(folder).expanduser()).mkdir(parents=True, exist_ok=True)
    modes = mode_names(result)
    *files, last = (folder / name for name in file_names(modes, result.is_cp))
    names = [np.array([f"component_{at}" for at in range(rank)]) for rank in result.rank]
    for mode, (path, matrix) in enumerate(zip(files, result.matrices)):
        labels = own_labels(result, mode)
        labels = np.arange(len(matrix)) if labels is None else labels
        _write(path, [modes[mode], *names[mode]], labels, matrix)
    if result.is_cp:
        _write(last, ["component", "weight"], names[0], result.weights[:, None])
    else:
        export(Labelled(result.core, modes, dict(zip(modes, names))), last)
