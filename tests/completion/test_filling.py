"""The filling and its intervals on tensors, against truths that are known."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import jsntd
from experiments.field.peers import interpolate_along, main_effects, nearest_pixel
from tests.cases import MID, mid

pytestmark = pytest.mark.usefixtures("long_running")

LOW_RANK = mid(density=0.8).truth + 0.5


def rmse(estimate, truth, where):
    return np.sqrt(np.mean((estimate - truth)[where] ** 2))


def ripples(rng, widths):
    field = gaussian_filter(rng.normal(size=MID), widths, mode="wrap")
    return field / field.std()


def hide(readings, rng, shape=MID, share=0.4):
    gaps = np.broadcast_to(rng.random(shape) < share, MID)
    return np.where(gaps, np.nan, readings), gaps


def covered(done, readings, where):
    return np.mean(((done.lower <= readings) & (readings <= done.upper))[where])


def test_on_independent_noise_the_model_is_left_alone_and_the_interval_is_the_normal_one():
    rng = np.random.default_rng(0)
    readings = rng.normal(LOW_RANK, 0.05)
    y, gaps = hide(readings, rng)
    done = jsntd.complete(y, 4, level=0.8)
    assert rmse(done.values, LOW_RANK, gaps) <= 1.01 * rmse(
        done.model.reconstruct(), LOW_RANK, gaps
    )
    assert covered(done, readings, gaps) == pytest.approx(0.8, abs=0.03)
    assert np.mean((done.upper - done.lower)[gaps]) == pytest.approx(2 * 1.282 * 0.05, rel=0.1)
    assert done.held_out_error == pytest.approx(rmse(done.values, readings, gaps), rel=0.1)


@pytest.mark.parametrize("shuffled", [False, True])
def test_residuals_that_go_together_are_used_in_any_order(shuffled):
    rng = np.random.default_rng(1)
    readings = rng.normal(LOW_RANK + 0.1 * ripples(rng, (2, 0, 0)), 0.01)
    readings = rng.permutation(readings) if shuffled else readings
    y, gaps = hide(readings, rng)
    done = jsntd.complete(y, 4)
    peers = done.model.reconstruct(), *(interpolate_along(y, mode) for mode in range(3))
    assert rmse(done.values, readings, gaps) < 0.5 * min(rmse(p, readings, gaps) for p in peers)
    assert covered(done, readings, gaps) == pytest.approx(0.9, abs=0.03)


def test_missing_fibres_are_covered():
    rng = np.random.default_rng(2)
    readings = rng.normal(LOW_RANK + 0.1 * ripples(rng, (2, 0, 0)), 0.01)
    y, gaps = hide(readings, rng, (1, *MID[1:]), 0.2)
    done = jsntd.complete(y, 4)
    assert covered(done, readings, gaps) == pytest.approx(0.9, abs=0.04)
    assert done.held_out_error == pytest.approx(rmse(done.values, readings, gaps), rel=0.2)


def test_counts_get_intervals_that_grow_with_their_size():
    rng = np.random.default_rng(3)
    rates = 60 * LOW_RANK - 10
    readings = rng.poisson(rates).astype(float)
    y, gaps = hide(readings, rng)
    done = jsntd.complete(y, 4, noise="poisson")
    assert done.lower.min() >= 0 and (done.lower <= done.values).all()
    for half in (gaps & (rates < np.median(rates)), gaps & (rates >= np.median(rates))):
        assert covered(done, readings, half) == pytest.approx(0.9, abs=0.03)
        wanted = 2 * 1.645 * np.sqrt(rates[half]).mean()
        assert np.mean((done.upper - done.lower)[half]) == pytest.approx(wanted, rel=0.12)


def test_intervals_are_wider_in_a_noisy_slice_and_in_an_empty_one():
    rng, scale = np.random.default_rng(4), np.full(MID, 0.05)
    scale[:, 3] = 0.2
    y, gaps = hide(rng.normal(LOW_RANK, scale), rng)
    y[5] = np.nan
    done = jsntd.complete(y, 4)
    width = np.where(gaps, done.upper - done.lower, np.nan)
    assert np.nanmedian(width[:, 3]) > 2.5 * np.nanmedian(width)
    assert np.nanmedian(width[5]) > 2.5 * np.nanmedian(width)


def test_gross_errors_do_not_drive_the_fills():
    rng = np.random.default_rng(8)
    spikes = 30 * rng.random(MID) * (rng.random(MID) < 0.02)
    y, gaps = hide(rng.normal(LOW_RANK, 0.05) + spikes, rng)
    assert rmse(jsntd.complete(y, 4).values, LOW_RANK, gaps) < 0.02


def test_one_reading_is_the_fill_of_every_gap():
    with pytest.warns(UserWarning, match="only 1 reading"):
        done = jsntd.complete(np.array([np.nan, 3, np.nan]))
    np.testing.assert_allclose(done.arrays[:3], 3)


def test_far_too_high_a_rank_does_as_well_as_the_true_main_effects():
    rng = np.random.default_rng(5)
    truth = np.einsum("i,j,k->ijk", *(rng.uniform(1, 2, length) for length in MID))
    readings = rng.normal(truth, 1)
    y, gaps = hide(readings, rng)
    done = jsntd.complete(y, 12)
    assert rmse(done.values, readings, gaps) < 1.005 * rmse(main_effects(y), readings, gaps)


def test_a_model_that_fits_badly_gives_way():
    rng = np.random.default_rng(5)
    readings = rng.normal(2 + 0.3 * ripples(rng, (2, 0, 0)), 0.01)
    y, gaps = hide(readings, rng)
    done = jsntd.complete(y, 1)
    lines = rmse(interpolate_along(y, 0), readings, gaps)
    assert rmse(done.model.reconstruct(), readings, gaps) > 1.5 * lines
    assert rmse(done.values, readings, gaps) < lines


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_unit_does_not_matter(unit):
    rng = np.random.default_rng(6)
    y, gaps = hide(LOW_RANK + 0.1 * ripples(rng, 1), rng)
    plain, scaled = jsntd.complete(y, 4), jsntd.complete(unit * y, 4)
    for found, wanted in zip(scaled.arrays[:3], plain.arrays):
        assert rmse(found / unit, wanted, gaps) < 0.25 * plain.held_out_error


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_is_filled_with_itself(value):
    y, _ = hide(value, np.random.default_rng(7))
    done = jsntd.complete(y, 1)
    np.testing.assert_allclose(done.arrays[:3], value, atol=1e-4)


def test_intervals_widen_in_gaps_that_the_held_out_entries_do_not_resemble():
    rng = np.random.default_rng(8)
    readings = rng.normal(LOW_RANK + 0.2 * ripples(rng, (3, 0, 0)), 0.02)
    y, scattered = hide(readings, rng, share=0.3)
    y, fibres = hide(y, rng, (1, *MID[1:]), 0.05)
    done = jsntd.complete(y, 4)
    assert covered(done, readings, scattered & ~fibres) == pytest.approx(0.9, abs=0.03)
    assert covered(done, readings, fibres) == pytest.approx(0.9, abs=0.1)


def test_weights_set_the_width_in_a_gap():
    rng = np.random.default_rng(9)
    weights = np.where(rng.random(MID) < 0.5, 16.0, 1.0)
    readings = rng.normal(LOW_RANK, 0.2 / np.sqrt(weights))
    y, gaps = hide(readings, rng)
    done = jsntd.complete(y, 4, weights=weights)
    for part in (weights == 1, weights == 16):
        assert covered(done, readings, gaps & part) == pytest.approx(0.9, abs=0.04)


def test_clouds_are_filled_better_than_by_the_nearest_pixel_and_the_land_is_left():
    rng, sea = np.random.default_rng(10), np.add.outer(*map(np.arange, MID[1:])) > 15
    readings = rng.normal(20 + ripples(rng, (0.7, 3, 3)), 0.05)
    clouds = sea & (ripples(rng, (0, 2.5, 2.5)) > 0.3)
    done = jsntd.complete(y := np.where(sea & ~clouds, readings, np.nan), where=sea)
    nearest = np.array([nearest_pixel(image) for image in y])
    assert rmse(done.values, readings, clouds) < 0.6 * rmse(nearest, readings, clouds)
    assert covered(done, readings, clouds) == pytest.approx(0.9, abs=0.04)
    assert np.isnan(done.values[:, ~sea]).all() and np.array_equal(done.filled, clouds)
