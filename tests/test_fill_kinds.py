"""What `jsntd fill` takes for a reading, and what it leaves whole. Fills are straight lines."""

import subprocess
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

import jsntd
from tests.test_fill import command, run  # noqa: F401

TIMES = pd.date_range("2025-01-06", periods=24, freq="h", name="time")
WHOLE = pd.DataFrame({"a": 0.5 + np.arange(24) * 0.25}, TIMES)
GAPPY = WHOLE.drop(TIMES[9]).mask(lambda own: own == 1.5)


@pytest.fixture
def fill(run):  # noqa: F811
    def call(name, flags=""):
        status, said, error = run(f"{name} out_{name} {flags}")
        assert status == 0, error
        return said

    return call


def test_codes_get_no_fill(fill):
    codes = {
        "district": ["01067", "20095", ""] * 8,
        "key": [str(2**63 + k) if k != 4 else "" for k in range(24)],
        "QC_a": ["0", "2", ""] * 8,
        "checked": ["1" if k in (3, 20) else "" for k in range(24)],
        "": ["42" if k == 1 else "" for k in range(24)],
    }
    WHOLE.mask(WHOLE == 1.75).assign(**codes).assign(b=0.5).to_csv("a.csv")
    assert "district (a code)" in fill("a.csv")
    assert Path("out_a.csv").read_text() == WHOLE.assign(**codes).assign(b=0.5).to_csv()


@pytest.mark.parametrize(
    ("gappy", "whole"),
    [
        ("level\n1.5\n\n2.5\nNA\n3.5\n", "level\n1.5\n2.0\n2.5\n3.0\n3.5\n"),
        ("1,5\nNA\n2,5\n".replace("1,5", "Höhe\n1,5"), "Höhe\n1,5\n2,0\n2,5\n"),
        ("n,lead\n7,1.0\n9,<0.5\n4,\n2,4.0\n", "n,lead\n7,1.0\n9,<0.5\n4,3.0\n2,4.0\n"),
        (
            "Date,a\n45000.25,1.0\n45000.50,2.0\n45001.00,4.0\n45001.25,5.0\n",
            "Date,a\n45000.25,1.0\n45000.50,2.0\n45000.75,3.0\n45001.00,4.0\n45001.25,5.0\n",
        ),
    ],
    ids=["one column", "one with decimal commas", "a bare limit", "serial times"],
)
def test_small_tables(fill, gappy, whole):
    Path("a.csv").write_text(gappy, "utf-8")
    fill("a.csv")
    assert Path("out_a.csv").read_text("utf-8") == whole


def test_places_by_their_coordinates(fill):
    places = [(48.2, 16.4, 0), (47.1, 15.4, 50), (47.3, 11.4, -20)]
    whole = pd.concat(
        [WHOLE.assign(lat=a, lon=b, a=WHOLE.a + c) for a, b, c in places]
    ).sort_index()
    whole.iloc[np.arange(72) != 31].to_csv("a.csv")
    fill("a.csv")
    found = pd.read_csv("out_a.csv", index_col=0, parse_dates=True)
    assert sorted(found.itertuples()) == sorted(whole.itertuples())


def test_a_formulas_result_is_no_reading_and_does_not_go_stale(fill):
    book = openpyxl.Workbook()
    sheet, summary = book.active, book.create_sheet("summary")
    sheet.append(["time", "a", "twice", "site"])
    for line, (time, a) in enumerate(GAPPY.a.items(), 2):
        sheet.append([time, None if np.isnan(a) else a, f"=2*B{line}", f"{line % 3 + 1}1"])
    for row in (["what", "is"], ["sum", "=SUM(Sheet!C:C)"], ["late", "=COUNT(Sheet!20:24)"]):
        summary.append(row)
    book.save("draft.xlsx")
    with zipfile.ZipFile("draft.xlsx") as old, zipfile.ZipFile("a.xlsx", "w") as new:
        for name in old.namelist():
            xml = old.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
            new.writestr(name, xml.replace(b"</f><v/>", b"</f><v>7</v>"))
    fill("a.xlsx")
    found = pd.read_excel("out_a.xlsx", None, index_col=0)
    assert found["Sheet"].a.tolist() == WHOLE.a.tolist()
    assert np.flatnonzero(found["Sheet"].twice != 7).tolist() == [4, 9]
    assert np.flatnonzero(found["Sheet"].site.isna()).tolist() == [9]
    assert found["summary"]["is"].fillna(0).tolist() == [0, 7]
    assert openpyxl.load_workbook("out_a.xlsx")["summary"]["B3"].value == "=COUNT(Sheet!21:25)"


def test_parquet_keeps_decimals_views_of_text_and_its_index(fill):
    table = GAPPY.reset_index()
    decimals = [None if np.isnan(x) else Decimal(f"{x:.2f}") for x in table.a]
    cells = {
        "time": table.time,
        "a": pa.array(decimals),
        "who": pa.array(["me"] * 23, pa.string_view()),
    }
    pq.write_table(given := pa.table(cells), "a.parquet")
    fill("a.parquet")
    found = pq.read_table("out_a.parquet")
    assert found.schema == given.schema and [*map(float, found["a"].to_pylist())] == [*WHOLE.a]
    for index, wanted in (
        (pd.RangeIndex(1, 24, name="n"), 10),
        (pd.Index(np.arange(23) ** 2 + 9), 494),
    ):
        table.set_axis(index).to_parquet("a.parquet")
        fill("a.parquet")
        found = pd.read_parquet("out_a.parquet")
        assert (found.index.name, found.index.dtype, found.index[9]) == (index.name, int, wanted)
    months = WHOLE.set_axis(pd.period_range("2020-01", periods=24, freq="M"))
    months.drop(months.index[9]).to_parquet("a.parquet")
    fill("a.parquet")
    assert pd.read_parquet("out_a.parquet").equals(months)


def grid(steps=range(6), calendar="standard", model="NETCDF4"):
    """Tenths that rise by 2 a day. Two are no readings, and one place is land."""
    with netCDF4.Dataset("a.nc", "w", format=model) as file:
        file.createDimension("day", None), file.createDimension("x", 3)
        day = file.createVariable("day", "i4", ("day",))
        day.setncatts({"units": "days since 2001-02-26", "calendar": calendar})
        values = file.createVariable("t", "i2", ("day", "x"))
        values.setncatts({"scale_factor": 0.1, "valid_range": np.int16([0, 500])})
        values.set_auto_maskandscale(False)
        raw = 20 * np.array(steps)[:, None] + [10, 100, 0]
        raw[1, 0], raw[2, 1], raw[:, 2] = 9000, -32767, 600
        day[:], values[:] = steps, raw
        if model == "NETCDF4":
            file.createGroup("about").createGroup("sensor").serial = "007"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"calendar": "noleap"},
        {"steps": [0, 1, 2, 4, 5]},
        {"steps": [0, 1, 2, 4, 5], "model": "NETCDF3_CLASSIC"},
    ],
)
def test_netcdf_is_read_by_its_conventions_and_keeps_all_else(fill, options):
    grid(**options)
    assert np.isnan(jsntd.read("a.nc").data[:3]).sum() == 5
    fill("a.nc", "--flags")
    with netCDF4.Dataset("out_a.nc") as file:
        assert file["day"][:].tolist() == [*range(6)] and file["t"].dtype == "i2"
        np.testing.assert_allclose(file["t"][:, :2], 2 * np.arange(6)[:, None] + [1, 10])
        file.set_auto_maskandscale(False)
        assert file["t"][0, 2] == 600 and not file["t_filled"][:, 2].any()
        assert "model" in options or file["about/sensor"].serial == "007"


def test_fills_beyond_a_packing_are_not_clipped(command):  # noqa: F811
    rng = np.random.default_rng(0)
    x = rng.normal(rng.uniform(12, 28, (480, 1)) + np.array([0, 1, 3]), 0.05)
    array = xr.DataArray(np.where(x > 29.5, np.nan, x), dims=("time", "x"), name="t")
    packing = {"dtype": "i2", "scale_factor": 20 / 65500, "add_offset": 19.5, "_FillValue": -32768}
    array.to_netcdf("a.nc", encoding={"t": packing})
    status, said, _ = command("a.nc out.nc")
    found = xr.load_dataarray("out.nc")
    assert status == 0 and "unpacked: t" in said and found.max() > 29.7
    xr.testing.assert_equal(found.where(array.notnull()), xr.load_dataarray("a.nc"))


def test_a_full_disk_is_one_line_and_no_crash(run):  # noqa: F811
    grid(range(6))
    size = Path("a.nc").stat().st_size + 10
    code = f"""
import resource, sys
from jsntd.cli import filling, main
from tests.test_fill import straight_lines

filling._fills = straight_lines
resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))
sys.exit(main(["fill", "{Path.cwd()}/a.nc", "{Path.cwd()}/b.nc", "--intervals"]))
"""
    ended = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert ended.returncode == 1 and ended.stderr.count("\n") == 1 and not Path("b.nc").exists()


def test_usual_codes_are_gaps_in_any_format_but_not_among_like_readings(run):  # noqa: F811
    y = np.random.default_rng(0).normal([5, 1000], [1, 9], (30, 2)).round()
    y[3], y[4, 1] = 999, -9999
    pd.DataFrame(y, pd.date_range("2025-01-06", periods=30), ["wind", "hpa"]).to_csv("a.csv")
    np.save("a.npy", y.astype(np.float32))
    for name, gaps in (("a.csv", [[3, 0], [4, 1]]), ("a.npy", [[4, 1]])):
        with pytest.warns(UserWarning, match="-9999.*taken for gaps"):
            assert np.argwhere(np.isnan(jsntd.read(name).data)).tolist() == gaps
