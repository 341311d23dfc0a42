"""A user's loss is really minimised, whatever its shape, and its fields may be arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar

import jsntd
from experiments.likelihoods import LOSSES, Student, Successes, case, least_loss, total_loss
from jsntd.noise.newton import newton_prox
from tests.cases import distance, entries_of, start_of

_PLAIN = {"sparsity": 0, "ridge": 0, "smooth": False}


@pytest.mark.parametrize("name", LOSSES)
def test_both_methods_reach_the_loss_of_l_bfgs_b(name):
    """`ADMM` ends further above it on a quantile's kinks: by up to 9 nats in these draws."""
    for seed in range(3):
        own = case(name, seed)
        least = least_loss(own, free_core=True)
        for options in (_PLAIN, {"sparsity": 0, "method": jsntd.ADMM()}):
            found = jsntd.fit(own.y, 2, noise=own.noise, seed=seed, **options)
            allowed = 10 if name == "quantile" and "method" in options else 2
            assert found.converged and total_loss(own, found.reconstruct()) < least + allowed


@pytest.mark.parametrize("name", ["saturated", "ordinal", "binomial"])
def test_converged_means_a_small_gradient(name):
    own = case(name, 0)
    found = jsntd.fit(own.y, 2, noise=own.noise, **_PLAIN)
    x = jnp.asarray(found.reconstruct())
    slopes = jax.grad(lambda x: own.noise.loss(x, own.y).sum())(x)
    design = np.einsum("abc,jb,kc->jka", found.core, *found.matrices[1:])
    scores, spreads = (np.einsum("ijk,jka->ia", slopes**n, design**n) for n in (1, 2))
    assert np.abs(scores / np.sqrt(spreads))[found.matrices[0] > 0].max() < 0.1  # standard errors


@pytest.mark.parametrize("name", LOSSES)
def test_the_prox_is_the_minimiser_on_either_side_of_the_reading(name):
    own, rng = case(name, 0, (4, 3, 2)), np.random.default_rng(0)
    v, step = rng.uniform(-0.5, 2.5, own.y.shape), 10 ** rng.uniform(-4, -2.5, own.y.shape)
    found = np.asarray(own.noise.prox(jnp.asarray(v), jnp.asarray(own.y), jnp.asarray(step)))
    bounds = {"binomial": (1e-9, 1 - 1e-9), "beta": (1e-9, 4)}.get(name, (-1, 4))
    with jax.enable_x64():
        loss = jax.jit(lambda x: own.noise.loss(x + 0 * v, jnp.asarray(own.y, float)))
        for at in np.ndindex(own.y.shape):
            best = minimize_scalar(
                lambda x, at=at: step[at] * float(loss(x)[at]) + (x - v[at]) ** 2 / 2,
                bounds=bounds,
                options={"xatol": 1e-8},
            )
            assert found[at] == pytest.approx(best.x, abs=1e-4)


def test_the_prox_leaves_a_reading_that_rounding_put_beyond_the_edge():
    """All five trials succeeded, so the minimiser solves x**2 - v x = 5 step."""
    v, edge = jnp.array([-0.3, 0.2]), jnp.ones(2)
    found = newton_prox(lambda x, _: Successes(5).loss(x, 5), v, edge, 0.01)
    np.testing.assert_allclose(found, (v + np.sqrt(v**2 + 0.2)) / 2, rtol=1e-5)


def test_the_units_of_a_users_data_do_not_matter():
    own = case("student", 0)
    fits = [
        jsntd.fit(own.y * u, 2, noise=Student(0.05 * u, 2)).reconstruct() / u for u in (1, 1e-12)
    ]
    assert distance(*fits) < 1e-3


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda self, x, y: -((x - y) ** 2), "falls without end"),
        (lambda self, x, y: x - jnp.log(y - 1), r"for y=0\.\d+, is not finite at any mean"),
        (lambda self, x, y: jnp.sum((x - y) ** 2), r"one number for each reading.*shape \(\)"),
        (lambda self, x, y: np.abs(np.asarray(x) - y), "with jax.numpy"),
    ],
)
def test_a_loss_that_cannot_be_fitted_is_refused_with_the_reason(loss, message):
    noise = jsntd.register_noise(type("Odd", (), {"loss": loss}))()
    with pytest.raises(ValueError, match=message):
        jsntd.fit(case("student", 0).y, 2, noise=noise)


def test_a_users_array_follows_its_entries_through_gaps_lists_batches_and_traces():
    own = case("binomial", 0)
    truth, gaps = (
        np.einsum("ia,ja,ka->ijk", *own.factors),
        np.random.default_rng(0).random(own.y.shape) < 0.2,
    )
    y, trials = np.where(gaps, np.nan, own.y), np.where(gaps, np.nan, own.noise.trials)
    found = jsntd.fit(y, 2, noise=Successes(trials))
    told = jsntd.fit(y / trials, 2, noise=jsntd.Gaussian(np.sqrt(truth * (1 - truth) / trials)))
    assert distance(found.reconstruct(), truth) < 1.3 * distance(told.reconstruct(), truth)
    traced = jax.jit(
        lambda y, n: jsntd.tune_and_solve(jsntd.make_problem(y, 2, noise=Successes(n)))
    )
    others = (
        jsntd.fit(entries_of(y), 2, noise=Successes(trials[~gaps])),
        jsntd.fit_batch([0 * y, y], 2, noise=Successes(np.stack([2 * trials, trials])))[1],
        traced(y, trials),
    )
    for other in others:
        assert distance(other.reconstruct(), found.reconstruct()) < 0.015
    rows = found.transform(y[:4], noise=Successes(trials[:4]))
    assert distance(rows, found.matrices[0][:4]) < 0.05
    with pytest.raises(ValueError, match="trials differs along mode 0"):
        found.transform(y[:4])
    with pytest.raises(ValueError, match=r"trials has shape \(5,\), which does not broadcast"):
        jsntd.fit(y, 2, noise=Successes(np.ones(5)))


def test_a_smooth_loss_of_a_user_has_the_derivative_of_finite_differences():
    own = case("student", 0, (8, 7, 6))
    noise, along = Student(0.2, 30), np.random.default_rng(0).normal(size=own.y.shape)
    state = start_of(jsntd.make_problem(own.y, 1, noise=noise))

    @jax.jit
    def estimate(y):
        problem = jsntd.make_problem(y, 1, noise=noise, ridge=0, tol=1e-6, max_iter=100)
        return jsntd.solve(problem, state).reconstruct()[0, 0, 0]

    change = (estimate(own.y + 0.005 * along) - estimate(own.y - 0.005 * along)) / 0.01
    assert np.sum(jax.jit(jax.grad(estimate))(own.y) * along) == pytest.approx(
        float(change), rel=0.03
    )


@pytest.mark.parametrize(
    ("kind", "power"), [(jsntd.Gaussian, -2), (jsntd.Laplace, -2), (jsntd.Gamma, 1)]
)
def test_a_scale_for_each_reading_gives_the_likeliest_fit(kind, power, tmp_path):
    rng = np.random.default_rng(0)
    truth = np.einsum("ia,ja,ka->ijk", *case("student", 0).factors)
    noise = kind((10 ** rng.uniform(1, 4, truth.shape)) ** (1 / power))
    y = np.asarray(noise.sample(jax.random.key(0), jnp.asarray(truth)))
    found = jsntd.fit(y, 2, noise=noise)
    assert noise.loss(found.reconstruct(), y).sum() < noise.loss(truth, y).sum()
    assert not found.summary(y).bad_slices
    found.save(tmp_path / "model.npz")
    np.testing.assert_array_equal(jsntd.load(tmp_path / "model.npz").noise.given, noise.given)


def test_uncertainties_go_by_their_labels_and_may_be_absent_in_the_gaps():
    rng = np.random.default_rng(0)
    x, sigma = rng.random((30, 2)) @ rng.random((2, 8)), 10 ** rng.uniform(-3, -1, (30, 8))
    y = pd.DataFrame(rng.normal(x, sigma), columns=list("abcdefgh"))
    y.iloc[0, 0] = sigma[0, 0] = np.nan
    plain, stated = (
        jsntd.cp(y, 2, noise=jsntd.Gaussian(sigma)),
        pd.DataFrame(sigma, columns=y.columns),
    )
    for data, own in (
        (y, stated.iloc[::-1, ::-1]),
        (xr.DataArray(y), xr.DataArray(stated.iloc[::-1]).T),
    ):
        found = jsntd.cp(data, 2, noise=jsntd.Gaussian(own))
        np.testing.assert_allclose(found.reconstruct(), plain.reconstruct(), rtol=1e-4)
    assert plain.stability(y).min() > 0.9
    done = jsntd.complete(y, 2, noise=jsntd.Gaussian(stated.iloc[:, ::-1]))
    assert done.values.iloc[0, 0] == pytest.approx(x[0, 0], abs=0.05)
    sigma[1, 1] = 0
    with pytest.raises(ValueError, match="sigma must be positive and finite, not 0"):
        jsntd.cp(y, 2, noise=jsntd.Gaussian(sigma))
