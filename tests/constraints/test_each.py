"""One set of tests for every constraint, against brute-force solves in float64."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import jsntd
from jsntd import xp
from jsntd.constraints import NAMED, Custom, Known
from jsntd.constraints.system import RowSystem

ROWS, RANK = SHAPE = 4, 2
EYE = np.eye(ROWS * RANK)
every = pytest.mark.parametrize("name", NAMED)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def intervals(pairs):
    """Columns of ones on each range of rows. Their nonnegative sums are a cone of columns."""
    return np.stack([(a <= np.arange(ROWS)) & (np.arange(ROWS) < b) for a, b in pairs], 1) * 1.0


def cones(name):
    """Matrices whose nonnegative combinations, taken together, are the flattened factors."""
    ends = range(ROWS + 1)
    if name in ("increasing", "decreasing"):
        pairs = [(k, ROWS) if name == "increasing" else (0, k) for k in ends]
        return [np.kron(intervals(pairs), np.eye(RANK))]
    if name == "unimodal":
        about = [intervals(itertools.product(ends[: k + 1], ends[k + 1 :])) for k in range(ROWS)]
        return [
            np.hstack([np.kron(own, axis[:, None]) for own, axis in zip(each, np.eye(RANK))])
            for each in itertools.product(about, repeat=RANK)
        ]
    if name == "orthogonal":
        choices = itertools.product(range(RANK), repeat=ROWS)
        return [EYE[:, RANK * np.arange(ROWS) + each] for each in choices]
    return [np.hstack([EYE, -EYE]) if name == "signed" else EYE]


def least_squares(name, matrix, aim):
    """argmin ||matrix a - aim|| over the factors a that meet the constraint."""
    if name == "simplex":
        matrix = np.vstack([matrix, 1e6 * np.kron(np.eye(ROWS), np.ones(RANK))])
        aim = np.append(aim, np.full(ROWS, 1e6))
    solves = ((cone, *nnls(matrix @ cone, aim)) for cone in cones(name))
    cone, amounts, _ = min(solves, key=lambda found: found[2])
    return (cone @ amounts).reshape(SHAPE)


@every
def test_the_prox_is_the_nearest_point_traced_and_on_the_host(name):
    rng, constraint = np.random.default_rng(0), NAMED[name]
    prox = jax.jit(constraint.prox)
    for _ in range(30):
        point, step = rng.normal(0.4, 1, SHAPE), np.exp(rng.normal(size=SHAPE))
        root = step.ravel() ** -0.5
        wanted = least_squares(name, np.diag(root), root * point.ravel())
        np.testing.assert_allclose(prox(point, step), wanted, atol=1e-6)
        np.testing.assert_allclose(prox(wanted, step), wanted, atol=1e-6)
        with xp.on_host():
            np.testing.assert_allclose(constraint.prox(point, step), wanted, atol=1e-6)


def regression(rng):
    """A least-squares problem for each row, as a system and as one matrix."""
    z, y = rng.random((ROWS, 9, RANK)), rng.normal(0.5, 1, (ROWS, 9))
    system = RowSystem(np.einsum("ima,im->ai", z, y), np.einsum("ima,imb->abi", z, z))
    return system, jax.scipy.linalg.block_diag(*z), y.ravel()


def solved(constraint, system, steps=12):
    """The iterates of repeated solves, as a fit makes them."""
    charged, rows = constraint.charging(np.float64(0), 0.0), constraint.prox(np.ones(SHAPE), 1.0).T
    solve, found = jax.jit(lambda c, s, a: c.solve(s._replace(well_observed=False), a)), [rows]
    for _ in range(steps):
        found.append(solve(charged, system, found[-1]))
    return np.swapaxes(found, 1, 2)


@every
def test_solves_descend_to_the_constrained_least_squares_solution(name):
    rng, gaps = np.random.default_rng(1), []
    for _ in range(10):
        system, matrix, aim = regression(rng)
        iterates, wanted = solved(NAMED[name], system), least_squares(name, matrix, aim)
        losses = np.sum((iterates.reshape(len(iterates), -1) @ matrix.T - aim) ** 2, 1)
        assert np.diff(losses).max() < 1e-9
        gaps.append(np.abs(iterates[-1] - wanted).max())
    # The peak's place makes that one set a union of many, and a solve need not find the best.
    assert np.mean(np.less(gaps, 1e-4)) >= (0.7 if name == "unimodal" else 1)


@pytest.mark.parametrize("name", ["nonnegative", "signed", "simplex", "increasing"])
def test_known_entries_are_held_and_the_rest_solved_for(name):
    system, matrix, aim = regression(np.random.default_rng(2))
    mask = np.arange(ROWS * RANK).reshape(SHAPE) == 3
    found = solved(Known(NAMED[name], 0.3 * mask, mask), system, 30)[-1]
    wanted = least_squares(name, np.vstack([matrix, 1e6 * EYE[3]]), np.append(aim, 0.3e6))
    assert found[mask] == 0.3
    np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_a_users_prox_may_be_that_of_a_penalty():
    @jsntd.register_constraint
    class Ridge:
        weight: float

        def prox(self, factor, step):
            return factor / (1 + step * self.weight)

    system, matrix, aim = regression(np.random.default_rng(3))
    wanted = jnp.linalg.solve(matrix.T @ matrix + 2 * EYE, matrix.T @ aim)
    found = solved(Custom(True, Ridge(2.0)), system, 80)[-1]
    np.testing.assert_allclose(found.ravel(), wanted, atol=1e-4)


def test_a_long_column_with_ties_is_pooled_as_scipy_pools_it():
    from scipy.optimize import isotonic_regression

    values = np.round(np.random.default_rng(4).normal(np.linspace(-1, 3, 500), 1, (3, 500))).T
    wanted = np.transpose([isotonic_regression(column).x for column in values.T]).clip(0)
    np.testing.assert_allclose(NAMED["increasing"].prox(values, 1.0), wanted, atol=1e-9)
