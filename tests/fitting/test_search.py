from dataclasses import replace

import jax
import numpy as np
import pytest

import jsntd
from jsntd.tuning import search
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
