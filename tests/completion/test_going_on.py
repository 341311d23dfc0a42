"""Draws, later rows, and the scikit-learn transformer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import jsntd
from experiments.field.peers import interpolate_along, regression
from jsntd.completion import gaussian
from jsntd.completion.later import windows
from jsntd.running import programs
from tests.cases import mid
from tests.completion.test_tables import ROWS, SHAPE, covered, outages, rmse, samples, sensors

RNG = np.random.default_rng(5)
SERIES = np.concatenate([sensors(RNG), sensors(RNG)])  # one cycle; the level jumps once
OUT = np.concatenate([outages(RNG, 12, 0.2), outages(RNG, 6, 0.2)])
GAPPY = np.where(OUT, np.nan, SERIES)
TABLE = 20 + np.concatenate([samples(RNG), samples(RNG)])
HOLED = np.where(RNG.random(TABLE.shape) < 0.15, np.nan, TABLE)


@pytest.fixture(scope="module")
def done():
    return jsntd.complete(GAPPY[:ROWS])


@pytest.fixture(scope="module")
def refitted():
    return jsntd.complete(GAPPY).values


def test_draws_keep_the_readings_agree_with_the_intervals_and_are_as_rough_as_the_data(done):
    draws, gaps, truth = done.sample(60, seed=1), OUT[:ROWS], SERIES[:ROWS]
    assert draws.shape == (60, *SHAPE) and (draws[:, ~gaps] == truth[~gaps]).all()
    assert ((done.lower <= draws) & (draws <= done.upper))[:, gaps].mean() == pytest.approx(
        0.9, abs=0.015
    )
    assert abs((draws - done.values)[:, gaps].mean()) < 0.03 * done.held_out_error
    inside = gaps[1:] & gaps[:-1]
    steps = (np.std(np.diff(own, axis=-2)[..., inside]) for own in (draws, truth))
    assert next(steps) / next(steps) == pytest.approx(1, abs=0.08)
    assert_array_equal(done.sample(3, seed=1), done.sample(3, seed=1))
    assert (done.sample(3, seed=2) != done.sample(3, seed=1)).any()


def test_the_total_of_a_whole_gap_is_as_uncertain_as_its_draws_say(done):
    totals, true = (
        a.reshape(-1, ROWS // 12, 12, SHAPE[1]).sum(2) for a in (done.sample(60), SERIES[:ROWS])
    )
    scores = ((true[0] - totals.mean(0)) / totals.std(0).clip(1e-9))[OUT[:ROWS:12]]
    assert 0.75 < np.sqrt(np.mean(scores**2)) < 1.3


@pytest.mark.parametrize(
    "rows", [slice(ROWS, ROWS + 100), slice(ROWS + 11, None), slice(300, None)]
)
def test_later_rows_are_filled_with_no_new_program(done, refitted, rows, monkeypatch):
    done.fill(GAPPY[-30:])
    monkeypatch.setattr(programs.Recipe, "_begin", lambda *_: pytest.fail("it compiled"))
    later, truth, gaps = done.fill(y := GAPPY[rows]), SERIES[rows], OUT[rows]
    assert_array_equal(later.values[~gaps], y[~gaps])
    assert later.model is done.model and (later.filled == gaps).all()
    peers = (rmse(own, truth, gaps) for own in (interpolate_along(y, 0), regression(y)))
    assert rmse(later.values, truth, gaps) < min(*peers, 1.1 * rmse(refitted[rows], truth, gaps))
    assert 0.8 < covered(later, truth, gaps) < 0.98


@pytest.mark.parametrize(
    "rows", [slice(ROWS, ROWS + 100), slice(ROWS + 11, None), slice(300, None)]
)
def test_later_rows_are_filled_a_tenth_better_than_by_plain_methods(done, rows):
    later, truth, gaps = done.fill(y := GAPPY[rows]), SERIES[rows], OUT[rows]
    peers = (rmse(own, truth, gaps) for own in (interpolate_along(y, 0), regression(y)))
    assert rmse(later.values, truth, gaps) < 0.9 * min(peers)


@pytest.mark.parametrize("seed", range(3))
def test_later_rows_bear_sensors_that_drift_apart(done, seed):
    ends = 2 * SERIES[:ROWS].std(0) * np.random.default_rng(seed).normal(size=SHAPE[1])
    drift, gaps = np.linspace(0, ends, ROWS), OUT[ROWS:]
    steady = rmse(done.fill(GAPPY[ROWS:]).values, SERIES[ROWS:], gaps)
    found = rmse(done.fill(GAPPY[ROWS:] + drift).values, SERIES[ROWS:] + drift, gaps)
    assert found < 1.1 * steady


def test_a_stream_of_rows_goes_on_from_the_last_ones(done):
    first = done.fill(GAPPY[ROWS : ROWS + 48])
    blank = np.full((1, SHAPE[1]), np.nan)
    truth, everywhere = SERIES[ROWS + 48 : ROWS + 49], np.isnan(blank)
    assert rmse(first.fill(blank).values, truth, everywhere) < 1.5
    assert first.sample(2).shape == (2, 48, SHAPE[1])


@pytest.mark.parametrize(("delay", "pause"), [(0, 0), (1, 0), (23, 0), (3, 3), (12, 12), (21, 21)])
def test_rows_with_no_stamps_follow_at_once_unless_their_cycle_is_clearly_shifted(delay, pause):
    wave = np.cos(2 * np.pi * np.arange(200) / 24)[:, None]
    phases = np.arange(96) % 24
    assert windows._best_phase(wave[:96], wave[96 + delay :][:48], phases, 24) == pause


def test_new_data_must_be_like_the_first(done):
    with pytest.raises(ValueError, match=r"shape \(600, 3\)"):
        done.fill(GAPPY[ROWS:, :3])
    with pytest.raises(ValueError, match="new fit"):
        done.fill(GAPPY[ROWS:], mode=1)
    with pytest.raises(ValueError, match="n "):
        done.sample(0)


def test_new_slices_of_a_low_rank_tensor_reach_the_noise():
    case = mid(level=0.02)
    new = np.random.default_rng(0).random((5, 3)) @ np.linalg.pinv(case.factors[0])
    truth = np.tensordot(new, case.truth, 1)
    gaps = np.isnan(case.y[:5])
    y = np.where(gaps, np.nan, np.random.default_rng(1).normal(truth, 0.02))
    assert rmse(jsntd.complete(case.y, 3).fill(y).values, truth, gaps) < 0.01


def test_conditional_moments_are_those_of_the_textbook():
    rng = np.random.default_rng(0)
    covariance, values, seen = (
        np.cov(rng.normal(size=(5, 9))),
        rng.normal(size=(20, 5)),
        rng.random((20, 5)) < 0.6,
    )
    filled, variances, _ = gaussian.conditional(np.linalg.inv(covariance), values, seen)
    for row, own in enumerate(seen):
        slopes = covariance[:, own] @ np.linalg.inv(covariance[own][:, own])
        assert_allclose(filled[row], slopes @ values[row, own], atol=1e-9)
        assert_allclose(variances[row], np.diag(covariance - slopes @ covariance[own]), atol=1e-9)


def test_samples_in_no_order_are_each_filled_alone():
    imputer, new, gaps = jsntd.Imputer().fit(HOLED[:ROWS]), HOLED[ROWS:], np.isnan(HOLED[ROWS:])
    before, found = pickle.dumps(imputer), imputer.transform(new)
    assert rmse(found, TABLE[ROWS:], gaps) < 1.02 * rmse(
        regression(HOLED)[ROWS:], TABLE[ROWS:], gaps
    )
    assert_allclose(imputer.transform(new[::-3]), found[::-3], rtol=1e-9)
    assert pickle.dumps(imputer) == before
    later = jsntd.complete(HOLED[:ROWS]).fill(new)
    assert_allclose(later.values, found)
    assert 0.86 < covered(later, TABLE[ROWS:], gaps) < 0.94


def test_in_a_pipeline_it_follows_time_pickles_and_gives_frames():
    times = pd.date_range("2023-01-02", periods=2 * ROWS, freq="h")
    frame = pd.DataFrame(GAPPY, times).add_prefix("s")
    pipeline = make_pipeline(jsntd.Imputer(ordered="auto"), LinearRegression()).set_output(
        transform="pandas"
    )
    pipeline.fit(frame[:ROWS], SERIES[:ROWS].mean(1))
    found = pipeline[0].transform(new := frame[ROWS + 5 :])
    copy = pickle.loads(pickle.dumps(pipeline))
    pd.testing.assert_frame_equal(copy[0].transform(new), found)
    pd.testing.assert_frame_equal(found.where(new.notna()), new)
    alone = jsntd.Imputer(ordered=False).fit(frame[:ROWS]).transform(new)
    errors = [rmse(own, SERIES[ROWS + 5 :], OUT[ROWS + 5 :]) for own in (found, alone)]
    assert errors[0] < 0.9 * errors[1] and copy.score(new, SERIES[ROWS + 5 :].mean(1)) > 0.99


@parametrize_with_checks([jsntd.Imputer()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)
