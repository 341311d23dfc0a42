import gzip
import subprocess
import sys
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse
from spectral.io import envi

import jsntd

COUNTS = np.array([[0, 2, 0, 0], [1, 0, 0, 5], [0, 0, 0, 0]])
IDS, NAMES, CELLS = ["G1", "G2", "G3"], ["APP", "TBCE", "TBCE"], ["AA-1", "AC-1", "AG-1", "AT-1"]
CUBE = np.arange(60).reshape(3, 4, 5)
SAMPLES = Path(__file__).parents[3] / "shared/data/formats/matrices"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def labels(found):
    return {name: own.tolist() for name, own in found.coords.items()}


def check_counts(found):
    assert isinstance(found.data, jsntd.Entries) and found.data.unlisted == "zero"
    assert_array_equal(found, COUNTS)
    assert labels(found) == {"feature": ["APP", "TBCE (G2)", "TBCE (G3)"], "barcode": CELLS}


def tenx_folder(prefix="", features="features", packed=False, end="\n"):
    Path("run").mkdir(exist_ok=True)
    io.mmwrite("m.mtx", sparse.coo_array(COUNTS))
    texts = {
        "matrix.mtx": Path("m.mtx").read_text(),
        f"{features}.tsv": "".join(f"{a}\t{b}\tGene Expression\n" for a, b in zip(IDS, NAMES)),
        "barcodes.tsv": "\n".join(CELLS) + "\n\n",
    }
    for name, text in texts.items():
        data = text.replace("\n", end).encode()
        Path("run", prefix + name + ".gz" * packed).write_bytes(
            gzip.compress(data) if packed else data
        )


def tenx_file(old=False, **changed):
    matrix = sparse.csc_array(COUNTS)
    names = ("genes", "gene_names") if old else ("features/id", "features/name")
    parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    parts |= {own: np.array(x, "S") for own, x in zip((*names, "barcodes"), (IDS, NAMES, CELLS))}
    with h5py.File("run.h5", "w") as file:
        for name, values in (parts | changed).items():
            file[f"{'GRCh38' if old else 'matrix'}/{name}"] = values


def h5ad(matrix):
    obs, var = (pd.DataFrame(index=pd.Index(own, dtype=object)) for own in (IDS, CELLS))
    cells = anndata.AnnData(matrix, obs, var, {"image": np.ones((6, 5, 3))})
    cells.layers["twice"], cells.raw = 2 * matrix, cells[:, :2].copy()
    cells.write_h5ad("cells.h5ad")


@pytest.mark.parametrize("kind", [np.array, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_matrix_market_is_sparse_where_the_file_is(kind, symmetry):
    matrix = COUNTS @ COUNTS.T / 4
    io.mmwrite("m.mtx", kind(matrix), comment="a note", symmetry=symmetry)
    found = jsntd.read("m.mtx")
    assert isinstance(found.data, np.ndarray if kind is np.array else jsntd.Entries)
    assert_array_equal(found, matrix)


def test_matrix_market_as_it_is_saved_and_with_unlisted_gaps():
    text = "%%MatrixMarket matrix coordinate real general\r\n2 2 3\r\n1 1 4\r\n2 1 3\r\n1 1 1"
    Path("m.txt").write_text(text, "utf-16")
    assert_array_equal(jsntd.read("m.txt"), [[5, 0], [3, 0]])
    assert_array_equal(jsntd.read("m.txt", unlisted="missing"), [[5, np.nan], [3, np.nan]])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("real general\n3 3 2\n1 1 1\n", "damaged"),
        ("real general\n3 3 1\n4 1 1\n", "damaged"),
        ("real general\n3 3 90000000000\n1 1 1\n", "claims"),
        ("real general\n90000000000 3 1\n1 1 1\n", "claims"),
        ("complex general\n3 3 1\n1 1 1 2\n", "real numbers"),
    ],
)
def test_a_damaged_or_oversized_matrix_market_file_is_refused(body, message):
    Path("m.mtx").write_text("%%MatrixMarket matrix coordinate " + body)
    with pytest.raises(ValueError, match=message):
        jsntd.read("m.mtx")


@pytest.mark.parametrize(
    "form", [{}, {"features": "genes", "end": "\r\n"}, {"packed": True, "prefix": "GSM1_"}]
)
def test_a_10x_folder_or_its_matrix_gives_labelled_counts(form):
    tenx_folder(**form)
    check_counts(jsntd.read("run"))
    check_counts(jsntd.read(next(Path("run").glob("*.mtx*"))))


def test_a_10x_folder_that_does_not_add_up_is_refused():
    tenx_folder()
    Path("run/barcodes.tsv").write_text("AA-1\n")
    with pytest.raises(ValueError, match="1 barcodes for a matrix of 3 by 4"):
        jsntd.read("run")
    Path("run/barcodes.tsv").unlink()
    with pytest.raises(ValueError, match="no barcodes"):
        jsntd.read("run")
    tenx_folder("b_")
    with pytest.raises(ValueError, match="name one"):
        jsntd.read("run")


@pytest.mark.parametrize("old", [False, True])
def test_a_10x_file_gives_labelled_counts(old):
    tenx_file(old)
    check_counts(jsntd.read("run.h5"))


@pytest.mark.parametrize(
    "changed", [{"shape": [10**12, 4]}, {"indices": [1, 0, 7]}, {"indptr": [0, 9, 2, 2, 3]}]
)
def test_a_damaged_10x_file_is_refused(changed):
    tenx_file(**changed)
    with pytest.raises(ValueError, match="damaged"):
        jsntd.read("run.h5")


@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_anndata_gives_its_matrix_and_never_its_image(kind):
    h5ad(kind(COUNTS))
    found = jsntd.read("cells.h5ad")
    assert isinstance(found.data, np.ndarray if kind is np.array else jsntd.Entries)
    assert_array_equal(found, COUNTS)
    assert labels(found) == {"obs": IDS, "var": CELLS}
    assert_array_equal(jsntd.read("cells.h5ad", variable="twice"), 2 * COUNTS)
    assert labels(jsntd.read("cells.h5ad", variable="raw"))["var"] == CELLS[:2]
    with pytest.raises(ValueError, match="among X, layers/twice, raw/X"):
        jsntd.read("cells.h5ad", variable="counts")


def test_anndata_that_claims_a_huge_size_is_refused():
    h5ad(sparse.csr_matrix(COUNTS))
    with h5py.File("cells.h5ad", "a") as file:
        file["X"].attrs["shape"] = (3, 10**12)
    with pytest.raises(ValueError, match="claims"):
        jsntd.read("cells.h5ad")
    with h5py.File("cells.h5ad", "a") as file:
        del file["X"]
        file.create_dataset("X", (10**6, 10**6), "f4", chunks=(10, 10))
    with pytest.raises(ValueError, match="claims"):
        jsntd.read("cells.h5ad")


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize(("dtype", "order"), [("u2", 0), ("f4", 1)])
def test_an_envi_cube_by_either_of_its_files(interleave, dtype, order):
    header = {"wavelength": [400, 410.5, 420, 430, 440], "data ignore value": 7}
    header |= {"reflectance scale factor": 10}
    envi.save_image(
        "c.hdr", CUBE.astype(dtype), interleave=interleave, byteorder=order, metadata=header
    )
    for name in ("c.hdr", "c.img"):
        found = jsntd.read(name)
        assert_allclose(found, np.where(CUBE == 7, np.nan, CUBE / 10), rtol=1e-6)
        assert found.dims == ("row", "column", "wavelength")
        assert labels(found) == {"wavelength": header["wavelength"]}


def test_an_envi_header_written_by_hand_and_its_faults():
    header = "ENVI\r\nSamples = 4\r\nlines=3\r\nbands = 5\r\ndata type = 1\r\ninterleave = BIP\r\n"
    Path("c.raw.HDR").write_text(header + "header offset = 2\r\nunits = µm\r\n", "cp1252")
    with pytest.raises(ValueError, match="without its cube"):
        jsntd.read("c.raw.HDR")
    Path("c.raw").write_bytes(b"\x1f\x8b" + CUBE.astype("u1").tobytes())
    assert_array_equal(jsntd.read("c.raw"), CUBE)
    Path("c.raw.HDR").write_text(header.replace("lines=3", "lines=3000000000"))
    with pytest.raises(ValueError, match="claims 3000000000x4x5"):
        jsntd.read("c.raw.HDR")


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("Type,S2,S1,S3\nT>C,1,2,3\nC>A,4,,6\nC>G,7,8,9\n", {"Type": ["T>C", "C>A", "C>G"]}),
        (
            "Type,Context,S2,S1,S3\nT>C,ATA,1,2,3\nC>A,ACA,4,,6\nC>A,ACC,7,8,9\n",
            {"Type Context": ["T>C ATA", "C>A ACA", "C>A ACC"]},
        ),
    ],
)
def test_a_matrix_with_named_rows_needs_no_option(text, rows, separator):
    Path("m.txt").write_text(text.replace(",", separator))
    found = jsntd.read("m.txt")
    assert_array_equal(found, [[1, 2, 3], [4, np.nan, 6], [7, 8, 9]])
    assert labels(found) == rows | {"column": ["S2", "S1", "S3"]}


def test_names_may_come_last_and_a_column_of_notes_is_left_out():
    Path("m.csv").write_text("S1,S2,S3,gene\n1,2,3,APP\n4,5,6,TBCE\n")
    assert labels(jsntd.read("m.csv"))["gene"] == ["APP", "TBCE"]
    Path("m.csv").write_text("gene,S1,S2,S3,note\nAPP,1,2,3,fine\nTBCE,4,5,6,faint\n")
    found = jsntd.read("m.csv")
    assert found.left_out == {"note": "text"}
    assert_array_equal(found, [[1, 2, 3], [4, 5, 6]])


def test_names_that_repeat_are_not_the_rows_of_a_matrix():
    Path("m.csv").write_text("shop,shelf,sold\nA,1,5\nA,2,3\nB,1,4\n")
    with pytest.raises(ValueError, match="choose modes"):
        jsntd.read("m.csv")


def test_the_core_install_names_the_extra_that_a_format_needs():
    h5ad(COUNTS)
    code = "import sys, jsntd; sys.modules['anndata'] = None; jsntd.read('cells.h5ad')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install "jsntd[anndata]"' in done.stderr


@pytest.mark.skipif(not SAMPLES.exists(), reason="the sample files are not here")
def test_public_files_agree_with_each_other_and_with_pandas():
    folder, file = (jsntd.read(SAMPLES / own) for own in ("tenx3", "filtered_feature_bc_matrix.h5"))
    assert labels(folder) == labels(file)
    assert_array_equal(folder, file)
    for name, index in (("Samples_SBS.txt", [0]), ("csv_example.csv", [0, 1])):
        table = pd.read_csv(SAMPLES / name, sep=None, engine="python", index_col=index)
        assert_array_equal(jsntd.read(SAMPLES / name), table)
    assert jsntd.read(SAMPLES / "krumsiek11.h5ad").coords["var"][0] == "Gata2"
