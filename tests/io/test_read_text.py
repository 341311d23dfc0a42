import bz2
import gzip
import lzma
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from jsntd import Entries, read

TABLE = """\
site,when,load
Café 10,2024-01-05 08:15,1234.5
Café 10,2024-02-13 14:15,
Café 9,2024-01-05 14:15,-0.25
Café 9,2024-02-13 08:15,7
"""
OPTIONS = {"modes": "site,when:date,when:hour", "value": "load"}
LOADS = [[[nan, -0.25], [7, nan]], [[1234.5, nan], [nan, nan]]]
ENTRIES = "1 1 2 1.5\n2 1 1 4\n2 1 3 -2\n"
LISTED = np.array([[[0, 1.5, 0]], [[4, 0, -2]]])


def check_table(found):
    assert_array_equal(found.data, LOADS)
    sites, days, hours = found.coords.values()
    assert sites.tolist() == ["Café 9", "Café 10"]
    assert_array_equal(days, np.array(["2024-01-05", "2024-02-13"], "datetime64[D]"))
    assert hours.tolist() == [8, 14]
    assert [labels.dtype.kind for labels in (sites, days, hours)] == ["U", "M", "i"]


def dated(first, second):
    return TABLE.replace("2024-01-05", first).replace("2024-02-13", second)


SAVED = {
    "clean": TABLE,
    "bom": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": TABLE.encode("utf-16-be"),
    "decomposed": TABLE.replace("é", "e\u0301", 1),
    "gzip": gzip.compress(TABLE.encode(), mtime=0),
    "bzip2": bz2.compress(TABLE.encode()),
    "xz": lzma.compress(TABLE.encode()),
    "old line ends": TABLE.replace("\n", "\r"),
    "semicolons": TABLE.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands": TABLE.replace("1234.5", '"1,234.5"'),
    "title": "Loads, by site, 2024\n\n" + TABLE,
    "blank rows": TABLE.replace("\n", "\n,,\n\n"),
    "spaces": TABLE.replace(",", " , "),
    "case": TABLE.replace("site,when,load", "SITE,When,Load"),
    "commented header": "# " + TABLE + "# end\n",
    "gap word": TABLE.replace(",\n", ",#N/A\n"),
    "day first": dated("5/1/2024", "13/2/2024"),
    "month first": dated("01/05/2024", "02/13/2024").replace("14:15", "2:15 PM"),
    "dots": dated("05.01.2024", "13.02.2024"),
    "month names": dated("5 Jan 2024", "13-Feb-2024"),
    "offsets": TABLE.replace(":15", ":15+02:00"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_is_saved(load, form):
    check_table(load(SAVED[form], **OPTIONS))


def test_a_code_page_is_never_guessed_in_silence(load):
    with pytest.warns(UserWarning, match="--encoding cp1252"):
        check_table(load(TABLE.encode("cp1252"), **OPTIONS))
    check_table(load(TABLE.encode("cp850"), encoding="cp850", **OPTIONS))


def test_ambiguous_dates_and_numbers_need_an_option(load):
    table = "a,b,value\nx,01/02/2024,1\n"
    with pytest.raises(ValueError, match=r"line 2 has '01/02/2024'.*--date-order dmy"):
        load(table)
    assert str(load(table, date_order="mdy").coords["b"][0]) == "2024-01-02"
    assert str(load(table, date_order="dmy").coords["b"][0]) == "2024-02-01"
    for number, point, comma in [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]:
        table = f"a;b;c\nx;y;{number}\n"
        with pytest.raises(ValueError, match="--decimal"):
            load(table)
        assert load(table, decimal=".").data == point
        assert load(table, decimal=",").data == comma


@pytest.mark.parametrize(
    ("part", "labels"),
    [
        ("year", ["2024"]),
        ("month", ["1", "2"]),
        ("week", ["2024-01-01", "2024-02-12"]),
        ("day", ["5", "13"]),
        ("weekday", ["2", "5"]),
        ("minute", ["15"]),
        ("time", ["08:15:00", "14:15:00"]),
        ("30min", ["08:00", "14:00"]),
    ],
)
def test_parts_of_timestamps(load, part, labels):
    found = load(TABLE, modes=["site", f"when:{part}"], duplicates="sum")
    assert found.coords[f"when:{part}"].astype(str).tolist() == labels


def test_labels_keep_their_meaning(load):
    found = load("code,land,nm,value\n007,NA,10,1\n7,DE,9.5,2\n")
    labels = {name: values.tolist() for name, values in found.coords.items()}
    assert labels == {"code": ["007", "7"], "land": ["DE", "NA"], "nm": [9.5, 10]}


def test_gaps_are_marked_before_repeats_combine(load):
    table = "a,b,n\nx,p,1\nx,p,-999\nx,p,5\ny,q,lost\n"
    gaps = {"missing": "-999,lost"}
    assert_array_equal(load(table, duplicates="mean", **gaps), [[3, nan], [nan, nan]])
    assert_array_equal(load(table, duplicates="sum", unlisted="zero", **gaps), [[6, 0], [0, nan]])
    assert_array_equal(load(table, modes="a,b", value="none", duplicates="sum"), [[3, 0], [0, 1]])
    with pytest.raises(ValueError, match=r"line 3 .* line 2.*--duplicates mean"):
        load(table, **gaps)


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "x.xlsx"
    book.active.append(["Notes", "on the data"])
    sheet = book.create_sheet("2024")
    for row in [["Loads"], [], ["Site", "When", "Load"]]:
        sheet.append(row)
    for site, when, value in (line.split(",") for line in TABLE.splitlines()[1:]):
        sheet.append([site, datetime.fromisoformat(when), float(value) if value else None])
    book.save(path)
    check_table(read(path, **OPTIONS))
    book.copy_worksheet(sheet)["C4"] = "=1+1"
    book.save(path)
    check_table(read(path, variable="2024", **OPTIONS))
    with pytest.raises(ValueError, match=r"several sheets.*--variable"):
        read(path, **OPTIONS)
    with pytest.raises(ValueError, match=r"line 4 .*formula"):
        read(path, variable="2024 Copy", **OPTIONS)


@pytest.mark.parametrize(
    ("contents", "options"),
    [
        (ENTRIES, {"unlisted": "zero"}),
        ("0 0 1 1.5\n1 0 0 4\n1 0 2 -2", {"unlisted": "zero"}),
        ("A title\n# note\n\n" + ENTRIES.replace(" ", "\t"), {"unlisted": "zero"}),
        (ENTRIES.replace(" ", ";").replace(".", ","), {"unlisted": "zero"}),
        (ENTRIES.replace(".", ","), {"unlisted": "zero"}),
        (ENTRIES.replace(" ", ", "), {"unlisted": "zero"}),
        ("1.5 2 1 1\n4 1 1 2\n-2 3 1 2", {"unlisted": "zero", "modes": "4,3,2", "value": 1}),
        ("sptensor\n3\n2 1 3\n3\n" + ENTRIES, {}),
        ("tensor\n3\n2 1 3\n0\n4\n1.5\n0\n0\n-2\n", {}),
    ],
)
def test_coordinate_and_toolbox_text(load, contents, options):
    assert_array_equal(load(contents, **options).data, LISTED)


def test_coordinate_options(load):
    gappy = np.where(LISTED == 0, nan, LISTED)
    assert_array_equal(load(ENTRIES, unlisted="missing"), gappy)
    assert_array_equal(load(ENTRIES, missing=0), gappy)
    assert_array_equal(load(ENTRIES, unlisted="zero", index_base="0").data[1:, 1:, 1:], LISTED)
    assert_array_equal(load("1 2\n2 1\n", value="none"), [[0, 1], [1, 0]])
    assert_array_equal(load("1 1 NA\n1 2 1\n1 3 2\n", missing=1), [[nan, nan, 2]])
    assert_array_equal(load("1,1,\n1,2,5\n"), [[nan, 5]])
    assert_array_equal(load("1,1,4,\n1,2,5,\n"), [[4, 5]])
    assert_array_equal(load("matrix\n2\n2 2\n1 2\n3 4\n"), [[1, 2], [3, 4]])
    assert_array_equal(load("sptensor\n2\n1 2\n0\n"), [[0, 0]])


def test_storage_follows_size_and_fullness(load):
    assert isinstance(load("1 1 1 2\n50 50 50 3", unlisted="zero").data, np.ndarray)
    assert isinstance(load("1 1 1 2\n50 50 50 3", unlisted="missing").data, Entries)
    large = load("1 1 1 2\n5000 5000 5000 3", unlisted="zero").data
    assert (large.shape, large.unlisted) == ((5000,) * 3, "zero")
    assert large.indices.tolist() == [[0] * 3, [4999] * 3]


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ("", {}, "empty"),
        ("Some words\n", {}, "no rows of data"),
        (bytes(range(256)), {}, "not text"),
        ("<!DOCTYPE html>\n<html>", {}, "web page"),
        (gzip.compress(TABLE.encode(), mtime=0)[:-9], {}, "cut short"),
        (ENTRIES, {}, "3 of 6 cells.*--unlisted zero"),
        (ENTRIES, {"unlisted": "zero", "missing": 0}, "give one of them"),
        (ENTRIES, {"modes": "1,5"}, "numbers from 1 to 4"),
        (ENTRIES, {"date_order": "dmy"}, "does not apply"),
        (ENTRIES + "2 1", {}, "line 4 has 2 fields"),
        (ENTRIES + "2 1 1 9", {}, "--value none"),
        (ENTRIES + "2 1.5 1 9", {}, "line 4 has 1.5 as index 2"),
        (ENTRIES + "2 1 1e15 9", {}, "fits in memory"),
        ("sptensor\n3\n2 1 3\n4\n" + ENTRIES, {}, "claims 4 entries but holds 3"),
        ("sptensor\n3\n2 1 2\n3\n" + ENTRIES, {}, "line 7 .* within 2x1x2"),
        ("tensor\n3\n99999 99999 99999\n1\n", {}, "claims 99999x99999x99999"),
        (TABLE, {"modes": "site,day"}, "no column 'day'.*site, when, load"),
        (TABLE, {"modes": "site,when:era"}, "not a part of a timestamp"),
        (TABLE, {"modes": "site,load", "value": "load"}, "not as the value"),
        (TABLE + "Café 9,2024", OPTIONS, "line 6 has 2 fields"),
        (TABLE + "Total,,9", OPTIONS, "line 6 .*label is needed"),
        (TABLE + 'x,2024-01-05,"9\n', OPTIONS, "line 6 .*quot"),
        (TABLE.replace(".5", ",5"), OPTIONS, "line 2 has 4 fields"),
        (TABLE.replace(",7", ",<0.1"), OPTIONS, "line 5 has '<0.1'.*--missing"),
        (dated("13/01/2024", "02/13/2024"), OPTIONS, "not a date in the same order"),
        (dated("45296", "45335").replace(" 08:15", ".3"), OPTIONS, "bare number"),
        (TABLE.encode() + b"\xe9,2024-01-05,1", OPTIONS | {"encoding": "utf-8"}, "it is not utf-8"),
        ("0,1,2\n1,1,5\n", {}, "numbered header"),
        ("a,b,n,m\nx,y,1,2\n", {}, "--modes.*--value"),
        ("x,p,1\ny,q,2\n", {}, "add a header row"),
    ],
)
def test_refusals_name_the_cause(load, contents, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        load(contents, **options)
    assert "\n" not in str(caught.value)
