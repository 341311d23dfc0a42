import jax
import numpy as np
import pytest

from jsntd import Gaussian, Laplace, Poisson
from jsntd.datasets import observe, synthetic

SHAPE, RANK = (12, 10, 8), (2, 2, 2)
FLAT = np.full((200, 200), 3.0, np.float32)


def test_the_blocks_follow_the_recipe_and_multiply_out():
    tensor, core, factors = synthetic(0, SHAPE, RANK, density=(0.3, 0.5, 1.0))
    assert [np.count_nonzero(a) for a in factors] == [7, 10, 16]
    assert all(block.min() >= 0 and block.max() <= 1 for block in (core, *factors))
    expected = np.einsum("abc,ia,jb,kc->ijk", core, *factors)
    np.testing.assert_allclose(tensor, expected, rtol=1e-5)


def test_draws_are_uniform_seeded_and_traceable():
    keys = jax.vmap(jax.random.key)(np.arange(1000))
    batch = jax.jit(jax.vmap(lambda key: synthetic(key, SHAPE, RANK)))(keys)
    np.testing.assert_allclose(batch.tensor[3], synthetic(3, SHAPE, 2).tensor, rtol=1e-5)
    first = np.asarray(batch.factors[0])
    assert set(np.count_nonzero(first, axis=(1, 2))) == {7}
    np.testing.assert_allclose((first > 0).mean(0), 7 / 24, atol=0.06)
    for values in (first[first > 0], np.ravel(batch.core)):
        np.testing.assert_allclose(np.quantile(values, [0.2, 0.8]), [0.2, 0.8], atol=0.02)


@pytest.mark.parametrize(
    ("noise", "variance"), [(Gaussian(0.5), 0.25), (Laplace(0.5), 0.5), (Poisson(), 3.0)]
)
def test_observations_have_the_ratio_and_the_moments_asked_for(noise, variance):
    y = np.asarray(observe(1, FLAT, noise, 0.3))
    assert np.mean(~np.isnan(y)) == pytest.approx(0.3, abs=0.01)
    assert np.nanmean(y) == pytest.approx(3, abs=0.05)
    assert np.nanvar(y) == pytest.approx(variance, rel=0.07)


def test_a_higher_ratio_keeps_the_entries_of_a_lower_one():
    few, many = np.asarray(
        jax.vmap(lambda ratio: observe(1, FLAT, Gaussian(0.5), ratio))(np.float32([0.2, 1.0]))
    )
    assert not np.isnan(many).any()
    np.testing.assert_array_equal(few[~np.isnan(few)], many[~np.isnan(few)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: synthetic(0.5, SHAPE, 2), "key must be"),
        (lambda: synthetic(0, 5, 2), "one length per mode"),
        (lambda: synthetic(0, SHAPE, 9), "above the length"),
        (lambda: synthetic(0, SHAPE, 2, 30), "at most 1"),
        (lambda: synthetic(0, SHAPE, 2, 0.001), "a nonzero"),
        (lambda: observe(0, FLAT, "gaussian", 0.5), "needs its scale"),
        (lambda: observe(0, FLAT, "poisson", 30), "share of entries"),
        (lambda: observe(0, -FLAT, "poisson", 0.5), "negative"),
        (lambda: observe(0, FLAT * np.inf, "poisson", 0.5), "infinite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
