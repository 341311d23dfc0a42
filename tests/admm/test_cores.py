"""A diagonal core against the same core stored in full, and each target against the general one."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jsntd
from jsntd.admm import likelihood
from jsntd.admm.likelihood import split_likelihood
from jsntd.cores import Diagonal
from jsntd.noise import poisson
from jsntd.tensor import on_diagonal
from jsntd.tuning.start import first_state
from tests.cases import distance, entries_of, product


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("shape", [(7, 6), (9, 4, 3), (3, 4, 9), (4, 5, 3, 4)])
def test_a_diagonal_cores_normal_equations_are_those_of_its_jacobian(shape, listed):
    rng = np.random.default_rng(0)
    weights, factors = rng.random(4), tuple(rng.random((n, 4)) for n in shape)
    y = np.where(rng.random(shape) < 0.7, rng.random(shape), np.nan)
    data, seen = jsntd.make_problem(entries_of(y) if listed else y, 1).data, ~np.isnan(y)
    values = np.where(seen, y, 0) / np.nanmean(y)

    @jax.jit
    def found(weights, factors):
        mask = 1.0 * data.observed
        rows = [data.row_systems(mask, data.values, weights, factors, k) for k in range(y.ndim)]
        return (
            rows,
            data.project(Diagonal(), data.values, factors),
            data.total(data.model(weights, factors)),
        )

    rows, right, total = found(weights, factors)
    core = on_diagonal(weights, y.ndim)
    assert total == pytest.approx(product(core, factors)[seen].sum())
    parts = [product(on_diagonal(one, y.ndim), factors) for one in np.eye(4)]
    assert distance(right, [np.sum(part * values) for part in parts]) < 1e-12
    for mode, (grams, sides) in enumerate(rows):
        design, mask, aim = (
            np.moveaxis(a, mode, 0).reshape(a.shape[mode], -1)
            for a in (
                product(core, (*factors[:mode], np.eye(4), *factors[mode + 1 :])),
                seen,
                values,
            )
        )
        assert distance(grams, np.einsum("im,am,bm->abi", mask, design, design)) < 1e-12
        assert distance(sides, design @ aim.T) < 1e-12


def test_a_small_change_of_a_cp_model_keeps_its_digits():
    rng = np.random.default_rng(0)
    old = jax.tree.map(np.float32, (rng.random(3), tuple(rng.random((n, 3)) for n in (5, 4, 6))))
    new = jax.tree.map(lambda a: np.float32(a + 1e-5 * rng.normal(size=a.shape)), old)
    wanted = distance(*(product(on_diagonal(w, 3), a) for w, a in (new, old)))
    assert jax.jit(Diagonal().relative_change)(*old, *new) == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize("held_out", [False, True])
@pytest.mark.parametrize(
    ("core", "noise", "listed"),
    [
        ("full", "gaussian", False),
        ("diagonal", "gaussian", False),
        ("diagonal", "gaussian", True),
        ("diagonal", "poisson", True),
    ],
)
def test_the_targets_for_complete_data_have_the_general_ones_gradient(
    core, noise, listed, held_out, monkeypatch
):
    monkeypatch.setattr(likelihood, "_EVENT_FLOOR", poisson._EVENT_RATE_FLOOR)
    rng = np.random.default_rng(1)
    y = rng.poisson(0.8, (7, 6, 5)) * 1.0
    source = jsntd.Entries(np.argwhere(y), y[y > 0], y.shape, "zero") if listed else y
    start = None, [0.5 + rng.random((n, 3)) for n in y.shape]
    problem = jsntd.make_problem(source, 3, core=core, noise=noise, init=start)
    problem, data = replace(problem, start_core=None).with_settings(uneven=not listed), problem.data
    state = jax.jit(first_state)(problem, np.uint32(0))
    slices = state.inner.slices._replace(variances=0.5 + rng.random((3, 7)))
    state = replace(state, inner=state.inner._replace(slices=slices))
    if held_out:
        kept = data.observed & (rng.random(data.values.shape) < 0.9)
        share = np.float64(0.9) if listed else None
        problem = replace(problem, data=replace(data, observed=kept, zero_weight=share))

    @jax.jit
    def slopes(problem):
        target, blocks = split_likelihood(problem, state)[0], (state.scaled_core, state.factors)
        systems = (target.rows(*blocks, mode)[0] for mode in range(3))
        return [own.times(a.T) - own.right for own, a in zip(systems, state.factors)]

    special = replace(problem, complete=True, ample=core == "diagonal" and not held_out)
    for found, wanted in zip(slopes(special), slopes(problem)):
        assert distance(found, wanted) < 1e-9
