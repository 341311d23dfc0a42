"""pandas objects in and out, Parquet, NetCDF and HDF5."""

import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

from jsntd import read
from jsntd.data.labelled import wrap
from jsntd.io import guards

VALUES = np.arange(12.0).reshape(2, 3, 2)
DAYS = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")
INDEX = pd.MultiIndex.from_product(
    [["007", "A1"], DAYS, ["NO2", "O3"]], names=["site", "day", "gas"]
)
SERIES = pd.Series(VALUES.ravel(), INDEX, name="level")
WIDE = SERIES.unstack()
FORMS = {
    "long": (SERIES.reset_index(), {}),
    "indexed": (SERIES.to_frame(), {}),
    "pivoted": (WIDE, {}),
    "two levels across": (SERIES.unstack(["day", "gas"]), {}),
    "wide": (WIDE.reset_index().rename_axis(columns=None), {"modes": "site,day", "across": "gas"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_is_read_and_comes_back_as_it_was(form):
    frame, options = FORMS[form]
    found = read(frame, **options)
    assert_array_equal(found, VALUES)
    assert found.dims == ("site", "day", "gas") and found.coords["site"].tolist() == ["007", "A1"]
    assert_frame_equal(wrap(found.data, found), frame)


def test_a_series_comes_back_with_its_absent_rows():
    found = read(SERIES.iloc[:0:-1].astype("Int64"), missing=5)
    expected = SERIES.where(~SERIES.isin([0, 5]))
    assert_series_equal(wrap(found.data, found), expected)
    assert SERIES.iloc[5] == 5


def test_a_matrix_and_ordered_categories_keep_their_order():
    matrix = pd.DataFrame(VALUES[0], [302, 301, 300], [9.5, 2.0])
    found = read(matrix)
    assert_array_equal(found, VALUES[0])
    assert_frame_equal(wrap(found.data, found), matrix)
    dose = pd.Categorical(["high", "low", "mid"], ["low", "unused", "mid", "high"], ordered=True)
    found = read(pd.DataFrame({"dose": dose, "rat": 1, "value": [3, 1, 2]}))
    assert found.coords["dose"].tolist() == ["low", "mid", "high"]
    assert found.data[:, 0].tolist() == [1, 2, 3]


def test_parts_of_an_index_of_times():
    times = pd.DatetimeIndex(["2024-01-01 09:10", "2024-01-01 09:50", "2024-01-02 23:00"], name="t")
    series = pd.Series([1, 2, 4], times.tz_localize("Asia/Tokyo"))
    found = read(series, modes="t:date,t:hour", duplicates="sum")
    assert_array_equal(found, [[3, nan], [nan, 4]])
    assert wrap(found.data, found).loc["2024-01-02", 23] == 4


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (SERIES.reset_index(drop=True), "MultiIndex"),
        (SERIES.iloc[:0], "no rows"),
        (pd.concat([SERIES, SERIES]), "--duplicates"),
        (WIDE.rename_axis(columns=None), "--across"),
        (pd.DataFrame({"a": ["x", None], "b": "p", "n": 1}), "row 2 has no label in 'a'"),
        (pd.DataFrame({"a": [[1], [2]], "b": "p", "n": 1}), "lists"),
        (pd.DataFrame({"a": ["x", "y"], "b": "p", "value": ["1", "low"]}), "'low'.*not a number"),
    ],
)
def test_refusals_name_the_cause(source, message):
    with pytest.raises(ValueError, match=message):
        read(source)


@pytest.mark.parametrize("form", ["long", "indexed", "wide"])
def test_parquet(tmp_path, form):
    frame, options = FORMS[form]
    frame.to_parquet(tmp_path / "x.parquet")
    found = read(tmp_path / "x.parquet", **options)
    assert_array_equal(found, VALUES)
    assert found.layout is None


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_is_unpacked_masked_and_labelled(tmp_path, engine):
    path, values = tmp_path / "x.nc", np.where(VALUES == 3, nan, VALUES / 4 + 270)
    coords = {"site": ["b", "a"], "time": pd.date_range("2024-01-01", periods=3), "z": [9.5, 2]}
    dataset = xr.Dataset({"t": (list(coords), values), "height": ("site", [1, 2])}, coords)
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 270, "_FillValue": -1}
    dataset.to_netcdf(path, engine=engine, encoding={"t": packing})
    found = read(path)
    assert_allclose(found.data, values)
    for name, labels in coords.items():
        assert_array_equal(found.coords[name], labels)
    dataset.assign(u=-dataset.t).to_netcdf(path, engine=engine)
    assert_allclose(read(path, variable="u").data, -values)
    with pytest.raises(ValueError, match=r"--variable.*t \(2x3x2\), u \(2x3x2\)"):
        read(path)


def test_netcdf_groups_and_what_was_never_written(tmp_path):
    xr.Dataset(coords={"a": [5, 6]}).to_netcdf(path := tmp_path / "x.nc", engine="h5netcdf")
    inner = xr.Dataset({"t": (["a", "b", "c"], VALUES)})
    inner.to_netcdf(path, "a", group="run", engine="h5netcdf")
    assert read(path, variable="run/t").coords["a"].tolist() == [5, 6]
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("month", 2)
        file.createDimension("b", 1)
        file.createVariable("t", "f", ("month", "b"))[:] = [[1], [9.969209968386869e36]]
        file.createVariable("month", "i", ("month",))[:] = [3, 4]
        file.variables["month"].units = "months since 1960-01-01"
    found = read(path)
    assert_array_equal(found, [[1], [nan]])
    assert found.coords["month"].tolist() == [3, 4]


def test_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["run/counts"], file["axis"], file["note"] = VALUES.astype(">i2"), [1, 2], "text"
        file["run/loop"], file["alias"] = file["run"], h5py.SoftLink("/run/counts")
    assert_array_equal(read(path), VALUES)
    with h5py.File(path, "a") as file:
        file["mask"] = VALUES > 3
    assert_array_equal(read(path, variable="/run/counts"), VALUES)
    with pytest.raises(ValueError, match=r"--variable.*mask.*run/counts"):
        read(path)


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_hdf5_opens_no_other_file(tmp_path, way):
    with h5py.File(other := tmp_path / "other.h5", "w") as file:
        file["x"] = VALUES
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["decoy"] = np.eye(2)
        if way == "link":
            file["x"] = h5py.ExternalLink(other, "x")
        elif way == "storage":
            file.create_dataset("x", (2, 2, 2), "u1", external=[(other, 0, 8)])
        else:
            layout = h5py.VirtualLayout(VALUES.shape, float)
            layout[:] = h5py.VirtualSource(other, "x", VALUES.shape)
            file.create_virtual_dataset("x", layout)
    with pytest.raises(ValueError, match="x is stored in another file"):
        read(tmp_path / "x.h5")


@pytest.mark.parametrize("length", [700, 10**6])
@pytest.mark.parametrize("attributes", [{}, {"_FillValue": 0.0}])
def test_a_huge_claim_is_refused(tmp_path, length, attributes):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (length,) * 3, "f8", chunks=(4, 4, 4)).attrs.update(attributes)
    with pytest.raises(ValueError, match=f"it claims {length}x"):
        read(tmp_path / "x.h5")


def test_parquet_that_would_not_fit_is_refused(tmp_path, monkeypatch):
    pd.DataFrame(np.zeros((10_000, 3)), columns=[*"abc"]).to_parquet(tmp_path / "x.parquet")
    monkeypatch.setattr(guards, "memory", lambda: 100_000)
    with pytest.raises(ValueError, match="it claims 10000x3"):
        read(tmp_path / "x.parquet")


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [
        ("xarray", "x.nc", "netcdf"),
        ("netCDF4", "x.nc", "netcdf"),
        ("pyarrow.parquet", "x.pq", "parquet"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, name, extra):
    xr.DataArray(VALUES).to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    SERIES.to_frame().to_parquet(tmp_path / "x.pq")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "jsntd\[{extra}\]"'):
        read(tmp_path / name)
