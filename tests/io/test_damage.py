"""Damaged files give a tensor or a `ValueError` that names the file, and nothing else.

JSNTD_FUZZ_ROUNDS sets how many damaged copies of each sample are tried.
"""

import gzip
import io
import os
import random
import re
import struct
import warnings
import zipfile
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray as xr
from PIL import Image

import jsntd
from jsntd.io import guards
from jsntd.io.writing.export import export

ROUNDS = int(os.environ.get("JSNTD_FUZZ_ROUNDS", 40))
TENSOR = np.arange(24.0).reshape(2, 3, 4)
LABELLED = jsntd.Labelled(TENSOR, ("a", "b", "c"), {"a": np.array(["=x", "007"])})
FRAME = pd.DataFrame({"a": ["x", "x", "y"], "b": [1, 2, 1], "n": [0.5, 1, 2]})
TABLE = 'site,when,n\n"a, b",2024-01-05 08:15+01:00,1.5\nc,2024-02-13 14:15+01:00,NA\n'
SPTENSOR = {"subs": [[1, 1, 2], [2, 1, 1]], "vals": [[5.0], [7.0]], "size": [2.0, 1, 3]}
SPARSE = {"s": SPTENSOR, "m": scipy.sparse.eye(3).tocsc(), "c": np.array([1, "a"], object)}
WORDS = [
    *(b",", b";", b"\t", b" ", b"\n", b"\r", b'"', b"'", b"#", b"-", b".", b":", b"\xff", b"\0"),
    *(b"0", b"1", b"9" * 9, b"9" * 30, b"1e400", b"nan", b"inf", b"Jan", "²٣".encode()),
    *(b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\0\0", b"\0\0\0\x10"),
]


def text(contents):
    return lambda path: path.write_text(contents)


def v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["s/x"] = TENSOR
        file.create_dataset("c", data=[[file["s/x"].ref]], dtype=h5py.ref_dtype)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def plain_hdf5(path):
    with h5py.File(path, "w") as file:
        file["group/x"] = TENSOR


def tenx(path):
    parts = {"data": [1, 2], "indices": [1, 0], "indptr": [0, 1, 2], "shape": [2, 2]}
    parts |= dict.fromkeys(["barcodes", "features/id", "features/name"], np.array([b"a", b"b"]))
    with h5py.File(path, "w") as file:
        for name, values in parts.items():
            file[f"matrix/{name}"] = values


def cube(path):
    path.write_text("ENVI\nsamples = 3\nlines = 2\nbands = 4\ndata type = 5\ninterleave = bip\n")
    TENSOR.tofile(path.with_suffix(".img"))


# For each name: what writes the file, and the options that it is read with.
SAMPLES = {
    "long.csv": (text(TABLE), {}),
    "parts.csv": (text(TABLE), {"modes": "site,when:week,when:30min", "duplicates": "sum"}),
    "dates.csv": (text("a;b;n\n13/1/99 2:15 PM;11/2023;1,5\n5 Feb 2024;01/2024;2\n"), {}),
    "wide.csv": (text("a,b,p,q\nx,1,2,3\ny,2,,5\n"), {"modes": "a,b", "across": "c"}),
    "matrix.tsv": (text("\t250\t255\n300\t0.1\t0.2\n302\t\t0.4\n"), {}),
    "triples.tsv": (text("a\tb\tc\nc\tb\ta\n"), {"value": "none", "header": False}),
    "r.txt": (text('"a" "b" "value"\n"1" "x" "p" 1\n"2" "y" "q" 2\n'), {}),
    "own.csv": (lambda path: export(LABELLED, path), {}),
    "list.tns": (text("Title\n1 1 2 1.5\n2 1 1 4\n"), {"unlisted": "zero"}),
    "sized.tns": (text("2 2\n2 3\n1 1 1\n2 2 2\n"), {}),
    "sparse.tns": (text("sptensor\n3\n2 1 3\n2\n1 1 2 1.5\n2 1 1 4\n"), {}),
    "dense.tns": (text("matrix\n2\n2 2\n1\n2\n3\n4\n"), {}),
    "x.csv.gz": (lambda path: path.write_bytes(gzip.compress(TABLE.encode(), mtime=0)), {}),
    "x.csv.zip": (lambda path: FRAME.to_csv(path), {"value": "n"}),
    "x.xlsx": (lambda path: FRAME.set_index(["a", "b"]).to_excel(path), {"value": "n"}),
    "x.npy": (lambda path: np.save(path, TENSOR), {}),
    "x.npz": (lambda path: np.savez(path, x=TENSOR), {}),
    "own.mat": (lambda path: export(LABELLED, path), {}),
    "sparse.mat": (lambda path: scipy.io.savemat(path, SPARSE), {}),
    "v4.mat": (lambda path: scipy.io.savemat(path, {"x": TENSOR[0]}, format="4"), {}),
    "v73.mat": (v73, {"variable": "s.x"}),
    "named.csv": (text("a,b,p,q,r\nx,u,1,2,3\nx,v,2,,5\n"), {}),
    "x.mtx": (text("%%MatrixMarket matrix coordinate real general\n3 2 2\n1 1 1.5\n3 2 4\n"), {}),
    "dense.mtx": (text("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n3\n"), {}),
    "tenx.h5": (tenx, {}),
    "x.h5ad": (lambda path: anndata.AnnData(scipy.sparse.csr_matrix(TENSOR[0])).write(path), {}),
    "x.hdr": (cube, {}),
    "x.h5": (plain_hdf5, {}),
    "own.nc": (lambda path: export(LABELLED, path), {}),
    "classic.nc": (lambda path: xr.DataArray(TENSOR).to_netcdf(path, engine="scipy"), {}),
    "x.parquet": (lambda path: FRAME.to_parquet(path), {"value": "n"}),
    "x.tif": (lambda path: tifffile.imwrite(path, TENSOR.astype("u2"), imagej=True), {}),
    "x.pgm": (text("P2 2 2 4095\n0 100 1000 4095\n"), {}),
    "x.gif": (lambda path: Image.fromarray(TENSOR[0].astype("u1")).save(path), {}),
}


def damage(data, rng):
    """`data` cut short, or with a few bytes changed, dropped, doubled or put in."""
    if zipfile.is_zipfile(io.BytesIO(data)) and rng.random() < 0.7:
        # Within a member, where the archive's checksum would otherwise catch everything.
        with (
            zipfile.ZipFile(io.BytesIO(data)) as whole,
            zipfile.ZipFile(out := io.BytesIO(), "w") as copy,
        ):
            victim = rng.choice(whole.namelist())
            for name in whole.namelist():
                member = whole.read(name)
                copy.writestr(name, damage(member, rng) if name == victim else member)
        return out.getvalue()
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, span, word = rng.randrange(len(data) + 1), rng.randrange(1, 12), rng.choice(WORDS)
        head, tail = data[:at], data[at:]
        data = head + rng.choice(
            [
                b"",
                tail[span:],
                tail[:span] + tail,
                word + tail,
                word + tail[len(word) :],
                word + tail[len(word) :],
                rng.randbytes(1) + tail[1:],
                rng.randbytes(1) + tail[1:],
                re.sub(rb"\d+", lambda _, word=word: word, tail, count=1),
            ]
        )
    return data


def check(path, open_file):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            found = open_file(path)
        except ValueError as error:
            assert re.fullmatch(rf"{re.escape(path.name)}: .+; .+", str(error))
        else:
            assert len(found.shape) >= 2 and min(found.shape) >= 1


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(guards, "memory", lambda: 2**28)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_data_file(tmp_path, name):
    (write, options), path, rng = SAMPLES[name], tmp_path / name, random.Random(name)
    write(path)
    whole = path.read_bytes()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert np.nanmax(jsntd.read(path, **options)) > 0  # or the damage would not be reached
    for _ in range(ROUNDS):
        path.write_bytes(damage(whole, rng))
        check(path, lambda path: jsntd.read(path, **options))


def test_a_damaged_model(tmp_path):
    whole = Path(__file__).with_name("model_v1.npz").read_bytes()
    path, rng = tmp_path / "model.npz", random.Random(0)
    for _ in range(4 * ROUNDS):
        path.write_bytes(damage(whole, rng))
        check(path, jsntd.load)


def test_a_model_that_unpacks_beyond_memory(tmp_path):
    np.savez_compressed(path := tmp_path / "model.npz", jsntd_format=1, core=np.zeros(2**22))
    with pytest.raises(ValueError, match=r"model\.npz: it unpacks to"):
        jsntd.load(path)


def test_a_wide_table_that_has_lost_its_values(load):
    with pytest.raises(ValueError, match="no columns of values are found; with across"):
        load("a,b\nx,1\ny,2\n", modes="a,b", across="c")


def test_matlab_text_with_no_dimensions(tmp_path):
    """SciPy crashes the interpreter on it."""
    scipy.io.savemat(path := tmp_path / "x.mat", {"x": "a"})
    dimensions = struct.pack("<4I", 5, 8, 1, 1)
    path.write_bytes(path.read_bytes().replace(dimensions, struct.pack("<4I", 5, 0, 1, 0)))
    with pytest.raises(ValueError, match="damaged"):
        jsntd.read(path)


def test_a_tiff_with_no_rows(tmp_path):
    tifffile.imwrite(path := tmp_path / "x.tif", TENSOR.astype("u2"), imagej=True)
    true, none = (struct.pack("<HHII", 257, 4, 1, height) for height in (3, 0))
    path.write_bytes(path.read_bytes().replace(true, none))
    with pytest.raises(ValueError, match="no pixels"):
        jsntd.read(path)


def test_a_small_gif_that_claims_a_vast_screen(tmp_path):
    Image.new("L", (4, 3)).save(path := tmp_path / "x.gif")
    path.write_bytes(path.read_bytes().replace(struct.pack("<2H", 4, 3), b"\0\x15" * 2, 1))
    with pytest.raises(ValueError, match="it claims 5376x5376"):
        jsntd.read(path)
