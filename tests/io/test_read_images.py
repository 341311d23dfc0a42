"""Scientific images, against the arrays that they were written from."""

import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps

from jsntd import read

STACK = np.random.default_rng(0).integers(1, 120, (6, 4, 5))
LAST = np.moveaxis(STACK, 0, -1)
GREY = {"photometric": "minisblack"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.tif"


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
@pytest.mark.parametrize("dtype", ["i1", "u2", ">i2", "u4", "f2", ">f4", "f8"])
def test_every_sample_type(path, dtype, compression):
    stack = (STACK - 60 * ("u" not in dtype)).astype(dtype)
    tifffile.imwrite(path, stack, compression=compression, **GREY)
    found = read(path)
    assert_array_equal(found, np.moveaxis(stack, 0, -1))
    assert found.dims == ("row", "column", "image")


@pytest.mark.parametrize(
    ("written", "options", "expected"),
    [
        (STACK, {"planarconfig": "separate", **GREY}, LAST),
        (LAST, {"planarconfig": "contig", **GREY}, LAST),
        (STACK[:3], {"planarconfig": "separate", "photometric": "rgb"}, LAST[..., :3]),
        (LAST[..., :4], {"photometric": "rgb", "extrasamples": ["unspecified"]}, LAST[..., :4]),
        (STACK, {"tile": (16, 16), "bigtiff": True, **GREY}, LAST),
        (STACK, {"imagej": True, "truncate": True}, LAST),
    ],
)
@pytest.mark.parametrize("metadata", [{}, None])
def test_planes_and_bands(path, written, options, expected, metadata):
    tifffile.imwrite(
        path, written.astype("u2"), metadata={} if "imagej" in options else metadata, **options
    )
    assert_array_equal(read(path), expected)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_microscopes_axes(path, kind):
    stack = np.arange(3 * 6 * 2 * 4 * 5, dtype="u2").reshape(3, 6, 2, 4, 5)
    tifffile.imwrite(path, stack, metadata={"axes": "TZCYX"}, **{kind: True})
    found = read(path)
    assert found.dims == ("row", "column", "channel", "depth", "time")
    assert_array_equal(found, np.einsum("tzcyx->yxczt", stack))


def test_several_series(path):
    for frame in STACK:
        tifffile.imwrite(path, frame.astype("u1"), append=True)
    assert_array_equal(read(path), LAST)
    tifffile.imwrite(path, np.ones((2, 7, 7), "u1"), append=True, **GREY)
    assert_array_equal(read(path, variable=2), STACK[1])
    with pytest.raises(ValueError, match=r"--variable.*7 \(2x7x7\)"):
        read(path)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_upright_as_a_png_is(path, orientation):
    tifffile.imwrite(path, STACK[0].astype("u1"), extratags=[(274, "H", 1, orientation)])
    image = Image.fromarray(STACK[0].astype("u1"))
    image.getexif()[274] = orientation
    assert_array_equal(read(path), ImageOps.exif_transpose(image))


@pytest.mark.parametrize("mode", ["1", "P", "LA", "RGB", "RGBA", "CMYK"])
def test_a_picture_is_the_same_as_tiff_and_as_png(path, mode):
    pixels = (LAST[..., :4] * (LAST[..., :4] > 30) * 2).astype("u1")
    image = Image.fromarray(pixels if "A" in mode else pixels[..., :3]).convert(mode)
    image.save(path, compression="tiff_lzw")
    (image.convert("RGB") if mode == "CMYK" else image).save(path.with_suffix(".png"))
    assert_array_equal(read(path), read(path.with_suffix(".png")))


def test_a_declared_marker_is_a_gap(path):
    tifffile.imwrite(
        path, np.float32([[1, -9999.9], [3, 4]]), extratags=[(42113, "s", 0, "-9999.9")]
    )
    assert_array_equal(read(path), [[1, np.nan], [3, 4]])


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"imagej": True}, {"ome": True}])
def test_a_cut_stack_never_loses_planes_in_silence(path, options):
    tifffile.imwrite(path, STACK.astype("u2"), **options, **GREY)
    whole, refused = path.read_bytes(), 0
    for length in range(8, len(whole), len(whole) // 25):
        path.write_bytes(whole[:length])
        try:
            assert_array_equal(read(path), LAST)
        except ValueError as error:
            assert str(error).startswith("x.tif: ")
            refused += 1
    assert refused > 3


def test_a_huge_claim_is_refused(path):
    tifffile.imwrite(path, STACK[0].astype("u1"), compression="zlib", metadata=None)
    data = path.read_bytes()
    for tag, true in ((256, 5), (257, 4), (278, 4)):
        data = data.replace(*(struct.pack("<HHII", tag, 4, 1, n) for n in (true, 30_000)))
    path.write_bytes(data)
    with pytest.raises(ValueError, match="it claims 30000x30000"):
        read(path)


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        (b"P5 2 2 4095\n" + struct.pack(">4H", 0, 100, 1000, 4095), [[0, 100], [1000, 4095]]),
        (b"P2 2 1 15\n3 15\n", [[3, 15]]),
        (b"P5 2 1 255\n\x03\xff", [[3, 255]]),
        (b"P5 1 1 65535\n\x01\x02", [[258]]),
        (b"P6 1 1 100\n\x01\x32\x63", [[[1, 50, 99]]]),
    ],
)
def test_netpbm_values_are_not_stretched(tmp_path, contents, expected):
    (tmp_path / "x.pgm").write_bytes(contents)
    assert_array_equal(read(tmp_path / "x.pgm"), expected)


def test_deep_colour_is_never_cut_to_8_bits(tmp_path):
    (tmp_path / "x.ppm").write_bytes(b"P6 1 1 4095\n" + struct.pack(">3H", 1, 2, 4000))
    with pytest.raises(ValueError, match="16-bit colour"):
        read(tmp_path / "x.ppm")


def test_grey_frames_of_a_gif(tmp_path):
    first, *rest = (Image.fromarray(frame.astype("u1")) for frame in STACK)
    first.save(tmp_path / "x.gif", save_all=True, append_images=rest)
    assert_array_equal(read(tmp_path / "x.gif"), LAST)
