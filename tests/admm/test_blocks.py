"""Each block update against a solve with explicit Kronecker products, in float64."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls

import jsntd
from jsntd import tensor
from jsntd.admm.default import core_system, update_priors
from jsntd.admm.factors import over_relaxed, update_factor
from jsntd.admm.likelihood import split_likelihood
from jsntd.admm.target import Target
from jsntd.constraints import Box
from jsntd.constraints.stepwise import solve_rows
from jsntd.constraints.system import RowSystem
from jsntd.cores import Full, full
from jsntd.noise.fit import Zeros
from jsntd.tuning.start import first_state
from tests.cases import distance, draw, kron, product


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def blocks(rng, shape, rank):
    return rng.random(rank), tuple(rng.random((n, r)) for n, r in zip(shape, rank))


def unfolded(array, mode):
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def design(core, factors, mode):
    return kron(factors[:mode] + factors[mode + 1 :]) @ unfolded(core, mode).T


def test_kronecker_solve_and_relative_change():
    rng = np.random.default_rng(0)
    core, factors = blocks(rng, (5, 4, 6), (2, 3, 4))
    grams = [a.T @ a for a in factors]
    wanted = np.linalg.solve(kron(grams) + 0.3 * np.eye(24), core.ravel())
    solve = jax.jit(lambda grams, shift, right: tensor.kronecker_solver(grams, shift)(right))
    assert distance(solve(grams, 0.3, core).ravel(), wanted) < 1e-12

    old = jax.tree.map(np.float32, (core, factors))
    new = jax.tree.map(lambda a: np.float32(a + 1e-5 * rng.normal(size=a.shape)), old)
    found = jax.jit(Full().relative_change)(*old, *new)
    assert found.dtype == np.float32
    assert found == pytest.approx(distance(product(*new), product(*old)), rel=1e-3)


@pytest.mark.parametrize("size", [3, 45])
def test_triangular_matrices_are_inverted_whole_or_in_groups_of_columns(size):
    lower = np.tril(np.random.default_rng(0).random((2, size, size))) + 3 * np.eye(size)
    assert distance(jax.jit(tensor.lower_inverse)(lower), np.linalg.inv(lower)) < 1e-12


@pytest.mark.parametrize(
    ("shape", "rank", "storage"),
    [
        ((7, 6), (2, 3), "dense"),
        ((9, 8, 7), (2, 3, 2), "dense"),
        ((4, 5, 3), (3, 4, 2), "dense"),
        ((4, 5, 3), (3, 4, 2), "in chunks"),
        ((7, 5, 5), (3, 3, 3), "in chunks"),
        ((5, 4, 4, 5), (2, 1, 2, 2), "dense"),
        ((5, 4, 3, 2), (2, 3, 2, 2), "missing"),
        ((5, 4, 3), (2, 3, 2), "zero"),
    ],
)
def test_normal_equations(shape, rank, storage, monkeypatch):
    rng = np.random.default_rng(1)
    core, factors = blocks(rng, shape, rank)
    seen = rng.random(shape) < 0.6
    weight, pull = seen * rng.random(shape), seen * rng.normal(size=shape)
    source, stored, zeros = pull, (weight, pull), None
    if storage == "in chunks":
        monkeypatch.setattr(full, "_IN_CACHE", 20)
    if storage in ("missing", "zero"):
        source = jsntd.Entries(np.argwhere(seen), pull[seen], shape, storage)
    data = jsntd.make_problem(source, rank).data
    if storage in ("missing", "zero"):
        stored = [np.pad(a[seen], (0, len(data.values) - seen.sum())) for a in stored]
    if storage == "zero":
        zeros, weight, pull = Zeros(0.4, -0.7), weight + 0.4 * ~seen, pull - 0.7 * ~seen

    @jax.jit
    def systems(*stored):
        target = Target(data, 1.0, *stored, zeros, 1.0)
        each = [target.rows(core, factors, mode)[0] for mode in range(len(shape))]
        rows = [(system.grams(), system.right) for system in each]
        return rows, target.project(Full(), factors), target.curvature(core, factors)

    rows, right, image = systems(*stored)
    for mode, (grams, sides) in enumerate(rows):
        z = design(core, factors, mode)
        assert distance(grams, np.einsum("im,ma,mb->abi", unfolded(weight, mode), z, z)) < 1e-12
        assert distance(sides, (unfolded(pull, mode) @ z).T) < 1e-12
    whole = kron(factors)
    assert distance(right.ravel(), whole.T @ pull.ravel()) < 1e-12
    assert distance(image.ravel(), whole.T @ (weight.ravel() * (whole @ core.ravel()))) < 1e-12


def row_problems(count=200, size=5):
    rng = np.random.default_rng(2)
    z = rng.random((count, 30, size))
    wanted = rng.random((count, size)) * (rng.random((count, size)) < 0.4)
    y = 10 * (np.einsum("ima,ia->im", z, wanted) + 0.1 * rng.normal(size=(count, 30)))
    z = 10 * z
    return z, y, np.einsum("ima,imb->abi", z, z), np.einsum("ima,im->ai", z, y)


@pytest.mark.parametrize("size", [5, 13, 14])
def test_rows_solve_signed_and_nonnegative_least_squares(size):
    z, y, grams, right = row_problems(size=size)
    solve = jax.jit(solve_rows)
    for old in (np.zeros_like(right), np.ones_like(right)):
        signed, positive = (solve(grams, right, old, 0.0, flag, 0.0) for flag in (True, False))
        assert distance(signed.T, [np.linalg.lstsq(a, b)[0] for a, b in zip(z, y)]) < 1e-9
        assert distance(positive.T, [nnls(a, b)[0] for a, b in zip(z, y)]) < 1e-9


def test_the_rows_of_a_long_mode_are_solved_in_chunks_as_they_are_alone():
    z, y, grams, right = row_problems()
    grams, right = (np.resize(a.T, (11_111, *a.shape[:-1])).T for a in (grams, right))
    rows = jax.jit(solve_rows)(grams, right, np.ones_like(right), 0.0, False, 0.0)
    assert distance(rows.T, np.resize([nnls(a, b)[0] for a, b in zip(z, y)], rows.T.shape)) < 1e-9


def test_rows_solve_boxed_least_squares():
    z, y, grams, right = row_problems()
    positive = np.transpose([nnls(a, b)[0] for a, b in zip(z, y)])
    box = Box(upper=0.5).charging(np.float64(0))
    boxed = np.asarray(
        jax.jit(lambda g, b, a: box.solve(RowSystem(b, g), a))(grams, right, positive)
    ).T
    for a, b, row, support in zip(z, y, boxed, np.asarray(positive).T > 0):
        if support.any():
            assert np.abs(row[support] - lsq_linear(a[:, support], b, (0, 0.5)).x).max() < 5e-3


def test_sparse_rows_match_a_search_of_every_support():
    z, y, grams, right = row_problems()
    rows = np.asarray(jax.jit(solve_rows)(grams, right, np.ones_like(right), 3.0, False, 0.0)).T

    def objective(a, b, row):
        return np.sum((a @ row - b) ** 2) / 2 + 3 * np.count_nonzero(row)

    supports = np.array(list(itertools.product([0.0, 1.0], repeat=5)))
    gaps = np.array(
        [
            objective(a, b, row) - min(objective(a, b, nnls(a * s, b)[0]) for s in supports)
            for a, b, row in zip(z, y, rows)
        ]
    )
    assert (rows >= 0).all()
    assert gaps.min() > -1e-8
    assert np.mean(gaps < 1e-8) > 0.97  # the search is greedy, so a rare swap is missed


@pytest.fixture
def started():
    case = draw(level=0.2)
    problem = jsntd.make_problem(case.y, 2, ridge=0, init=(case.core, case.factors))
    state = jax.jit(first_state)(problem, np.uint32(0))
    return case.y / problem.unit, problem, state, np.asarray(state.scaled_core), tuple(case.factors)


def test_factor_update_is_nonnegative_least_squares_on_the_observed_entries(started):
    y, problem, state, core, factors = started

    @jax.jit
    def updates(state):
        target = split_likelihood(problem, state)[0]
        return [update_factor(problem, state, state.factors, target, k)[0] for k in range(3)]

    for mode, found in enumerate(updates(state)):
        z = design(core, factors, mode)
        wanted = [nnls(z[~np.isnan(row)], row[~np.isnan(row)])[0] for row in unfolded(y, mode)]
        assert distance(found, wanted) < 1e-9


def test_core_updates_reach_the_nonnegative_least_squares_core(started):
    y, problem, state, _, factors = started
    y = (
        np.asarray(y)
        - 0.6 * product(np.eye(8)[3].reshape(2, 2, 2), factors) * state.scaled_core.max()
    )
    problem = replace(problem, data=replace(problem.data, values=np.nan_to_num(y)))

    @jax.jit
    def update(core):
        target = split_likelihood(problem, state)[0]
        now, information = (
            replace(state, scaled_core=core),
            (core * target.curvature(core, factors)).sum(),
        )
        system = core_system(problem, now, target, update_priors(problem, now, information)[1])
        return problem.method.next_core(problem, now, system)

    core, seen = state.scaled_core, ~np.isnan(y).ravel()
    for _ in range(30):
        core = update(core)
    wanted = nnls(kron(factors)[seen], y.ravel()[seen])[0]
    assert (wanted == 0).any()
    assert distance(core.ravel(), wanted) < 1e-6


def test_an_overshoot_that_clipping_spoils_is_dropped():
    """The columns are nearly alike, so the step from (1, 0) to (0, 1) hardly moves the fit."""
    grams = np.tile(np.array([[1, 0.999], [0.999, 1]])[:, :, None], 2)
    old, best = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.0, 2.0], [1.0, 2.0]])
    np.testing.assert_allclose(
        over_relaxed(RowSystem(0 * old, grams), old, best, 0.6, None), [[0, 2.6], [1, 2.6]], 1e-6
    )
