"""Modes that run over the pixels of a scene."""

import re

import numpy as np

from jsntd.data.labelled import Labelled, Origin, is_entries, own_labels

PIXEL = "pixel"


def by_pixel(source: Labelled) -> Labelled:
    """With its first two modes as one, whose labels, such as "r3c7", keep each pixel's place."""
    if len(source.shape) < 3 or is_entries(source.data):
        raise ValueError(
            f"the data has shape {source.shape}; pixels need a dense array of rows, columns and "
            "a third mode"
        )
    height, width, *rest = source.shape
    dims = (PIXEL, *(source.dims or [f"mode_{k - 1}" for k in range(len(source.shape))])[2:])
    coords = {name: source.coords[name] for name in dims[1:] if name in source.coords}
    coords[PIXEL] = np.array([f"r{row}c{column}" for row, column in np.ndindex(height, width)])
    return Labelled(source.data.reshape(-1, *rest), dims, coords)


def scene_of(source: Origin, mode: int) -> tuple[int, int] | None:
    """The height and width of a mode that `by_pixel` made."""
    labels = own_labels(source, mode)
    if labels is None or not source.dims or source.dims[mode] != PIXEL:
        return None
    last = re.fullmatch(r"r(\d+)c(\d+)", str(labels[-1]))
    shape = (int(last[1]) + 1, int(last[2]) + 1) if last else (0, 0)
    return shape if shape[0] * shape[1] == len(labels) else None
