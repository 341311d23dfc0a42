"""The fit under a user's own transforms, results as pytrees, and likelihoods from outside."""

import re
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsntd
from jsntd.fitting import pure
from jsntd.noise import Noise, likelihood
from jsntd.running import programs
from tests.cases import SMALL, distance, draw, error

CASES = [draw(seed) for seed in (0, 2)]
STACK = np.float32([case.y for case in CASES])


def test_tune_and_solve_is_fit_under_jit_vmap_and_scan():
    def tuned(y, seed):
        return jsntd.tune_and_solve(jsntd.make_problem(y, 2), seed)

    @jax.jit
    def twice(seeds):
        return jax.lax.scan(lambda _, seed: (_, jax.vmap(tuned, (0, None))(STACK, seed)), 0, seeds)

    states = twice(np.uint32([0, 5]))[1]
    estimates, places = states.reconstruct(), [[1, 2, 3], [11, 0, 7]]
    for row, seed in enumerate((0, 5)):
        for column, y in enumerate(STACK):
            result = jsntd.fit(y, 2, seed=seed)
            assert distance(estimates[row, column], result.reconstruct()) < 1e-4
            assert states.iteration[row, column] == result.n_iter
    wanted = estimates[..., [1, 11], [2, 0], [3, 7]]
    np.testing.assert_allclose(states.predict(places), wanted, rtol=1e-5, atol=1e-7)


def test_results_and_entries_pass_through_jit():
    y = STACK[0]
    labels = {"site": np.array(list("abcdefghijkl"))}
    result = jsntd.fit(jsntd.Labelled(y, ("site", "day", "hour"), labels), 2)
    core, factors = result
    assert core is result.core and len(factors) == 3

    @jax.jit
    def use(result, entries):
        return result, result.impute(entries), result.predict(entries.indices) - entries.values

    seen = ~np.isnan(y)
    same, filled, residuals = use(result, jsntd.Entries(np.argwhere(seen), y[seen], y.shape))
    assert (type(same), same.status, same.dims) == (jsntd.Result, result.status, result.dims)
    assert same.coords["site"][2] == "c"
    np.testing.assert_allclose(filled, result.impute(y), atol=1e-6)
    np.testing.assert_allclose(residuals, (result.reconstruct() - y)[seen], atol=1e-6)
    relabelled = replace(result, coords={"site": labels["site"][::-1]})
    assert jax.tree.structure(relabelled) != jax.tree.structure(result)
    batch = jsntd.BatchResult((result, result))
    assert jax.jit(lambda batch: batch.reconstruct())(batch).shape == (2, *SMALL)


@jsntd.register_noise
class Logistic(Noise):
    """y = x + logistic noise, whose width may be left to the fit."""

    width: float | None = None

    parameter = "width"

    def loss(self, x, y):
        return 2 * jnp.logaddexp((x - y) / (2 * self.width), (y - x) / (2 * self.width))

    def score(self, x, y, root=1.0):
        return ((x - y) * root) ** 2

    def estimated(self, fit):
        return fit.spread() * 3**0.5 / np.pi


def test_a_likelihood_from_outside_is_fitted_tuned_rank_selected_and_batched():
    noise = np.random.default_rng(0).logistic(0, 0.002, SMALL)
    cases = [
        case._replace(y=0 * case.y + case.truth + noise)
        for case in (draw(1, density=0.8), draw(2, density=0.8))
    ]
    assert jsntd.select_rank(cases[0].y, noise=Logistic(), max_rank=3).rank == (2, 2, 2)
    batch = jsntd.fit_batch([case.y for case in cases], 2, noise=Logistic())
    for result, case in zip(batch, cases):
        assert result.noise.width == pytest.approx(0.002, rel=0.15)
        assert result.held_out_loss is not None and min(result.sparsity) > 0
        assert error(result, case) < 1.1 * error(jsntd.fit(case.y, 2), case)
    given = jsntd.fit_batch([c.y for c in cases], 2, noise=Logistic(np.array([0.002, 0.003])))
    assert given.noise.width.tolist() == [0.002, 0.003]


def test_a_users_names_and_losses_are_not_taken_for_the_protocols():
    @jsntd.register_noise
    class Wide:
        variance: float

        def loss(self, x, y):
            return (x - y) ** 2 / (2 * self.variance)

    @jsntd.register_noise
    class Quartic(jsntd.Gaussian):
        def loss(self, x, y):
            return (x - y) ** 4

    assert likelihood(Wide(2.0)).variance(np.ones(2)).tolist() == [1, 1]
    assert type(likelihood(Quartic(1.0))).quadratic is Noise.quadratic
    assert likelihood(Quartic(1.0)).loss(3.0, 1.0) == 16


def test_only_the_likelihoods_and_the_theory_ask_for_a_noise_class():
    names = "|".join(kind.__name__ for kind in jsntd.noise.NAMED.values())
    asking = re.compile(rf"(\bis (not )?|\bin [(\[{{]|isinstance\(.*|== )({names})\b|is NAMED\[")
    home = Path(jsntd.__file__).parent
    files = [f for f in home.rglob("*.py") if f.parent.name not in ("noise", "theory")]
    assert len(files) > 50
    assert [f.name for f in files if asking.search(f.read_text())] == []


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's list of mappings")
def test_old_programs_give_back_their_memory_mappings(monkeypatch):
    monkeypatch.setattr(programs, "_KEPT", 2)
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())

    def mappings(lengths):
        for length in lengths:
            programs.compiled(jnp.cumsum)(np.ones(length, np.float32))
        return len(Path("/proc/self/maps").read_text().splitlines())

    before = mappings(range(2, 6))
    assert mappings(range(6, 36)) < before + 30


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_a_process_has_room_for_the_programs_of_twenty_kinds_of_fit(monkeypatch, noise):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    jsntd.fit(draw(noise=noise, level=2).y, 2, noise=noise)
    assert 0 < 20 * programs._load() <= programs._KEPT


def test_the_pure_layer_drops_its_programs_after_many_shapes(monkeypatch):
    double = jax.jit(lambda x: 2 * x)
    monkeypatch.setattr(programs, "_jitted", [double])
    for length in range(2, 3 + programs._KEPT_SHAPES * 2):
        double(jsntd.make_problem(np.ones((length, 2)), 1).data.values)
    assert double._cache_size() <= programs._KEPT_SHAPES


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's list of mappings")
@pytest.mark.parametrize("name", ["init_state", "tune_and_solve"])
@pytest.mark.parametrize(("most", "kept"), [(10, 1), (10**6, 4)])
def test_it_drops_them_sooner_if_the_mappings_run_out(monkeypatch, name, most, kept):
    problems = [jsntd.make_problem(np.ones((length, 2)), 1) for length in range(2, 6)]
    monkeypatch.setattr(pure, f"_{name}", program := jax.jit(lambda own, _: 2 * own.data.values))
    monkeypatch.setattr(programs, "_jitted", [program])
    monkeypatch.setattr(programs, "_shapes", {})
    monkeypatch.setattr(programs, "_MOST_MAPPINGS", most)
    for problem in problems:
        getattr(jsntd, name)(problem)
    assert program._cache_size() == kept
