"""Derivatives of `solve`, against finite differences of whole solves."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsntd
from jsntd.admm.linear import checked_solve
from tests.cases import SMALL, draw, start_of

PROBE = np.random.default_rng(1).normal(size=SMALL)


def probed(y, ridge, start, rank=2, **options):
    problem = jsntd.make_problem(y, rank, ridge=ridge, sparsity=3.0, tol=1e-9, **options)
    return jnp.sum(PROBE * jsntd.solve(problem, start).reconstruct())


gradient = jax.jit(jax.grad(probed, (0, 1)), static_argnames=("rank", "noise"))


def slopes(y, noise, rank=2):
    """The gradient in the data, and (derivative, finite difference) along it and in the ridge."""
    direction = np.random.default_rng(2).normal(size=SMALL) * (np.abs(np.nan_to_num(y)) > 0)
    with jax.enable_x64():
        problem = jsntd.make_problem(y, rank, noise=noise, ridge=1.0, sparsity=3.0, tol=1e-9)
        start = jsntd.solve(problem, start_of(problem))

        def value(y, ridge):
            return float(probed(y, ridge, start, rank, noise=noise))

        by_data, by_ridge = map(np.asarray, gradient(y, 1.0, start, rank=rank, noise=noise))
        step = 1e-4 * max(np.nanmean(y), 1)  # `tol` is relative, and would end a smaller one early
        along = (value(y + step * direction, 1.0) - value(y - step * direction, 1.0)) / (2 * step)
        in_ridge = (value(y, 1.01) - value(y, 0.99)) / 0.02
        jax.effects_barrier()
    return by_data, (np.sum(by_data * direction), along), (by_ridge, in_ridge)


@pytest.mark.parametrize(("noise", "level"), [("gaussian", 0.01), ("poisson", 300)])
def test_gradients_match_finite_differences(noise, level):
    y = draw(1, noise=noise, level=level, density=0.8).y
    by_data, along, in_ridge = slopes(y, noise)
    assert along[0] == pytest.approx(along[1], rel=0.01)
    assert in_ridge[0] == pytest.approx(in_ridge[1], rel=0.05)
    assert not by_data[np.isnan(y)].any()


@pytest.mark.parametrize(("noise", "level"), [("gaussian", 0.05), ("poisson", 8)])
def test_they_match_where_noise_fades_a_component(noise, level):
    """A random direction's slope can be near 0, so the gradient's length is the measure."""
    for seed in range(8):
        by_data, along, _ = slopes(draw(seed, noise=noise, level=level).y, noise)
        assert abs(along[0] - along[1]) <= 0.02 * np.linalg.norm(by_data), seed


@pytest.fixture(scope="module")
def silent_errors():
    """Of eight gradients at rank 3 on rank-2 data, the errors of those that gave no warning."""
    errors = []
    for seed in range(8):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            by_data, along, _ = slopes(draw(seed, level=0.05, density=0.8).y, "gaussian", 3)
        assert np.isfinite(by_data).all()
        if not any("unreliable" in str(own.message) for own in said):
            errors.append(abs(along[0] - along[1]) / np.linalg.norm(by_data))
    return errors


def test_at_a_spare_rank_a_gradient_is_right_or_warns(silent_errors):
    assert max(silent_errors) < 0.02


def test_at_a_spare_rank_a_gradient_seldom_warns(silent_errors):
    assert len(silent_errors) >= 6


def test_tangents_keep_the_zeros_and_the_columns_lengths():
    y, direction = np.float32(draw().y), np.float32(PROBE)
    problem = jsntd.make_problem(y, 2, sparsity=3.0, tol=1e-6)
    start = jsntd.solve(problem, start_of(problem))

    def blocks(y):
        state = jsntd.solve(jsntd.make_problem(y, 2, sparsity=3.0, tol=1e-6), start)
        return state.factors, state.reconstruct()

    (factors, _), (tangents, moved) = jax.jit(lambda y: jax.jvp(blocks, (y,), (direction,)))(y)
    wanted = (blocks(y + 2e-3 * direction)[1] - blocks(y - 2e-3 * direction)[1]) / 4e-3
    assert np.linalg.norm(moved - wanted) < 0.05 * np.linalg.norm(wanted)
    for factor, tangent in zip(factors, tangents):
        assert (factor == 0).any() and not tangent[factor == 0].any()
        assert np.abs(np.sum(factor * tangent, 0)).max() < 1e-4 * np.abs(tangent).max()


def test_no_iteration_is_stored_of_the_solution_or_the_start():
    y = np.float32(draw().y)

    def stored(max_iter):
        def value(y):
            return probed(y, 1.0, jsntd.init_state(jsntd.make_problem(y, 2)), max_iter=max_iter)

        backward = jax.eval_shape(lambda: jax.vjp(value, y)[1])
        return sum(leaf.size for leaf in jax.tree.leaves(backward))

    assert 0 < stored(1000) == stored(10) < 1000 * y.size


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"noise": "laplace"}, "kinks of the Laplace"), ({"method": jsntd.Paper()}, "Paper's")],
)
def test_where_there_is_no_derivative_the_error_says_why(options, cause):
    def value(y):
        problem = jsntd.make_problem(y, 2, **options)
        return jsntd.solve(problem, jsntd.init_state(problem)).core.sum()

    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(jax.grad(value), np.float32(draw().y))


def test_a_held_factor_has_a_derivative():
    case = draw(1, level=0.01, density=0.8)
    direction = np.random.default_rng(3).normal(size=case.factors[2].shape) * case.factors[2]
    with jax.enable_x64():

        def problem(factor):
            return jsntd.make_problem(case.y, 2, fixed={2: factor}, ridge=0.0, tol=1e-9)

        start = start_of(problem(case.factors[2]))

        def value(factor):
            return jnp.sum(PROBE * jsntd.solve(problem(factor), start).reconstruct())

        found = np.sum(jax.jit(jax.grad(value))(case.factors[2]) * direction)
        ends = [value(case.factors[2] + side * 1e-4 * direction) for side in (1, -1)]
        assert found == pytest.approx(float(ends[0] - ends[1]) / 2e-4, rel=0.01)


def test_a_badly_scaled_system_is_solved_and_a_singular_one_warns():
    right, essential = jnp.array([4.0, 2, 1e-9]), np.array([True, True, False])
    solve = jax.jit(lambda m: checked_solve(lambda x: m @ x, right, essential, lambda x: x[:2]))
    matrix = np.array([[0.01, 0.5, 0], [0, 1, 1e9], [0, 0, 0.7]])
    np.testing.assert_allclose(solve(matrix), np.linalg.solve(matrix, right), rtol=1e-3)
    matrix[2, 2] = 0
    with pytest.warns(UserWarning, match="unreliable.*lower the rank"):
        jax.block_until_ready(solve(matrix))
        jax.effects_barrier()


@pytest.mark.parametrize(("noise", "level", "rank"), [("poisson", 8, 2), ("gaussian", 0.05, 3)])
def test_a_long_run_neither_cycles_nor_loses_its_scale(noise, level, rank):
    with jax.enable_x64():
        for seed in range(8):
            y = draw(seed, noise=noise, level=level).y
            problem = jsntd.make_problem(y, rank, noise=noise, ridge=1.0, sparsity=3.0, tol=1e-9)
            end = jsntd.solve(problem, start_of(problem))
            assert end.change < 1e-3 and 0 < end.scaled_core.max() < 3e4, seed


def test_a_spare_column_is_merged_away_at_no_cost_in_accuracy():
    errors = []
    with jax.enable_x64():
        for seed in range(8):
            case = draw(seed, level=0.05, density=0.8)
            problems = [
                jsntd.make_problem(case.y, rank, ridge=1.0, sparsity=3.0, tol=1e-9)
                for rank in (3, 2)
            ]
            spare, exact = (jsntd.solve(own, start_of(own)) for own in problems)
            assert spare.converged, seed
            assert all(np.any(a, 0).sum() <= 2 and a.min() >= 0 for a in spare.factors), seed
            errors.append([np.linalg.norm(s.reconstruct() - case.truth) for s in (spare, exact)])
    assert np.mean(errors, 0)[0] < 1.05 * np.mean(errors, 0)[1]
