import numpy as np
import pytest

import jsntd
from jsntd.data.inputs import as_labelled
from jsntd.fitting.arguments import Model
from jsntd.fitting.jobs import Trial, prepare
from jsntd.running import batches
from jsntd.running.mesh import Place
from jsntd.running.runner import HostRunner
from tests.cases import SMALL, distance, draw

STACK = np.stack([draw(seed, level=level).y for seed, level in enumerate((0.002, 0.02, 0.05, 0.1))])


def test_each_trial_equals_the_same_trial_alone():
    batch = jsntd.fit_batch(STACK, 2)
    assert (len(batch), batch.core.shape, batch.factors[0].shape) == (4, (4, 2, 2, 2), (4, 12, 2))
    assert batch.converged.all()
    assert batch.history.change.shape == (4, batch.n_iter.max())
    for y, trial, whole, sigma in zip(STACK, batch, batch.reconstruct(), batch.noise.sigma):
        alone = jsntd.fit(y, 2)
        assert distance(whole, alone.reconstruct()) < 1e-4
        assert (trial.n_iter, trial.ridge) == (alone.n_iter, alone.ridge)
        assert sigma == pytest.approx(alone.noise.sigma, rel=1e-3)
    assert not np.isnan(batch.impute(STACK)).any()
    np.testing.assert_allclose(
        batch.predict([[1, 2, 3]])[:, 0], batch.reconstruct()[:, 1, 2, 3], 1e-5
    )


def test_each_trial_stops_by_its_own_rule_with_its_own_settings():
    sigmas, prices = np.array([0.002, 0.02, 0.05, 0.1]), np.arange(12.0).reshape(4, 3)
    batch = jsntd.fit_batch(STACK, 2, noise=jsntd.Gaussian(sigmas), sparsity=prices, tol=1e-4)
    assert len(set(batch.n_iter)) > 1
    assert np.array_equal(batch.sparsity, prices)
    assert np.array_equal(batch.noise.sigma, sigmas)
    assert all(trial.history.change[-1] <= 1e-4 for trial in batch)


def test_a_failing_trial_spoils_no_other():
    sigmas = np.array([0.02, 1e-30, 0.02, 0.02])
    with pytest.warns(jsntd.ConvergenceWarning, match="trial 1: an iterate was non-finite"):
        batch = jsntd.fit_batch(STACK, 2, noise=jsntd.Gaussian(sigmas))
    assert batch.converged.tolist() == [True, False, True, True]
    assert batch[1].status == jsntd.Status.NON_FINITE
    assert np.isfinite(batch.reconstruct()).all()
    sound = jsntd.fit_batch(STACK, 2, noise=jsntd.Gaussian(0.02))
    assert np.array_equal(batch.reconstruct()[[0, 2, 3]], sound.reconstruct()[[0, 2, 3]])


def test_trials_are_chunked_to_fit_the_memory(monkeypatch):
    sizes, run_fit = [], batches.run_fit
    monkeypatch.setattr(HostRunner, "rehearse", lambda *_: None)
    monkeypatch.setattr(batches, "_CPU_THREADS", 1)
    monkeypatch.setattr(
        batches, "run_fit", lambda run, *a: sizes.append(run.trials) or run_fit(run, *a)
    )
    data = np.concatenate([STACK, STACK[:3]])
    needed = prepare(Trial(as_labelled(data[0]), None, Model(rank=2), 0), Place(None, 1e9)).needed
    alone = jsntd.fit_batch(data, 2, max_memory=2.5 * needed)
    assert sizes == [None] * 7
    chunked = jsntd.fit_batch(data, 2, max_memory=8.5 * needed)
    assert sizes[7:] == [4, 4]  # the last lane repeats a trial, and is dropped
    assert len(chunked) == 7
    assert distance(chunked.reconstruct(), alone.reconstruct()) < 1e-4


def test_a_bad_trial_is_named():
    data = STACK.copy()
    data[2, 0, 0, 0] = np.inf
    with pytest.raises(ValueError, match="trial 2: data holds infinite"):
        jsntd.fit_batch(data, 2)
    with pytest.raises(ValueError, match="one shape"):
        jsntd.fit_batch([np.ones(SMALL), np.ones((3, 3, 3))], 2)
    with pytest.raises(ValueError, match="has 3 trials"):
        jsntd.fit_batch(STACK, 2, ridge=np.ones(3))


def test_jobs_too_large_are_refused_before_allocating(monkeypatch):
    huge = np.broadcast_to(np.float32(1), (20_000,) * 3)
    with pytest.raises(MemoryError, match=r"needs about \d+ TB.*Entries.*mesh.*max_memory"):
        jsntd.fit(huge, 2)
    with pytest.raises(MemoryError, match="use a lower rank"):
        jsntd.fit(jsntd.Entries([[0, 0, 0]], [1.0], huge.shape), 10_000)
    result = jsntd.fit(STACK[0], 2)
    monkeypatch.setenv("JSNTD_MAX_MEMORY", "1000")
    with pytest.raises(MemoryError, match="use predict"):
        result.reconstruct()
    assert result.reconstruct(max_memory=1e6).shape == SMALL
