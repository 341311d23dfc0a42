"""`cp`, and everything that can be done with its result."""

from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import tensorly
from scipy.optimize import nnls

import jsntd
from tests.cases import cosines, distance, entries_of, planted, start_of, support_f1

CASE = planted()


@pytest.fixture(scope="module")
def model():
    return jsntd.cp(CASE.y, 3)


def test_the_components_come_largest_first_beside_unit_columns(model):
    weights, factors = model
    wanted = np.sort(np.prod([np.linalg.norm(a, axis=0) for a in CASE.factors], 0))[::-1]
    np.testing.assert_allclose(weights, wanted, rtol=0.02)
    np.testing.assert_allclose([np.linalg.norm(a, axis=0) for a in factors], 1, rtol=1e-5)
    assert support_f1(factors, CASE.factors) > 0.95
    estimate = np.einsum("r,ir,jr,kr->ijk", weights, *factors)
    assert distance(estimate, CASE.truth) < 0.02
    for found in (
        model.reconstruct(),
        np.einsum("abc,ia,jb,kc->ijk", model.core, *factors),
        tensorly.cp_to_tensor(model.to_tensorly()),
        model.predict(np.argwhere(np.ones(estimate.shape))).reshape(estimate.shape),
        jax.jit(lambda own: own.reconstruct())(model),
    ):
        assert distance(found, estimate) < 1e-6
    assert not hasattr(jsntd.fit(CASE.y, 3), "weights")


@pytest.mark.parametrize("seed", range(10))
def test_every_part_is_found_from_any_start(seed):
    case = planted(seed, rank=4)
    found = jsntd.cp(case.y, 4, seed=seed)
    assert min(cosines(a, b).min() for a, b in zip(case.factors, found.matrices)) > 0.98


def test_no_core_is_formed_at_a_rank_far_above_the_lengths():
    case = planted(shape=(3,) * 7, rank=2, ratio=1, density=1)
    found = jsntd.cp(case.y, 38, max_memory=1e8)  # that core would take 400 GB
    assert found.rank == (38,) * 7 and distance(found.reconstruct(), case.truth) < 0.2


@pytest.mark.parametrize(
    "noise", [jsntd.Laplace(0.1), jsntd.Poisson(), jsntd.NegativeBinomial(10.0), jsntd.Gamma(10.0)]
)
def test_other_noises(noise):
    truth = jnp.asarray(20 * planted(density=1).truth)
    y = np.asarray(noise.sample(jax.random.key(0), truth))
    found = jsntd.cp(y, 3, noise=noise.at(None)).reconstruct()
    assert distance(found, truth) < 0.3 * distance(y, truth)


def test_entries_give_the_dense_result(model):
    assert distance(jsntd.cp(entries_of(CASE.y), 3).reconstruct(), model.reconstruct()) < 1e-3


def test_admm_and_restarts(model):
    split, restarted = jsntd.cp(CASE.y, 3, method=jsntd.ADMM()), jsntd.cp(CASE.y, 3, restarts=3)
    assert split.infeasibility < 5e-4 and restarted.agreement > 0.99
    for found in (split, restarted):
        np.testing.assert_allclose(found.weights, model.weights, rtol=0.01)


def test_a_batch_gives_what_cp_gives_and_a_traced_one_has_its_shapes(model):
    stack = np.float32([CASE.y, 2 * CASE.y])
    wanted = np.stack([model.reconstruct(), 2 * model.reconstruct()])
    batch = jsntd.fit_batch(stack, 3, core="diagonal")
    np.testing.assert_allclose(batch.weights, [model.weights, 2 * model.weights], rtol=1e-3)
    tuned = jax.vmap(lambda y: jsntd.tune_and_solve(jsntd.make_problem(y, 3, core="diagonal")))
    weights, core = jax.eval_shape(lambda y: attrgetter("weights", "core")(tuned(y)), stack)
    assert weights.shape == (2, 3) and core.shape == (2, 3, 3, 3)
    assert distance(batch.reconstruct(), wanted) < 1e-3


def test_its_derivative_matches_finite_differences(model):
    probe, direction = np.random.default_rng(0).normal(size=(2, *CASE.y.shape))
    with jax.enable_x64():

        def problem(y):
            return jsntd.make_problem(y, 3, core="diagonal", init=model, sparsity=3.0, tol=1e-9)

        start = jsntd.solve(problem(CASE.y), start_of(problem(CASE.y)))

        def value(y):
            return jnp.sum(probe * jsntd.solve(problem(y), start).reconstruct())

        found = np.sum(np.asarray(jax.jit(jax.grad(value))(CASE.y)) * direction)
        ends = [float(value(CASE.y + side * 1e-4 * direction)) for side in (1, -1)]
    assert found == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=0.01)


def test_a_start_may_be_a_result_or_tensorlys(model):
    weights, factors = model
    for init in (model, model.to_tensorly(), (None, [factors[0] * weights, *factors[1:]])):
        stages = []
        found = jsntd.cp(CASE.y, init=init, progress=lambda stage, _, own=stages: own.append(stage))
        assert "start" not in stages and distance(found.weights, weights) < 0.01
    assert distance(jsntd.fit(CASE.y, 3, init=model).reconstruct(), CASE.truth) < 0.02


@pytest.mark.parametrize("stage", ["start", "tuning"])
def test_an_interrupted_fit_hands_over_a_model_of_its_rank(stage):
    def interrupt(name, steps):
        if name == stage and steps:
            raise KeyboardInterrupt

    with pytest.raises(jsntd.Interrupted) as caught:
        jsntd.cp(CASE.y, 3, progress=interrupt)
    assert distance(caught.value.result.reconstruct(), CASE.truth) < 0.1


def test_error_bars_the_summary_and_the_plots(model):
    index = np.argwhere(CASE.truth > 0)
    errors = model.standard_errors(CASE.y)
    scores = (model.predict(index) - CASE.truth[CASE.truth > 0]) / errors.at(index)
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.4
    summary = model.summary(CASE.y)
    assert summary.explained == pytest.approx(
        1 - np.nansum((CASE.y - CASE.truth) ** 2) / np.nansum(CASE.y**2), abs=1e-3
    )
    np.testing.assert_allclose(summary.components["mode_0"], summary.components["mode_2"], 1e-4)
    heights = [bar.get_height() for bar in jsntd.plot.core(model).axes[0].patches]
    np.testing.assert_allclose(heights, model.weights)
    assert len(jsntd.plot.overview(model, CASE.y).axes) > 10


def catalogue(samples):
    """Counts from three of 20 known signatures."""
    rng = np.random.default_rng(0)
    signatures, amounts = rng.dirichlet(np.full(60, 0.2), 20).T, np.zeros((samples, 20))
    for row in amounts:
        row[rng.choice(20, 3, replace=False)] = 3000, 2000, 1000
    return signatures, amounts, rng.poisson(signatures @ amounts.T)


@pytest.mark.parametrize("samples", [1, 12])
def test_a_reference_table_is_matched_by_its_labels(samples):
    signatures, amounts, y = catalogue(samples)
    names = [f"type {k}" for k in range(60)]
    table = pd.DataFrame(signatures, names).sample(frac=1, random_state=0)
    table.loc["unused"] = 1.0
    found = jsntd.cp(pd.DataFrame(y, names), noise="poisson", fixed={0: table})
    assert found.factors[0].index.tolist() == names
    np.testing.assert_array_equal(found.matrices[0], np.float32(signatures))
    assert np.abs(found.matrices[1] * found.weights - amounts).sum() < 0.06 * amounts.sum()
    with pytest.raises(ValueError, match="mode 0 in fixed lacks 'type 7' along 'row'"):
        jsntd.fit(pd.DataFrame(y, names), (20, 1), fixed={0: table.drop("type 7")})


def test_a_frame_keeps_its_labels_through_every_use():
    case = planted(shape=(30, 14), ratio=1, density=0.8)
    frame = pd.DataFrame(case.y, pd.date_range("2024-01-01", periods=30), list("abcdefghijklmn"))
    found = jsntd.cp(frame, 3, weights=frame.iloc[::-1].notna())
    assert found.reconstruct().index.equals(frame.index)
    assert found.impute(frame.mask(frame > 1)).columns.equals(frame.columns)
    rows = found.transform(frame[5:9])
    assert rows.index.equals(frame.index[5:9])
    wanted = [nnls(found.matrices[1] * found.weights, row)[0] for row in case.y[5:9]]
    np.testing.assert_allclose(rows, wanted, atol=0.02)
    again = jsntd.cp(frame.iloc[::-1], init=found)
    np.testing.assert_allclose(again.matrices[0][::-1], found.matrices[0], atol=0.02)
    with pytest.raises(ValueError, match="labels of 'column' differ"):
        found.transform(frame.iloc[:, ::-1])
    with pytest.raises(ValueError, match="column 'site' holds no numbers"):
        jsntd.cp(frame.assign(site="north"), 3)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_known_entries_name_and_scale_the_components(seed):
    """The amounts in five standards are known, as in a calibration."""
    case = planted(seed, density=0.8)
    known = np.where(np.arange(len(case.y))[:, None] < 5, 100 * case.factors[0], np.nan)
    found = jsntd.cp(case.y, fixed={0: known})
    np.testing.assert_array_equal(found.matrices[0][:5], np.float32(known[:5]))
    assert distance(found.matrices[0], 100 * case.factors[0]) < 0.03
    assert not found.standard_errors(case.y).matrices[0][:5].any()


def test_a_known_column_keeps_its_place_and_its_scale():
    known = np.where([False, True, False], 7 * CASE.factors[1], np.nan)
    found = jsntd.cp(CASE.y, fixed={1: known})
    np.testing.assert_array_equal(found.matrices[1][:, 1], np.float32(known[:, 1]))
    np.testing.assert_allclose(np.linalg.norm(found.matrices[1], axis=0)[[0, 2]], 1, rtol=1e-5)
    assert distance(found.reconstruct(), CASE.truth) < 0.02


def test_very_few_counts_converge():
    rng = np.random.default_rng(0)
    factors = [rng.random((n, 5)) * (rng.random((n, 5)) < 0.6) for n in (40, 30, 25)]
    truth = np.einsum("ia,ja,ka->ijk", *factors)
    truth *= 0.1 / truth.mean()
    found = jsntd.cp(rng.poisson(truth), 5, noise="poisson")
    assert found.converged and distance(found.reconstruct(), truth) < 0.3
