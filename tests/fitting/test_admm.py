"""`method=ADMM()` through the calls that users make."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsntd
from tests.cases import (
    MID,
    MID_RANK,
    distance,
    entries_of,
    error,
    feasible,
    floor,
    mid,
    product,
    support_f1,
)
from tests.fitting.test_likelihoods import KINDS, drawn

ADMM, CASE = jsntd.ADMM(), mid()


def sound(result):
    return result.converged and feasible(result) and result.infeasibility < 1e-3


@pytest.fixture(scope="module")
def result():
    return jsntd.fit(CASE.y, 3, method=ADMM)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_with_nothing_set_it_nears_the_floor_and_finds_the_zeros(noise, seed):
    case = mid(seed, noise=noise)
    found = jsntd.fit(case.y, 3, noise=noise, method=ADMM)
    assert sound(found) and found.noise.given == pytest.approx(0.02, rel=0.1)
    assert error(found, case) < 1.5 * floor(case, 0.02)
    assert support_f1(found.factors, case.factors) > 0.9


@pytest.mark.parametrize("kind", list(KINDS)[2:])
@pytest.mark.usefixtures("long_running")
def test_the_other_likelihoods_are_near_the_default_method_with_no_ridge(kind):
    y, truth = drawn(kind)
    with warnings.catch_warnings():
        if kind == "bernoulli":  # with no ridge, both overfit so little information and say so
            warnings.filterwarnings("ignore", ".*worse than main effects")
        found = jsntd.fit(y, 4, noise=kind, method=ADMM)
        default = jsntd.fit(y, 4, noise=kind, ridge=0)
    assert sound(found)
    assert distance(found.reconstruct(), truth) < 1.2 * distance(default.reconstruct(), truth)


@jsntd.register_noise
class Huber:
    width: float

    def loss(self, x, y):
        size = jnp.abs(x - y) / self.width
        return jnp.where(size < 1, size**2 / 2, size - 0.5)


def test_a_users_loss_bears_gross_errors():
    y = CASE.y + (np.random.default_rng(0).random(MID) < 0.02)
    found = jsntd.fit(y, 3, noise=Huber(0.02), method=ADMM)
    assert sound(found) and error(found, CASE) < 2 * floor(CASE, 0.02)


def test_it_stops_by_the_relative_change_only_once_the_constraints_are_met():
    found = jsntd.fit(CASE.y, 3, method=ADMM, tol=0.05)
    history = found.history
    assert history.change[2:-1].min() < 0.05  # that alone would have stopped it sooner
    assert history.primal_residual[-1] == pytest.approx(found.infeasibility)
    assert found.infeasibility < 1e-3 < history.primal_residual.max()


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_do_not_matter(result, unit):
    scaled = jsntd.fit(CASE.y * unit, 3, method=ADMM)
    assert distance(scaled.reconstruct() / unit, result.reconstruct()) < 1e-4


def test_the_rank_may_be_left_open():
    found = jsntd.fit(CASE.y, "auto", method=ADMM)
    assert found.rank == MID_RANK and sound(found) and error(found, CASE) < 1.5 * floor(CASE, 0.02)


def test_entries_give_the_dense_fit(result):
    listed = jsntd.fit(entries_of(CASE.y), 3, method=ADMM)
    assert sound(listed) and distance(listed.reconstruct(), result.reconstruct()) < 2e-3


def test_events_among_unlisted_zeros():
    case = mid(noise="poisson", level=1, ratio=1)
    events = jsntd.Entries(np.argwhere(case.y), case.y[case.y > 0], MID, unlisted="zero")
    found, dense = (jsntd.fit(y, 3, noise="poisson", method=ADMM) for y in (events, case.y))
    assert sound(found) and error(found, case) < 1.2 * error(dense, case)


def test_bounds_and_weights_from_a_given_start(result):
    top, noisy = 0.8 * CASE.truth.max(), np.arange(MID[0])[:, None, None] % 2
    y = CASE.truth + (CASE.y - CASE.truth) * (1 + 9 * noisy)
    options = {"weights": 1 / (1 + 9 * noisy) ** 2, "init": result, "method": ADMM}
    found = jsntd.fit(y, 3, bounds=jsntd.Bounds(top, 2.0, 1.0), **options)
    assert sound(found) and found.reconstruct().max() <= top
    assert found.core.max() <= 2 and max(a.max() for a in found.factors) <= 1
    low = CASE.truth < top / 2
    assert distance(found.reconstruct()[low], CASE.truth[low]) < 0.1


def test_batches_and_the_pure_layer_give_the_same_fit(result):
    batch = jsntd.fit_batch(np.stack([CASE.y, mid(1).y]), 3, method=ADMM)
    assert distance(batch[0].reconstruct(), result.reconstruct()) < 2e-3 and sound(batch[1])
    assert batch.history.dual_residual.shape == (2, batch.n_iter.max())
    state = jsntd.tune_and_solve(jsntd.make_problem(CASE.y, 3, method=ADMM), jax.random.key(0))
    assert state.converged and distance(state.reconstruct(), CASE.truth) < 1.5 * floor(CASE, 0.02)


def test_a_saved_model_keeps_its_residuals_and_transforms(result, tmp_path):
    result.save(tmp_path / "model.npz")
    loaded = jsntd.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(loaded.history, result.history)
    assert loaded.infeasibility == result.infeasibility and len(loaded.history) == 5
    assert distance(loaded.transform(CASE.y, 0), result.factors[0]) < 0.05


def test_the_plot_has_the_primal_and_dual_residuals(result):
    curves = jsntd.plot.convergence(result).axes[-1].lines
    np.testing.assert_array_equal([line.get_ydata() for line in curves], result.history[3:])


def test_a_fit_worse_than_main_effects_warns_though_nothing_is_held_out():
    with pytest.warns(UserWarning, match="worse than main effects"):
        jsntd.fit(CASE.y, 3, method=ADMM, sparsity=1e9)


def test_an_estimate_that_is_wild_only_in_the_gaps_warns():
    core, factors = CASE.core.copy(), [a.copy() for a in CASE.factors]
    for factor in factors:  # the last component becomes one entry, which is missing
        factor[:, -1] = np.arange(len(factor)) == 0
    core[-1], core[:, -1], core[..., -1] = 0, 0, 0
    y = product(core, factors) + CASE.y - CASE.truth
    y[0, 0, 0], core[-1, -1, -1] = np.nan, 2 * np.linalg.norm(CASE.truth)
    with pytest.warns(UserWarning, match="mean square is .* times the readings'"):
        jsntd.fit(y, 3, method=ADMM, init=(core, factors), sparsity=0)


@pytest.mark.parametrize("option", [{"ridge": 1}, {"penalty": "l1"}, {"smooth": [0]}])
def test_what_it_lacks_is_refused(option):
    with pytest.raises(ValueError, match=r"ADMM has no .*use the default method"):
        jsntd.fit(CASE.y, 3, method=ADMM, **option)


@pytest.mark.filterwarnings("ignore::jsntd.ConvergenceWarning")
def test_few_observations_for_each_unknown_warn():
    with pytest.warns(UserWarning, match="worse than main effects"):
        jsntd.fit(mid(ratio=0.025).y, 3, method=ADMM)
