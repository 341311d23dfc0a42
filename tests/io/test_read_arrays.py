import io
import pickle
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal
from PIL import Image

import jsntd
from jsntd import read

TENSOR = np.arange(24.0).reshape(2, 3, 4)


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("dtype", ["u1", ">i4", ">f8", "f4", "f2"])
def test_npy_becomes_floats_with_gaps(tmp_path, dtype):
    np.save(tmp_path / "x.npy", np.asfortranarray(TENSOR.astype(dtype)))
    data = read(tmp_path / "x.npy", missing="0,5").data
    assert_array_equal(data, np.where(np.isin(TENSOR, [0, 5]), np.nan, TENSOR))
    assert data.dtype == (np.float32 if dtype in ("f4", "f2") else np.float64)


def test_a_marker_matches_in_single_precision(tmp_path):
    np.save(tmp_path / "x.npy", np.float32([[1, -999.9]]))
    assert_array_equal(read(tmp_path / "x.npy", missing=-999.9), [[1, np.nan]])


def test_npz_takes_its_one_tensor_or_asks(tmp_path):
    path = tmp_path / "x.npz"
    np.savez(path, x=TENSOR, axis=np.arange(4), matrix=np.eye(2), names=["a"])
    assert_array_equal(read(path), TENSOR)
    assert_array_equal(read(path, variable="matrix"), np.eye(2))
    np.savez(path, x=TENSOR, y=TENSOR)
    with pytest.raises(ValueError, match=r"--variable.*x \(2x3x4\), y \(2x3x4\)"):
        read(path)
    np.savez(path, core=TENSOR, factor_0=np.eye(2))
    with pytest.raises(ValueError, match="fitted model"):
        read(path)


def test_numpy_files_need_numpy_alone(tmp_path):
    np.savez(tmp_path / "x.npz", x=TENSOR)
    scipy.io.savemat(tmp_path / "x.mat", {"x": TENSOR})
    script = (
        "import sys\n"
        "others = 'jax scipy h5py PIL openpyxl dateutil pandas tifffile xarray pyarrow'\n"
        "sys.modules.update(dict.fromkeys(others.split()))\n"
        "from jsntd import read\n"
        "print(read(sys.argv[1] + '/x.npz').data.sum())\n"
        "read(sys.argv[1] + '/x.mat')"
    )
    root = Path(jsntd.__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path], capture_output=True, text=True, cwd=root
    )
    assert done.stdout == "276.0\n"
    assert "ImportError: this needs scipy" in done.stderr


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = np.full((1, 1, 1), Trap(tmp_path / "sprung"))
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "b.npz", x=trap)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(trap))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(ValueError, match="never loaded"):
            read(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_absurd_headers_are_refused(tmp_path):
    with (tmp_path / "a.npy").open("wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 3}
        np.lib.format.write_array_header_1_0(stream, header)
    stream = io.BytesIO()
    scipy.io.savemat(stream, {"x": TENSOR})
    true, absurd = struct.pack("<3i", 2, 3, 4), struct.pack("<3i", *[10**6] * 3)
    (tmp_path / "b.mat").write_bytes(stream.getvalue().replace(true, absurd))
    save_v73(tmp_path / "c.mat", {})
    with h5py.File(tmp_path / "c.mat", "r+") as file:
        file.create_dataset("x", (10**6,) * 3, "f8", chunks=(4, 4, 4))
    for name in ("a.npy", "b.mat", "c.mat"):
        with pytest.raises(ValueError, match="it claims 1"):
            read(tmp_path / name)


@pytest.mark.parametrize("compress", [False, True])
def test_matlab_structs_and_cells(tmp_path, compress):
    path, cells = tmp_path / "x.mat", np.empty(2, object)
    cells[:] = [TENSOR + 1, "text"]
    variables = {"run": {"raw": TENSOR, "name": "a"}, "c": cells, "s": scipy.sparse.eye(3).tocsc()}
    scipy.io.savemat(path, variables, do_compression=compress)
    assert_array_equal(read(path, variable="run.raw"), TENSOR)
    assert_array_equal(read(path, variable="run"), TENSOR)
    assert_array_equal(read(path, variable="c{1}"), TENSOR + 1)
    assert_array_equal(read(path, variable="s"), np.eye(3))
    with pytest.raises(ValueError, match=r"several arrays.*run\.raw"):
        read(path)


def test_matlab_sptensor(tmp_path):
    fields = {"subs": [[1, 1, 2], [2, 1, 1]], "vals": [[5.0], [7.0]], "size": [2, 1, 3]}
    scipy.io.savemat(tmp_path / "x.mat", {"x": fields})
    assert_array_equal(read(tmp_path / "x.mat"), [[[0, 5, 0]], [[7, 0, 0]]])


def test_matlab_v4_and_v73(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"x": TENSOR[0]}, format="4")
    assert_array_equal(read(tmp_path / "old.mat"), TENSOR[0])
    save_v73(tmp_path / "new.mat", {"run/raw": TENSOR, "axis": np.ones((1, 4)), "#refs#/a": TENSOR})
    assert_array_equal(read(tmp_path / "new.mat"), TENSOR)
    with h5py.File(tmp_path / "new.mat", "r+") as file:
        file.create_dataset("c", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
        file["c"].attrs["MATLAB_class"] = np.bytes_("cell")
    assert_array_equal(read(tmp_path / "new.mat", variable="c{1}"), TENSOR)


def test_images_stack_in_natural_order(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (4, 5, 3, 3), np.uint8)
    names = ["p1.png", "P2.BMP", "p10.tif"]
    for at, name in enumerate(names):
        Image.fromarray(pixels[..., at]).save(tmp_path / name)
    (tmp_path / "._p1.png").write_text("resource fork")
    (tmp_path / "notes.txt").write_text("notes")
    found = read(tmp_path)
    assert_array_equal(found, pixels)
    assert found.dims == ("row", "column", "channel", "image")
    assert found.coords["image"].tolist() == names
    Image.new("L", (5, 4)).save(tmp_path / "p11.png")
    with pytest.raises(ValueError, match=r"p11\.png is 4x5 but p1\.png is 4x5x3"):
        read(tmp_path)


def test_image_depth_palette_transparency_and_frames(tmp_path):
    deep = np.uint16([[0, 300], [65535, 7]])
    frames = [Image.fromarray(deep), Image.fromarray(deep.T)]
    frames[0].save(tmp_path / "stack.tif", save_all=True, append_images=frames[1:])
    assert_array_equal(read(tmp_path / "stack.tif"), np.stack([deep, deep.T], axis=-1))
    indexed = Image.new("P", (2, 1))
    indexed.putpalette([9, 8, 7, 1, 2, 3])
    indexed.putpixel((1, 0), 1)
    indexed.save(tmp_path / "p.png", transparency=1)
    assert_array_equal(read(tmp_path / "p.png"), [[[9, 8, 7], [np.nan] * 3]])


def test_a_tiff_is_not_padded_to_the_height_it_claims(tmp_path):
    path = tmp_path / "x.tif"
    Image.new("L", (4, 3), 9).save(path)
    true, claimed = (struct.pack("<HHII", 257, 4, 1, height) for height in (3, 300))
    path.write_bytes(path.read_bytes().replace(true, claimed))
    with pytest.raises(ValueError, match="claims 4x300 pixels"):
        read(path)


WRITERS = {
    "x.npy": lambda path: np.save(path, TENSOR),
    "x.npz": lambda path: np.savez_compressed(path, x=TENSOR),
    "x.mat": lambda path: scipy.io.savemat(path, {"s": {"x": TENSOR}}),
    "zipped.mat": lambda path: scipy.io.savemat(path, {"x": TENSOR}, do_compression=True),
    "v73.mat": lambda path: save_v73(path, {"x": TENSOR}),
    "x.bmp": lambda path: Image.fromarray(np.uint8(TENSOR[0])).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_refused_in_one_line(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    whole = path.read_bytes()
    for length in range(0, len(whole) - 8, len(whole) // 40):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=rf"\A{name}: .*\Z"):
            read(path)


def test_a_wrong_matlab_tag_is_refused(tmp_path):
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"x": TENSOR})
    path.write_bytes(
        path.read_bytes().replace(struct.pack("<II", 9, 192), struct.pack("<II", 99, 192))
    )
    with pytest.raises(ValueError, match="damaged"):
        read(path)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (TENSOR, {"modes": "a,b,c"}, "--modes.*does not apply"),
        (TENSOR, {"unlisted": "zero"}, "--unlisted.*does not apply"),
        (TENSOR, {"missing": "gap"}, "give a number"),
        (TENSOR, {"duplicates": "max"}, "--duplicates mean"),
        (TENSOR, {"header": "perhaps"}, "--no-header"),
        (TENSOR * 1j, {}, "real numbers"),
        (np.ones(3), {}, "two or more modes"),
    ],
)
def test_mistakes_name_their_remedy(tmp_path, array, options, message):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "x.npy", **options)


def test_nothing_to_read(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        read(tmp_path / "x.npy")
    with pytest.raises(ValueError, match="no images"):
        read(tmp_path)


def matlab_object(kind, **fields):
    record = np.empty((1, 1), [(name, object) for name in fields])
    for name, value in fields.items():
        record[name][0, 0] = value
    return scipy.io.matlab.MatlabObject(record, kind)


@pytest.mark.parametrize("as_struct", [False, True])
def test_a_model_is_not_taken_for_its_core(tmp_path, as_struct):
    factors = np.empty(3, object)
    factors[:] = [np.ones((5, n)) for n in TENSOR.shape]
    fields = {
        "core": matlab_object("tensor", data=TENSOR, size=np.array(TENSOR.shape)),
        "u": factors,
    }
    model = fields if as_struct else matlab_object("ttensor", **fields)
    scipy.io.savemat(tmp_path / "x.mat", {"T": model, "mask": TENSOR > 3})
    with pytest.raises(ValueError, match="variable T is a ttensor"):
        read(tmp_path / "x.mat")
    assert_array_equal(read(tmp_path / "x.mat", variable="T.core"), TENSOR)


def test_an_empty_sptensor_is_not_taken_for_its_size(tmp_path):
    fields = {"subs": np.empty((0, 3)), "vals": np.empty((0, 1)), "size": np.array([2.0, 3, 4])}
    scipy.io.savemat(tmp_path / "x.mat", {"S": matlab_object("sptensor", **fields)})
    assert_array_equal(read(tmp_path / "x.mat"), 0 * TENSOR)


def opaque(name, kind):
    """A variable as MATLAB saves an object of a `classdef` class."""

    def element(tag, data):
        return struct.pack("<II", tag, len(data)) + data + bytes(-len(data) % 8)

    inner = io.BytesIO()
    scipy.io.savemat(inner, {"r": np.uint32([[1], [2]])})
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + inner.getvalue()[128:])


@pytest.mark.parametrize("version", [5, 7.3])
@pytest.mark.parametrize(
    ("kind", "beside", "refused"),
    [
        ("table", TENSOR[0], True),
        ("tensor", TENSOR, True),
        ("table", TENSOR, False),
        ("string", TENSOR[0], False),
    ],
)
def test_an_object_that_may_be_the_data_is_named(tmp_path, version, kind, beside, refused):
    path = tmp_path / "x.mat"
    if version == 5:
        scipy.io.savemat(path, {"other": beside})
        path.write_bytes(path.read_bytes() + opaque("main", kind) + opaque("when", "datetime"))
    else:
        save_v73(path, {"other": beside, "main": np.ones((6, 1), "u4")})
        with h5py.File(path, "r+") as file:
            file["main"].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)
    assert_array_equal(read(path, variable="other" if refused else None), beside)
    with pytest.raises(ValueError, match=f"variable main is a {kind}|'main' does not name"):
        read(path, variable=None if refused else "main")


def test_a_sparse_matrix_in_v73(tmp_path):
    save_v73(path := tmp_path / "x.mat", {"years": np.ones((1, 4))})
    matrix = scipy.sparse.csc_array(TENSOR[0])
    with h5py.File(path, "r+") as file:
        file["X/data"], file["X/ir"], file["X/jc"] = matrix.data, matrix.indices, matrix.indptr
        file["X"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=3)
    assert_array_equal(read(path, variable="X"), TENSOR[0])
    with pytest.raises(ValueError, match=r"X \(3x4\)"):
        read(path)
