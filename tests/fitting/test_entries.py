"""Coordinate data."""

import numpy as np
import pytest
import scipy.sparse
import sparse

import jsntd
from experiments.scores import free_parameters
from jsntd.data.inputs import as_labelled
from tests.cases import distance, draw, error, feasible, mid, product


def listed(y, unlisted="missing"):
    keep = ~np.isnan(y) if unlisted == "missing" else y != 0
    index = np.random.default_rng(0).permutation(np.argwhere(keep))
    return jsntd.Entries(index, y[tuple(index.T)], y.shape, unlisted)


@pytest.mark.parametrize(
    ("noise", "level"), [("gaussian", 0.05), ("laplace", 0.01), ("poisson", 3)]
)
def test_missing_entries_agree_with_the_dense_path(noise, level):
    y = mid(noise=noise, level=level).y
    dense, coordinate = (jsntd.fit(data, 3, noise=noise) for data in (y, listed(y)))
    assert distance(coordinate.reconstruct(), dense.reconstruct()) < 1e-3
    assert coordinate.ridge == dense.ridge


@pytest.mark.parametrize(("noise", "gap"), [("gaussian", 1e-3), ("poisson", 0.03)])
def test_unlisted_zeros_agree_with_the_dense_path(noise, gap):
    case = mid(noise="poisson", level=0.5, ratio=0.99)
    options = {"noise": noise, "sparsity": 3, "ridge": 0.25}
    dense, coordinate = (jsntd.fit(data, 3, **options) for data in (case.y, listed(case.y, "zero")))
    assert distance(coordinate.reconstruct(), dense.reconstruct()) < gap
    assert error(jsntd.fit(listed(case.y, "zero"), 3, noise=noise), case) < 1.15 * error(
        dense, case
    )


def test_lists_of_unequal_length_run_as_one_batch():
    trials = [draw(ratio=ratio).y for ratio in (0.45, 0.9)]
    for y, found in zip(trials, jsntd.fit_batch([listed(y) for y in trials], 2)):
        assert distance(found.reconstruct(), jsntd.fit(y, 2).reconstruct()) < 1e-3


def test_a_tensor_far_too_large_to_form():
    rng, shape = np.random.default_rng(0), (400,) * 4
    core, factors = rng.random((2,) * 4) ** 3, [rng.random((400, 2)) for _ in shape]
    index = np.unique(rng.integers(0, 400, (45_000, 4)), axis=0)
    index = rng.permutation(index)
    truth = np.einsum("abcd,ma,mb,mc,md->m", core, *(a[i] for a, i in zip(factors, index.T)))
    entries = jsntd.Entries(index[:40_000], truth[:40_000] + rng.normal(0, 0.01, 40_000), shape)
    result = jsntd.fit(entries, 2, max_memory=1e8)
    assert feasible(result)
    rms = np.sqrt(np.mean((result.predict(index[40_000:]) - truth[40_000:]) ** 2))
    assert rms < 2 * 0.01 * np.sqrt(3216 / 40_000)


def test_sparse_arrays_become_entries():
    case = draw()
    matrix = product(case.core, case.factors)[:, :, 1]
    for array, wanted in [
        (scipy.sparse.csr_matrix(matrix), matrix),
        (scipy.sparse.coo_array(case.truth), case.truth),
        (sparse.COO.from_numpy(case.truth), case.truth),
        (sparse.COO.from_numpy(case.y, fill_value=np.nan), case.y),
    ]:
        np.testing.assert_array_equal(as_labelled(array).data.to_dense(), wanted)
    with pytest.raises(ValueError, match="fill_value"):
        jsntd.fit(sparse.COO.from_numpy(case.y, fill_value=1.0), 2)


@pytest.mark.parametrize(
    ("indices", "message"),
    [
        ([[0, 0], [1, 2], [2, 1], [1, 2], [0, 0]], r"\(1, 2\) in row 3 is repeated"),
        ([[0, 0], [1, 3], [5, 1], [1, 2], [2, 2]], r"\(1, 3\) in row 1 is out of range"),
        ([[0, 0], [-1, 2], [2, 1], [1, 2], [2, 2]], r"\(-1, 2\) in row 1 is out of range"),
        ([[0.5, 0]] * 5, "whole numbers"),
        ([[0, 0, 0]] * 5, "one row per entry"),
        ([[0, 0]], "one value per row"),
    ],
)
def test_the_first_bad_index_is_named(indices, message):
    with pytest.raises(ValueError, match=message):
        jsntd.Entries(indices, np.ones(5), (3, 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "laplace"}, "Gaussian or Poisson"),
        ({"bounds": 1}, "dense"),
        ({"mask": 1}, "mask="),
    ],
)
def test_what_needs_a_dense_array_says_so(options, message):
    with pytest.raises(ValueError, match=message):
        jsntd.fit(listed(draw().truth, "zero"), 2, **options)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.usefixtures("long_running")
def test_fewer_entries_than_fibres_are_fitted_near_the_floor(seed):
    rng, shape, count = np.random.default_rng(seed), (600,) * 3, 90_000
    core = rng.random((5, 5, 5))
    factors = [rng.random((n, 5)) * (rng.random((n, 5)) < 0.3) for n in shape]
    index = np.stack(np.unravel_index(rng.choice(600**3, count + 30_000, False), shape), 1)
    rows = map(np.take, factors, index.T, [0] * 3)
    truth = np.einsum("abc,ma,mb,mc->m", core, *rows, optimize=True)
    entries = jsntd.Entries(index[:count], truth[:count] + rng.normal(0, 0.1, count), shape)
    errors = jsntd.fit(entries, 5).predict(index[count:]) - truth[count:]
    assert np.sqrt(np.mean(errors**2)) < 1.6 * 0.1 * np.sqrt(free_parameters(core, factors) / count)
