from dataclasses import dataclass, field
from decimal import Decimal, getcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

from jsntd import Gaussian, Laplace, Poisson, register_noise


@register_noise
class Huber:
    width: float

    def loss(self, x, y):
        size = jnp.abs(x - y)
        return jnp.where(size < self.width, size**2 / 2, self.width * (size - self.width / 2))


@register_noise
class Kinked:
    def loss(self, x, y):
        return jnp.maximum(0.2 * (x - y), 0.8 * (y - x))


@register_noise
class Gamma:
    def loss(self, x, y):
        return jnp.log(x) + y / x


MODELS = {
    "gaussian": (Gaussian(0.7), lambda x, y: -stats.norm.logpdf(y, x, 0.7)),
    "laplace": (Laplace(0.7), lambda x, y: -stats.laplace.logpdf(y, x, 0.7)),
    "poisson": (Poisson(), lambda x, y: -stats.poisson.logpmf(y, x)),
    "huber": (
        Huber(0.5),
        lambda x, y: min(abs(x - y), 0.5) * (abs(x - y) - min(abs(x - y), 0.5) / 2),
    ),
    "kinked": (Kinked(), lambda x, y: max(0.2 * (x - y), 0.8 * (y - x))),
    "gamma": (Gamma(), lambda x, y: np.log(x) + y / x),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", MODELS)
def test_prox_is_the_numerical_minimiser(name, dtype):
    noise, loss = MODELS[name]
    rng = np.random.default_rng(0)
    v, step = rng.uniform(-3, 6, 25), rng.uniform(0.05, 2, 25)
    y = rng.integers(name == "gamma", 5, 25).astype(float)
    with jax.enable_x64(dtype == np.float64):
        found = noise.prox(*(jnp.asarray(a, dtype) for a in (v, y, step)))
    assert found.dtype == dtype
    for x, at, seen, size in zip(np.asarray(found), v, y, step):
        best = minimize_scalar(
            lambda x, at=at, seen=seen, size=size: size * loss(x, seen) + (x - at) ** 2 / 2,
            bounds=(1e-12 if name in ("poisson", "gamma") else -10, 10),
            options={"xatol": 1e-10},
        )
        assert x == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize("name", ["gaussian", "laplace", "poisson"])
def test_loss_is_the_negative_log_likelihood_up_to_a_constant(name):
    noise, loss = MODELS[name]
    x = np.array([0.3, 1.0, 4.0])
    for y in (0.0, 3.0):
        found = np.asarray(noise.loss(jnp.asarray(x), jnp.full(3, y)))
        np.testing.assert_allclose(np.diff(found), np.diff(loss(x, y)), rtol=1e-5)


@pytest.mark.parametrize(("v", "step"), [(-1e4, 1e-3), (1.0, 1e6), (-1e8, 1.0), (1e8, 1e-6)])
def test_poisson_prox_keeps_its_digits_in_float32(v, step):
    getcontext().prec = 60
    b = Decimal(v) - Decimal(step)
    exact = float((b + (b * b + 12 * Decimal(step)).sqrt()) / 2)
    found = Poisson().prox(jnp.float32(v), jnp.float32(3), jnp.float32(step))
    assert float(found) == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("noise", "variance"), [(Gaussian(0.5), 0.25), (Laplace(0.5), 0.5), (Poisson(), 3)]
)
def test_samples_have_the_models_moments(noise, variance):
    drawn = np.asarray(noise.sample(jax.random.key(0), jnp.full(40_000, 3.0)))
    assert drawn.mean() == pytest.approx(3, rel=0.01)
    assert drawn.var() == pytest.approx(variance, rel=0.05)


def test_models_with_equal_fields_never_share_a_program():
    def make(factor):
        @register_noise
        class Scaled:
            size: float

            def loss(self, x, y):
                return factor * self.size * (x - y)

        return Scaled(1.0)

    models = [make(factor) for factor in range(40)]
    assert len({jax.tree.structure(model) for model in models}) == 40
    loss = jax.jit(lambda model: model.loss(2.0, 1.0))
    assert [float(loss(model)) for model in models] == list(range(40))


def test_own_prox_and_static_fields_are_kept():
    @register_noise
    @dataclass
    class Own:
        size: float
        power: int = field(default=2, metadata={"static": True})

        def loss(self, x, y):
            return (x - y) ** self.power

        def prox(self, v, y, step):
            return v + self.size

    assert jax.tree.leaves(Own(3.0)) == [3.0]
    assert jax.jit(lambda model: model.prox(1.0, 0.0, 1.0))(Own(3.0)) == 4


def test_a_model_needs_a_loss():
    with pytest.raises(TypeError, match="no loss"):
        register_noise(type("Empty", (), {}))


@pytest.mark.parametrize("kind", [Gaussian, Laplace])
@pytest.mark.parametrize("scale", [0, -1.0, np.nan, np.inf, "1"])
def test_a_scale_must_be_positive(kind, scale):
    with pytest.raises(ValueError, match="must be positive"):
        kind(scale)
