"""A folder of images, or the frames of one image file, stacked along a last mode."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.guards import Refusal, check_size, damaged, parsing, spell
from jsntd.io.images import tiff
from jsntd.io.options import Options

if TYPE_CHECKING:
    from PIL.ImageFile import ImageFile

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")


def _pixels(image: "ImageFile", name: str) -> np.ndarray:
    """Rows by columns by one or three channels, upright, with NaN where fully transparent."""
    codec, _, _, arguments = image.tile[0] if image.tile else ("", None, 0, None)
    # Pillow stretches the values of a PGM or PPM file from its stated maximum to the full range.
    stretched = codec in ("ppm", "ppm_plain") and image.mode != "1"
    top = arguments[-1] if stretched and isinstance(arguments, tuple) else None
    deep = any(depth in str(arguments) for depth in (";16B", ";16L", ";16N")) or (top or 0) > 255
    if image.mode in ("RGB", "RGBA") and deep:
        raise Refusal(f"{name} has 16-bit colour, which Pillow cuts to 8; save it as TIFF or .npy")
    if image.format == "TIFF":  # Pillow pads with black what the strips do not cover
        boxes = [tile[1] for tile in image.tile if tile[1]]
        covered = sum((right - left) * (bottom - top) for left, top, right, bottom in boxes)
        if covered < image.width * image.height:
            raise damaged(f"image {name}", f"it claims {spell(image.size)} pixels but holds fewer")
    upright = require("PIL.ImageOps", "io").exif_transpose(image)
    if upright.mode.startswith(("I", "F")):
        pixels, full = np.array(upright, float)[..., None], 65535
    else:
        palette = np.reshape(upright.getpalette() or [0, 1, 2], (-1, 3))
        grey = upright.mode in ("1", "L", "LA") or (palette == palette[:, :1]).all()
        rgba = np.asarray(upright.convert("RGBA"))
        pixels, full = np.where(rgba[..., 3:] == 0, np.nan, rgba[..., : 1 if grey else 3]), 255
    return np.round(pixels * top / full) if top else pixels


def _picture(path: Path) -> tuple[np.ndarray, list[str], bool]:
    """As `read_tiff`, through Pillow."""
    pillow = require("PIL.Image", "io")
    with parsing(f"image {path.name}"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about metadata; sizes are checked here
        with pillow.open(path, formats=_FORMATS) as image:
            # The further frames of a camera's JPEG are previews.
            count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
            frames = []
            for frame in range(count):
                image.seek(frame)
                check_size((*image.size, count), stored=path.stat().st_size)
                frames.append(_pixels(image, path.name))
                if frames[-1].shape[:2] != frames[0].shape[:2]:
                    raise Refusal(f"the frames of {path.name} differ in size; give all one size")
    stack, dims = np.stack(np.broadcast_arrays(*frames), axis=-1), ["row", "column", "channel"]
    # The later frames of a GIF come as RGB, whatever their palette.
    if frames[0].shape[2] == 1 and (stack.shape[2] == 1 or not (np.ptp(stack, axis=2) > 0).any()):
        stack, dims = np.ascontiguousarray(stack[:, :, 0]), dims[:2]
    stack, dims = (stack, [*dims, "image"]) if count > 1 else (stack[..., 0], dims)
    return stack, dims, "channel" in dims


def _image(path: Path, variable: str | None) -> tuple[np.ndarray, list[str], bool]:
    with path.open("rb") as stream:
        is_tiff = stream.read(4) in tiff.MAGIC
    return (tiff.read_tiff(path, variable) if is_tiff else None) or _picture(path)


def _labelled(
    stack: np.ndarray, dims: list[str], coloured: bool, names: list[str], options: Options
) -> Labelled:
    coords = {"channel": np.array(["red", "green", "blue"])} if coloured else {}
    coords |= {"image": np.array(names)} if names else {}
    return Labelled(options.mark_gaps(stack), tuple(dims), coords)


def read_image(path: Path, options: Options, *, is_tiff: bool) -> Labelled:
    options.allow("images", "variable" if is_tiff else "")
    stack, dims, coloured = _image(path, options.variable)
    count = stack.shape[dims.index("image")] if "image" in dims else 0
    return _labelled(stack, dims, coloured, [f"frame {k + 1}" for k in range(count)], options)


def read_images(paths: list[Path], options: Options) -> Labelled:
    options.allow("images")
    for at, path in enumerate(paths):
        pixels, dims, coloured = _image(path, None)
        if "image" in dims:
            raise ValueError(f"{path.name} holds several frames; read that file on its own")
        if at == 0:
            check_size((*pixels.shape, len(paths)))
            stack = np.empty((*pixels.shape, len(paths)))
        if pixels.shape != stack.shape[:-1]:
            raise ValueError(
                f"{path.name} is {spell(pixels.shape)} but {paths[0].name} is "
                f"{spell(stack.shape[:-1])}; give all images one size, and make them all grey or "
                "all colour"
            )
        stack[..., at] = pixels
    return _labelled(stack, [*dims, "image"], coloured, [path.name for path in paths], options)
