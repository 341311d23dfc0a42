import functools

import numpy as np
import pytest

import jsntd
from jsntd.baselines import fit_matrix, fit_matrix_batch, fit_tproduct, fit_tproduct_batch, trials
from jsntd.baselines.model import tproduct
from jsntd.baselines.tubal import transposed

SHAPE, RANK, RATIO = (12, 10, 8), 2, 0.8


def circulant(tensor):
    length = tensor.shape[2]
    return np.block(
        [[tensor[:, :, (i - j) % length] for j in range(length)] for i in range(length)]
    )


def circulant_product(left, right):
    column = circulant(left) @ np.concatenate(np.moveaxis(right, 2, 0))
    return np.stack(np.split(column, left.shape[2]), 2)


def matrix_product(left, right):
    return (left @ right).T.reshape(SHAPE)


# The solver, its batch form, its product, and the shapes of its factors.
MODELS = {
    "matrix": (fit_matrix, fit_matrix_batch, matrix_product, (80, RANK), (RANK, 12)),
    "tproduct": (fit_tproduct, fit_tproduct_batch, circulant_product, (12, RANK, 8), (RANK, 10, 8)),
}


def draw(model, noise, seed):
    """The truth, its sparse factor, and observations with about 2% of noise."""
    rng, (*_, product, left, right) = np.random.default_rng(seed), MODELS[model]
    sparse = rng.uniform(0.3, 1, right) * (rng.random(right) < (0.6 if model == "matrix" else 0.3))
    truth = product(rng.random(left) * (rng.random(left) < 0.7), sparse)
    truth *= 2500 / np.sqrt(np.mean(truth**2))
    y = {
        "gaussian": rng.normal(truth, 50),
        "laplace": rng.laplace(truth, 50 / 2**0.5),
        "poisson": rng.poisson(truth),
    }[noise]
    return truth, sparse, np.where(rng.random(SHAPE) < RATIO, y, np.nan).astype(np.float32)


@pytest.mark.parametrize("length", [1, 4, 5])
def test_the_fourier_product_is_the_block_circulant_one(length):
    rng = np.random.default_rng(0)
    left, right = rng.random((4, 2, length)), rng.random((2, 3, length))
    np.testing.assert_allclose(tproduct(left, right), circulant_product(left, right), rtol=1e-5)
    np.testing.assert_allclose(circulant(transposed(left)), circulant(left).T, rtol=1e-6)


@pytest.mark.parametrize("noise", ["gaussian", "laplace", "poisson"])
@pytest.mark.parametrize("model", MODELS)
def test_each_recovers_its_own_model_to_below_the_noise(model, noise):
    fit, _, product, *shapes = MODELS[model]
    errors = []
    for seed in range(3):
        truth, _, y = draw(model, noise, seed)
        result = fit(y, RANK, noise=noise)
        errors.append(np.linalg.norm(result.reconstruct() - truth) / np.linalg.norm(truth))
        assert [result.dense.shape, result.sparse.shape] == shapes
        assert (result.dense.min(), result.dense.max(), result.sparse.min()) == (0, 1, 0)
        expected = product(result.dense, result.sparse)
        np.testing.assert_allclose(result.reconstruct(), expected, atol=0.02)
    assert np.median(errors) < 0.02


@pytest.mark.parametrize("model", MODELS)
def test_the_laplace_loss_resists_gross_errors(model):
    ratios = []
    for seed in range(3):
        truth, _, y = draw(model, "laplace", seed)
        y += 1500 * (np.random.default_rng(seed).random(SHAPE) < 0.03)
        robust, plain = (MODELS[model][0](y, RANK, noise=name) for name in ("laplace", "gaussian"))
        errors = [np.linalg.norm(result.reconstruct() - truth) for result in (robust, plain)]
        ratios.append(errors[0] / errors[1])
    assert np.median(ratios) < 0.9


@pytest.mark.parametrize("model", MODELS)
def test_a_mostly_empty_tensor_is_not_shrunk_to_zero_under_the_laplace_loss(model):
    rng, truth = np.random.default_rng(0), np.zeros(SHAPE)
    truth[:4, :3], truth[4:6, 3:5], truth[6:8, 5:7], truth[8:, 7] = 1, 1, 1, 1
    y = np.where(rng.random(SHAPE) < RATIO, rng.laplace(truth, 0.01), np.nan).astype(np.float32)
    result = MODELS[model][0](y, RANK, noise="laplace", ridge=0.5)
    assert result.reconstruct()[:4, :3].mean() > 0.7


@pytest.mark.parametrize("model", MODELS)
def test_a_price_adds_zeros_and_a_ridge_shrinks(model):
    fit, (truth, sparse, y) = MODELS[model][0], draw(model, "gaussian", 0)
    plain, priced = fit(y, RANK, sparsity=0), fit(y, RANK, sparsity=4)
    assert (plain.sparsity, priced.sparsity) == (0, 4)
    assert np.mean(plain.sparse == 0) < np.mean(priced.sparse == 0)
    assert np.linalg.norm(priced.reconstruct() - truth) < 0.03 * np.linalg.norm(truth)
    if model == "matrix":  # the t-product can keep a denser factorisation of the same tensor
        assert np.mean(priced.sparse == 0) == pytest.approx(np.mean(sparse == 0), abs=0.1)
    shrunk = fit(y, RANK, ridge=0.75)
    assert shrunk.ridge == 0.75
    assert np.linalg.norm(shrunk.reconstruct()) < 0.99 * np.linalg.norm(truth)


@pytest.mark.parametrize("model", MODELS)
def test_units_and_what_lies_under_the_mask_do_not_matter(model):
    fit, y = MODELS[model][0], draw(model, "gaussian", 0)[2]
    other = fit(np.nan_to_num(y / 1024, nan=7), RANK, mask=~np.isnan(y))
    np.testing.assert_allclose(other.reconstruct() * 1024, fit(y, RANK).reconstruct(), atol=0.1)
    assert fit(0 * y, RANK).reconstruct().max() < 1e-6


@pytest.mark.parametrize("model", MODELS)
def test_a_batch_gives_each_trial_its_own_fit(model):
    fit, fit_batch = MODELS[model][:2]
    data = np.stack([draw(model, "gaussian", seed)[2] for seed in range(2)])
    for result, y in zip(fit_batch(data, RANK), data, strict=True):
        alone = fit(y, RANK).reconstruct()
        assert np.linalg.norm(result.reconstruct() - alone) < 0.005 * np.linalg.norm(alone)


@pytest.mark.parametrize("model", MODELS)
def test_restarts_differ_and_the_best_is_kept(model, monkeypatch):
    run, starts = trials._run, []
    y = draw(model, "gaussian", 0)[2]

    def scored(losses, *arguments):
        starts[:] = run(*arguments)
        return [start._replace(loss=loss) for start, loss in zip(starts, losses, strict=True)]

    for best, losses in enumerate(np.float32([[1, 2], [2, 1]])):
        monkeypatch.setattr(trials, "_run", functools.partial(scored, losses))
        result = MODELS[model][0](y, RANK, restarts=2)
        first, second = (np.squeeze(start.state.factors[0]) for start in starts)
        assert not np.array_equal(first, second)
        kept = (first, second)[best]
        peaks = kept.max((0, 2)[: kept.ndim - 1], keepdims=True)
        np.testing.assert_allclose(result.dense, kept / peaks, rtol=1e-6)


def test_a_fit_that_is_cut_short_warns():
    with pytest.warns(jsntd.ConvergenceWarning, match="raise max_iter"):
        result = fit_matrix(draw("matrix", "gaussian", 0)[2], RANK, max_iter=1)
    assert (result.converged, result.n_iter) == (False, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: fit_tproduct(y[0], 2), "order 3"),
        (lambda y: fit_tproduct(y, 11), "at most 10"),
        (lambda y: fit_matrix(y, 13), "at most 12"),
        (lambda y: fit_matrix(y, (2, 2, 2)), "whole number"),
        (lambda y: fit_matrix(y, 2, sparsity=(1, 2, 3)), "sparsity must be a number"),
        (lambda y: fit_matrix(-y, 2, noise="poisson"), r"index \(0, 0, 0\)"),
        (lambda y: fit_matrix(y * np.nan, 2), "nothing is observed"),
        (lambda y: fit_matrix(y, 2, mask=y[0] > 0), "mask has shape"),
        (lambda y: fit_matrix(jsntd.Entries([[0, 0, 0]], [1.0], SHAPE), 2), "dense array"),
        (lambda y: fit_matrix_batch([y, y[1:]], 2), "one shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones(SHAPE))
