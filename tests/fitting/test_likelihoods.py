"""Binary, overdispersed and multiplicative noise, the choice of noise, and a bad fit's warning."""

import jax
import numpy as np
import pytest
from scipy import stats

import jsntd
from tests.cases import MID, distance, mid

pytestmark = pytest.mark.usefixtures("long_running")

MEAN = mid(density=0.6).truth + 0.01
MEAN /= MEAN.mean()
KINDS = {
    "gaussian": (MEAN, lambda rng, x: x + rng.normal(0, 0.2, MID)),
    "laplace": (MEAN, lambda rng, x: x + rng.laplace(0, 0.2, MID)),
    "poisson": (4 * MEAN, lambda rng, x: rng.poisson(x)),
    "bernoulli": (0.95 * MEAN / MEAN.max(), lambda rng, x: rng.random(MID) < x),
    "negative_binomial": (20 * MEAN, lambda rng, x: rng.negative_binomial(2, 2 / (2 + x))),
    "gamma": (MEAN, lambda rng, x: rng.gamma(5, x / 5)),
}


def drawn(kind):
    rng, (truth, sample) = np.random.default_rng(4), KINDS[kind]
    return np.where(rng.random(MID) < 0.7, sample(rng, truth), np.nan), truth


@pytest.mark.parametrize(
    ("noise", "law", "y"),
    [
        (jsntd.Bernoulli(), lambda x: stats.bernoulli(x), [0, 1, 1]),
        (jsntd.NegativeBinomial(2.5), lambda x: stats.nbinom(2.5, 2.5 / (2.5 + x)), [0, 1, 7]),
        (jsntd.Gamma(3.0), lambda x: stats.gamma(3.0, scale=x / 3), [0.01, 0.5, 4]),
    ],
)
def test_loss_prox_and_samples_follow_scipys_distributions(noise, law, y):
    y, grid = np.float32(y), np.linspace(0.002, 0.998, 499, dtype=np.float32)[:, None]
    surprise = -(law(grid).logpmf(y) if noise.discrete else law(grid).logpdf(y))
    assert np.ptp(np.asarray(noise.loss(grid, y)) - surprise, 0).max() < 2e-3
    wanted = grid[np.argmin(0.02 * surprise + (grid - 0.4) ** 2 / 2, 0), 0]
    np.testing.assert_allclose(noise.prox(np.float32(0.4), y, 0.02), wanted, atol=3e-3)
    samples = np.asarray(noise.sample(jax.random.key(0), np.full(40_000, 0.3, np.float32)))
    np.testing.assert_allclose([samples.mean(), samples.var()], law(0.3).stats(), rtol=0.05)
    assert noise.variance(0.3) == pytest.approx(law(0.3).var())


@pytest.mark.parametrize(
    ("kind", "nearest", "parameter"),
    [("bernoulli", "poisson", None), ("negative_binomial", "poisson", 2), ("gamma", "poisson", 5)],
)
def test_each_is_the_most_accurate_on_its_own_data(kind, nearest, parameter, tmp_path):
    y, truth = drawn(kind)
    own, other = (jsntd.fit(y, 4, noise=name) for name in (kind, nearest))
    assert distance(own.reconstruct(), truth) < 1.02 * distance(other.reconstruct(), truth)
    assert own.noise.given == (parameter and pytest.approx(parameter, rel=0.12))
    own.save(tmp_path / "model.npz")
    assert jsntd.load(tmp_path / "model.npz").noise == own.noise


@pytest.mark.parametrize("kind", KINDS)
def test_auto_names_the_true_likelihood(kind):
    y, truth = drawn(kind)
    chosen, named = (jsntd.fit(y, 4, noise=name) for name in ("auto", kind))
    assert type(chosen.noise) is type(named.noise) and type(named.noise).__name__ in repr(chosen)
    assert distance(chosen.reconstruct(), truth) < 1.1 * distance(named.reconstruct(), truth)


@pytest.mark.parametrize(
    ("kind", "value"),
    [("bernoulli", 2), ("negative_binomial", 0.5), ("negative_binomial", -1), ("gamma", 0)],
)
def test_the_first_impossible_value_is_named(kind, value):
    y = np.ones((4, 3, 2))
    y[0, 0, 0], y[1, 2, 0], y[3, 0, 0] = np.nan, value, value
    with pytest.raises(ValueError, match=rf"holds {value} at index \(1, 2, 0\)"):
        jsntd.fit(y, 1, noise=kind)


def test_overdispersed_counts_named_as_poisson_are_no_worse_than_a_rank_one_fit():
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(0.15, 5 * MEAN / 0.15))
    errors = [distance(jsntd.fit(y, r, noise="poisson").reconstruct(), 5 * MEAN) for r in (4, 1)]
    assert errors[0] < 1.05 * errors[1]


def test_a_fit_that_is_worse_than_main_effects_says_so_and_why():
    with pytest.warns(UserWarning, match="worse than main effects.*signal seems negative"):
        jsntd.fit(drawn("gaussian")[0] - 3, 3)
