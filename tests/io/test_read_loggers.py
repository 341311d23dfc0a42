"""Tables as loggers and statistics offices write them."""

import os
import subprocess
import sys

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import tifffile
from numpy import nan
from numpy.testing import assert_array_equal

from jsntd import read

LEVELS = [[1.5, 20], [nan, 21], [3.5, 22]]
HOURS = np.array(["2023-11-07T22", "2023-11-07T23", "2023-11-08T00"], "M8[s]")
STAMPS = ["2023-11-07 22:00", "2023-11-07 23:00", "2023-11-08 00:00"]


def table(stamps=STAMPS, title="when", **more):
    columns = {title: stamps, "up": ["1.5", "", "3.5"], "down": ["20", "21", "22"], **more}
    return "".join(",".join(map(str, row)) + "\n" for row in [columns, *zip(*columns.values())])


def reordered(text, order):
    return "".join(",".join(np.take(row.split(","), order)) + "\n" for row in text.splitlines())


PARTS = "year,month,day,hour,up,down\n2023,11,7,22,1.5,20\n2023,11,7,23,,21\n2023,11,8,0,3.5,22\n"
UNITS = table().replace("down\n", "down\nUTC,mm,K\n,Sum,Mean\n")
FORMS = {
    "plain": table(),
    "no title": table(title=""),
    "compact": table(["202311072200", "202311072300", "202311080000"]),
    "unix": table([1699394400, 1699398000, 1699401600], "timestamp"),
    "unix in ms": table([1699394400000, 1699398000000, 1699401600000], "epoch_ms"),
    "hour 24": table([*STAMPS[:2], "2023-11-07 24:00"]),
    "date and time": table(["7 Nov 2023"] * 2 + ["8 Nov 2023"], at=["10 PM", "11:00 PM", "12 AM"]),
    "parts": PARTS,
    "reordered": reordered(table(), [1, 0, 2]),
    "remarks": table(note=["", "door open", ""]),
    "counter": table(Record=[7, 8, 9]),
    "second clock": table(end=[202311072300, 202311080000, 202311080100]),
    "units": UNITS,
    "preamble": "Logger,mast,v2,SN 41,program,hourly\n" + UNITS,
    "notes": table() + "\nUpdated,2024\nSource: the mast\n",
    "padded notes": table() + "Key,,\nx,no figure,\n",
    "flags": table().replace("1.5", "1.5 p").replace(",,", ",: c,").replace(",22\n", ",22*\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_time_by_sensor_needs_no_option(load, form):
    found = load(FORMS[form])
    assert_array_equal(found, LEVELS)
    times, sensors = found.coords.values()
    assert_array_equal(times, HOURS)
    assert sensors.tolist() == ["up", "down"]


@pytest.mark.parametrize("form", ["no title", "compact", "hour 24", "counter", "second clock"])
def test_it_folds_into_days_and_hours(load, form):
    name = "time" if form == "no title" else "when"
    found = load(FORMS[form], modes=f"{name}:date,{name}:hour", across="sensor")
    assert [*found.coords.values()][1].tolist() == [0, 22, 23]
    assert_array_equal(found.data[[0, 0, 1], [1, 2, 0]], LEVELS)


def test_what_is_left_out_is_named(load):
    found = load(table(No=[1, 2, 3], site=["mast"] * 3, end=STAMPS))
    assert found.left_out == {"No": "counts the rows", "site": "text", "end": "a second clock"}


def test_a_code_for_no_reading_is_a_gap_and_is_pointed_out(load):
    with pytest.warns(UserWarning, match="1 of the values are -9999.*taken for gaps"):
        assert_array_equal(load(table().replace(",,", ",-9999,")), LEVELS)
    assert load(table().replace(",,", ",-9999,"), missing="nan").data[1, 0] == -9999
    assert_array_equal(load(table().replace(",,", ",-9999,"), missing=-9999), LEVELS)


def test_sites_that_share_their_times_are_a_mode(load):
    rows = [f"{when},{site},{k},ok,{-k}\n" for k, site in enumerate("ab") for when in STAMPS]
    found = load("when,site,up,state,down\n" + "".join(rows))
    assert found.dims == ("site", "when", "column")
    assert_array_equal(found.data[:, 1], [[0, 0], [1, -1]])


@pytest.mark.parametrize(("first", "count"), [("2023-10-28", 49), ("2023-03-25", 47)])
def test_daylight_saving_loses_no_reading_and_leaves_no_hole(load, first, count):
    times = pd.date_range(first, periods=count, freq="h", tz="Europe/Oslo", name="when")
    frame = pd.DataFrame({"a": np.sqrt(range(count)), "b": 1.0}, times)
    assert load(frame.to_csv()).shape == (count, 2)
    for reader, source in ((load, frame.to_csv()), (read, frame.reset_index())):
        with pytest.warns(UserWarning, match="standard time"):
            found = reader(source, modes="when:date,when:hour", across="sensor", duplicates="mean")
        series = found.data[..., 0].ravel()
        assert_array_equal(np.trim_zeros(np.nan_to_num(series + 1)), frame.a + 1)


@pytest.mark.parametrize(
    "ordered", [["12:00 AM", "2:00 AM", "10:00 AM", "1:00 PM"], ["Mon", "Tue", "Fri", "Sun"]]
)
def test_hours_and_weekdays_sort_in_time(load, ordered):
    rows = [f"{label},x,{at}\n" for at, label in enumerate(ordered)]
    assert load("a,b,value\n" + "".join(sorted(rows))).coords["a"].tolist() == ordered


def test_columns_that_determine_each_other_are_one_mode(load):
    text = "name,code,kind,1990,1991\nNorth,N,rate,1,\nSouth,S,rate,3,4\n"
    for options in ({}, {"across": "year"}, {"across": "year", "modes": "code"}):
        assert_array_equal(load(text, **options), [[1, nan], [3, 4]])
    long = "name,code,kind,value\nNorth,N,x,1\nNorth,N,y,2\nSouth,S,x,3\n"
    assert load(long).left_out == {"code": "the same as name"}


def test_a_long_table_reads_the_same_with_more_text_or_in_another_order(load):
    text = "site,gas,value,unit,comment\na,x,1,ppb,\na,y,2,ppb,windy\nb,x,3,ppb,\n"
    for order in ([0, 1, 2], [2, 0, 1], [0, 1, 2, 3, 4], [4, 3, 0, 1, 2]):
        assert_array_equal(load(reordered(text, order)), [[1, 2], [3, nan]])


def test_rows_may_leave_out_empty_last_cells(load):
    found = load("day;a;b;c\n2023-01-02;1;2;\n2023-01-03;3;4\n2023-01-04;5\n")
    assert_array_equal(found, [[1, 2, nan], [3, 4, nan], [5, nan, nan]])


def test_units_above_a_matrix_are_no_labels(load):
    found = load("em\t240\t245\nnm\t\t\ngain of ten\t\t\n310.5\t1\t2\n311.5\t3\t4\n")
    assert_array_equal(found, [[1, 2], [3, 4]])


def test_a_last_row_with_a_word_or_a_total_is_not_taken_for_a_note(load):
    with pytest.raises(ValueError, match="line 5 has 'frozen'"):
        load(table() + "2023-11-08 01:00,frozen,\n")
    with pytest.raises(ValueError, match=r"'when'|--modes"):
        load(table() + "Total,5,63\n")


def test_workbooks_and_parquet_need_no_option_either(tmp_path):
    book = openpyxl.Workbook()
    rows = [[when.item(), *np.where(np.isnan(own), None, own)] for when, own in zip(HOURS, LEVELS)]
    for row in [["when", "up", "down"], [None, "mm", "K"], *rows, [], ["Source: the mast"]]:
        book.active.append(row)
    book.save(tmp_path / "x.xlsx")
    pd.DataFrame(rows, columns=["when", "up", "down"]).to_parquet(tmp_path / "x.parquet")
    for name in ("x.xlsx", "x.parquet"):
        assert_array_equal(found := read(tmp_path / name), LEVELS)
        assert_array_equal(found.coords["when"], HOURS)


def test_a_frame_in_hdf5_keeps_its_labels(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        group = file.create_group("frame")
        group.attrs["pandas_type"] = np.bytes_("frame")
        group["axis0"], group["axis1"] = (
            np.array([b"up", b"down"]),
            HOURS.astype("M8[ns]").view(int),
        )
        group["axis1"].attrs["kind"] = np.bytes_("datetime64")
        for block, (name, values) in enumerate([(b"down", [20, 21, 22]), (b"up", [1.5, nan, 3.5])]):
            group[f"block{block}_items"], group[f"block{block}_values"] = (
                [*np.array([name])],
                np.c_[values],
            )
    assert_array_equal(found := read(path), LEVELS)
    assert_array_equal(found.coords["row"], HOURS)
    with h5py.File(path, "a") as file:
        file["frame/table"] = np.zeros(3, [("index", "i8")])
    with pytest.raises(ValueError, match=r"pickled.*to_parquet"):
        read(path)


def test_an_ome_header_that_claims_too_much_is_refused(tmp_path):
    tifffile.imwrite(
        path := tmp_path / "x.ome.tif", np.zeros((2, 5, 8, 8), "u1"), metadata={"axes": "TZYX"}
    )
    claim = tifffile.tiffcomment(path).replace('SizeT="2"', 'SizeT="900000000"')
    tifffile.tiffcomment(path, claim)
    with pytest.raises(ValueError, match=r"it claims .*900000000"):
        read(path)


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the address space")
def test_the_limit_on_memory_is_the_processs_own():
    program = (
        "import resource; from jsntd.io.guards import memory\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)); print(memory())"
    )
    assert int(subprocess.check_output([sys.executable, "-c", program])) <= 2**31
