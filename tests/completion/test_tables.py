"""Tables and series of the kinds that users bring, each against a plain method or a known truth."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import jsntd
from experiments.field.peers import interpolate_along, regression
from jsntd.completion.fillers.plain import find_period

pytestmark = pytest.mark.usefixtures("long_running")

ROWS, COLUMNS = SHAPE = (600, 8)
HOUR = np.broadcast_to(np.arange(ROWS)[:, None], SHAPE)
COLUMN = np.broadcast_to(np.arange(COLUMNS), SHAPE)


def autoregression(rng, memory, shape=SHAPE):
    shocks = rng.normal(size=shape)
    shocks[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], shocks, axis=0)


def sensors(rng):
    shared = 2 * autoregression(rng, 0.95, (ROWS, 1)) + 2 * np.cos(2 * np.pi * HOUR / 24)
    return 15 + shared + 0.6 * autoregression(rng, 0.8) + rng.normal(0, 0.15, SHAPE)


def samples(rng):
    """Independent rows, whose columns share two factors."""
    angles = np.linspace(0, np.pi, COLUMNS, endpoint=False)
    loadings = np.array([np.cos(angles), np.sin(angles)])
    return rng.normal(size=(ROWS, 2)) @ loadings + rng.normal(0, 0.4, SHAPE)


def outages(rng, length, share):
    return (rng.random((ROWS // length, COLUMNS)) < share).repeat(length, 0)


def rmse(estimate, truth, where, unit=1):
    return np.sqrt(np.mean(((np.asarray(estimate) - truth) / unit)[where] ** 2))


def covered(done, truth, where):
    return np.mean(((done.arrays.lower <= truth) & (truth <= done.arrays.upper))[where])


def test_columns_in_their_own_units_are_filled_as_well_as_by_regression():
    rng, units = np.random.default_rng(0), 10.0 ** np.array([0, 5, -3, 1, 2, -1, 3, 0])
    means = np.array([9, 4, 300, 0, -20, 6, 50, 1e4])
    x, gaps = units * (samples(rng) + means), rng.random(SHAPE) < 0.15
    done = jsntd.complete(y := np.where(gaps, np.nan, x))
    assert rmse(done.values, x, gaps, units) < 1.05 * rmse(regression(y), x, gaps, units)
    assert min(covered(done, x, gaps & (k == COLUMN)) for k in range(COLUMNS)) > 0.75


def test_constant_and_binary_columns_keep_their_range_and_spoil_no_other():
    rng = np.random.default_rng(1)
    x, gaps = 5 + samples(rng), rng.random(SHAPE) < 0.15
    x[:, 0], x[:, 3], x[:, 6] = x[:, 0] > 5.5, 42, 0
    done = jsntd.complete(y := np.where(gaps, np.nan, x))
    measured = gaps & ~np.isin(COLUMN, [0, 3, 6])
    assert rmse(done.values, x, measured) < 1.05 * rmse(regression(y), x, measured)
    for tensor in done.arrays[:3]:
        assert (tensor[:, [3, 6]] == [42, 0]).all() and tensor[:, 0].min() >= 0
        assert tensor[:, 0].max() <= 1


def test_a_vector_is_filled_as_well_as_by_straight_lines():
    rng, cover = np.random.default_rng(2), []
    for x in sensors(rng).T[:3]:
        gaps = rng.random(ROWS) < 0.25
        done = jsntd.complete(y := np.where(gaps, np.nan, x))
        assert done.values.shape == (ROWS,)
        assert rmse(done.values, x, gaps) < 1.08 * rmse(interpolate_along(y, 0), x, gaps)
        cover.append(covered(done, x, gaps))
    assert np.mean(cover) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("period", [12, 24, 50])
def test_a_period_is_moved_neither_by_a_slow_decay_nor_by_chance_at_a_multiple(period):
    lags = np.arange(ROWS // 3)
    exact = 6 * np.exp(-lags / period) + np.cos(2 * np.pi * lags / period) / 2
    assert np.argmax(exact[period * 3 // 4 :][: period // 2]) + period * 3 // 4 < period
    assert find_period(exact, ROWS) == period
    assert find_period(exact + 0.7 * (lags == lags[-2] // period * period), ROWS) == period


@pytest.mark.parametrize("period", [24, 50])
def test_a_cycle_is_found_and_carried_through_whole_missing_periods(period):
    rng = np.random.default_rng(period)
    sun = np.cos(2 * np.pi * HOUR / period).clip(0) * (2 + COLUMN)
    x = sun * (1 + 0.1 * autoregression(rng, 0.9, (ROWS, 1)) + rng.normal(0, 0.05, SHAPE))
    out = np.isin(HOUR // period, [3, 8])
    done = jsntd.complete(y := np.where(out | (rng.random(SHAPE) < 0.05), np.nan, x))
    usual = np.nanmean(y.reshape(-1, period, COLUMNS), 0)[HOUR[:, 0] % period]
    assert rmse(done.values, x, out) < 1.2 * rmse(usual, x, out)


def test_a_missing_tail_goes_on_with_the_trend_and_the_cycle():
    rng, tail = np.random.default_rng(3), HOUR >= ROWS - 50
    x = 0.02 * HOUR + 2 * np.cos(2 * np.pi * HOUR / 24) + 0.5 * autoregression(rng, 0.7)
    done = jsntd.complete(np.where(tail, np.nan, x))
    assert rmse(done.values, x, tail) < 1.3 * 0.5 and covered(done, x, tail) > 0.8


def test_uneven_times_count():
    rng = np.random.default_rng(4)
    seconds = np.cumsum(np.where(rng.random(ROWS) < 0.3, 40, 1))
    x, gaps = autoregression(rng, 0.99, (seconds[-1] + 1, COLUMNS))[seconds], outages(rng, 1, 0.2)
    times = np.datetime64("2025-03-01") + seconds.astype("m8[s]")
    done = jsntd.complete(xr.DataArray(np.where(gaps, np.nan, x), {"t": times}, ("t", "probe")))
    lines = [np.interp(seconds, seconds[~g], own[~g]) for own, g in zip(x.T, gaps.T)]
    assert rmse(done.values, x, gaps) < 1.05 * rmse(np.transpose(lines), x, gaps)


def test_filled_rain_adds_up_to_the_hidden_rain():
    filled = hidden = 0
    for rng in map(np.random.default_rng, range(8)):
        wet = autoregression(rng, 0.5, (ROWS, 1)) + rng.normal(0, 0.5, SHAPE)
        x, gaps = np.round(5 * (wet - 0.7).clip(0) ** 2, 1), rng.random(SHAPE) < 0.2
        done = jsntd.complete(np.where(gaps, np.nan, x))
        filled, hidden = filled + done.values[gaps].sum(), hidden + x[gaps].sum()
        assert done.lower.min() == 0
    assert filled == pytest.approx(hidden, rel=0.1)


def test_a_code_for_missing_is_named_and_does_not_drive_the_fills():
    rng = np.random.default_rng(5)
    x, gaps, coded = sensors(rng), outages(rng, 5, 0.15), rng.random(SHAPE) < 0.02
    with pytest.warns(
        UserWarning, match=r"far from what the rest predict, such as -9999 at \[13, 1\]"
    ):
        done = jsntd.complete(np.select([gaps, coded], [np.nan, -9999], x))
    clean = jsntd.complete(np.where(gaps | coded, np.nan, x))
    assert rmse(done.values, x, gaps) < 1.05 * rmse(clean.values, x, gaps)
    assert (done.values[coded & ~gaps] == -9999).all()


def test_intervals_keep_within_the_bound():
    rng = np.random.default_rng(6)
    x = sensors(rng)
    gaps = outages(rng, 5, 0.15) | (x > 20)
    done = jsntd.complete(np.where(gaps, np.nan, x), bounds=20)
    assert done.upper.max() == 20 and done.model.reconstruct().max() <= 20.001


def test_intervals_are_honest_in_short_and_long_gaps_and_wider_in_the_long():
    rng = np.random.default_rng(7)
    x, long = 10 + autoregression(rng, 0.97), outages(rng, 30, 0.15)
    short = outages(rng, 1, 0.1) & ~long
    done = jsntd.complete(np.where(short | long, np.nan, x))
    width, edge = done.upper - done.lower, np.isin(HOUR % 30, [0, 29])
    assert width[short].mean() < width[long & edge].mean() < width[long & ~edge].mean()
    assert width[long].mean() > 2 * width[short].mean()
    for kind in (short, long):
        assert covered(done, x, kind) == pytest.approx(0.9, abs=0.07)
    assert done.held_out_error == pytest.approx(rmse(done.values, x, short | long), rel=0.2)


@pytest.mark.parametrize("longest", [5, "5h", np.timedelta64(300, "m")])
def test_runs_longer_than_max_gap_and_gaps_outside_where_are_left(longest):
    x, gaps = sensors(np.random.default_rng(8)), np.zeros(SHAPE, bool)
    gaps[10:15], gaps[30:36], gaps[-2:] = True, True, True
    hours = np.datetime64("2025-01-01T00") + np.arange(ROWS)
    data = xr.DataArray(np.where(gaps, np.nan, x), {"time": hours}, ("time", "site"))
    done = jsntd.complete(data, max_gap=longest, where=np.arange(COLUMNS) > 0)
    wanted = gaps & (HOUR // 6 != 5) & (COLUMN > 0)
    np.testing.assert_array_equal(done.filled, wanted)
    for tensor in done.arrays[:3]:
        np.testing.assert_array_equal(np.isnan(tensor), gaps & ~wanted)


def test_a_column_with_no_reading_is_named():
    y = sensors(np.random.default_rng(9))
    y[:, 2] = np.nan
    with pytest.warns(UserWarning, match="no reading in slice 2"):
        done = jsntd.complete(y)
    assert done.lower[0, 2] == np.nanmin(y) and done.upper[0, 2] == np.nanmax(y)
