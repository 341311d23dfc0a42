"""Slices that differ in size, in noise or by a baseline."""

import numpy as np
import pytest

import jsntd
from tests.cases import MID, distance, entries_of, feasible, mid

CASE = mid(ratio=1.0, density=0.6, level=0.0)
TRUTH = CASE.truth / CASE.truth.mean()
NOISE = 0.05 * np.random.default_rng(7).normal(size=MID)
GAPS = np.where(np.random.default_rng(8).random(MID) < 0.6, 0, np.nan)
SENSORS = np.where(np.arange(MID[0]) % 3 == 0, 20.0, 1.0)[:, None, None]


@pytest.fixture(scope="module")
def even():
    return jsntd.fit(TRUTH + NOISE + GAPS, 3)


def test_even_data_gets_one_noise_level_and_no_smoothness(even):
    assert all((scales == 1).all() for scales in even.slice_scales)
    assert even.smoothness == (0, 0, 0) and even.core_sparsity is None
    assert even.noise.sigma == pytest.approx(0.05, rel=0.03)


def test_noisy_sensors_are_found_and_cost_little_more_than_known_weights():
    y = TRUTH + SENSORS * NOISE + GAPS
    found, plain = jsntd.fit(y, 3), jsntd.fit(y, 3, noise=jsntd.Gaussian(0.5))
    known = jsntd.fit(y, 3, weights=SENSORS**-2, noise=jsntd.Gaussian(0.05))
    np.testing.assert_allclose(
        found.noise.sigma * found.slice_scales[0], 0.05 * SENSORS.ravel(), rtol=0.2
    )
    assert all((scales == 1).all() for scales in plain.slice_scales + known.slice_scales)
    good = SENSORS.ravel() == 1
    errors = [distance(r.reconstruct()[good], TRUTH[good]) for r in (found, known, plain)]
    assert errors[0] < 1.15 * errors[1] and errors[2] > 2 * errors[0]


def test_weights_give_weighted_least_squares_and_zero_is_missing():
    rng = np.random.default_rng(0)
    y, weights = TRUTH + 10 * NOISE, rng.random(MID) ** 3 * (rng.random(MID) < 0.8)
    held = {"core": CASE.core, 1: CASE.factors[1], 2: CASE.factors[2]}
    options = {"ridge": 0, "sparsity": 0, "noise": jsntd.Gaussian(1.0), "fixed": held, "tol": 1e-6}
    result = jsntd.fit(np.where(weights > 0, y, 1e6), 3, weights=weights, **options)
    design = np.einsum("abc,jb,kc->jka", CASE.core, *CASE.factors[1:]).reshape(-1, 3)
    from scipy.optimize import nnls

    roots = np.sqrt(weights).reshape(MID[0], -1)
    wanted = [nnls(design * w[:, None], row.ravel() * w)[0] for w, row in zip(roots, y)]
    assert distance(result.factors[0], wanted) < 1e-4


def test_scales_and_weights_are_the_same_for_entries_and_batches():
    y = TRUTH + SENSORS * NOISE + GAPS
    alone = jsntd.fit(y, 3)
    assert distance(jsntd.fit(entries_of(y), 3).reconstruct(), alone.reconstruct()) < 2e-3
    weights = np.stack([SENSORS**-2, np.ones_like(SENSORS)])
    batch = jsntd.fit_batch([y, y], 3, weights=weights)
    assert distance(batch[1].reconstruct(), alone.reconstruct()) < 2e-3
    np.testing.assert_allclose(batch.slice_scales[0][1], alone.slice_scales[0], rtol=1e-2)
    assert (batch.slice_scales[0][0] == 1).all()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(7), "does not broadcast"),
        (-1.0, "not negative"),
        (np.nan, "finite"),
        ("a", "dtype"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        jsntd.fit(TRUTH, 3, weights=weights)


@pytest.mark.parametrize(("signal", "noise"), [(1e3, 1), (1e5, 1e5), (1e-4, 1e-4)])
def test_a_variable_in_other_units_neither_erases_the_rest_nor_is_erased(signal, noise):
    truth, own = TRUTH + 0.0, np.arange(MID[2]) == TRUTH.mean((0, 1)).argmax()
    units = np.where(own, signal, 1)
    y = truth * units + NOISE * np.where(own, noise, 1) + GAPS
    estimate = jsntd.fit(y, 3).reconstruct() / units
    assert distance(estimate[..., ~own], truth[..., ~own]) < 0.007
    assert distance(estimate[..., own], truth[..., own]) < 0.007


@pytest.mark.parametrize(
    ("base", "noise"),
    [
        (20, "gaussian"),
        (1e4, "gaussian"),
        (np.geomspace(1, 3e3, MID[1])[:, None], "gaussian"),
        (300, "laplace"),
    ],
)
def test_a_baseline_costs_nothing(even, base, noise):
    result = jsntd.fit(np.float32(base + TRUTH + NOISE + GAPS), 4, noise=noise)
    assert feasible(result) and result.core.dtype == np.float32
    error = distance(result.reconstruct().astype(float) - base, TRUTH)
    assert error < 1.6 * distance(even.reconstruct(), TRUTH)


def test_a_baseline_needs_no_column_in_a_mode_of_full_rank_and_one_in_a_chosen_rank():
    truth = TRUTH[:, :, :3] + np.array([1000, 280, 0])
    result = jsntd.fit(truth + NOISE[:, :, :3], "auto")
    assert result.rank == (4, 4, 3) and feasible(result)
    assert np.sqrt(np.mean((result.reconstruct() - truth) ** 2)) < 0.4 * 0.05


def test_counts_keep_their_totals_in_rare_rows_and_among_zeros():
    rng = np.random.default_rng(1)
    y = rng.poisson((TRUTH + 0.1) * np.geomspace(0.02, 5e3, MID[0])[:, None, None])
    found, seen = jsntd.fit(y, 4, noise="poisson").reconstruct().sum((1, 2)), y.sum((1, 2))
    assert (np.abs(found - seen) / (np.sqrt(seen) + 0.01 * seen)).max() < 1.1  # within chance
    rare = rng.poisson(0.03 * TRUTH)
    events = jsntd.Entries(np.argwhere(rare), rare[rare > 0], MID, unlisted="zero")
    total = jsntd.fit(events, 3, noise="poisson").reconstruct().sum()
    assert total == pytest.approx(rare.sum(), rel=0.01)


def test_a_price_does_not_erase_a_row_that_has_counts():
    y = np.random.default_rng(3).poisson(TRUTH + 0.1)
    y[0], y[0, :3, 0] = 0, 1
    found = jsntd.fit(y, 3, noise="poisson", sparsity=5).reconstruct()
    assert found[0].sum() == pytest.approx(3, rel=0.1)


def test_a_tiny_complete_tensor_is_not_shrunk_away():
    for seed in range(5):
        y = np.random.default_rng(seed).random((2, 3, 2)) + 0.1
        with pytest.warns(UserWarning, match="fewer observations"):
            result = jsntd.fit(y, 2)
        assert distance(result.reconstruct(), y) < distance(y.mean(), y)


@pytest.mark.parametrize(("seed", "ratio"), [(12, 1.0), (63, 1.0), (37, 0.4)])
def test_a_dense_component_that_is_found_on_its_wrong_side_is_not_lost(seed, ratio):
    """Of a hundred draws at each ratio, these are the ones whose first basis empties a column."""
    case = mid(seed, ratio=ratio, density=0.6)
    offset = 0.2 * case.truth.mean()
    error = jsntd.fit(case.y + offset, 4).reconstruct() - case.truth - offset
    unknowns = 4 * sum(MID) + 4**3 - 3 * 4**2
    least_squares = 0.02 * np.sqrt(unknowns / np.isfinite(case.y).sum())
    assert np.sqrt(np.mean(error**2)) < 1.5 * least_squares
