from dataclasses import replace

import jax
import numpy as np
import pytest

import jsntd
from jsntd.tuning import rebase, search
from jsntd.tuning.holdout import draw_split
from jsntd.tuning.start import first_state
from tests.cases import MID


@pytest.mark.parametrize(("guess", "kept"), [(1.0, False), (0.55, True), (0.3, False)])
def test_a_laplace_fit_must_not_buy_absolute_loss_with_squared_loss(guess, kept):
    """On coin flips with 60% ones, 1 has the least absolute loss and 0.6 the least squared."""
    y = (np.random.default_rng(0).random(MID) < 0.6).astype(np.float32)
    problem = jsntd.make_problem(y, 1, noise="laplace")
    ones = tuple(np.ones((n, 1), np.float32) for n in MID)
    state = replace(jax.jit(first_state)(problem, np.uint32(0)), factors=ones)
    hedged, new = (
        replace(state, scaled_core=np.full((1, 1, 1), value) / problem.unit)
        for value in (0.5, guess)
    )
    so_far = search.Search(hedged, problem.settings, 0, problem.settings, search._SPARSITY)
    split = jax.jit(draw_split)(problem, np.uint32(1), True)
    assert jax.jit(search._judge)(problem, split, so_far, new)[0] == kept


def test_the_sparse_basis_of_a_subspace_is_found_at_rank_ten():
    rng = np.random.default_rng(0)
    true = rng.random((20, 100, 10)) * (rng.random((20, 100, 10)) < 0.3)
    white = np.float32(np.linalg.svd(true @ rng.random((20, 10, 10)), full_matrices=False)[0])
    typical, covariance = np.full((20, 1), 0.1), np.tile(1e-6 * np.eye(10), (20, 1, 1))
    turned = white @ jax.jit(rebase._most_skewed)(white, typical)
    found = turned @ jax.jit(rebase._shear)(turned, covariance, typical)
    true, found = (a / np.linalg.norm(a, axis=1, keepdims=True) for a in (true, found))
    assert np.mean((true.swapaxes(1, 2) @ found).max(2).min(1) > 0.99) >= 0.9
