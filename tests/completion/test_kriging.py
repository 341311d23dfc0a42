"""The field's parts, against dense linear algebra and known covariances."""

import jax
import numpy as np
import pytest
from scipy.fft import dct
from scipy.linalg import block_diag
from scipy.stats import ortho_group

from jsntd.completion.field import kriging
from jsntd.completion.field.cosines import cosine_matrix, fast_length, from_cosines, to_cosines
from jsntd.completion.field.transform import BAND, Transform
from jsntd.running.programs import compiled
from tests.cases import kron

SHAPE, NOISE = (5, 2 * BAND), np.float32(0.05)
RULE = kriging.Rule(np.float32(1e-9), np.float32(1e-9), np.int32(500))


def bases(kind):
    """A transform, and the matrix with its coefficients' vectors as columns."""
    turns = ortho_group.rvs(SHAPE[0], 2, random_state=0).astype(np.float32)
    cosines = dct(np.eye(SHAPE[1]), norm="ortho").astype(np.float32)
    if kind == "bands":
        each = block_diag(*np.repeat(turns, BAND, 0)).reshape(2 * SHAPE[::-1])
        each = each.transpose(1, 0, 3, 2).reshape(np.prod(SHAPE), -1)
        return Transform.of([None, None], turns), np.kron(np.eye(SHAPE[0]), cosines) @ each
    own = [turns[0], cosine_matrix(SHAPE[1]) if kind == "matrices" else None]
    return Transform.of(own, None), kron([turns[0], cosines])


def problem(kind):
    """A smooth field with one large hole, scattered gaps, and extra noise on some readings."""
    rng, (transform, vectors) = np.random.default_rng(0), bases(kind)
    variances = NOISE + np.outer(rng.random(SHAPE[0]), 30 / np.arange(1, SHAPE[1] + 1) ** 2)
    covariance = vectors * variances.ravel() @ vectors.T
    seen, extra = rng.random(SHAPE) < 0.7, 0.3 * (rng.random(SHAPE) < 0.3)
    seen[:, 20:45] = False
    values = seen * rng.normal(size=SHAPE)
    softness = np.where(seen, np.sqrt(extra / (extra + NOISE)), 1)
    weights = (own.astype(np.float32) for own in (1 / variances, variances))
    evidence = kriging.Evidence(values.astype(np.float32), softness.astype(np.float32), ~seen)
    at = seen.ravel()
    noisy = covariance[at][:, at] + np.diag(extra[seen])
    wanted = (covariance[:, at] @ np.linalg.solve(noisy, values[seen])).reshape(SHAPE)
    return kriging.System(transform, *weights, NOISE), evidence, wanted


@pytest.mark.parametrize("kind", ["matrices", "cosines", "bands"])
def test_the_field_is_the_conditional_mean_of_the_dense_gaussian(kind):
    system, evidence, wanted = problem(kind)
    found, steps = compiled(kriging.solve)(system, evidence, 0 * evidence.values, RULE)
    np.testing.assert_allclose(evidence.values + evidence.softness * found, wanted, atol=2e-4)
    assert steps < RULE.steps


def test_every_product_of_the_solver_is_at_full_precision():
    system, evidence, _ = problem("matrices")
    text = jax.jit(kriging.solve).lower(system, evidence, evidence.values, RULE).as_text()
    assert text.count("dot_general") == text.count("[HIGHEST, HIGHEST]") > 0


@pytest.mark.parametrize("length", [7, 10])
def test_the_cosines_are_scipys(length):
    rows = np.random.default_rng(0).random((2, length), np.float32)
    found = compiled(to_cosines)(rows)
    np.testing.assert_allclose(found, dct(rows, norm="ortho"), atol=1e-6)
    np.testing.assert_allclose(compiled(from_cosines)(found), rows, atol=1e-6)


def test_a_long_mode_is_lengthened_to_small_primes():
    assert [fast_length(n, 32) for n in (513, 8759)] == [576, 8800]
