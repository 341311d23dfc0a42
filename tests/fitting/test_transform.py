"""`transform` at a spare rank, beside slices of another depth, and in batches of any size."""

import numpy as np
import pytest

import jsntd
from jsntd.running import programs
from tests.cases import distance, mid


@pytest.mark.parametrize("seed", range(3))
def test_training_slices_get_their_own_rows_back_at_a_spare_rank(seed):
    y = mid(seed, density=0.6).y
    model = jsntd.fit(y, 5)
    assert np.linalg.norm(model.transform(y, 0) - model.factors[0], axis=0).max() < 0.08


def test_a_slices_row_does_not_depend_on_what_comes_with_it():
    case = mid(noise="poisson", level=3, density=0.6)
    model = jsntd.fit(case.y, 4, noise="poisson")
    deep = np.random.default_rng(0).poisson(1e4 * case.truth[18:])
    rows = model.transform(np.concatenate([case.y[:18], deep]))
    assert distance(rows[:18], model.transform(case.y)[:18]) < 2e-3
    factors = [rows[18:], *model.factors[1:]]
    found = np.einsum("abc,ia,jb,kc->ijk", model.core, *factors, optimize=True)
    assert distance(found, 1e4 * case.truth[18:]) < 0.1


def test_batches_of_nearby_sizes_share_their_programs_and_their_rows(monkeypatch):
    y = mid(density=0.6).y
    model = jsntd.fit(y, 3)
    rows = model.transform(y[:32])  # with no padding
    monkeypatch.setattr(programs.Recipe, "_begin", lambda *_: pytest.fail("it compiles"))
    for count in (17, 25):
        np.testing.assert_allclose(model.transform(y[:count]), rows[:count], atol=1e-3)
