import csv
import os

import numpy as np
import pytest
import scipy.io
import xarray as xr

import jsntd
from jsntd.io.writing.export import check_export, export

VALUES = np.arange(12).reshape(3, 2, 2) / 7
COORDS = {
    "shop": np.array(["Nord", 'Ost, "alt"', "Süd"]),
    "day": np.array(["2024-02-28", "2024-02-29"], "datetime64[ns]"),
    "level": np.array([-1.5, 2.0]),
}
TENSOR = jsntd.Labelled(VALUES, tuple(COORDS), COORDS)


def rows(path):
    with path.open(newline="", encoding="utf-8-sig") as stream:
        return list(csv.reader(stream))


@pytest.mark.parametrize("name", ["t.npy", "t.mat", "t.csv", "t.nc", "t.NPY"])
def test_each_format_reads_back_exactly(tmp_path, name):
    export(TENSOR, tmp_path / name)
    np.testing.assert_array_equal(jsntd.read(tmp_path / name).data, VALUES)
    assert os.listdir(tmp_path) == [name]


def test_a_table_has_one_labelled_row_per_entry(tmp_path):
    export(TENSOR, tmp_path / "t.csv")
    table = rows(tmp_path / "t.csv")
    assert len(table) == 13 and table[0] == ["shop", "day", "level", "value"]
    assert table[7] == ['Ost, "alt"', "2024-02-29", "-1.5", repr(6 / 7)]
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf")


def test_a_long_table_without_labels_counts_from_0(tmp_path):
    values = np.arange(70_000, dtype=np.float32).reshape(700, 100)
    export(jsntd.Labelled(values), tmp_path / "t.csv")
    lines = (tmp_path / "t.csv").read_text().splitlines()
    assert lines[0] == '"mode_0","mode_1","value"' and len(lines) == 70_001
    assert lines[65_536:65_538] == ["655,35,65535.0", "655,36,65536.0"]


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    guarded = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\tx", "007", "1e5"]
    labels = np.array([*guarded, "a;=1", "a-b"])
    export(jsntd.Labelled(np.ones((10, 1)), ("=x", "Value"), {"=x": labels}), tmp_path / "t.csv")
    header, *table = rows(tmp_path / "t.csv")
    assert header == ["'=x", "Value", "value_"]
    assert [row[0] for row in table] == [*("'" + label for label in guarded), "a;'=1", "a-b"]


def test_matlab_gets_names_and_labels(tmp_path):
    export(TENSOR, tmp_path / "t.mat")
    file = scipy.io.loadmat(tmp_path / "t.mat", squeeze_me=True)
    assert file["dims"].tolist() == ["shop", "day", "level"]
    assert [labels.tolist() for labels in file["labels"]] == [
        ["Nord", 'Ost, "alt"', "Süd"],
        ["2024-02-28", "2024-02-29"],
        [-1.5, 2],
    ]


def test_what_cannot_be_written_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"unknown suffix.*\.npy, \.mat, \.csv"):
        export(TENSOR, tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match=r"too large for a \.mat"):
        check_export(tmp_path / "t.mat", (1000, 1000, 300), 8)
    with pytest.raises(OSError, match="too large for the disk"):
        check_export(tmp_path / "t.csv", (10**6,) * 3, 8)
    assert not os.listdir(tmp_path)


def test_a_failed_write_leaves_the_older_file(tmp_path, monkeypatch):
    def fail(stream, *_, **__):
        stream.write(b"half")
        raise OSError("No space left")

    (tmp_path / "t.mat").write_text("older")
    monkeypatch.setattr(scipy.io, "savemat", fail)
    with pytest.raises(OSError, match=r"t.mat cannot be written \(No space left\)"):
        export(TENSOR, tmp_path / "t.mat")
    assert (tmp_path / "t.mat").read_text() == "older" and os.listdir(tmp_path) == ["t.mat"]


def test_apostrophes_of_an_unmarked_table_are_undone(tmp_path):
    (tmp_path / "t.csv").write_text('"a","b","value"\n"\'007",1,1\n"\'010",1,2\n"\'5",1,3\n')
    assert jsntd.read(tmp_path / "t.csv").coords["a"].tolist() == ["5", "007", "010"]


def test_netcdf_is_what_xarray_expects(tmp_path):
    export(TENSOR, tmp_path / "t.nc")
    found = xr.load_dataarray(tmp_path / "t.nc")
    xr.testing.assert_equal(found, xr.DataArray(VALUES, COORDS))
