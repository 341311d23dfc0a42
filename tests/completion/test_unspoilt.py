"""Ordinary tables, whose faults must not spread to their fills, and whose codes get none."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import jsntd
from jsntd.completion.axes import Axes
from jsntd.completion.containers import opened
from jsntd.completion.gross import gross_errors
from jsntd.completion.times import clock_mode

pytestmark = pytest.mark.usefixtures("long_running")

ROWS, NOISE = 480, np.array([0.3, 2.0, 0.05])


def plant(seed, rows=ROWS):
    """A boiler's log, whole and with a tenth missing. Its two cycles have no common period."""
    rng, hours = np.random.default_rng(seed), np.arange(rows)[:, None]
    x = [60, 300, 8] + np.sin(hours * 2 * np.pi / [24, 24, 55]) * [6, 30, 1]
    index = pd.date_range("2025-01-06", periods=rows, freq="h", name="time")
    whole = pd.DataFrame(rng.normal(x, NOISE), index, ["water", "gas", "bar"])
    return whole, whole.mask(rng.random(x.shape) < 0.1)


def errors(filled, whole, gappy):
    return np.sqrt(((filled - whole)[gappy.isna()] ** 2).mean()).to_numpy() / NOISE


def test_gross_errors_are_kept_and_reported_and_spoil_no_fill():
    whole, gappy = plant(0)
    gappy.iloc[[30, 200], 0], gappy.iloc[[77, 78], 1], gappy.iloc[[5, 90, 310], 2] = (
        [6012, 5.9],
        -1,
        0,
    )
    with pytest.warns(UserWarning, match=r"7 of the readings .* 6012 at \[30, 0\]"):
        done = jsntd.complete(gappy)
    assert done.values[gappy.notna()].equals(gappy)
    assert errors(done.values, whole, gappy).max() < 1.5
    new, later = (own[ROWS:] for own in plant(0, ROWS + 100))
    later.iloc[50, 0] = -999
    assert errors(done.fill(later).values, new, later).max() < 2


TAILS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "rain": lambda rng, n: (rng.lognormal(0, 1.3, n) * (rng.random(n) < 0.06)).round(1),
    "counts": lambda rng, n: rng.negative_binomial(0.3, 0.05, n) * 1.0,
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "a machine that is often off": lambda rng, n: rng.normal(900, 1, n) * (np.arange(n) % 90 < 60),
    "one flood": lambda rng, n: rng.normal(2, 0.1, n) + 50.0 * (abs(np.arange(n) - 99) < 5),
    "a weekly peak": lambda rng, n: rng.normal(2, 0.1, n) + 50.0 * (np.arange(n) % 56 == 3),
}


@pytest.mark.parametrize("name", TAILS)
def test_real_spikes_stay_real(name):
    y = np.transpose([TAILS[name](np.random.default_rng(seed), 400) for seed in range(200)])
    assert gross_errors(y, y == y, Axes(0, 1), True).any(0).sum() <= 2


def test_a_long_gap_is_filled_as_well_where_its_best_predictor_is_out_too():
    for seed in range(3):
        whole, gappy = plant(seed)
        gappy.iloc[100:112, 0] = gappy.iloc[[100, 104, 111], 1] = np.nan
        assert (jsntd.complete(gappy).values - whole).water.iloc[100:112].abs().max() < 5 * NOISE[0]


def test_three_readings_give_a_straight_line_and_an_error():
    with pytest.warns(UserWarning, match="only 3 readings"):
        done = jsntd.complete(np.array([2.0, np.nan, 8.0, 5.0]))
    assert done.values[1] == pytest.approx(5) and done.held_out_error > 1
    assert done.lower[1] < 4 and done.upper[1] > 6


def test_intervals_hold_between_tracks_that_each_have_their_own_error():
    covered = []
    for seed in range(3):
        rng, (row, column) = np.random.default_rng(seed), np.ogrid[:400, :60]
        track = (row + column) // 2
        x = np.sin(row / 30) * 3 + rng.normal(size=400)[track] + rng.normal(0, 0.03, track.shape)
        done = jsntd.complete(np.where((rng.random(400) < 0.25)[track], x, np.nan))
        covered.append(((done.lower <= x) & (x <= done.upper))[done.filled].mean())
    assert min(covered) > 0.8 and np.mean(covered) < 0.98


def test_the_intervals_of_later_rows_follow_their_noise():
    whole, gappy = plant(1, ROWS + 400)
    done, rng = jsntd.complete(gappy[:ROWS]), np.random.default_rng(0)
    for gain in (0, [5, 0, 3]):
        new = whole[ROWS:] + rng.normal(0, NOISE * gain, (400, 3))
        later = done.fill(new.where(gappy[ROWS:].notna()))
        inside = ((later.lower <= new) & (new <= later.upper))[later.filled].astype(float)
        assert inside.mean().min() > 0.75 and inside.mean().mean() < 0.97


def test_the_imputer_fills_each_row_alone():
    rows = plant(2)[1].assign(unused=np.nan)
    imputer = jsntd.Imputer(random_state=np.random.RandomState(0)).fit(rows[:400])
    together = imputer.transform(rows[400:])
    alone = np.vstack([imputer.transform(rows[at : at + 1]) for at in range(400, ROWS)])
    np.testing.assert_allclose(together, alone, rtol=1e-6)
    assert not together[:, 3].any()


def test_codes_are_carried_along_exactly():
    whole, gappy = plant(3)
    rng = np.random.default_rng(0)
    codes = {
        "PumpID": rng.choice([1.0, 2, 3, np.nan], ROWS),
        "stamp64": pd.array(2**62 + rng.integers(999, size=ROWS), "Int64"),
        "where": rng.choice([10115, 80331, 20095, np.nan], ROWS),
        "tripped": np.where(rng.random(ROWS) < 0.02, 1, np.nan),
    }
    table = gappy.assign(**codes)
    table.iloc[7, 4] = pd.NA
    with pytest.warns(UserWarning, match="PumpID, stamp64, where, tripped are left"):
        done = jsntd.complete(table)
    assert done.values[[*codes]].equals(table[[*codes]])
    assert errors(done.values[whole.columns], whole, gappy).max() < 1.5
    assert done.fill(table[-9:]).values[[*codes]].equals(table[[*codes]][-9:])


def test_every_kind_of_clock_puts_the_rows_in_order():
    days, order = pd.date_range("2024-03-25", periods=9), np.random.default_rng(0).permutation(9)
    zoned = pd.Index(
        days.tz_localize("Europe/Oslo"), pd.ArrowDtype(pa.timestamp("s", "Europe/Oslo"))
    )
    dates = pd.Index(days.date, pd.ArrowDtype(pa.date32()))
    noleap = xr.date_range("2024-02-25", periods=9, calendar="noleap", use_cftime=True)
    for index in (days.date, zoned, dates, days.to_period(), noleap):
        frame = pd.DataFrame({"a": np.arange(9.0), "b": 0.5}, index).iloc[order]
        for own in (frame, frame.reset_index()):
            source = opened(own).source
            assert clock_mode(source) == 0 and source.data[:, 0].tolist() == [*range(9)]
    serial = pd.DataFrame({"Date": 45376 + np.arange(9) / 24, "a": np.arange(9.0), "b": 0.5})
    assert opened(serial).source.coords["Date"][1] == np.datetime64("2024-03-25T01")
    array = xr.DataArray(np.ones((2, 9)), {"x": [0, 1], "month": noleap})
    assert clock_mode(opened(array).source) == 1


def test_places_by_latitude_and_longitude_are_series():
    places = pd.DataFrame({"lat": [50.1, 50.1, 52.5], "lon": [8.7, 14.4, 14.4]})
    table = plant(0, 24)[0].reset_index().merge(places, how="cross")
    assert opened(table).source.shape == (24, 2, 2, 3)


@pytest.mark.parametrize("dtype", [pd.SparseDtype(float), pd.ArrowDtype(pa.decimal128(7, 2))])
def test_sparse_and_decimal_columns_keep_their_type(dtype):
    gappy = plant(4)[1].round(2)
    own = (
        pd.array(pa.array(gappy.water).cast(pa.decimal128(7, 2)), dtype)
        if dtype.kind == "O"
        else gappy.water.astype(dtype)
    )
    found = jsntd.complete(gappy.assign(water=own)).values.water
    assert found.dtype == dtype
    np.testing.assert_allclose(
        found.to_numpy(float), jsntd.complete(gappy).values.water, atol=0.006
    )


def test_a_packed_array_is_saved_as_it_was_filled(tmp_path):
    gappy = plant(5)[1]
    array = xr.DataArray(gappy.water.mask(gappy.water > 65))
    packing = {"dtype": "i1", "scale_factor": 0.05, "add_offset": 59, "_FillValue": -128}
    array.to_netcdf(tmp_path / "in.nc", encoding={"water": packing})
    for load in (xr.load_dataarray, xr.load_dataset):
        upper = jsntd.complete(load(tmp_path / "in.nc")).upper
        upper.to_netcdf(tmp_path / "out.nc")
        xr.testing.assert_allclose(load(tmp_path / "out.nc"), upper)
