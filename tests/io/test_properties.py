"""Random labelled tensors, written in random dialects or by jsntd, read back as they were."""

import bz2
import csv
import gzip
import io
import itertools
import lzma

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from jsntd import Labelled, read
from jsntd.data.labelled import check_same_labels
from jsntd.io.writing.export import export

QUICK = settings(
    max_examples=60, derandomize=True, database=None, deadline=None,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
VALUES = st.floats(allow_infinity=False)


def distinct(elements, dtype=None):
    lists = st.lists(elements, min_size=1, max_size=3, unique=True)
    return lists.map(lambda labels: np.array(labels, dtype))


DAYS = distinct(st.integers(0, 30_000), "datetime64[D]")
# As people type them, each kind in the order that it is read in.
TYPED = st.one_of(
    distinct(st.integers(-50, 5000)),
    distinct(st.integers(1, 99).map("{:03}".format)),
    distinct(st.from_regex(r"z[a-z]([ ,;|\"#-][a-z]{1,3}){0,2}é?", fullmatch=True)),
    DAYS,
).map(np.sort)
ANY_TEXT = st.text("ab =+-@'\";,\t\n\r#/07.é中", max_size=4) | st.sampled_from(
    ["007", "'007", "1.10", "NA", "value", "2024-01-01", "True", "=A1", "Jan"]
)
ANY_LABELS = st.one_of(
    distinct(ANY_TEXT),
    distinct(st.integers(-(2**63), 2**63 - 1)),
    distinct(st.floats(allow_nan=False)),
    distinct(st.floats(allow_nan=False, width=32), np.float32),
    distinct(st.booleans()),
    DAYS,
    distinct(st.integers(0, 2**41), "datetime64[ms]"),
    distinct(st.integers(0, 10**6), "timedelta64[s]"),
)


@st.composite
def tensors(draw, names, labels):
    dims = tuple(draw(st.lists(names, min_size=2, max_size=3, unique=True)))
    coords = {name: draw(labels) for name in dims}
    return Labelled(
        draw(arrays(float, [*map(len, coords.values())], elements=VALUES)), dims, coords
    )


def assert_same(found, tensor):
    assert found.dims == tensor.dims and found.coords.keys() == tensor.coords.keys()
    assert_array_equal(found, tensor)
    check_same_labels(found, tensor.dims, tensor.coords)


@QUICK
@given(tensors(st.sampled_from(["site", "Day", "run no", "größe"]), TYPED), st.data())
def test_a_table_in_any_dialect(tmp_path, tensor, data):
    def choose(*choices):
        return data.draw(st.sampled_from(choices))

    separator, point = choose(",.", ";,", ";.", "\t.", "\t,", "|.", ",,")
    gap, end, wide = (
        choose("", "NA", "nan", "#N/A"),
        choose("\n", "\r\n", "\r"),
        choose(False, True),
    )
    *down, last = (labels.astype(str).tolist() for labels in tensor.coords.values())
    header = [*tensor.dims[:-1], *last] if wide else [*tensor.dims, "value"]
    places = list(itertools.product(*down, *([] if wide else [last])))
    rows = [
        [*place, *(gap if x != x else repr(x).replace(".", point) for x in values)]
        for place, values in zip(places, tensor.data.reshape(len(places), -1).tolist())
    ]
    text = io.StringIO(choose("", f"# exported{end}", f"Results{end}{end}"), newline="")
    text.seek(0, io.SEEK_END)
    quoting = choose(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    writer.writerows([header, *data.draw(st.permutations(rows))])
    contents = text.getvalue().encode(choose("utf-8", "utf-8-sig", "utf-16"))
    path = tmp_path / "table"
    path.write_bytes(choose(bytes, gzip.compress, bz2.compress, lzma.compress)(contents))
    options = {"modes": tensor.dims[:-1], "across": tensor.dims[-1]} if wide else {}
    assert_same(read(path, decimal=point, missing="nan", **options), tensor)


@pytest.mark.parametrize("suffix", [".csv", ".mat", ".nc"])
@QUICK
@given(tensors(ANY_TEXT.filter(len), ANY_LABELS))
@example(Labelled(np.ones((1, 1)), ("0", " "), {"0": np.arange(1), " ": np.arange(1)}))
@example(Labelled(np.ones((1, 1)), ('0"', "#"), {'0"': np.arange(1), "#": np.arange(1)}))
def test_what_jsntd_writes_reads_back(tmp_path, suffix, tensor):
    export(tensor, tmp_path / f"t{suffix}")
    found = read(tmp_path / f"t{suffix}", missing="nan")  # any number may be drawn, -9999 too
    assert_same(found, tensor)
    for name, labels in tensor.coords.items():
        assert found.coords[name].dtype.kind == labels.dtype.kind
