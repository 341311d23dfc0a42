import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn import decomposition
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import jsntd

_rng = np.random.default_rng(0)
W, H = (_rng.random(own) * (_rng.random(own) < 0.6) for own in [(60, 3), (3, 24)])
TRUTH = 10 * W @ H
X = np.abs(_rng.normal(TRUTH, 0.05))
HIDDEN = _rng.random(X.shape) < 0.2


def test_it_finds_the_parts_and_is_as_near_the_truth_as_scikit_learns():
    ours, theirs = jsntd.NMF(), decomposition.NMF(3, max_iter=5000, tol=1e-6)
    errors = [
        np.linalg.norm(own.inverse_transform(own.fit_transform(X)) - TRUTH)
        for own in (ours, theirs)
    ]
    assert ours.n_components_ == 3 and errors[0] < 1.05 * errors[1]
    cosines = ours.components_ @ (H.T / np.linalg.norm(H, axis=1))
    assert cosines.max(0).min() > 0.995
    exact = np.array([optimize.nnls(ours.components_.T, row)[0] for row in X])
    assert_allclose(ours.transform(X), exact, atol=0.3)


def test_it_takes_gaps_and_frames_in_a_pipeline():
    table = pd.DataFrame(np.where(HIDDEN, np.nan, X), index=range(100, 160)).add_prefix("x")
    pipeline = make_pipeline(jsntd.NMF(3, random_state=1), LinearRegression())
    pipeline.set_output(transform="pandas").fit(table, W[:, 0])
    assert pipeline.score(table, W[:, 0]) > 0.99
    amounts = pipeline[0].transform(table)
    assert amounts.columns.tolist() == ["nmf0", "nmf1", "nmf2"] and amounts.index[0] == 100
    assert np.std((pipeline[0].inverse_transform(amounts) - TRUTH)[HIDDEN]) < 0.1


def test_sparse_counts_have_the_error_of_their_dense_form():
    counts = np.random.default_rng(1).poisson(TRUTH)
    model = jsntd.NMF(3, noise="poisson")
    estimate = model.fit_transform(sparse.csr_array(counts)) @ model.components_
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(counts - estimate))
    assert np.linalg.norm(estimate - TRUTH) < 0.6 * np.linalg.norm(counts - TRUTH)


# Some of their tables have two columns, and some are centred.
@pytest.mark.filterwarnings("ignore:fewer observations", "ignore:.*the signal seems negative")
@parametrize_with_checks([jsntd.NMF(2), jsntd.NMF()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)
