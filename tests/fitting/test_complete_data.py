"""Large tensors with no gaps, which have steps of their own."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import NMF

import jsntd
from jsntd.fitting import model
from tests.cases import cosines, distance, draw, error, floor, planted


def floor_of(case, scale):
    return floor(case._replace(core=np.ones(case.factors[0].shape[1])), scale)


@pytest.mark.parametrize(("shape", "rank"), [((70, 66, 62), 5), ((700, 400), 12)])
def test_cp_reaches_the_statistical_floor_with_nothing_held_out(shape, rank):
    for seed, level in enumerate((0.05, 0.05, 1e-3)):
        case = planted(seed, shape, rank, level, ratio=1)
        found = jsntd.cp(case.y, rank)
        assert found.held_out_loss is None and found.converged
        assert distance(found.reconstruct(), case.truth) < 1.15 * floor_of(case, level)
        assert found.noise.sigma == pytest.approx(level, rel=0.02)
        wanted = distance(found.reconstruct(), case.y)
        assert found.history.residual[-1] == pytest.approx(wanted, rel=0.01)
        assert np.mean(found.matrices[0] == 0) == pytest.approx(0.5, abs=0.07)


def test_noisy_slices_are_found_in_a_sample_of_the_entries(monkeypatch):
    case, scales = planted(0, (70, 66, 62), 5, 0.02, ratio=1), np.resize([1, 20], 70)
    y = case.truth + (case.y - case.truth) * scales[:, None, None]
    found = jsntd.cp(y, 5)
    blind = jsntd.cp(y, 5, noise=jsntd.Gaussian(0.2))
    ours, plain = (distance(own.reconstruct()[::2], case.truth[::2]) for own in (found, blind))
    assert ours < 0.3 * plain
    monkeypatch.setattr(model, "_AMPLE", np.inf)
    np.testing.assert_allclose(found.slice_scales[0], jsntd.cp(y, 5).slice_scales[0], rtol=0.15)


def test_tucker_with_a_shared_gram_matrix_is_as_good_as_without(monkeypatch):
    case = draw(0, (70, 66, 62), (4, 3, 3), level=0.1, ratio=1)
    shared = jsntd.fit(case.y + 50, (5, 4, 4))
    monkeypatch.setattr(model, "is_large", lambda *_: False)
    general = jsntd.fit(case.y + 50, (5, 4, 4))
    raised = case._replace(truth=case.truth + 50)
    assert error(shared, raised) < 1.02 * error(general, raised)
    assert shared.held_out_loss == pytest.approx(general.held_out_loss, rel=0.01)


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_counts_are_fitted_as_well_as_by_scikit_learn(stored):
    rng = np.random.default_rng(0)
    topics, mixes = rng.dirichlet(np.full(400, 0.05), 6), 150 * rng.dirichlet([0.2] * 6, 1500)
    y = rng.poisson(truth := mixes @ topics).astype(np.float32)
    peer = NMF(6, solver="mu", beta_loss="kullback-leibler", max_iter=1000, random_state=0)
    wanted = distance(peer.fit_transform(y) @ peer.components_, truth)
    found = jsntd.cp(stored(y), 6, noise="poisson")
    assert found.held_out_loss is None and distance(found.reconstruct(), truth) < 1.02 * wanted
    assert cosines(topics.T, found.matrices[1]).min() > 0.99
    assert found.reconstruct().sum() == pytest.approx(y.sum(), rel=1e-3)


def test_a_batch_may_mix_complete_trials_with_others():
    case = planted(0, (70, 66, 62), 5, 0.05, ratio=1)
    gappy = np.where(np.random.default_rng(0).random(case.y.shape) < 0.9, case.y, np.nan)
    batch = jsntd.fit_batch([gappy, case.y], 5, core="diagonal")
    assert [trial.held_out_loss is None for trial in batch] == [False, True]
    assert distance(batch[1].reconstruct(), jsntd.cp(case.y, 5).reconstruct()) < 1e-4
