"""`jsntd fill`. Most tests put straight lines in the place of `complete`, and know each fill."""

import gzip
import re
import shlex
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from openpyxl.chart import LineChart, Reference
from pandas.testing import assert_frame_equal

from jsntd.cli import filling, main
from jsntd.io.writing.protocol import Fills
from jsntd.io.writing.text import TextStore

WHOLE = """\
time,007,note,rain
2023-11-07 22:00,10.00,,0
2023-11-07 23:00,10.50,,2
2023-11-08 00:00,11.00,,4
2023-11-08 01:00,11.50,,6
2023-11-08 02:00,12.00,wet,8
2023-11-08 03:00,12.50,,10
"""
ROWS = WHOLE.splitlines(keepends=True)
GAPPY = "".join(ROWS[:3] + ROWS[4:]).replace("12.00", "NA")


def straight_lines(gappy, settings):
    values = gappy.readings()
    where = (
        gappy.where.to_dataarray().transpose(*gappy.dims, ...)
        if hasattr(gappy, "dims")
        else gappy.where
    )
    filled = np.isnan(values) & np.asarray(where)
    lines = pd.DataFrame(values.reshape(len(values), -1)).interpolate(limit_direction="both")
    values = np.where(filled, lines.to_numpy().reshape(values.shape), values)
    return Fills(values, values - 0.123 * filled, values + 0.123 * filled, filled, 0.25 * filled)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(["fill", *shlex.split(line)]), *capsys.readouterr())


@pytest.fixture
def run(command, monkeypatch):
    monkeypatch.setattr(filling, "_fills", straight_lines)
    return command


@pytest.fixture
def filled(run):
    """What text or bytes become."""

    def filled(contents, flags=""):
        is_text = isinstance(contents, str)
        Path("in.csv").write_bytes(contents.encode() if is_text else contents)
        status, filled.said, error = run(f"in.csv out.csv {flags}")
        assert status == 0, error
        found = Path("out.csv").read_bytes()
        return found.decode() if is_text else found

    return filled


def quoted(text):
    return "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines())


def stamped(form):
    def change(text):
        rows = [line.split(",", 1) for line in text.splitlines(keepends=True)]
        return ",".join(rows[0]) + "".join(f"{form(pd.Timestamp(a))},{b}" for a, b in rows[1:])

    return change


SAVED = {
    "plain": str,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: ("\ufeff" + text.replace(",", "\t")).encode("utf-16-be"),
    "code page": lambda text: text.replace("wet", "naß").encode("cp1252"),
    "european": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted": quoted,
    "padded": lambda text: (
        text.replace(",1", ", 1").replace(",NA", ", NA").replace(", 10\n", ",10\n")
    ),
    "title and notes": lambda text: f"Mast 4\n\n{text}\nSource: the mast\n",
    "units": lambda text: text.replace("rain\n", "rain\nUTC,K,,mm\n"),
    "no last line end": str.rstrip,
    "a cell of two lines": lambda text: text.replace("wet", '"very,\n""wet"""'),
    "newest first": lambda text: ROWS[0] + "".join(text.splitlines(keepends=True)[:0:-1]),
    "american": stamped(lambda t: f"{t.month}/{t.day}/{t.year} {(t.hour - 1) % 12 + 1}:00 {t:%p}"),
    "worded": stamped(lambda t: f"{t:%a %d %b %Y %H:%M}"),
    "compact": stamped(lambda t: f"{t:%Y%m%d%H%M}"),
    "unix": stamped(lambda t: t.value // 10**9),
    "zulu": stamped(lambda t: f"{t:%Y-%m-%dT%H:%M:%S}.000Z"),
}


@pytest.mark.parametrize("form", SAVED)
def test_the_table_comes_back_as_if_it_never_had_gaps(filled, form):
    flags = "--date-order mdy" * (form == "american")
    assert filled(SAVED[form](GAPPY), flags) == SAVED[form](WHOLE)


def test_the_summary_leads_with_the_gaps_and_says_what_was_left(filled):
    filled(SAVED["units"](GAPPY).replace("\n", ",\n").replace("rain,", "rain,dead"))
    first, *rest = (" ".join(line.split()) for line in filled.said.splitlines())
    assert first == "filled 3 gaps in 2 of 3 series, and left 6"
    assert {"007 2 0.25 K 0", "rain 1 0.25 mm 0", "added: 1 row for absent steps"} <= {*rest}
    assert {"left: dead, with no reading at all", "carried along: note (text)"} <= {*rest}


def test_intervals_and_flags_are_further_columns_whose_titles_are_no_formulas(filled):
    rows = filled(GAPPY.replace("rain", "=rain"), "--intervals --flags").splitlines()
    assert rows[0].endswith(
        ",007_lower,007_upper,007_filled,'=rain_lower,'=rain_upper,'=rain_filled"
    )
    assert rows[3] == "2023-11-08 00:00,11.00,,4,10.87,11.13,1,3,5,1"
    assert rows[5] == "2023-11-08 02:00,12.00,wet,8,11.87,12.13,1,8,8,0"


def series(times, **more):
    return pd.DataFrame({"a": 10.5 + np.arange(len(times)), **more}, pd.Index(times, name="time"))


@pytest.mark.parametrize("zone", ["Europe/Oslo", "America/Denver"])
@pytest.mark.parametrize("month", [3, 10])
def test_absent_hours_across_a_change_of_daylight_saving(filled, zone, month):
    year = pd.date_range(f"2023-{month}-01", periods=45 * 24, freq="h", tz=zone)
    change = np.flatnonzero(np.diff(year.strftime("%z").astype(int)))[0]
    whole = series(year[change - 20 : change + 20])
    assert filled(whole.drop(whole.index[17:25]).to_csv()) == whole.to_csv()


@pytest.mark.parametrize("first", ["2023-03-25 12:00", "2023-10-28 12:00"])
def test_a_wall_clock_keeps_its_repeated_hour_and_gains_none(filled, first):
    whole = series(pd.date_range(first, periods=30, freq="h", tz="Europe/Oslo").tz_localize(None))
    assert filled(whole.mask(whole.a == 25.5).to_csv()) == whole.to_csv()


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-31", periods=14, freq="ME"),
        pd.period_range("2020-01", periods=14, freq="M").strftime("%b %Y"),
        pd.period_range("2020Q1", periods=14, freq="Q"),
        pd.date_range("2023-03-20", periods=14, tz="Europe/Oslo"),
        pd.bdate_range("2023-01-02", periods=25),
        [t for t in pd.date_range("2023-01-02", periods=120, freq="h") if 8 <= t.hour < 17],
    ],
)
def test_steps_follow_the_calendar_and_skip_what_never_has_a_row(filled, times):
    whole = series(times)
    assert filled(whole.drop(whole.index[[3, 7]]).to_csv()) == whole.to_csv()


def test_uneven_times_and_a_mistyped_year_get_no_rows(filled):
    uneven = series(pd.Timestamp("2023-01-02") + pd.to_timedelta([0, 7, 9, 20, 33, 34], "min"))
    assert filled(uneven.to_csv()) == uneven.to_csv() and "not evenly" in filled.said
    typo = WHOLE.replace("2023-11-08 03", "2032-11-08 03")
    assert filled(typo) == typo and "too long" in filled.said


def test_a_second_clock_goes_on_and_a_counter_does_not(filled):
    times = pd.date_range("2023-01-02 20:00", periods=8, freq="h")
    ends = (times + pd.Timedelta("1h")).strftime("%Y%m%d%H%M")
    whole = series(times, end=ends, site="mast", day_name=times.day_name(), No=[*"123 4567"])
    assert filled(whole.drop(times[3]).to_csv()) == whole.to_csv().replace(" \n", "\n")


@pytest.mark.parametrize("by", [["site", "time"], ["time", "site"]])
def test_a_long_table_stays_long_and_in_its_order(filled, by):
    days = pd.date_range("2023-01-02", periods=6).strftime("%Y-%m-%d")
    rows = [(s, 60 + s, t, f"{s + k / 2:.{s}f}") for s in (1, 3) for k, t in enumerate(days)]
    whole = pd.DataFrame(rows, columns=["site", "lat", "time", "value"]).sort_values(by)
    gappy = whole.drop([2, 9]).replace({"3.500": ""})
    assert filled(gappy.to_csv(index=False)) == whole.to_csv(index=False)


@pytest.mark.parametrize(
    ("gappy", "whole"),
    [
        ("land\t1990\t1991\t1992\nA\t1.5 \t: c\t2.5 p\nB\t1.0 \t3.0 \t5.0 \n", {": c": "2.0 "}),
        ("1.0e+00 5\n    nan 6\n3.0e+00 7\n", {"    nan": "2.0e+00"}),
        ('"x" "y"\n"1" 1.5 2\n"2" NA 3\n"3" 2.5 4\n', {"NA": "2.0"}),
        ("day;a;b\n2023-01-02;1;2\n2023-01-03;3\n2023-01-04;5\n", {"3\n": "3;2\n", "5\n": "5;2\n"}),
    ],
)
def test_other_layouts(filled, gappy, whole):
    expected = gappy
    for old, new in whole.items():
        expected = expected.replace(old, new)
    assert filled(gappy) == expected


def test_a_code_is_a_gap_and_is_pointed_out(run):
    Path("in.csv").write_text(coded := WHOLE.replace("11.00", "-9999"))
    assert "taken for gaps" in run("in.csv out.csv")[2] and Path("out.csv").read_text() == WHOLE
    assert run("in.csv out.csv --missing nan")[2] == "" and Path("out.csv").read_text() == coded
    assert run("in.csv out.csv --missing -9999")[2] == "" and Path("out.csv").read_text() == WHOLE


def test_compressed_files(run):
    Path("in.csv.gz").write_bytes(gzip.compress(GAPPY.encode()))
    run("in.csv.gz out.csv.gz")
    assert gzip.decompress(Path("out.csv.gz").read_bytes()).decode() == WHOLE


def test_a_workbook_keeps_its_styles_formulas_charts_and_other_sheets(run):
    book, times = openpyxl.Workbook(), pd.date_range("2023-01-02", periods=6, freq="h")
    sheet, other = book.active, book.create_sheet("sums")
    sheet.append(["time", "site", "level"])
    for at in (0, 1, 3, 4, 5):
        sheet.append([times[at].to_pydatetime(), "=north", None if at == 4 else at + 0.25])
        sheet.cell(sheet.max_row, 2).data_type, sheet.cell(sheet.max_row, 3).number_format = (
            "s",
            "0.00",
        )
    other["A1"] = '=SUM(Sheet!$C$2:C6)+A9&"C6"'
    (chart := LineChart()).add_data(Reference(sheet, 3, 2, 3, 6))
    sheet.add_chart(chart)
    book.save("in.xlsx")
    assert run("in.xlsx out.xlsx --flags")[0] == 0
    sheet, other = openpyxl.load_workbook("out.xlsx")
    rows = [(when, "=north", at + 0.25, int(at in (2, 4))) for at, when in enumerate(times)]
    assert [*sheet.values] == [("time", "site", "level", "level_filled"), *rows]
    assert (sheet["B4"].data_type, sheet["C4"].number_format) == ("s", "0.00")
    assert other["A1"].value == '=SUM(Sheet!$C$2:C7)+A9&"C6"'
    assert b"$C$2:$C$7" in zipfile.ZipFile("out.xlsx").read("xl/charts/chart1.xml")


@pytest.mark.parametrize("indexed", [True, False])
def test_parquet_keeps_its_types(run, indexed):
    times = pd.date_range("2023-10-28 22:00", periods=8, freq="h", tz="Europe/Oslo")
    whole = series(times, n=pd.array(range(0, 16, 2), "Int16"), site=pd.Categorical(["x"] * 8))
    whole = whole.astype({"a": "float32"}).assign(note=[None, *["a"] * 3, None, *["b"] * 3])
    gappy = whole.drop(times[4])
    gappy.iloc[1, :2] = [np.nan, None]
    whole, gappy = (own if indexed else own.reset_index() for own in (whole, gappy))
    gappy.to_parquet("in.parquet")
    assert run("in.parquet out.parquet --intervals --flags")[0] == 0
    found = pd.read_parquet("out.parquet")
    assert_frame_equal(found[whole.columns], whole, check_freq=False)
    assert np.flatnonzero(found.n_filled).tolist() == [1, 4] and found.a_lower.dtype == "float32"


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_keeps_its_packing_attributes_and_other_variables(run, engine):
    values = 270 + np.add.outer(np.arange(6) / 2, [0, 1, np.nan])
    coords = {
        "time": pd.date_range("2023-01-02", periods=6),
        "site": [*"abc"],
        "z": ("site", [1, 2, 3]),
    }
    variables = {
        "t": (("time", "site"), values, {"units": "K"}),
        "owner": ("site", ["ann", "bo", "cy"]),
    }
    whole = xr.Dataset(variables, coords, {"title": "made up"})
    gappy = whole.drop_isel(time=3).copy(deep=True)
    gappy.t[1, 0] = np.nan
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 270, "_FillValue": -1}
    gappy.to_netcdf("in.nc", engine=engine, encoding={"t": packing})
    status, said, _ = run("in.nc out.nc --intervals --flags")
    assert status == 0 and "0.25 K" in said and "never have a reading" in said
    found = xr.load_dataset("out.nc", engine=engine)
    xr.testing.assert_identical(found[["t", "owner"]], whole)
    assert found.t.encoding["dtype"] == "i2" and found.t_lower.units == "K"
    assert np.argwhere(found.t_filled.values).tolist() == [[1, 0], [3, 0], [3, 1]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in.csv ./in.csv", "same file"),
        ("in.csv link.csv", "same file"),
        ("in.csv out.xlsx", "end its name in .csv"),
        ("in.csv nowhere/out.csv", "does not exist"),
        ("in.csv out.csv --max-gap soon", "such as 6h"),
        ("in.csv out.csv --value snow", "among time, 007"),
        ("word.csv out.csv", "line 3 has 'ERR'"),
        ("y.npy out.csv", "jsntd complete"),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(run, line, message):
    Path("in.csv").write_text(GAPPY)
    Path("link.csv").symlink_to("in.csv")
    Path("word.csv").write_text(GAPPY.replace("10.50", "ERR"))
    np.save("y.npy", np.eye(2))
    status, _, error = run(line)
    assert status and message in error
    assert Path("in.csv").read_text() == GAPPY and not [*Path().glob("out*")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WHOLE + "Total,67.50,,30\n", "'Total'.*remove the row"),
        (WHOLE.splitlines(True)[0], "no rows of data"),
    ],
    ids=["a total", "a header alone"],
)
def test_a_total_is_no_reading_and_a_header_no_table(run, text, message):
    Path("in.csv").write_text(text)
    status, _, error = run("in.csv out.csv")
    assert status == 1 and re.search(message, error) and not Path("out.csv").exists()


def test_a_failure_while_writing_leaves_the_older_file(run, monkeypatch):
    def fail(self, stream, edits):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(TextStore, "write", fail)
    Path("in.csv").write_text(GAPPY)
    Path("out.csv").write_text("older")
    assert run("in.csv out.csv")[0] == 1 and Path("out.csv").read_text() == "older"


def test_the_fills_are_near_the_truth_and_as_good_as_it_says(command):
    rng, hours = np.random.default_rng(0), np.arange(600)[:, None]
    shared = np.cos(hours * np.pi / 12) + 0.1 * rng.normal(size=(600, 1)).cumsum(0)
    units = 10.0 ** np.array([0, 2, 0, 1, 0, 0, 1, 0])
    truth = pd.DataFrame(units * (9 + shared + rng.normal(0, 0.2, (600, 8))), columns=[*"abcdefgh"])
    truth = truth.round(2).set_index(
        pd.date_range("2023-01-02", periods=600, freq="h", name="time")
    )
    gappy = truth.mask(rng.random(truth.shape) < 0.15)
    gappy.iloc[300:330, 0] = np.nan
    gappy.drop(truth.index[100:103]).to_csv("in.csv")
    status, said, _ = command("in.csv out.csv --max-gap 12h --intervals --plot fills.png")
    found = pd.read_csv("out.csv", index_col=0, parse_dates=True)
    assert (
        status == 0 and found.index.equals(truth.index) and Path("fills.png").stat().st_size > 9999
    )
    assert found.a.iloc[300:330].isna().all() and "beyond --max-gap" in said
    for line in said.splitlines()[3:10]:
        name, _, stated, _ = line.split()
        error = np.sqrt(np.mean((found[name] - truth[name])[gappy[name].isna()] ** 2))
        assert error < 0.3 * units["abcdefgh".index(name)] and 0.75 < float(stated) / error < 1.33
    assert 0.8 < truth.b.between(found.b_lower, found.b_upper)[gappy.b.isna()].mean() < 0.98
