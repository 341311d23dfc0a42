import math
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jsntd import theory
from jsntd.noise import Gaussian, Laplace, Poisson

# Unequal modes, with the longest in the middle: 24 + 60 unknowns.
SIZES = {"shape": (10, 30, 20), "rank": (2, 3, 4), "nnz": (10, 20, 30), "n_observed": 90}
PROBLEM = {**SIZES, "c": 3.0, "a": (1.0, 2.0, 0.5)}
BETA = 1 + math.log(15 * math.sqrt(3) * 24 / (3 * math.sqrt(30)) + 1) / math.log(30)
NOISES = [Gaussian(0.5), Laplace(0.25), Poisson()]


def expectation(noise, x, y, function):
    """The mean under p_x of function(log p_x - log p_y), by quadrature or summation."""
    if isinstance(noise, Poisson):
        p, q = (stats.poisson.logpmf(np.arange(150), rate) for rate in (x, y))
        return np.sum(np.exp(p) * function(p - q))
    law, scale = (stats.norm, 0.5) if isinstance(noise, Gaussian) else (stats.laplace, 0.25)

    def integrand(t):
        p, q = law.logpdf(t, x, scale), law.logpdf(t, y, scale)
        return np.exp(p) * function(p - q)

    knots = [-12, *sorted((x, y)), 16]
    return sum(integrate.fixed_quad(integrand, *ends, n=200)[0] for ends in pairwise(knots))


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("x", "y"), [(1.0, 1.0), (0.3, 2.5), (2.5, 0.3), (1.0, 1.1)])
def test_divergences_match_their_definitions(noise, x, y):
    affinity = expectation(noise, x, y, lambda ratio: np.exp(-ratio / 2))
    kl = expectation(noise, x, y, lambda ratio: ratio)
    assert theory.kl_divergence(noise, x, y) == pytest.approx(kl, rel=1e-9)
    assert theory.hellinger_affinity(noise, x, y) == pytest.approx(affinity, rel=1e-9)
    assert theory.hellinger_affinity(noise, x, y, log=True) == pytest.approx(np.log(affinity))


def test_poisson_divergence_at_zero_and_at_close_rates():
    assert theory.kl_divergence("poisson", [0, 0, 2], [0, 3, 0]).tolist() == [0, 3, np.inf]
    assert theory.kl_divergence("poisson", 1e8 + 1, 1e8) == pytest.approx(5e-9, rel=1e-6, abs=0)


def test_log_affinity_survives_underflow():
    assert theory.hellinger_affinity(Gaussian(0.5), 0, 100, log=True) == -5000


@pytest.mark.parametrize(
    ("noise", "gamma", "kappa"), list(zip(NOISES, (18, 72, 45), (1, 3.5**2, 12)))
)
def test_squared_error_follows_from_the_hellinger_bound(noise, gamma, kappa):
    assert theory.kl_ceiling(noise, 3.0, min_rate=0.2) == pytest.approx(gamma)
    x, y = np.linspace(0.2, 1.5, 30)[:, None], np.linspace(0.2, 3, 40)
    assert theory.kl_divergence(noise, x, y).max() <= gamma
    distance = -2 * theory.hellinger_affinity(noise, x, y, log=True)
    assert ((x - y) ** 2 <= kappa * distance + 1e-12).all()
    general = theory.hellinger_bound(**SIZES, beta=BETA, gamma=gamma, kl=gamma * math.log(90) / 90)
    assert theory.upper_bound(noise, **PROBLEM, min_rate=0.2) == pytest.approx(kappa * general)


def test_constants_and_hellinger_bound():
    assert theory.grid_exponent((10, 30, 20), (2, 3, 4), 3, (1, 2, 0.5)) == pytest.approx(BETA)
    assert theory.sparsity_weight((10, 30, 20), beta=2, gamma=3) == pytest.approx(48 * math.log(30))
    bound = theory.hellinger_bound(**SIZES, beta=2, gamma=3, kl=0.5, sparsity=(200, 300, 250))
    assert bound == pytest.approx(24 * math.log(90) / 90 + 1.5 + 2.8 * (300 + 32 * math.log(30)))


@pytest.mark.parametrize(
    ("noise", "first", "second"),
    [
        (Gaussian(0.5), 22 * 9, 16 * (2 * 9 + 3 * 0.25)),
        (Laplace(0.25), 11 * 9 * 3.5**2 / 0.125, 12 * (1 + 18 / 0.1875) * 3.5**2),
        ("poisson", 44 * 27 / 0.2, 48 * 3 * (1 + 36 / 0.6)),
    ],
)
def test_upper_bounds_have_the_printed_constants(noise, first, second):
    tucker = (first * math.log(90) + second * (BETA + 2) * 84 * math.log(30)) / 90
    assert theory.upper_bound(noise, **PROBLEM, min_rate=0.2) == pytest.approx(tucker, rel=1e-12)
    if isinstance(noise, Gaussian):
        first, second = 70 * 9, 8 * (3 * 0.25 + 8 * 9)
    matrix = (first * math.log(90) + second * math.log(600**3 * 16 / 3) * 1210) / 90
    assert theory.matrix_upper_bound(noise, **PROBLEM, min_rate=0.2) == pytest.approx(matrix)


def test_matrix_grid_exponent_is_at_least_one():
    bound = theory.matrix_upper_bound(Gaussian(1.0), (50, 2, 3), 2, 4, 100, c=1, a=0.01)
    assert bound == pytest.approx(0.7 * math.log(100) + 0.88 * 3 * math.log(50) * 16)


def test_scalars_broadcast_and_arrays_are_read_in_float64():
    plain = theory.upper_bound(Gaussian(0.5), (50,) * 4, (5,) * 4, (75,) * 4, 625000, 2, (1,) * 4)
    mixed = theory.upper_bound(
        Gaussian(jnp.float32(0.5)), np.full(4, 50), 5, jnp.int32(75), 625e3, np.float32(2), 1
    )
    assert type(mixed) is float
    assert mixed == plain


@pytest.mark.parametrize("noise", NOISES[:2])
@pytest.mark.parametrize("a", [1.0, 0.1])
def test_minimax_bound_has_the_constants_of_its_proof(noise, a):
    mu, alpha = 0.5 if isinstance(noise, Gaussian) else 0.25, 0.1
    probability = min(
        math.sqrt(size) / (1 + math.sqrt(size)) * (0.8 - math.sqrt(0.2 / math.log(size)))
        for size in 2 ** (np.array([24, 10, 20, 30]) / 8)
    )
    gamma = math.sqrt(alpha * math.log(2)) / 2
    expected = probability / 1024 * min(2 / 3 * a**6, (gamma * mu) ** 2 * 84 / 90)
    bound = theory.minimax_lower_bound(noise, **SIZES, a=a, alpha=alpha)
    assert bound == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "problem",
    [
        {**SIZES, "a": 1},
        {**SIZES, "a": 0.35},
        {"shape": (10**4,) * 3, "rank": 30, "nnz": 10**5, "n_observed": 1e10, "a": 1},
    ],
    ids=["interior", "weak signal", "huge packing"],
)
def test_default_alpha_gives_the_best_bound(problem):
    alphas = np.linspace(1e-4, 0.12499, 500)
    best = max(theory.minimax_lower_bound(Gaussian(0.5), **problem, alpha=t) for t in alphas)
    assert best <= theory.minimax_lower_bound(Gaussian(0.5), **problem) <= 1.002 * best


@pytest.mark.parametrize("bound", [theory.upper_bound, theory.matrix_upper_bound])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": "gaussian"}, "pass the scale"),
        ({"noise": "laplace"}, "pass the scale"),
        ({"noise": Gaussian(None)}, "pass the scale"),
        ({"noise": Laplace(None)}, "pass the scale"),
        ({"noise": "cauchy"}, "no formula"),
        ({"noise": "poisson"}, "pass min_rate"),
        ({"noise": "poisson", "min_rate": 0}, "min_rate is 0"),
        ({"noise": "poisson", "min_rate": 2}, "raise c"),
        ({"shape": (10, 30)}, "three or more"),
        ({"shape": (10, 1, 20)}, "at least 2"),
        ({"rank": 11}, "does not fit"),
        ({"rank": 2.5}, "integers"),
        ({"rank": "auto"}, "real numbers"),
        ({"nnz": (10, 20)}, "one per mode"),
        ({"nnz": 21}, "from 0 to 20"),
        ({"n_observed": 0.3}, "not a ratio"),
        ({"n_observed": 6001}, "from 8 to 6000"),
        ({"c": np.nan}, "finite"),
        ({"c": [1, 2]}, "single number"),
        ({"c": 1e200}, "overflows"),
        ({"a": (1, 0, 1)}, "positive"),
    ],
)
def test_upper_bounds_refuse_bad_input(bound, change, message):
    with pytest.raises(ValueError, match=message):
        bound(**{"noise": Gaussian(0.5), **PROBLEM, **change})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": Poisson()}, "no minimax bound"),
        ({"alpha": 0.125}, "alpha is"),
        ({"nnz": 7}, "needs 8"),
        ({"rank": (2, 1, 2)}, "needs 8"),
        ({"rank": (2, 3, 12), "nnz": 10}, "no packing set"),
        ({"rank": (1, 1, 8), "nnz": (10, 20, 21)}, "no packing set"),
    ],
)
def test_minimax_bound_refuses_what_its_proof_does_not_cover(change, message):
    with pytest.raises(ValueError, match=message):
        theory.minimax_lower_bound(**{"noise": Gaussian(0.5), **SIZES, "a": 1, **change})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sparsity": 5}, "below"),
        ({"beta": 0.5}, "at least 1"),
        ({"gamma": -1}, "gamma is"),
        ({"kl": -1}, "kl is"),
    ],
)
def test_hellinger_bound_refuses_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        theory.hellinger_bound(**SIZES, **{"beta": 2, "gamma": 3, "kl": 0, **change})


@pytest.mark.parametrize("function", [theory.kl_divergence, theory.hellinger_affinity])
@pytest.mark.parametrize(
    ("x", "message"), [(-1, "negative"), (np.nan, "finite"), ([1, 2, 3], "broadcast")]
)
def test_divergences_refuse_bad_input(function, x, message):
    with pytest.raises(ValueError, match=message):
        function(Poisson(), x, [1, 2])


def test_tracers_are_refused():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda c: theory.kl_ceiling(Gaussian(0.5), c))(3.0)
