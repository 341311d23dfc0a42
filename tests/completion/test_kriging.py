"""The local term's parts, against dense linear algebra and known covariances."""

import jax
import numpy as np
import pytest
from scipy.fft import dct

from jsntd.completion import bases, kriging, local
from jsntd.completion.cosines import from_cosines, to_cosines
from jsntd.completion.effects import main_effects, spread
from jsntd.running.programs import compiled
from tests.cases import SMALL, kron


def decay(length, correlation):
    return correlation ** np.abs(np.subtract.outer(np.arange(length), np.arange(length)))


def field_with(covariances, rng):
    tensor = rng.normal(size=[len(c) for c in covariances])
    for covariance in covariances:
        tensor = np.tensordot(tensor, np.linalg.cholesky(covariance), (0, 1))
    return tensor


def setting(cosines=False):
    rng = np.random.default_rng(0)
    residual = field_with([decay(n, c) for n, c in zip(SMALL, (0.8, 0.5, 0))], rng)
    seen = rng.random(SMALL) < 0.6
    found = bases.learn_bases(residual, seen, 1.0)
    if cosines:
        found = (found[0]._replace(vectors=None), *found[1:])
    level, size, values, trust = np.float32(
        [*rng.normal(0, 0.5, (2, *SMALL)), residual, seen * rng.uniform(0.5, 2, SMALL)]
    )
    first = local._first_kernel(found)
    kernel = local._moved(first, 0.2 * rng.normal(size=len(local._flat(first))))
    return kernel, kriging.Evidence(found, (level, size), values, trust)


def solved(evidence, system, pull):
    zero = np.zeros(SMALL, np.float32)
    return compiled(kriging.solve)(evidence.bases, system, pull, kriging.Field(zero, zero), 200)


@pytest.mark.parametrize("cosines", [False, True])
def test_the_field_is_the_conditional_mean_of_the_dense_gaussian(cosines):
    kernel, evidence = setting(cosines)
    system, pull = compiled(kriging.pose)(kernel, evidence)
    spectrum, precision, gain = (np.asarray(part, float).ravel() for part in system)
    cosine = dct(np.eye(SMALL[0]), norm="ortho", axis=0).T
    basis = kron([cosine if b.vectors is None else b.vectors for b in evidence.bases])
    covariance, seen = basis * spectrum @ basis.T, precision > 0
    among = covariance[np.ix_(seen, seen)] + np.diag(1 / precision[seen])
    wanted = covariance[:, seen] @ np.linalg.solve(among, (evidence.residual.ravel() / gain)[seen])
    np.testing.assert_allclose(np.ravel(solved(evidence, system, pull).entries), wanted, atol=2e-4)


def test_cosines_of_an_odd_length_are_scipys():
    rows = np.random.default_rng(0).random((2, 7), np.float32)
    waves, back = compiled(lambda x: (to_cosines(x), from_cosines(to_cosines(x))))(rows)
    np.testing.assert_allclose([waves, back], [dct(rows, norm="ortho"), rows], atol=1e-6)


def test_the_kernels_gradient_matches_finite_differences():
    kernel, evidence = setting()
    stakes = np.float32(evidence.trust == 0)

    def at(kernel):
        system, pull = compiled(kriging.pose)(kernel, evidence)
        field = solved(evidence, system, pull)
        loss = compiled(kriging.held_out_loss)(system, field, evidence.residual, stakes)
        return system, field, *loss

    system, field, _, slope = at(kernel)
    adjoint = solved(evidence, system, slope)
    found = local._flat(compiled(kriging.kernel_gradient)(kernel, evidence, field, slope, adjoint))
    wanted = [
        float(at(local._moved(kernel, step))[2] - at(local._moved(kernel, -step))[2]) / 0.04
        for step in 0.02 * np.eye(len(found))
    ]
    np.testing.assert_allclose(found, wanted, atol=0.01 * np.abs(wanted).max())


def test_every_product_of_the_solver_is_at_full_precision():
    kernel, evidence = setting()
    system, pull = compiled(kriging.pose)(kernel, evidence)
    arguments = evidence.bases, system, pull, kriging.Field(pull, pull), 1
    text = jax.jit(kriging.solve).lower(*arguments).as_text()
    assert text.count("dot_general") == text.count("[HIGHEST, HIGHEST]") > 0


def correlation_of(basis):
    covariance = basis.vectors * np.exp(basis.traits[0]) @ basis.vectors.T
    return covariance / np.sqrt(np.outer(*2 * [np.diag(covariance)]))


def test_bases_find_order_periods_and_groups_in_any_order():
    rng, lags = np.random.default_rng(1), np.subtract.outer(np.arange(42), np.arange(42))
    groups = rng.integers(3, size=24)
    wanted = [
        decay(40, 0.8),
        0.6 * (lags % 7 == 0) + 0.4 * np.eye(42),
        0.7 * (groups[:, None] == groups) + 0.3 * np.eye(24),
    ]
    residual = field_with(wanted, rng)
    found = bases.learn_bases(residual, rng.random(residual.shape) < 0.6, 1.0)
    for basis, truth in zip(found, wanted):
        assert np.abs(correlation_of(basis) - truth).mean() < 0.1
    assert found[0].order > 0.6 and found[1].order < 0.2


def test_a_long_mode_gets_no_matrix_and_keeps_its_period():
    rng, time = np.random.default_rng(2), np.arange(35_000)
    residual = rng.normal(size=(len(time), 4)) + np.cos(2 * np.pi * time / 96)[:, None]
    long, short = bases.learn_bases(residual, rng.random(residual.shape) < 0.7, 1.0)
    assert long.vectors is None and short.vectors.shape == (4, 4)
    assert long.traits[0].argmax() == pytest.approx(2 * len(time) / 96, abs=10)


def test_main_effects_reproduce_a_rank_one_tensor_and_smooth_an_ordered_mode():
    rng = np.random.default_rng(3)
    smooth, uneven = 2 + np.sin(np.arange(200) / 20), 10 ** rng.uniform(-1, 1, 40)
    truth, seen = np.outer(smooth, uneven), rng.random((200, 40)) < 0.7
    assert np.abs(main_effects(truth, seen) / truth - 1).mean() < 0.03
    noisy = truth * rng.gamma(4, 1 / 4, truth.shape)
    found = main_effects(noisy, seen).mean(1) / truth.mean(1)
    plain = (noisy * seen).sum(1) / (truth * seen).sum(1)
    assert found.std() < 0.5 * plain.std()


def test_the_spread_follows_each_slices_noise():
    rng, scales = np.random.default_rng(4), np.array([1, 30, 5, 1000])
    residual = scales[:, None, None] * rng.normal(size=(4, 50, 50))
    found = spread(residual, np.ones(residual.shape, bool))
    np.testing.assert_allclose(found.mean((1, 2)), scales, rtol=0.1)
