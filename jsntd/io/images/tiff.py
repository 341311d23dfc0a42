"""TIFF files through tifffile: stacks, bands, every sample type, and ImageJ and OME axes."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jsntd.extras import require
from jsntd.io.arrays.plain import check_real, choose
from jsntd.io.guards import check_size, damaged, parsing, spell

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPageSeries

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NAMES = {"Y": "row", "X": "column", "S": "channel", "C": "channel", "Z": "depth", "T": "time"}
_GREY, _RGB, _YCBCR = 1, 2, 6
_ALPHA = (1, 2)
# For each value of the Orientation tag: swap rows and columns, then the step along each.
_UPRIGHT = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1)}
_UPRIGHT |= {5: (1, 1, 1), 6: (1, 1, -1), 7: (1, -1, -1), 8: (1, -1, 1)}


@contextmanager
def _strict(kind: str) -> Iterator[None]:
    """Refuse the file if tifffile logs that it has dropped pages or filled in zeros."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        harmless = "TiffTag" in text or "GDAL_NODATA" in text
        faults.extend([] if harmless or record.levelno < logging.WARNING else [text])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if faults:
        raise damaged(kind, faults[0].rpartition("> ")[2][:120])


def _is_picture(file: "TiffFile") -> bool:
    """Whether the samples are codes for colours: palettes, CMYK, ink on paper and the like."""
    page = file.pages.first
    if file.is_shaped or file.is_imagej or file.is_ome or page.bitspersample > 8:
        return False
    decoded = page.photometric == _YCBCR and page.compression == 7  # as RGB, by the JPEG codec
    return page.bitspersample < 8 or not (decoded or page.photometric in (_GREY, _RGB))


def _check(series: "TiffPageSeries", size: int, kind: str) -> None:
    page = series.keyframe
    check_real(series.dtype)
    if 0 in series.shape:
        raise damaged(kind, "it has no pixels")
    pixels = spell((page.imagewidth, page.imagelength))
    for frame in series.pages if series.dataoffset is None else [page]:
        if frame is None:
            raise damaged(kind, "some of its planes are missing, or in other files")
        ends = [start + count for start, count in zip(frame.dataoffsets, frame.databytecounts)]
        short = (
            page.compression == 1
            and sum(frame.databytecounts) < page.size * page.bitspersample // 8
        )
        if short or len(ends) < math.prod(page.chunked) or max(ends) > size:
            raise damaged(kind, f"it claims {pixels} pixels but holds fewer")


def _check_ome(file: "TiffFile", size: int) -> None:
    """Refuse the header's claim, as tifffile would make a list of that many planes."""
    for tag in re.findall(r"<(?:\w+:)?Pixels\s[^>]*", file.ome_metadata or ""):
        check_size([*map(int, re.findall(r"""\sSize[XYZCT]\s*=\s*["'](\d{1,18})""", tag))], size)


def _pixels(file: "TiffFile", series: list["TiffPageSeries"]) -> tuple[np.ndarray, list[str]]:
    page, axes = series[0].keyframe, "I" + series[0].axes
    # Rows, columns and channels come first, as for other images, and the file's outermost last.
    order = sorted(range(len(axes)), key=lambda at: ("YXSC".find(axes[at]) % 5, -at))
    stack = np.stack([part.asarray().reshape(part.shape) for part in series]).transpose(order)
    letters = [axes[at] for k, at in enumerate(order) if k < 2 or stack.shape[k] > 1]
    stack = stack.reshape(*stack.shape[:2], *(n for n in stack.shape[2:] if n > 1))
    stack = stack.astype(float, order="C")
    if (marker := page.tags.valueof("GDAL_NODATA")) is not None:
        with suppress(ValueError, OverflowError):
            stack[stack == series[0].dtype.type(float(marker))] = np.nan
    # tifffile declares the last of any four planes to be alpha, unless its caller objects.
    if len(page.extrasamples) == 1 and page.extrasamples[0] in _ALPHA and not file.is_shaped:
        stack = np.where(stack[:, :, -1:] == 0, np.nan, stack[:, :, :-1])
        if stack.shape[2] == 1:
            stack, letters = stack[:, :, 0], letters[:2] + letters[3:]
    swap, down, across = _UPRIGHT.get(page.tags.valueof("Orientation"), (0, 1, 1))
    names = [_NAMES.get(letter, "image") for letter in letters]
    dims = [
        f"{n}_{names[:at].count(n) + 1}" if n in names[:at] else n for at, n in enumerate(names)
    ]
    return np.ascontiguousarray((stack.swapaxes(0, 1) if swap else stack)[::down, ::across]), dims


def read_tiff(path: Path, variable: str | None) -> tuple[np.ndarray, list[str], bool] | None:
    """The samples, their modes' names and whether they are RGB; None for a job of Pillow's."""
    tifffile, kind, size = require("tifffile", "io"), f"image {path.name}", path.stat().st_size
    with parsing(kind), _strict(kind), tifffile.TiffFile(path, _multifile=False) as file:
        if _is_picture(file):
            return None
        _check_ome(file, size)
        found = [part for part in file.series if not part.keyframe.is_reduced] or file.series
        # Frames that were appended one by one are a series each.
        if variable is not None or len({(part.shape, part.axes) for part in found}) > 1:
            shapes = {str(at + 1): part.shape for at, part in enumerate(found)}
            found = [found[int(choose(shapes, variable, tie=True)) - 1]]
        check_size((*found[0].shape, len(found)), stored=size)
        for series in found:
            _check(series, size, kind)
        page = found[0].keyframe
        if page.compression not in tifffile.TIFF.DECOMPRESSORS or page.compression in (5, 7):
            require("imagecodecs", "io")
        stack, dims = _pixels(file, found)
    coloured = page.photometric in (_RGB, _YCBCR) and stack.shape[2:3] == (3,)
    return stack, dims, coloured
