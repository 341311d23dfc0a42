import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsntd
from jsntd.running.runner import block_steps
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


@pytest.mark.parametrize(
    ("noise", "model"),
    [
        ("gaussian", "tucker"),
        ("laplace", "tucker"),
        ("poisson", "tucker"),
        ("gaussian", "cp"),
        ("poisson", "large cp"),
    ],
)
def test_float32_stays_float32_under_strict_promotion(noise, model):
    y, options = np.abs(CASE.y).astype(np.float32), {}
    if model == "cp":
        known = np.where(np.eye(8, 2), 1, np.nan)
        options = {
            "core": "diagonal",
            "constraints": {0: "simplex", 1: "unimodal"},
            "fixed": {2: known},
        }
    if model == "large cp":
        y, options = np.ones((9000, 300), np.float32), {"core": "diagonal"}
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        problem = jsntd.make_problem(y, 2, noise=noise, **options)
        end = jax.eval_shape(jsntd.tune_and_solve, problem)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(end)} == {"float32", "int32", "bool"}


@pytest.mark.parametrize("kind", ["gaussian", "laplace", "entries", "paper", "cp"])
def test_the_whole_solver_lowers_for_accelerators(kind):
    data, options = np.abs(CASE.y).astype(np.float32), {"noise": kind}
    if kind == "entries":
        seen = ~np.isnan(data)
        data, options = (
            jsntd.Entries(np.argwhere(seen), data[seen], data.shape),
            {"noise": "poisson"},
        )
    if kind == "cp":
        options = {"core": "diagonal", "constraints": {0: "simplex", 1: "unimodal"}}
    if kind == "paper":
        options = {"method": jsntd.Paper()}
    leaves, structure = jax.tree.flatten(jsntd.make_problem(data, 2, **options))

    def whole(*leaves):
        state = jsntd.tune_and_solve(jax.tree.unflatten(structure, leaves))
        return state.core, state.factors

    text = jax.export.export(jax.jit(whole), platforms=["tpu", "cuda"])(*leaves).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) > 20
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text
    assert "f64" not in text


def test_an_accelerator_takes_large_sorted_chunks_and_long_blocks():
    count, shape = 2**21, (5000,) * 3
    entries = jax.tree.unflatten(
        jax.tree.structure(jsntd.Entries([[0, 0, 0]], [1.0], shape)),
        [jax.ShapeDtypeStruct((count, 3), np.int32), jax.ShapeDtypeStruct((count,), np.float32)],
    )

    def systems(entries):
        data, factors = jsntd.make_problem(entries, 2).data, (jnp.ones((5000, 2)),) * 3
        return data.row_systems(data.values, data.values, jnp.ones((2, 2, 2)), factors, 1)

    cuda, cpu = (
        jax.jit(systems).trace(entries).lower(lowering_platforms=(name,)).as_text()
        for name in ("cuda", "cpu")
    )
    (scatter,) = (line for line in cuda.splitlines() if "stablehlo.scatter" in line)
    assert "indices_are_sorted = true" in scatter
    assert f"tensor<3x{2**20}xi32>" in cuda and "tensor<3x8192xi32>" in cpu
    assert block_steps(10**7, "gpu") >= 100 * block_steps(10**7, "cpu")


def test_no_count_of_entries_is_a_32_bit_integer():
    huge = jax.ShapeDtypeStruct((2048,) * 3, np.float32)
    whole = jax.jit(lambda y: jsntd.tune_and_solve(jsntd.make_problem(y, 2)).core)
    sums = [
        line for line in whole.lower(huge).as_text().splitlines() if "stablehlo.add across" in line
    ]
    large = [line for line in sums if "2048x2048x2048" in line or str(2048**3) in line]
    assert len(large) > 5
    assert not any("xi32>" in line for line in large)


@pytest.mark.parametrize("factor", [3, 1e-6])
def test_a_state_warm_starts_a_problem_in_other_units(start, factor):
    done = jsntd.solve(problem_with(), start)
    again = jsntd.solve(jsntd.make_problem(factor * CASE.y, 2, sparsity=3.0), done)
    assert again.converged and again.iteration < 10
    assert distance(again.reconstruct(), factor * CASE.truth) < 1.5 * floor(CASE, 0.02)


def test_a_column_that_fades_from_a_signed_fit_is_held_above_underflow():
    problem = jsntd.make_problem(draw(rank=(1, 1, 1), density=1).y, 2)
    problem = problem.lifted().with_settings(rough=True, sparsity=0, ridge=2.0)
    state, sizes = jsntd.init_state(problem), []
    for _ in range(60):
        state = jsntd.admm_step(problem, state)
        sizes.append(np.linalg.norm(np.asarray(state.factors[0], float)[:, 1]))
    assert sizes[-1] < 1e-3 * sizes[0]
    assert min(sizes) > 1e-9  # whose fourth power float32 still holds
