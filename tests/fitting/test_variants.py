"""Bounds, penalties, warm starts, held blocks and restarts."""

import numpy as np
import pytest

import jsntd
from tests.cases import (
    SMALL,
    Case,
    distance,
    draw,
    error,
    feasible,
    floor,
    mid,
    product,
    support_f1,
)

CASE = draw()


def zeros(result):
    return sum(int((factor == 0).sum()) for factor in result.factors)


def test_bounds_hold_and_cost_little_where_the_truth_obeys_them():
    bounds = jsntd.Bounds(CASE.truth.max(), CASE.core.max(), (1, 1, 1))
    loose = jsntd.fit(CASE.y, 2, bounds=bounds)
    assert error(loose, CASE) < 1.5 * floor(CASE, 0.02)
    top = CASE.truth.max() / 2
    for tight in (jsntd.Bounds(top, 10, 1), jsntd.Bounds(10, 0.3, (0.7, 0.9, 1.1))):
        result = jsntd.fit(CASE.y, 2, bounds=tight)
        assert feasible(result)
        assert product(result.core, result.factors).max() <= tight.tensor
        assert float(result.core.max()) <= tight.core
        assert all(np.array([a.max() for a in result.factors], float) <= tight.factors)
        shrunk = (
            min(tight.tensor / CASE.truth.max(), 1) if tight.core == 10 else 0.2 / CASE.core.max()
        )
        assert error(result, CASE) < 0.8 * (1 - shrunk)  # far better than scaling the truth down


def test_a_bound_on_the_core_alone_only_moves_the_scale():
    result = jsntd.fit(CASE.y, 2, bounds={"core": 1e-3})
    assert float(result.core.max()) <= 1e-3
    assert distance(result.reconstruct(), jsntd.fit(CASE.y, 2).reconstruct()) < 1e-3


def test_l1_finds_zeros_and_more_of_them_at_a_higher_price():
    case = mid(level=0.05)
    results = [jsntd.fit(case.y, 3, penalty="l1", sparsity=s) for s in (0, 1, "auto")]
    assert zeros(results[0]) < zeros(results[1])
    assert support_f1(results[1].factors, case.factors) > 0.85
    assert error(results[2], case) < 1.6 * floor(case, 0.05)


def test_sparsity_is_per_mode():
    result = jsntd.fit(CASE.y, 2, sparsity=(0, 0, 30), ridge=0.25)
    plain = jsntd.fit(CASE.y, 2, sparsity=0, ridge=0.25)
    assert (result.factors[2] == 0).sum() > (plain.factors[2] == 0).sum()
    assert (result.factors[0] == 0).sum() < (CASE.factors[0] == 0).sum()


def cp_case(seed=0):
    case, diagonal = mid(seed), np.einsum("ab,bc->abc", np.eye(3), np.eye(3))
    truth = product(diagonal, case.factors)
    return Case(case.y - case.truth + truth, truth, diagonal, case.factors)


def test_a_sparse_core_finds_its_zeros():
    case = cp_case()
    result = jsntd.fit(case.y, 3, core_sparsity=5)
    assert np.count_nonzero(result.core) == 3
    assert error(result, case) < 1.2 * floor(case, 0.02)


@pytest.mark.parametrize("seed", range(5))
def test_a_fixed_diagonal_core_gives_sparse_cp(seed):
    case = cp_case(seed)
    result = jsntd.fit(case.y, 3, fixed={"core": case.core})
    assert np.array_equal(result.core, case.core)
    assert error(result, case) < 1.2 * floor(case, 0.02)
    assert support_f1([a / np.linalg.norm(a, axis=0) for a in result.factors], case.factors) > 0.95


def test_order_two_with_an_identity_core_gives_sparse_nmf():
    rng = np.random.default_rng(0)
    left, right = (rng.uniform(0.2, 1, (n, 3)) * (rng.random((n, 3)) < 0.4) for n in (50, 40))
    y = np.where(rng.random((50, 40)) < 0.7, left @ right.T + rng.normal(0, 0.02, (50, 40)), np.nan)
    w, h = jsntd.fit(y, 3, fixed={"core": np.eye(3)}).factors
    assert distance(w @ h.T, left @ right.T) < 0.025
    assert support_f1([a / np.linalg.norm(a, axis=0) for a in (w, h)], [left, right]) > 0.95


def test_a_fixed_identity_factor_gives_tucker_on_the_other_modes():
    result = jsntd.fit(CASE.y, (2, 2, 8), init=(None, [None, None, np.eye(8)]), fixed=[2])
    assert np.array_equal(result.factors[2], np.eye(8))
    assert error(result, CASE) < 2 * floor(CASE, 0.02)


def test_a_warm_start_goes_on_without_a_start():
    with pytest.warns(jsntd.ConvergenceWarning, match="raise max_iter"):
        early = jsntd.fit(CASE.y, 2, max_iter=1)
    assert (early.converged, early.status, early.n_iter) == (False, jsntd.Status.MAX_ITER, 1)
    stages = []
    for init in (early, (CASE.core, CASE.factors)):
        result = jsntd.fit(CASE.y, 2, init=init, progress=lambda stage, _: stages.append(stage))
        assert error(result, CASE) < 1.5 * floor(CASE, 0.02)
    assert "start" not in stages
    for found, true in zip(result.factors, CASE.factors):  # the columns keep their order
        assert (found.T @ true).argmax(0).tolist() == [0, 1]


def test_restarts_agree_on_structure_and_not_on_noise():
    clear = jsntd.fit(CASE.y, 2, restarts=4)
    assert clear.agreement > 0.99
    assert error(clear, CASE) < 1.5 * floor(CASE, 0.02)
    assert clear.held_out_loss <= 1.02 * jsntd.fit(CASE.y, 2).held_out_loss
    noise = np.random.default_rng(0).normal(size=SMALL)
    assert jsntd.fit(noise, 2, restarts=4, ridge=0, sparsity=0, tol=1e-2).agreement < 0.9


@pytest.mark.parametrize("stage", ["start", "tuning", "fitting"])
def test_an_interrupted_fit_hands_over_a_feasible_model(stage):
    def interrupt(name, steps):
        if name == stage and steps:
            raise KeyboardInterrupt

    with pytest.raises(jsntd.Interrupted) as caught:
        jsntd.fit(CASE.y, 2, progress=interrupt)
    result = caught.value.result
    assert result.status == jsntd.Status.INTERRUPTED
    assert feasible(result)
    assert error(result, CASE) < 0.5


def test_interrupted_restarts_hand_over_a_model():
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(jsntd.Interrupted) as caught:
        jsntd.fit(CASE.y, 2, restarts=4, progress=interrupt)
    assert error(caught.value.result, CASE) < 1.5 * floor(CASE, 0.02)


def test_progress_is_quiet_unless_watched_or_asked_for(capsys):
    result = jsntd.fit(CASE.y, 2)
    assert capsys.readouterr() == ("", "")
    jsntd.fit(CASE.y, 2, progress=True)
    assert "fitting" in capsys.readouterr().err
    assert repr(result).startswith(
        "Result(shape=(12, 10, 8), rank=(2, 2, 2), noise=Gaussian(sigma=0.0"
    )
