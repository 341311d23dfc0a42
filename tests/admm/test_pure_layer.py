import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsntd
from jsntd.fitting.runner import TracedRunner
from jsntd.fitting.search import Plan, run_fit
from tests.cases import distance, draw, floor, product

CASE = draw()


def problem_with(sigma=0.02, sparsity=3.0, **options):
    return jsntd.make_problem(CASE.y, 2, noise=jsntd.Gaussian(sigma), sparsity=sparsity, **options)


@pytest.fixture(scope="module")
def start():
    return jsntd.init_state(problem_with(), jax.random.key(0))


def test_solve_recovers_the_truth_and_equals_repeated_steps(start):
    problem = problem_with(tol=1e-4)
    end = jsntd.solve(problem, start)
    assert end.converged
    assert end.change <= 1e-4
    assert distance(product(end.core, end.factors), CASE.truth) < 1.5 * floor(CASE, 0.02)
    state = start
    for _ in range(int(end.iteration)):
        state = jsntd.admm_step(problem, state)
    assert distance(product(state.core, state.factors), product(end.core, end.factors)) < 1e-5


def test_history_holds_the_objective_and_residual_before_each_step(start):
    state = jsntd.admm_step(problem_with(), start)
    residual = CASE.y - product(start.core, start.factors)
    nonzeros = sum(map(np.count_nonzero, start.factors))
    loss = np.nansum(residual**2 / (2 * 0.02**2) + np.log(0.02))
    assert state.history.objective[0] == pytest.approx(loss + 3 * nonzeros, rel=1e-4)
    wanted = np.sqrt(np.nansum(residual**2) / np.nansum(CASE.y**2))
    assert state.history.residual[0] == pytest.approx(wanted, rel=1e-4)


def test_without_ridge_the_objective_never_rises(start):
    end = jsntd.solve(problem_with(ridge=0, tol=0, max_iter=25), start)
    assert end.status == jsntd.Status.MAX_ITER
    assert end.iteration == 25
    objective = np.asarray(end.history.objective[:25])
    assert objective[-1] < objective[0] - 1
    assert np.diff(objective).max() < 0.01


def test_changing_numbers_traces_nothing(start):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(problem, state):
        return jsntd.admm_step(problem, state).history.objective[0]

    problems = [
        problem_with(),
        problem_with(sigma=1, ridge=2, tol=1e-2, max_iter=7),
        problem_with(sparsity=(0, 1, 2)),
        jsntd.make_problem(draw(1).y, 2),
    ]
    assert len({float(step(problem, start)) for problem in problems}) == 4


def test_numbers_can_be_batched_under_the_users_own_transforms(start):
    def zeros_after_steps(y, sparsity):
        problem = jsntd.make_problem(y, 2, noise=jsntd.Gaussian(0.02), sparsity=sparsity)
        state, _ = jax.lax.scan(lambda s, _: (jsntd.admm_step(problem, s), None), start, length=5)
        return sum(jnp.sum(a == 0) for a in state.factors)

    counts = jax.jit(jax.vmap(zeros_after_steps, (None, 0)))(CASE.y, jnp.array([0.0, 3.0, 100.0]))
    assert counts[0] < counts[1] < counts[2]


def test_a_non_finite_step_keeps_the_last_good_iterate(start):
    problem = problem_with()
    good = jsntd.admm_step(problem, start)
    end = jsntd.solve(problem.with_settings(ridge=np.inf), good)
    assert end.status == jsntd.Status.NON_FINITE
    assert end.iteration == 1
    chex.assert_trees_all_equal((end.core, end.factors), (good.core, good.factors))


@pytest.mark.parametrize("noise", ["gaussian", "laplace", "poisson"])
def test_float32_stays_float32_under_strict_promotion(noise):
    y = np.abs(CASE.y).astype(np.float32)
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"):
        problem = jsntd.make_problem(y, 2, noise=noise)
        end = jax.eval_shape(lambda p: jsntd.solve(p, jsntd.init_state(p, 0)), problem)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(end)} == {"float32", "int32"}


@pytest.mark.parametrize("kind", ["gaussian", "laplace", "entries", "paper"])
def test_the_whole_solver_lowers_for_accelerators(kind):
    data, options = np.abs(CASE.y).astype(np.float32), {"noise": kind}
    if kind == "entries":
        seen = ~np.isnan(data)
        data, options = (
            jsntd.Entries(np.argwhere(seen), data[seen], data.shape),
            {"noise": "poisson"},
        )
    if kind == "paper":
        options = {"method": jsntd.Paper()}
    leaves, structure = jax.tree.flatten(jsntd.make_problem(data, 2, **options))

    def whole(*leaves):
        plan = Plan(np.uint32(0), np.uint32(0), np.True_, np.True_)
        state = run_fit(TracedRunner(), jax.tree.unflatten(structure, leaves), plan, True).state
        return state.core, state.factors

    text = jax.export.export(jax.jit(whole), platforms=["tpu", "cuda"])(*leaves).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) > 20
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text
    assert "f64" not in text
