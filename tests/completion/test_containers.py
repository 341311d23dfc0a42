"""Frames, series and data sets: the tensors that they make, and that they come back as given."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import jsntd
from jsntd.completion.containers import opened
from tests.completion.test_tables import COLUMNS, ROWS, SHAPE, outages, rmse, sensors

pytestmark = pytest.mark.usefixtures("long_running")

TIMES = pd.date_range("2023-10-28 23:00", periods=5, freq="h", tz="Europe/Oslo", name="when")
WIDE = pd.DataFrame({"a": [1, nan, 3, 4, 5], "b": [10, 20, 30, nan, 50.0]}, TIMES)


def with_sevens(data):
    container = opened(data)
    gaps = np.isnan(container.source.data)
    return container.wrapped(np.where(gaps, 7.0, container.source.data), gaps)


@pytest.mark.parametrize(
    "frame",
    [
        WIDE,
        WIDE.astype("float32"),
        WIDE.astype({"a": "Int8", "b": "Float32"}),
        WIDE.convert_dtypes(dtype_backend="pyarrow"),
        WIDE.astype(object),
        WIDE.assign(site="mast", n=range(5)).reset_index(),
        WIDE.iloc[[3, 0, 4, 1, 2]],
        WIDE.set_axis(["a", "a"], axis=1),
        WIDE.set_axis(pd.MultiIndex.from_tuples([("mast", "a"), ("mast", "b")]), axis=1),
        WIDE.set_axis(pd.period_range("2023-01", periods=5, freq="M")),
        pd.concat({"x": WIDE, "y": WIDE[1:]}, names=["site"]),
    ],
)
def test_a_frame_comes_back_with_its_labels_and_dtypes(frame):
    before = frame.copy()
    assert_frame_equal(with_sevens(frame), frame.mask(frame.isna(), 7))
    assert_frame_equal(frame, before)


def test_rows_are_put_in_time_and_levels_become_modes():
    assert_array_equal(opened(WIDE.iloc[[3, 0, 4, 1, 2]]).source.data, WIDE)
    long = pd.concat({"x": WIDE, "y": -WIDE[1:]}, names=["site"])
    for data in (long, long.reset_index()):
        source = (container := opened(data)).source
        assert source.dims == ("when", "site", "column")
        assert_array_equal(source.data[1:, 1], -WIDE[1:])
        assert not container.placed(None, "where")[0, 1].any()  # it has no row, so it is no gap
    assert_series_equal(with_sevens(long.a), long.a.fillna(7))
    assert opened(long, as_given=True).source.shape == long.shape


def test_masks_are_matched_by_label():
    container = opened(WIDE.assign(site="mast"))
    assert_array_equal(container.placed(WIDE.notna().iloc[::-1, ::-1], "mask"), WIDE.notna())
    assert_array_equal(container.placed(pd.Series({"b": 1, "a": 0}), "where")[0], [0, 1])
    with pytest.raises(ValueError, match="lacks labels"):
        container.placed(WIDE[1:].notna(), "mask")
    with pytest.raises(ValueError, match="to_numeric"):
        jsntd.complete(WIDE.astype(str))


def test_a_data_set_fills_its_variables_together_and_keeps_the_rest():
    array = xr.DataArray(
        WIDE.to_numpy(), {"site": ["p", "q"]}, ("time", "site"), attrs={"units": "K"}
    )
    dataset = xr.Dataset(
        {"t": array, "u": array.T.astype("f4"), "z": ("site", [1, 2])}, attrs={"a": 1}
    )
    assert opened(dataset).source.shape == (5, 2, 2)
    xr.testing.assert_identical(with_sevens(dataset), dataset.fillna(7))
    with pytest.warns(UserWarning, match="the gaps of w are left"):
        opened(dataset.assign(w=("site", [1, nan])))


def test_frames_and_data_sets_are_filled_as_their_arrays_are():
    rng = np.random.default_rng(0)
    x, gaps = sensors(rng), outages(rng, 6, 0.15)
    times = pd.date_range("2023-10-15", periods=ROWS, freq="h", tz="Europe/Oslo", name="time")
    frame = pd.DataFrame(y := np.where(gaps, nan, x), times).add_prefix("s").convert_dtypes()
    plain, done = jsntd.complete(y), jsntd.complete(frame.assign(site="mast")[::-1])
    assert (
        done.filled.iloc[::-1, :COLUMNS].equals(frame.isna()) and (done.lower.site == "mast").all()
    )
    found = done.values.iloc[::-1, :COLUMNS]
    assert_frame_equal(found.where(frame.notna()), frame)
    assert rmse(found.astype(float), x, gaps) < 1.05 * rmse(plain.values, x, gaps)
    dataset = frame.astype(float).tz_convert(None).to_xarray()
    done = jsntd.complete(dataset)
    assert rmse(done.values.to_dataframe(), x, gaps) < 1.05 * rmse(plain.values, x, gaps)
    assert done.sample(2).s0.dims == ("draw", "time") and done.arrays.values.shape == SHAPE
