"""Readings at a detection limit or a ceiling."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jsntd
from experiments.likelihoods import Case, Saturating, case, least_loss, total_loss
from tests.cases import distance, entries_of

KINDS = {
    "gaussian": (jsntd.Gaussian(0.2), lambda x: stats.norm(x, 0.2)),
    "laplace": (jsntd.Laplace(0.15), lambda x: stats.laplace(x, 0.15)),
    "gamma": (jsntd.Gamma(20.0), lambda x: stats.gamma(20, scale=x / 20)),
}


def drawn(name, seed=0):
    """The means, the true readings, limits that differ by channel, and what was reported."""
    x = np.einsum("ia,ja,ka->ijk", *case("student", seed).factors)
    y = KINDS[name][1](x).rvs(random_state=seed)
    limits = np.quantile(y, 0.4, axis=(0, 1)), np.quantile(y, 0.9)
    return x, y, limits, y.clip(*limits)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("x", [0.4, 0.9, 1.1, 1.8])
def test_a_tail_is_that_of_the_distribution(name, side, x):
    tail, law = KINDS[name][0].tail(np.float32(x), np.float32(1), side), KINDS[name][1](x)
    ends = {"lb": 1, "ub": 6} if side > 0 else {"lb": -4 * (name != "gamma"), "ub": 1}
    mean = lambda f: law.expect(f, conditional=True, points=[x], **ends)  # noqa: E731
    assert tail.loss == pytest.approx(-(law.logsf if side > 0 else law.logcdf)(1), abs=1e-3)
    assert tail.shift == pytest.approx(mean(lambda y: y - x), abs=1e-3)
    power = 1 if name == "laplace" else 2
    assert tail.size == pytest.approx(mean(lambda y: abs(y - x) ** power) ** (1 / power), rel=2e-3)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("method", [None, jsntd.ADMM()])
def test_the_means_the_scale_and_the_hidden_values_are_recovered(name, method, request):
    if name == "gamma":
        request.getfixturevalue("long_running")
    for seed in range(2):
        x, y, limits, seen = drawn(name, seed)
        found = jsntd.fit(seen, 2, noise=name, censored=limits, method=method)
        whole = jsntd.fit(y, 2, noise=name, method=method)
        assert found.converged and found.noise.given == pytest.approx(whole.noise.given, rel=0.1)
        errors = [np.std((own.reconstruct() - x)[x < limits[1]]) for own in (found, whole)]
        assert errors[0] < 2 * errors[1]  # half of the readings are censored
        filled, below, above = found.impute(seen), y < seen, y > seen
        assert (filled < seen)[below].all() and (filled > seen)[above].all()
        assert np.array_equal(filled[y == seen], y[y == seen])
        for side in (below, above):
            assert abs(np.mean((filled - y)[side])) < abs(np.mean((seen - y)[side])) / 5


def test_a_plain_fit_has_the_least_tobit_loss():
    own = case("saturated", 0)
    options = {"noise": jsntd.Gaussian(0.1), "censored": (None, 1.25), "sparsity": 0, "ridge": 0}
    found, own = jsntd.fit(own.y, 2, **options), Case(own.y, Saturating(1.25, 0.1), own.factors)
    assert total_loss(own, found.reconstruct()) < least_loss(own, free_core=True) + 2


@pytest.mark.usefixtures("long_running")
def test_what_is_written_beyond_a_limit_does_not_matter_and_the_limits_are_saved(tmp_path):
    _, y, limits, seen = drawn("gamma")
    found = jsntd.fit(seen, 2, noise="gamma", censored=limits)
    zeros = jsntd.fit(np.where(y < seen, 0, y), 2, noise="gamma", censored=limits)
    np.testing.assert_array_equal(zeros.reconstruct(), found.reconstruct())
    found.save(tmp_path / "model.npz")
    loaded = jsntd.load(tmp_path / "model.npz")
    np.testing.assert_allclose(loaded.impute(seen), found.impute(seen), rtol=1e-6)
    assert distance(loaded.transform(seen), found.matrices[0]) < 0.05


def test_lists_batches_traces_and_searches_take_limits():
    x, _, limits, seen = drawn("gaussian")
    problem = jsntd.make_problem(seen, 2, censored=limits)
    fits = (
        jsntd.fit(entries_of(seen), 2, censored=limits),
        jsntd.fit_batch([seen, seen], 2, censored=limits)[1],
        jax.jit(jsntd.tune_and_solve)(problem),
        jsntd.fit(seen, "auto", noise="auto", censored=limits),
        parts := jsntd.cp(seen, censored=limits),
    )
    assert max(distance(own.reconstruct(), x) for own in fits) < 0.045 and parts.rank[0] == 2


def test_complete_fills_a_table_in_mixed_units_with_honest_intervals():
    rng, units = np.random.default_rng(0), np.logspace(-2, 2, 12)
    x = rng.gamma(2, 0.5, (200, 2)) @ rng.uniform(0.2, 1, (2, 12))
    y = pd.DataFrame(rng.normal(x, 0.15) * units, columns=list("abcdefghijkl"))
    limits, gaps = y.quantile(0.3), rng.random(y.shape) < 0.05
    seen = y.clip(lower=limits, axis=1).mask(gaps)
    done, below = jsntd.complete(seen, censored=(limits[::-1], None)), (y < seen).to_numpy()
    assert np.array_equal(done.filled, below | gaps)
    assert done.values[~done.filled].equals(seen[~done.filled])
    assert np.std(((done.values - y) / units).to_numpy()[below]) < 0.17
    assert 0.84 < ((done.lower <= y) & (y <= done.upper)).to_numpy()[below].mean() < 0.96
    for draw in done.sample(2):
        assert (draw <= seen).to_numpy()[below].all() and not draw.isna().any(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": 0.5}, r"a pair \(lower, upper\)"),
        ({"censored": (2, 1)}, "not below the upper"),
        ({"censored": (np.ones(5), None)}, r"lower limit has shape \(5,\)"),
        ({"censored": (100, None)}, "every reading is censored"),
        ({"censored": (1, None), "noise": "poisson"}, "needs Gaussian, Laplace or gamma"),
        ({"censored": (1, None), "method": jsntd.Paper()}, "Paper"),
    ],
)
def test_limits_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jsntd.fit(drawn("gamma")[1], 2, **options)
