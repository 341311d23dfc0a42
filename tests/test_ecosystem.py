"""xarray, TensorLy, `transform`, and models that have been through a file."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import tensorly
import xarray

import jsntd

RANK, SIGMA, DIMS = (2, 2, 2), 0.02, ("shop", "day", "hour")
COORDS = {"shop": list("abcdefghijkl"), "day": np.datetime64("2024-03-01", "ns") + np.arange(10)}
_rng = np.random.default_rng(0)
_blocks = [_rng.random(shape) ** 2 for shape in [RANK, (24, 2), (10, 2), (8, 2)]]
_truth = 5 * np.einsum("abc,ia,jb,kc->ijk", *_blocks)
_noisy = _truth + SIGMA * _rng.normal(size=_truth.shape)
Y, NEW = np.split(np.where(_rng.random(_truth.shape) < 0.7, _noisy, np.nan), 2)
TRUTH, NEW_TRUTH = np.split(_truth, 2)
ARRAY = xarray.DataArray(Y, COORDS, DIMS)


def rms(difference):
    return float(np.sqrt(np.mean(np.square(np.asarray(difference)))))


@pytest.fixture(scope="module")
def result():
    return jsntd.fit(ARRAY, RANK)


def test_xarray_names_and_coordinates_are_kept(result):
    assert [factor.dims for factor in result.factors] == [(d, f"{d}_component") for d in DIMS]
    np.testing.assert_array_equal(result.factors[0].sel(shop="c"), result.matrices[0][2])
    for tensor in (result.reconstruct(), result.impute(ARRAY)):
        assert tensor.dims == DIMS and tensor.coords.equals(ARRAY.coords)
    assert rms(result.reconstruct() - TRUTH) < SIGMA / 2
    xarray.testing.assert_equal(result.impute(ARRAY).where(ARRAY.notnull()), ARRAY)


def test_data_in_another_order_is_refused(result):
    with pytest.raises(ValueError, match="labels of 'shop' differ"):
        result.impute(ARRAY[::-1])
    with pytest.raises(ValueError, match="labels of 'day' differ"):
        result.transform(ARRAY[:, ::-1], "shop")


def test_tensorly_gets_the_model_and_gives_a_start(result):
    tucker = result.to_tensorly()
    assert isinstance(tucker, tensorly.tucker_tensor.TuckerTensor) and tucker.rank == RANK
    np.testing.assert_allclose(tensorly.tucker_to_tensor(tucker), result.reconstruct(), atol=1e-5)
    again = jsntd.fit(Y, RANK, init=tucker)
    assert rms(again.reconstruct() - result.reconstruct()) < SIGMA / 4


def test_transform_without_a_prior_is_nonnegative_least_squares(result):
    new = NEW.copy()
    basis = np.einsum("abc,jb,kc->jka", result.core, *result.matrices[1:])
    new[0] = basis @ [1.0, -0.1]  # outside the cone, so that a bound is active
    rows = replace(result, ridge=0.0, row_priors=None, sparsity=(0.0,) * 3).transform(new)
    wanted = [scipy.optimize.nnls(basis[~np.isnan(y)], y[~np.isnan(y)])[0] for y in new]
    assert rows[0, 1] == wanted[0][1] == 0
    np.testing.assert_allclose(rows, wanted, atol=2e-3 * np.max(wanted))


def test_transform_restores_new_samples_and_keeps_their_labels(result):
    new = xarray.DataArray(NEW, {**COORDS, "shop": list("mnopqrstuvwx")}, DIMS)
    rows = result.transform(new, "shop")
    assert rows.dims == ("shop", "shop_component") and rows.coords["shop"][0] == "m"
    restored = np.einsum("abc,ia,jb,kc->ijk", result.core, rows, *result.matrices[1:])
    # Some new samples lie outside the cone of the fitted ones, which costs a little accuracy.
    assert rms(restored - NEW_TRUTH) < 0.8 * SIGMA


def test_a_loaded_model_predicts_transforms_and_warm_starts(result, tmp_path):
    result.save(tmp_path / "model.npz")
    loaded, places = jsntd.load(tmp_path / "model.npz"), np.argwhere(np.isnan(Y))
    xarray.testing.assert_identical(loaded.reconstruct(), result.reconstruct())
    np.testing.assert_array_equal(loaded.predict(places), result.predict(places))
    np.testing.assert_array_equal(loaded.transform(NEW), result.transform(NEW))
    again = jsntd.fit(ARRAY, RANK, init=loaded)
    np.testing.assert_array_equal(again.core, jsntd.fit(ARRAY, RANK, init=result).core)
    assert rms(again.reconstruct() - TRUTH) < SIGMA / 2


def test_a_model_saved_with_a_users_noise_warm_starts(result, tmp_path):
    @jsntd.register_noise
    class Squared:
        def loss(self, x, y):
            return (x - y) ** 2

    replace(result, noise=Squared()).save(tmp_path / "model.npz")
    again = jsntd.fit(Y, RANK, init=jsntd.load(tmp_path / "model.npz"))
    assert rms(again.reconstruct() - TRUTH) < SIGMA / 2
    supplied = jsntd.load(tmp_path / "model.npz", noise=result.noise)
    np.testing.assert_array_equal(supplied.transform(NEW), result.transform(NEW))
