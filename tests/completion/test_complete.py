"""`complete` as it is called: what goes in, what comes back, and what is refused."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jsntd
from tests.cases import MID, MID_RANK, distance, mid

CASE = mid()
GAPS = np.isnan(CASE.y)


@pytest.fixture(scope="module")
def done():
    return jsntd.complete(CASE.y, MID_RANK, noise="gaussian")


def test_the_gaps_are_filled_and_covered_and_the_rest_is_untouched(done):
    assert np.array_equal(done.filled, GAPS) and np.isnan(CASE.y[GAPS]).all()
    for tensor in (done.values, done.lower, done.upper):
        assert np.array_equal(tensor[~GAPS], CASE.y[~GAPS])
    alone = distance(done.model.reconstruct()[GAPS], CASE.truth[GAPS])
    assert distance(done.values[GAPS], CASE.truth[GAPS]) <= 1.01 * alone < 0.05
    fresh = np.random.default_rng(1).normal(CASE.truth, 0.02)
    inside = (done.lower <= fresh) & (fresh <= done.upper)
    assert inside[GAPS].mean() == pytest.approx(0.9, abs=0.03)
    assert done.held_out_error == pytest.approx(0.02, rel=0.1)
    assert "rank=(3, 3, 3), 90% intervals" in repr(done)


def test_what_lies_under_a_mask_is_never_read(done):
    junk = np.where(GAPS, 1e30, CASE.y)
    mask = xr.DataArray(~GAPS, dims=tuple("abc")).transpose("c", "a", "b")
    labelled = jsntd.Labelled(junk, tuple("abc"))
    for data, given in [(labelled, {"mask": mask}), (np.ma.array(junk, mask=GAPS), {})]:
        again = jsntd.complete(data, MID_RANK, noise="gaussian", **given)
        np.testing.assert_array_equal(again.arrays, done.arrays)


def test_ctrl_c_in_the_local_term_keeps_the_model(done):
    def progress(stage, _):
        if stage == "local term":
            raise KeyboardInterrupt

    with pytest.raises(jsntd.Interrupted) as stop:
        jsntd.complete(CASE.y, MID_RANK, noise="gaussian", progress=progress)
    np.testing.assert_array_equal(stop.value.result.core, done.model.core)


def test_the_data_comes_back_in_its_container():
    coords = {"a": np.arange(MID[0]) * 10, "b": np.arange(MID[1]), "c": np.arange(MID[2]) / 2}
    array = xr.DataArray(CASE.y, coords, name="flow", attrs={"units": "l/s"})
    plain, labelled = jsntd.complete(CASE.y, 3), jsntd.complete(array, 3)
    xr.testing.assert_identical(labelled.upper, array.copy(data=plain.upper))
    series = array.to_series()
    found = jsntd.complete(jsntd.read(series), 3).values
    pd.testing.assert_series_equal(
        found, pd.Series(plain.values.ravel(), series.index, name="flow")
    )
    assert jsntd.complete(CASE.y.astype(np.float32), 3).values.dtype == np.float32


def test_entries_are_filled_like_their_dense_tensor():
    entries = jsntd.Entries(np.argwhere(~GAPS)[::-1], CASE.y[~GAPS][::-1], MID)
    np.testing.assert_array_equal(
        jsntd.complete(entries, 3).arrays, jsntd.complete(CASE.y, 3).arrays
    )


def test_without_gaps_the_data_comes_back_with_its_model():
    y = np.random.default_rng(2).normal(CASE.truth, 0.02)
    whole = jsntd.complete(y, 3)
    np.testing.assert_array_equal(whole.arrays[:3], [y, y, y])
    assert not whole.filled.any() and not np.shares_memory(whole.values, y)
    assert whole.model.rank == MID_RANK and whole.held_out_error == pytest.approx(0.02, rel=0.1)


def test_a_bound_on_the_tensor_holds_for_the_filling():
    top = np.quantile(CASE.truth, 0.99)
    assert jsntd.complete(CASE.y, 3, bounds=top).values[GAPS].max() == pytest.approx(top)


def test_with_too_few_readings_there_is_a_warning_and_no_nan():
    with pytest.warns(UserWarning, match="only 3 readings"):
        tiny = jsntd.complete(np.array([[1.0, 2.0], [2.0, np.nan]]), 1)
    assert tiny.lower[1, 1] <= tiny.values[1, 1] <= tiny.upper[1, 1] < np.inf


@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        *((CASE.y, {"level": level}, "between 0 and 1") for level in (0, 1, 90, np.nan, "0.9")),
        (np.full(MID, np.nan), {}, "observed"),
        (np.where(GAPS, np.inf, 1), {}, "infinite"),
        (CASE.y, {"rank": (2, 2)}, "rank"),
        (CASE.y, {"noise": "cauchy"}, "poisson"),
        (CASE.y, {"noise": "poisson"}, "negative"),
        (CASE.y, {"mask": GAPS[0]}, "mask has shape"),
        (CASE.y, {"where": np.ones(7, bool)}, "does not broadcast"),
        (CASE.y, {"where": CASE.truth}, "boolean"),
        *((CASE.y, {"max_gap": gap}, "number of steps") for gap in (-1, 1.5, "6h", "soon", True)),
        ("y.npy", {}, "jsntd.read"),
    ],
)
def test_bad_input_is_refused_before_any_step(data, given, message):
    with pytest.raises(ValueError, match=message):
        jsntd.complete(data, progress=lambda *_: pytest.fail("a step was taken"), **given)


def test_a_trace_is_refused():
    with pytest.raises(ValueError, match="tune_and_solve"):
        jax.eval_shape(jsntd.complete, CASE.y)


def test_entries_too_large_to_fill_are_sent_to_predict():
    with pytest.raises(MemoryError, match=r"fit\(\.\.\.\)\.predict"):
        jsntd.complete(jsntd.Entries([[0, 1, 2]], [1.0], (10**5,) * 3))
