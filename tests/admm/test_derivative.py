"""Derivatives of `solve`, against finite differences of whole solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsntd
from jsntd.admm.linear import checked_solve
from tests.cases import SMALL, draw

PROBE = np.random.default_rng(1).normal(size=SMALL)


def probed(y, ridge, start, **options):
    problem = jsntd.make_problem(y, 2, ridge=ridge, sparsity=3.0, tol=1e-9, **options)
    return jnp.sum(PROBE * jsntd.solve(problem, start).reconstruct())


@pytest.mark.parametrize(("noise", "level"), [("gaussian", 0.01), ("poisson", 300)])
def test_gradients_match_finite_differences(noise, level):
    y = draw(1, noise=noise, level=level, density=0.8).y
    direction = np.random.default_rng(2).normal(size=SMALL) * (np.abs(np.nan_to_num(y)) > 0)
    with jax.enable_x64():
        problem = jsntd.make_problem(y, 2, noise=noise, ridge=1.0, sparsity=3.0, tol=1e-9)
        start = jsntd.solve(problem, jsntd.init_state(problem))

        def value(y, ridge):
            return probed(y, ridge, start, noise=noise)

        by_data, by_ridge = jax.jit(jax.grad(value, (0, 1)))(y, 1.0)
        step = 1e-4
        along = value(y + step * direction, 1.0) - value(y - step * direction, 1.0)
        assert float(np.sum(by_data * direction)) == pytest.approx(
            float(along) / (2 * step), rel=0.01
        )
        along = value(y, 1.01) - value(y, 0.99)
        assert float(by_ridge) == pytest.approx(float(along) / 0.02, rel=0.05)
        assert not np.asarray(by_data)[np.isnan(y)].any()


def test_tangents_keep_the_zeros_and_the_columns_lengths():
    y, direction = np.float32(draw().y), np.float32(PROBE)
    problem = jsntd.make_problem(y, 2, sparsity=3.0, tol=1e-6)
    start = jsntd.solve(problem, jsntd.init_state(problem))

    def blocks(y):
        state = jsntd.solve(jsntd.make_problem(y, 2, sparsity=3.0, tol=1e-6), start)
        return state.factors, state.reconstruct()

    (factors, _), (tangents, moved) = jax.jit(lambda y: jax.jvp(blocks, (y,), (direction,)))(y)
    wanted = (blocks(y + 2e-3 * direction)[1] - blocks(y - 2e-3 * direction)[1]) / 4e-3
    assert np.linalg.norm(moved - wanted) < 0.05 * np.linalg.norm(wanted)
    for factor, tangent in zip(factors, tangents):
        assert (factor == 0).any() and not tangent[factor == 0].any()
        assert np.abs(np.sum(factor * tangent, 0)).max() < 1e-4 * np.abs(tangent).max()


def test_no_iteration_is_stored():
    y = np.float32(draw().y)
    start = jsntd.init_state(jsntd.make_problem(y, 2))

    def stored(max_iter):
        backward = jax.eval_shape(
            lambda: jax.vjp(lambda y: probed(y, 1.0, start, max_iter=max_iter), y)[1]
        )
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

        def value(factor):
            problem = jsntd.make_problem(case.y, 2, fixed={2: factor}, ridge=0.0, tol=1e-9)
            return jnp.sum(PROBE * jsntd.solve(problem, jsntd.init_state(problem)).reconstruct())

        found = np.sum(jax.jit(jax.grad(value))(case.factors[2]) * direction)
        ends = [value(case.factors[2] + side * 1e-4 * direction) for side in (1, -1)]
        assert found == pytest.approx(float(ends[0] - ends[1]) / 2e-4, rel=0.01)


def test_a_singular_system_is_solved_in_its_essential_part_or_warns():
    matrix, right = jnp.array([[2.0, 1, 0], [0, 1, 0], [0, 0, 0]]), jnp.array([4.0, 2, 1])
    solve = jax.jit(lambda essential: checked_solve(lambda x: matrix @ x, right, essential))
    np.testing.assert_allclose(solve(np.array([True, True, False])), [1, 2, 0], atol=1e-3)
    with pytest.warns(UserWarning, match="unreliable.*lower the rank"):
        jax.block_until_ready(solve(np.ones(3, bool)))
        jax.effects_barrier()
