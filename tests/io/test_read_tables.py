"""Tables as spreadsheets, R and instruments write them."""

import bz2
import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from jsntd import read
from jsntd.io import guards, packed
from jsntd.io.tables import bulk, grids

WIDE = "site,year,SO2,NO2\nB,2024,1,2\nA,2024,3,\nA,2023,5,6\n"
LEVELS = [[[5, 6], [3, nan]], [[nan, nan], [1, 2]]]
MATRIX = ",260,255\n302,0.1,0.2\n300,,0.4\n"
LONG = "a,b,value\nx,p,1\ny,q,2\n"
DIAGONAL = [[1, nan], [nan, 2]]


def labels(found):
    return {name: values.tolist() for name, values in found.coords.items()}


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in members.items():
            archive.writestr(zipfile.ZipInfo(name), contents, zipfile.ZIP_DEFLATED)  # no clock
    return stream.getvalue()


def test_a_wide_table(load):
    found = load(WIDE, modes="site,year", across="gas")
    assert_array_equal(found, LEVELS)
    assert labels(found) == {"site": ["A", "B"], "year": [2023, 2024], "gas": ["SO2", "NO2"]}
    assert_array_equal(load(WIDE, across="gas", value="NO2,SO2"), np.flip(LEVELS, 2))
    years = load("land,2020,2021\nfr,1,2\nde,3,4\n", across="year")
    assert labels(years) == {"land": ["de", "fr"], "year": [2020, 2021]}
    assert_array_equal(years, [[3, 4], [1, 2]])


@pytest.mark.parametrize(
    ("contents", "options"),
    [
        (MATRIX, {}),
        (MATRIX.replace(",", "\t"), {}),
        (MATRIX.replace(",", ";").replace(".", ","), {}),
        ("Sample 7\n\nem" + MATRIX, {}),
        ("0" + MATRIX, {"header": True}),
        ('"260" "255"\n"302" 0.1 0.2\n"300" NA 0.4\n', {}),
    ],
)
def test_a_matrix_keeps_its_order(load, contents, options):
    found = load(contents, **options)
    assert_array_equal(found, [[0.1, 0.2], [nan, 0.4]])
    assert list(labels(found).values()) == [[302, 300], [260, 255]]


def test_a_folder_of_matrices_is_aligned_by_label(tmp_path):
    (tmp_path / "s10.csv").write_text(MATRIX)
    (tmp_path / "s9.csv").write_text(",255.0,250\n300,7,8\n")
    found = read(tmp_path, across="excitation")
    assert labels(found) == {
        "row": [300, 302],
        "excitation": [250, 255, 260],
        "sample": ["s9", "s10"],
    }
    assert_array_equal(found.data[..., 0], [[8, 7, nan], [nan] * 3])
    assert_array_equal(found.data[..., 1], [[nan, 0.4, nan], [nan, 0.2, 0.1]])
    (tmp_path / "notes.txt").write_text("Measured in May")
    with pytest.warns(UserWarning, match="notes.txt"):
        assert read(tmp_path).shape == (2, 3, 2)
    (tmp_path / "notes.txt").rename(tmp_path / "bare.csv").write_text("1,2\n3,4\n")
    with pytest.raises(ValueError, match=r"bare\.csv: .*needs labels"):
        read(tmp_path)


def test_merged_cells_repeat_their_label(tmp_path):
    index = pd.MultiIndex.from_product([[*"xy"], [*"pq"], [*"uv"]], names=[*"abc"])
    pd.Series(range(8), index, name="n").to_excel(path := tmp_path / "x.xlsx", startrow=1)
    book = openpyxl.load_workbook(path)
    book.active["A1"] = "A title"
    book.active.merge_cells("A1:D1")
    book.save(path)
    assert_array_equal(read(path), np.arange(8).reshape(2, 2, 2))


def test_no_header(load):
    triples = "ann\tlikes\tbob\nbob\tlikes\tann\ncy\tknows\tann\n"
    found = load(triples, value="none", header=False)
    assert (found.shape, found.data.sum(), found.data[0, 1, 1]) == ((3, 2, 2), 3, 1)
    with pytest.warns(UserWarning, match="looks like data.*--no-header"):
        load(triples, value="none")
    assert_array_equal(load("x,p,\nx,q,1\ny,p,2\n", header=False), [[nan, 1], [2, nan]])
    assert_array_equal(load("1,x,p\n2,y,q\n", header="no", modes="2,3", value=1), DIAGONAL)
    assert_array_equal(load("0,1,2\n1,1,5\n", header=True, modes="0,1", value=2), [[5]])


@pytest.mark.parametrize(
    "contents",
    [
        '"a" "b" "value"\n"1" "x" "p" 1\n"2" "y" "q" 2\n',
        '"a","b","value"\n"4","x","p",1\n"9","y","q",2\n',
        '"","a","b","value"\n"1","x","p",1\n"2","y","q",2\n',
        "a\tb\tvalue\nfirst\tx\tp\t1\nsecond\ty\tq\t2\n",
        "a b value\n1 1 1 1\n2 2 2 2\n3 1 2 NA\n",
        "a,b,value\nk;x;1,p,1\nk;y;2,q,2\n",
        "a,b,value\nk|x,p,1\nk|y,q,2\n",
        "a;rank,b,value\nk;x,p,1\nk;y,q,2\n",
        'a,b,value\n"x\nx",p,1\ny,q,2',
        bz2.compress(LONG.encode(), 1),
        zipped(**{"folder/long.csv": LONG, "__MACOSX/folder/._long.csv": "fork"}),
    ],
)
def test_row_names_separators_in_labels_and_archives(load, contents):
    assert_array_equal(load(contents), DIAGONAL)


def test_a_row_of_totals_is_pointed_out(load):
    with pytest.warns(UserWarning, match="line 4 has 'Total'"):
        assert load("land,code,2020,2021\nAland,A,1,2\nBland,B,3,4\nTotal,,4,6\n").shape == (3, 2)
    days = "".join(f"2024-06-0{day},1,{day}\n" for day in range(1, 5))
    with pytest.raises(ValueError, match=r"line 6 has 'Total'.*total"):
        load(f"time,a,b\n{days}Total,4,10\n")


@pytest.mark.parametrize("title", ["# exported\n", "Results\n\n"])
def test_a_title_above_one_quoted_row_is_no_header_of_row_names(load, title):
    assert_array_equal(load(title + '"Day","0"\n"0","2.5"\n', modes="Day", across="site"), [[2.5]])


@pytest.mark.parametrize(
    "ordered",
    [
        ["1.1", "1.2", "1.10"],
        ["0.10", "0.25", "0.5"],
        ["5", "007", "010"],
        ["11/2023", "12/2023", "01/2024"],
        ["11.2023", "01.2024"],
        ["Dec 2023", "January 2024", "Sept 2024"],
        ["Nov-23", "Feb-24"],
        ["jan", "feb", "mar", "apr"],
        [0.25, 0.5, 10.0],
    ],
)
def test_labels_stay_as_typed_and_months_sort_in_time(load, ordered):
    rows = [f"{label},x,{at}\n" for at, label in enumerate(ordered)]
    found = load("a,b,value\n" + "".join(rows[::-1]))
    assert found.coords["a"].tolist() == ordered
    assert found.data[:, 0].tolist() == list(range(len(ordered)))


@pytest.mark.parametrize(
    ("texts", "moments"),
    [
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"], ["2024-03-31T00", "2024-03-31T01"]),
        (
            ["2024-03-31 01:00:00-05:00", "2024-03-31 02:00-0500"],
            ["2024-03-31T01", "2024-03-31T02"],
        ),
        (["2024-01-05 08:00 CET", "5 Feb 2024 2:15 PM"], ["2024-01-05T08", "2024-02-05T14:15"]),
        (["2024/1/5", "2024-01-06T00:00:00.5Z"], ["2024-01-05", "2024-01-06T00:00:00.5"]),
    ],
)
def test_whole_timestamps(load, texts, moments):
    found = load(f"a,b,value\n{texts[0]},x,1\n{texts[1]},x,2\n")
    assert_array_equal(found.coords["a"], np.array(moments, "datetime64[ms]"))


def test_a_marker_with_a_decimal_comma(load):
    table = "a;b;value\nx;p;-999,9\nx;q;1,5\ny;p;9\n"
    with pytest.raises(ValueError, match=r"ambiguous; write -999\.9"):
        load(table, missing="-999,9")
    for marker in ("-999.9", ["-999,9"]):
        assert_array_equal(load(table, missing=marker), [[nan, 1.5], [9, nan]])
    assert_array_equal(load(table, missing="-999, 9"), [[-999.9, 1.5], [nan, nan]])


def test_a_toolbox_matrix_may_run_either_way(load):
    text = "matrix\n2\n2 3\n1\n4\n2\n5\n3\n6\n"
    with pytest.warns(UserWarning, match="--order F"):
        assert_array_equal(load(text), [[1, 4, 2], [5, 3, 6]])
    assert_array_equal(load(text, order="F"), [[1, 2, 3], [4, 5, 6]])
    assert_array_equal(load(text, order="c"), [[1, 4, 2], [5, 3, 6]])


def test_a_coordinate_list_with_its_sizes(load):
    text = "2 2\n2 3\n1 1 1\n2 2 2\n"
    assert_array_equal(load(text, unlisted="missing"), [[1, nan, nan], [nan, 2, nan]])
    with pytest.warns(UserWarning, match="--unlisted zero"):
        assert_array_equal(load(text), [[1, 0, 0], [0, 2, 0]])
    with pytest.raises(ValueError, match="claims 2 entries but holds 1"):
        load(text[:-6])


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        (WIDE, {}, "--across"),
        (WIDE, {"across": "gas"}, "name the columns of labels"),
        (WIDE, {"across": "gas", "modes": "year"}, "'site' holds no numbers"),
        (WIDE, {"across": "site", "modes": "site,year"}, "share a name"),
        (",1,1\n5,2,3\n", {}, "same label"),
        ("alice,3,5\nbob,4,6\n", {}, "--no-header"),
        (",i,j,count\n0,1,1,5\n3,1,2,6\n", {}, "--across"),
        ("a,b,value\nx,p,1,5\ny,q,2,5\n", {"modes": "a,b"}, "line 2 has 4 fields"),
        (b"a,b,n\n\xe9,p,1\n" + "é,ü,2\n".encode(), {}, "if it is text give.*--encoding"),
        (LONG, {"order": "F"}, "does not apply"),
        (zipped(a=LONG, b=LONG), {}, "holds a, b"),
        (gzip.compress(zipped(a=LONG), mtime=0), {}, "inside an archive"),
    ],
)
def test_refusals_name_the_cause(load, contents, options, message):
    with pytest.raises(ValueError, match=rf"\Adata\.txt: .*{message}"):
        load(contents, **options)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(a=data)])
def test_an_archive_is_measured_before_it_is_unpacked(load, monkeypatch, pack):
    monkeypatch.setattr(packed, "_ON_TRUST", 0)
    contents = pack(LONG.encode() + b"\n" * 2000)
    assert_array_equal(load(contents), DIAGONAL)
    monkeypatch.setattr(guards, "memory", lambda: 8000)
    with pytest.raises(ValueError, match="unpacks to"):
        load(contents)


@pytest.fixture
def long_table(monkeypatch):
    """Rows beyond those that are sampled, in many pieces, and their values."""
    monkeypatch.setattr(bulk, "_PIECE", 5000)
    values = np.random.default_rng(0).normal(size=(40, 50))
    values[values > 1] = nan
    rows = [
        f'"s, {i}",{j:03},{x!r}\n' for (i, j), x in zip(np.ndindex(40, 50), values.ravel().tolist())
    ]
    return "a,b,value\n" + "".join(rows).replace("nan", ""), values


@pytest.mark.parametrize("european", [False, True])
def test_pandas_parses_regular_rows_exactly(load, long_table, monkeypatch, european):
    monkeypatch.delattr(grids.Grid, "body")
    text, values = long_table
    text = text.replace(",", ";").replace(".", ",") if european else text
    found = load(text.replace("\n", "\r\n") + "\r\n")
    np.testing.assert_allclose(found.data, values, rtol=1e-13 * european)
    assert found.coords["b"][7] == "007"


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("t,001", "line 2002 has 2 fields"),
        ("t,001,1,5", "line 2002 has 4 fields"),
        ("t,,1", "line 2002 .*label is needed"),
        ("t,001,TRUE", "line 2002 has 'TRUE'"),
        ('t,001,"1,5"', "line 2002 .*decimal mark"),
        ('\n"s, 0",001,1', "line 2003 is for the same cell as line 3"),
    ],
)
def test_a_fault_far_down_is_named_by_its_line(load, long_table, last, message):
    with pytest.raises(ValueError, match=message):
        load(long_table[0] + last)


def test_a_url_is_not_opened(tmp_path):
    (path := tmp_path / "x.csv").write_text(LONG)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        read(path.as_uri())


def test_a_table_without_dates_needs_no_pandas(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert_array_equal(load(LONG), DIAGONAL)
    with pytest.raises(ImportError, match=r'pip install "jsntd\[io\]"'):
        load("a,b,value\nx,2024-01-05,1\n")
