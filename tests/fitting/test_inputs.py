"""Input as users bring it, and the errors for input that cannot be fitted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsntd
from jsntd.running.runner import HostRunner
from tests.cases import SMALL, distance, draw, error, feasible, floor, product

CASE = draw()
SEEN = ~np.isnan(CASE.y)


def same(left, right):
    return all(map(np.array_equal, (left.core, *left.factors), (right.core, *right.factors)))


def test_every_way_of_marking_gaps_gives_one_result():
    wanted = jsntd.fit(CASE.y, (2, 2, 2))
    for junk in (0.0, -1e30, np.inf, np.nan):
        filled = np.where(SEEN, CASE.y, junk)
        assert same(jsntd.fit(filled, 2, mask=SEEN), wanted)
        assert same(jsntd.fit(filled, 2, mask=SEEN.astype(float)), wanted)
        assert same(jsntd.fit(np.ma.masked_array(filled, ~SEEN), 2), wanted)
    assert same(jsntd.fit(CASE.y.tolist(), 2), wanted)
    assert distance(jsntd.fit(jnp.asarray(CASE.y), 2).reconstruct(), wanted.reconstruct()) < 1e-3


def test_the_callers_arrays_are_left_alone():
    y, mask = CASE.y.copy(), SEEN.copy()
    jsntd.fit(y, 2, mask=mask)
    assert np.array_equal(y, CASE.y, equal_nan=True)
    assert np.array_equal(mask, SEEN)


def test_an_observed_zero_is_data():
    y = np.ones(SMALL)
    y[:4] = 0
    np.testing.assert_allclose(jsntd.fit(y, 2).reconstruct(), y, atol=1e-3)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float16])
def test_integer_boolean_and_half_precision_arrays(dtype):
    y = np.zeros(SMALL, dtype)
    y[:6, :5, :4] = y[6:, 5:, 4:] = 1
    result = jsntd.fit(y, 2)
    assert result.core.dtype == np.float32
    np.testing.assert_allclose(result.reconstruct(), y.astype(float), atol=1e-3)


@pytest.mark.parametrize("noise", ["gaussian", "laplace", "poisson"])
def test_an_all_zero_tensor(noise):
    result = jsntd.fit(np.zeros(SMALL), 2, noise=noise)
    assert result.converged
    assert feasible(result)
    assert not result.reconstruct().any()


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_all_negative_readings_fit_as_zero(noise):
    with pytest.warns(UserWarning, match="signal seems negative"):
        result = jsntd.fit(-1 - np.abs(CASE.y), 2, noise=noise)
    assert feasible(result)
    assert np.abs(result.reconstruct()).max() < 1e-3


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_results_scale_with_the_data(noise, factor):
    plain, scaled = (jsntd.fit(CASE.y * k, 2, noise=noise) for k in (1, factor))
    assert distance(scaled.reconstruct() / factor, plain.reconstruct()) < 1e-3
    scales = [jax.tree.leaves(result.noise)[0] for result in (plain, scaled)]
    assert scales[1] / factor == pytest.approx(scales[0], rel=1e-2)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_counts_in_any_unit(factor):
    case = draw(noise="poisson", level=20)
    result = jsntd.fit(case.y * factor, 2, noise="poisson")
    assert distance(result.reconstruct() / factor, case.truth) < 0.08


def test_modes_of_length_one_and_order_four():
    result = jsntd.fit(CASE.y[:, None], 2)
    assert result.rank == (2, 1, 2, 2)
    assert distance(result.reconstruct()[:, 0], CASE.truth) < 1.6 * floor(CASE, 0.02)


def test_float64_follows_the_users_setting():
    case = draw(level=1e-9)
    with jax.enable_x64():
        result = jsntd.fit(case.y, 2)
    assert result.core.dtype == result.factors[0].dtype == np.float64
    assert error(result, case) < 1e-8


def test_one_seed_gives_one_result():
    assert same(jsntd.fit(CASE.y, 2, seed=5), jsntd.fit(CASE.y, 2, seed=5))
    assert not same(jsntd.fit(CASE.y, 2, seed=5), jsntd.fit(CASE.y, 2, seed=jax.random.key(6)))


@pytest.mark.parametrize("noise", ["gaussian", "laplace", "poisson"])
@pytest.mark.parametrize("seed", range(8))
def test_invariants_on_random_problems(noise, seed):
    rng = np.random.default_rng(seed)
    level = 10 ** rng.uniform(0, 2) if noise == "poisson" else 10 ** rng.uniform(-3, -1.3)
    case = draw(seed, noise=noise, level=level, ratio=rng.uniform(0.5, 1), density=0.6)
    result = jsntd.fit(case.y, 2, noise=noise, seed=seed)
    seen, estimate = ~np.isnan(case.y), result.reconstruct()
    assert result.converged
    assert feasible(result)
    assert any((factor == 0).any() for factor in result.factors)
    assert distance(estimate, product(result.core, result.factors)) < 1e-6
    assert error(result, case) < 0.6 * distance(case.y[seen], case.truth[seen])
    np.testing.assert_allclose(result.predict(np.argwhere(~seen)), estimate[~seen], rtol=1e-5)
    assert np.array_equal(result.impute(case.y), np.where(seen, case.y, estimate))


def test_a_slice_with_no_observation_is_named():
    y = CASE.y.copy()
    y[:, 7] = np.nan
    with pytest.warns(UserWarning, match="mode 1 has no observation in slice 7") as caught:
        result = jsntd.fit(y, 2)
    assert caught[0].filename == __file__
    rows = result.factors[1]
    np.testing.assert_allclose(rows[7], np.delete(rows, 7, 0).mean(0), rtol=1e-5)


def test_fewer_observations_than_unknowns_are_named():
    y, index = np.full(SMALL, np.nan), np.arange(40)
    y[index % 12, index % 10, index % 8] = 1 + index / 40
    with pytest.warns(UserWarning, match=r"fewer observations \(40\) than unknowns \(68\)"):
        result = jsntd.fit(y, 2)
    assert feasible(result)
    assert result.reconstruct().max() < 4


def with_value(value):
    y = np.abs(CASE.y)
    y[1, 2, 3] = value
    return y


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": with_value(-np.inf)}, r"infinite values, first -inf at index \(1, 2, 3\)"),
        ({"data": with_value(-2), "noise": "poisson"}, r"negative.*-2 at index \(1, 2, 3\)"),
        ({"data": np.full(SMALL, np.nan)}, "nothing is observed"),
        ({"mask": np.zeros(SMALL)}, "nothing is observed"),
        ({"data": np.ones(5)}, "order 2 or more"),
        ({"data": np.ones((0, 3))}, "not empty"),
        ({"data": CASE.y + 1j}, "real numbers"),
        ({"data": np.full(SMALL, "a")}, "real numbers"),
        ({"data": CASE.y * 1e60}, "beyond float32"),
        ({"data": "counts.csv"}, "jsntd.read"),
        ({"rank": (2, 11, 2)}, "rank 11 is above the length 10 of mode 1"),
        ({"rank": 9}, "rank 9 is above the length 8 of mode 2"),
        ({"rank": (2, 2)}, "rank has length 2"),
        ({"rank": 0}, "rank must be a whole number"),
        ({"rank": 2.5}, "rank must be a whole number"),
        ({"rank": "best"}, "rank must be a whole number"),
        ({"mask": SEEN[0]}, "mask has shape"),
        ({"mask": SEEN * 0.5}, "boolean or 0/1"),
        ({"noise": "cauchy"}, "unknown noise 'cauchy'"),
        ({"noise": jsntd.Poisson}, "pass an instance"),
        ({"noise": object()}, "register_noise"),
        ({"sparsity": -1}, "sparsity must be"),
        ({"sparsity": (1, 2)}, "one per mode"),
        ({"ridge": "some"}, "ridge must be"),
        ({"penalty": "l2"}, "unknown penalty"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"restarts": 0}, "restarts must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"bounds": (0, 1)}, "jsntd.Bounds"),
        ({"bounds": {"core": 0}}, "must be positive"),
        ({"fixed": [0]}, "no value for it"),
        ({"fixed": {5: 1}}, "modes from 0 to 2"),
        ({"fixed": {0: -np.ones((12, 2))}}, "negative"),
        ({"init": (np.ones((3, 3, 3)), None)}, "the core in init or fixed has shape"),
        ({"method": "paper"}, "jsntd.Paper"),
        ({"mesh": 4}, "jax.make_mesh"),
    ],
)
def test_bad_input_is_refused_before_any_compilation(arguments, message, monkeypatch):
    monkeypatch.setattr(HostRunner, "__call__", lambda *_: pytest.fail("the solver was reached"))
    with pytest.raises(ValueError, match=message):
        jsntd.fit(**{"data": CASE.y, "rank": 2, **arguments})
