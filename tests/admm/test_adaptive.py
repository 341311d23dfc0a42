"""`ADMM`'s updates against brute-force solves, and its end against the optimality conditions."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import lsq_linear

import jsntd
from jsntd.admm import copies
from jsntd.admm.copies import Terms, next_core, next_factor
from jsntd.admm.metric import Surrogate
from jsntd.admm.target import Target
from jsntd.constraints import Box
from jsntd.noise.fit import Zeros
from tests.cases import SMALL_RANK, distance, draw, kron, product, start_of

SHAPE, RANK, MARGIN = (5, 4, 6), (2, 3, 2), 1.3
# Each likelihood, its law, and the variance whose inverse is its slope per residual. `f` is the
# floor, a tenth of the data's mean.
LAWS = {
    "gaussian": (jsntd.Gaussian(0.1), lambda x: stats.norm(x, 0.1), lambda x, y, f: 0.01 + 0 * x),
    "laplace": (
        jsntd.Laplace(0.1),
        lambda x: stats.laplace(x, 0.1),
        lambda x, y, f: abs(x - y) / 10,
    ),
    "poisson": (jsntd.Poisson(), stats.poisson, lambda x, y, f: x + f),
    "bernoulli": (jsntd.Bernoulli(), stats.bernoulli, lambda x, y, f: (x + 5 * f) * (1.5 - x)),
    "negative_binomial": (
        jsntd.NegativeBinomial(2.0),
        lambda x: stats.nbinom(2, 2 / (2 + x)),
        lambda x, y, f: x + f + (x + f) ** 2 / 2,
    ),
    "gamma": (
        jsntd.Gamma(3.0),
        lambda x: stats.gamma(3, 0, x / 3),
        lambda x, y, f: (x + f) ** 2 / 3,
    ),
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def random_blocks(rng, shape=SHAPE, rank=RANK):
    return rng.random(rank), tuple(rng.random((n, r)) ** 3 for n, r in zip(shape, rank))


def surrogate_of(rng, unlisted=False):
    """A surrogate, and its target's gradient and its own Hessian's diagonal, as whole tensors."""
    at, seen = random_blocks(rng), rng.random(SHAPE) < 0.7
    weight, pull = seen * (1 + rng.random(SHAPE)), seen * rng.normal(0.2, 0.5, SHAPE)
    source, stored, zeros = pull, (weight, pull), None
    if unlisted:
        source = jsntd.Entries(np.argwhere(seen), pull[seen], SHAPE, unlisted="zero")
    data = jsntd.make_problem(source, RANK).data
    if unlisted:
        place, zeros = tuple(np.asarray(index) for index in data.coordinates()), Zeros(0.4, -0.1)
        stored = tuple(np.where(data.listed, part[place], 0) for part in stored)
        weight, pull = np.where(seen, weight, 0.4), np.where(seen, pull, -0.1)
    target = Target(data, np.float64(2), *stored, zeros, np.float64(1))
    surrogate = Surrogate.of(target, at, data.model(*at), np.float64(MARGIN))
    hessian = MARGIN * kron([np.asarray(own) for own in surrogate.weights])
    return surrogate, 2 * (weight * product(*at) - pull).ravel(), hessian


def design(blocks, mode):
    """The matrix that takes one block's entries to the tensor's; the core's mode is None."""
    core, factors = blocks
    if mode is None:
        return kron(factors)
    units = np.eye(factors[mode].size).reshape(-1, *factors[mode].shape)
    return np.stack(
        [product(core, (*factors[:mode], one, *factors[mode + 1 :])).ravel() for one in units], 1
    )


@pytest.mark.parametrize("upper", [None, 0.6])
def test_the_copys_prox_is_the_best_point_of_a_grid(upper):
    values, grid = np.linspace(-1, 2, 61) + 0.003, np.linspace(0, upper or 3, 3001)[:, None]
    for weight in (0, 0.1, 0.5):
        wanted = grid[np.argmin(weight * (grid != 0) + (grid - values) ** 2 / 2, 0), 0]
        np.testing.assert_allclose(
            Box(upper=upper).charging(weight).prox(values, 1), wanted, atol=1e-3
        )


@pytest.mark.parametrize("unlisted", [False, True])
def test_the_surrogates_slopes_are_those_of_its_formula(unlisted):
    rng = np.random.default_rng(0)
    (surrogate, gradient, hessian), other = surrogate_of(rng, unlisted), random_blocks(rng)
    gradient = gradient + hessian * (product(*other) - product(*surrogate.at)).ravel()
    for mode in (None, 0, 1, 2):
        found = (
            surrogate.core_slope(*other) if mode is None else surrogate.factor_slope(*other, mode)
        )
        assert distance(found.ravel(), design(other, mode).T @ gradient) < 1e-10


@pytest.mark.parametrize("mode", [None, 1])
@pytest.mark.parametrize("upper", [None, 0.5])
def test_a_blocks_rounds_end_at_the_bounded_least_squares_solution(mode, upper, monkeypatch):
    monkeypatch.setattr(copies, "_ROUNDS", 20_000)
    surrogate, gradient, hessian = surrogate_of(np.random.default_rng(1))
    (core, factors), terms = surrogate.at, Terms(np.float64(1), Box(upper=upper))
    if mode is None:
        found = next_core(surrogate, core, factors, 0 * core, terms)
    else:
        found = next_factor(surrogate, core, factors, mode, 0 * factors[mode], terms)[0]
    root, aim = np.sqrt(hessian), product(core, factors).ravel() - gradient / hessian
    matrix = root[:, None] * design(surrogate.at, mode)
    wanted = lsq_linear(matrix, root * aim, (0, upper or np.inf), "bvls", tol=1e-14).x
    assert (wanted == 0).any() and (upper is None or (wanted == upper).any())
    np.testing.assert_allclose(found.copy.ravel(), wanted, atol=1e-6)
    np.testing.assert_allclose(found.free, found.copy, atol=1e-6)


@pytest.mark.parametrize("kind", LAWS)
def test_each_entrys_update_is_the_best_point_of_a_grid(kind):
    (noise, law, variance), rng = LAWS[kind], np.random.default_rng(2)
    core, factors = random_blocks(rng)
    factors = tuple(0.3 + own for own in factors)
    core *= 0.9 / product(core, factors).max()
    fitted = product(core, factors)
    y = law(fitted).rvs(random_state=rng).astype(float)
    problem = jsntd.make_problem(y, RANK, noise=noise, init=(core, factors), method=jsntd.ADMM())
    state, unit = problem.method.first_state(problem, np.uint32(0)), float(problem.unit)
    state, old = problem.method.adopt(problem, state), rng.normal(0, 0.1, SHAPE)
    state = replace(state, iteration=state.iteration + 1, inner=state.inner._replace(dual=old))
    new, target, _ = problem.method.update_estimate(problem, state)

    penalty, fitted = np.asarray(target.weight), fitted / unit
    floor, least = y.mean() / 10, -1 if noise.given == 0.1 else -y.mean() / 10
    ends = (-5 * floor, 1.5) if kind == "bernoulli" else (least, 5)
    grid, width = np.linspace(*ends, 12_001, retstep=True)
    grid = grid[1:-1].reshape(-1, 1, 1, 1)
    surprise = np.cumsum((grid - y) / variance(grid, y, floor).clip(1e-12), 0) * width
    gaps = grid / unit - fitted
    wanted = grid.ravel()[np.argmin(surprise + old * gaps + penalty * gaps**2 / 2, 0)]
    estimate = fitted + (new.inner.dual - old) / penalty
    np.testing.assert_allclose(unit * estimate, wanted, atol=2e-3)
    np.testing.assert_allclose(target.pull, penalty * estimate + new.inner.dual, atol=1e-9)


@pytest.mark.parametrize(("kind", "level"), [("gaussian", 0.1), ("poisson", 30)])
def test_the_end_meets_the_optimality_conditions_on_its_support(kind, level):
    y, noise = draw(1, noise=kind, level=level, density=0.7).y, LAWS[kind][0]
    seen = ~np.isnan(y).ravel()
    for sparsity in (0.0, 3.0):
        options = {"noise": noise, "sparsity": sparsity, "tol": 1e-7, "max_iter": 1500}
        problem = jsntd.make_problem(y, SMALL_RANK, method=jsntd.ADMM(), **options)
        state = jax.device_get(jsntd.solve(problem, start_of(problem)))
        assert state.converged
        blocks = state.core, state.factors
        fitted, values = product(*blocks).ravel()[seen], y.ravel()[seen]
        variance = LAWS[kind][2](fitted, values, values.mean() / 10)
        slope = (fitted - values) / variance
        for mode, block in zip((None, 0, 1, 2), (state.core, *state.factors)):
            matrix, inside = design(blocks, mode)[seen], block.ravel() > 0
            errors = np.sqrt((matrix**2).T @ (1 / variance))
            score = matrix.T @ slope / errors
            assert block.min() >= 0 and np.abs(score[inside]).max() < 1e-3
            # A zero stays only if it would not gain its price; the core has none.
            assert np.all(-score[~inside] < 1e-3 + np.sqrt(2 * sparsity) * (mode is not None))


def test_a_step_that_overshoots_is_undone_and_the_run_goes_on():
    case = draw(level=0.05)
    problem = jsntd.make_problem(case.y, SMALL_RANK, sparsity=0.0, method=jsntd.ADMM())
    start = start_of(problem)
    split = start.inner.split._replace(margin=start.inner.split.margin / 100)
    upset = jsntd.admm_step(problem, replace(start, inner=start.inner._replace(split=split)))
    assert upset.inner.split.refused and upset.inner.split.margin > 0.5
    assert distance(upset.reconstruct(), np.asarray(start.reconstruct())) < 1e-12
    ends = [jsntd.solve(problem, state) for state in (upset, start)]
    assert ends[0].converged
    assert distance(ends[0].reconstruct(), np.asarray(ends[1].reconstruct())) < 0.01
