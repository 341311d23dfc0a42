"""A folder of images, or the frames of one image file, stacked along a last mode."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.cells import natural
from jsntd.io.guards import Refusal, check_size, damaged, parsing, spell
from jsntd.io.options import Options

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    pillow = require("PIL.Image", "io")
    with parsing(f"image {path.name}"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about metadata; sizes are checked here
        with pillow.open(path, formats=_FORMATS) as image:
            check_size(image.size)
            yield image


def _frames(image: Any) -> int:
    # The further frames of a camera's JPEG are previews.
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def _pixels(image: Any, name: str) -> np.ndarray:
    """Rows by columns (by red, green, blue), upright, with NaN where fully transparent."""
    if image.mode in ("RGB", "RGBA") and any(
        depth in str(tile[3]) for tile in image.tile for depth in (";16B", ";16L", ";16N")
    ):
        raise Refusal(f"{name} has 16-bit colour, which Pillow cuts to 8; save the stack as .npy")
    if image.format == "TIFF":  # Pillow pads with black what the strips do not cover
        boxes = [tile[1] for tile in image.tile]
        covered = sum((right - left) * (bottom - top) for left, top, right, bottom in boxes)
        if covered < image.width * image.height:
            raise damaged(f"image {name}", f"it claims {spell(image.size)} pixels but holds fewer")
    image = require("PIL.ImageOps", "io").exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        return np.array(image, float)
    palette = np.reshape(image.getpalette() or [0, 1, 2], (-1, 3))
    grey = image.mode in ("1", "L", "LA") or (palette == palette[:, :1]).all()
    rgba = np.array(image.convert("RGBA"), float)
    rgba[rgba[..., 3] == 0] = np.nan
    return rgba[..., 0] if grey else rgba[..., :3]


def _folder(folder: Path) -> Iterator[tuple[int, str, np.ndarray]]:
    paths = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and path.is_file()
    ]
    if not paths:
        raise ValueError(f"the folder holds no images ({' '.join(SUFFIXES)}); name a data file")
    for path in sorted(paths, key=lambda path: (natural(path.stem), path.name)):
        with _opened(path) as image:
            if _frames(image) > 1:
                raise Refusal(f"{path.name} holds several frames; read that file on its own")
            pixels = _pixels(image, path.name)
        yield len(paths), path.name, pixels


def _file(path: Path) -> Iterator[tuple[int, str, np.ndarray]]:
    with _opened(path) as image:
        count = _frames(image)
        for frame in range(count):
            image.seek(frame)
            yield count, f"frame {frame + 1}", _pixels(image, path.name)


def read_images(path: Path, options: Options) -> Labelled:
    options.allow("images")
    names: list[str] = []
    for count, name, pixels in _folder(path) if path.is_dir() else _file(path):
        if not names:
            check_size((*pixels.shape, count))
            stack = np.empty((*pixels.shape, count))
        if pixels.shape != stack.shape[:-1]:
            raise ValueError(
                f"{name} is {spell(pixels.shape)} but {names[0]} is {spell(stack.shape[:-1])}; "
                "give all images one size, and make them all grey or all colour"
            )
        stack[..., len(names)] = pixels
        names.append(name)
    dims = ("row", "column", "channel")[: stack.ndim - 1]
    coords = {"channel": np.array(["red", "green", "blue"])} if "channel" in dims else {}
    options.mark_gaps(stack)
    if len(names) == 1 and not path.is_dir():
        return Labelled(stack[..., 0], dims, coords)
    return Labelled(stack, (*dims, "image"), {**coords, "image": np.array(names)})
