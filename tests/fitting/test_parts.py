"""The factors are the planted parts, with nothing tuned, and `cp` says how many there are."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import nnls

import jsntd
from experiments import parts
from experiments.ablation import hard
from experiments.likelihoods import Student
from experiments.mixtures import mixture
from jsntd import xp
from jsntd.tuning.coding import PRICE, codes_of
from jsntd.tuning.parts import Evidence
from tests.cases import cosines, distance, draw, entries_of, planted, support_f1


def angle(case, found):
    return np.arccos(cosines(case.spectra, found).clip(0, 1)).mean()


@pytest.mark.parametrize("kind", ["plain", "varying", "dark", "rare", "few pure"])
@pytest.mark.usefixtures("long_running")
def test_the_spectra_of_a_mixture_are_found_and_counted(kind):
    """Beside varying spectra, a part that changes no slice by a tenth passes for misfit."""
    for seed in range(2):
        case = mixture(kind, seed)
        found = jsntd.cp(case.y, seed=seed)
        faint = kind == "varying" and found.selection.reaches[-4] < 0.1
        assert found.rank == found.selection.rank == (4 - faint,) * 2
        found = jsntd.cp(case.y, 4, seed=seed) if faint else found
        assert angle(case, found.matrices[1]) < 0.02
    assert angle(case, jsntd.cp(case.y, 4, sparsity=0).matrices[1]) > 0.05  # fit alone cannot tell


def test_tucker_entries_batches_and_traces_find_the_same_basis():
    case = mixture("plain", 0, samples=60)
    alone = jsntd.cp(case.y, 4)
    batch = jsntd.fit_batch([case.y, mixture("no zeros", 0, 60).y], 4, core="diagonal")
    assert jsntd.match(alone, batch[0]).congruences.min() > 0.9999
    tuned = jax.vmap(lambda y: jsntd.tune_and_solve(jsntd.make_problem(y, 4, core="diagonal")))
    traced, wanted = jax.jit(tuned)(np.float32([case.y, 2 * case.y])), alone.reconstruct()
    assert distance(traced.reconstruct(), np.stack([wanted, 2 * wanted])) < 1e-3
    others = alone, jsntd.fit(case.y, 4), jsntd.cp(entries_of(case.y), 4)
    for spectra in (*traced.factors[1], *(own.factors[1] for own in others)):
        assert angle(case, np.asarray(spectra)) < 0.02


def test_a_matrix_keeps_the_sparse_factors_that_a_dense_core_mixes():
    cases = [draw(seed, (120, 60), (4, 4), ratio=0.8, density=0.4) for seed in range(9)]
    scores = [support_f1(jsntd.fit(case.y, 4).factors, case.factors) for case in cases]
    assert np.median(scores) > 0.95


@pytest.mark.parametrize("noise", ["laplace", Student(0.02, 4)], ids=["laplace", "own"])
def test_a_small_mixture_is_unmixed_under_a_robust_loss(noise):
    case = mixture("plain", 0, samples=60)
    assert angle(case, jsntd.cp(case.y, 4, noise=noise).matrices[1]) < 0.02


def test_a_rows_code_is_nearly_always_the_best_of_all_supports():
    rng, best = np.random.default_rng(0), []
    design = rng.gamma(1, 1, (30, 4))
    y = design @ (rng.random((4, 200)) * (rng.random((4, 200)) < 0.5)) + rng.normal(size=(30, 200))
    grams = np.repeat((design.T @ design)[:, :, None], 200, 2)
    with xp.on_host():
        codes = codes_of(grams, design.T @ y, np.zeros((200, 4)))
    costs = np.sum((y - design @ codes.T) ** 2, 0) / 2 + PRICE * np.count_nonzero(codes, axis=1)
    for column in y.T:
        supports = (list(s) for n in range(1, 5) for s in itertools.combinations(range(4), n))
        each = [nnls(design[:, s], column)[1] ** 2 / 2 + PRICE * len(s) for s in supports]
        best.append(min(*each, column @ column / 2))
    assert np.mean(np.isclose(costs, best)) > 0.9 and np.mean(costs - best) < 0.1


def test_a_part_that_is_in_every_sample_is_one_of_its_own():
    """Two limbs in three poses on a torso. Six components fit exactly, each with half a torso."""
    poses = np.array([[1, *a, *b] for a in np.eye(3) for b in np.eye(3)]).repeat(6, 0)
    pixels = np.eye(7).repeat([12] + [5] * 6, 0)
    for seed in range(3):
        assert cosines(pixels, jsntd.cp(pixels @ poses.T, 7, seed=seed).matrices[0]).min() > 0.99


def test_plumes_keep_their_mass_and_their_stated_uncertainties():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 2, (120, 3)) @ (rng.gamma(0.5, 1, (3, 14)) * 10 ** rng.uniform(-2, 1, 14))
    sigma = np.hypot(0.1 * x, 0.01 * np.median(x, 0))
    y = rng.normal(x, sigma)
    for fit in (jsntd.cp, jsntd.fit):
        assert np.mean(((y - fit(y, 3, weights=sigma**-2).reconstruct()) / sigma) ** 2) < 1
        assert abs(fit(y, 3).reconstruct().sum() - x.sum()) < 3 * np.linalg.norm(sigma)


@pytest.mark.parametrize("amount", [1 / 30, 10])
def test_a_sample_unlike_the_fitted_ones_is_not_pulled_towards_them(amount):
    rng = np.random.default_rng(0)
    spectra, new = rng.gamma(0.5, 1, (60, 3)), amount * rng.dirichlet(np.ones(3), 50)
    model = jsntd.cp(rng.normal(rng.uniform(0.5, 1, (14, 3)) @ spectra.T, 0.02), fixed={1: spectra})
    y = rng.normal(new @ spectra.T, 0.02)
    plain = np.array([nnls(spectra, row)[0] for row in y])
    assert distance(model.transform(y) * model.weights, new) < 1.05 * distance(plain, new)


@pytest.mark.usefixtures("long_running")
def test_no_spare_component_goes_to_a_gross_error():
    for seed in range(16):
        case = hard.gross_errors(np.random.default_rng(seed))
        found = jsntd.fit(case.y, case.rank, noise="laplace", seed=seed)
        assert case.error(found.reconstruct()) < 0.01, seed
    for seed in range(6):
        case, rng = planted(seed, (30, 24, 20), ratio=0.8), np.random.default_rng(seed)
        y = case.y + 30 * rng.random(case.y.shape) * (rng.random(case.y.shape) < 0.05)
        assert distance(jsntd.cp(y, 4, noise="laplace").reconstruct(), case.truth) < 0.03, seed


@pytest.mark.usefixtures("long_running")
def test_a_slight_baseline_needs_no_spare_rank():
    errors = []
    for seed in range(45):
        rng = np.random.default_rng(seed)
        factors = [rng.random((n, 3)) * (rng.random((n, 3)) < 0.6) for n in (16, 14, 12)]
        x = np.einsum("abc,ia,jb,kc->ijk", rng.random((3, 3, 3)) ** 2, *factors)
        x = x / x.mean() + 0.2
        errors.append(np.std(jsntd.fit(rng.normal(x, 0.05), 4).reconstruct() - x))
    assert max(errors) < 1.5 * np.median(errors)


def test_few_samples_of_very_different_depth_get_no_high_rank():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        rates = rng.dirichlet(np.full(96, 0.2), 3).T @ rng.lognormal(7, 1.5, (3, 14))
        assert max(jsntd.select_rank(rng.poisson(rates), noise="poisson", seed=seed).rank) <= 4


@pytest.mark.parametrize(
    ("gains", "reaches", "wanted"),
    [
        ([50, 20, 0.9, 0.8, 0.7], [0.5, 0.3, 0.2, 0.2, 0.2], 3),  # then noise
        ([50, 20, 9, 6, 4], [0.5, 0.3, 0.04, 0.03, 0.02], 3),  # then misfit
        ([50, 20, 3, 0.8, 0.7], [0.5, 0.3, 0.04, 0.01, 0.01], 4),  # a faint part
        ([90, 80, 70, 60, 2], [0.05, 0.04, 0.03, 0.02, 0.01], 6),  # parts that are much alike
        ([50, 9, 8, 7, 6], [0.5, 0.04, 0.03, 0.2, 0.02], 2),  # misfit in a few weak slices
    ],
)
def test_parts_are_told_from_noise_and_misfit(gains, reaches, wanted):
    columns = np.zeros(6), np.zeros(6), np.array([np.inf, *gains]), np.array([1, *reaches])
    assert Evidence(*columns, np.zeros(6, bool)).parts() == wanted


@pytest.mark.usefixtures("long_running")
def test_counts_taken_for_gaussian_readings_have_no_more_parts():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        rates = 60 * rng.dirichlet([0.2] * 4, 120) @ rng.dirichlet([0.1] * 100, 4)
        assert jsntd.select_rank(rng.poisson(rates), core="diagonal").rank == (4, 4)


def test_a_wider_search_that_takes_every_part_for_noise_is_dropped():
    def evidence(losses, gains):
        count = len(losses)
        gains = np.r_[np.inf, gains]
        return Evidence(losses, np.zeros(count), gains, np.ones(count), np.zeros(count, bool))

    narrow, losses = evidence(np.linspace(2, 1, 8), [3] * 7), np.linspace(1.1, 1, 16)
    assert evidence(losses, [0.6] * 15).has_lost(narrow)
    assert not evidence(losses, [3] * 9 + [0.6] * 6).has_lost(narrow)


@pytest.mark.usefixtures("long_running")
def test_noise_free_parts_beyond_the_first_limit_pass_for_neither_noise_nor_more():
    """Four limbs with three positions each, on a torso that any of them can carry."""
    poses = np.eye(3)[np.indices((3,) * 4).reshape(4, -1).T].reshape(81, 12)
    y = np.hstack([poses.repeat(4, 1), np.ones((81, 10)), np.zeros((81, 60))])
    counts = [jsntd.select_rank(y, core="diagonal", seed=seed).rank[0] for seed in range(4)]
    assert counts == [12] * 4


def test_the_count_grows_past_its_first_limit_and_is_drawn():
    y = planted(rank=7, density=0.7).y
    selection = jsntd.select_rank(y, core="diagonal")
    assert selection.rank == (7, 7, 7) and selection.ranks[0][0] > 8
    figure = jsntd.plot.rank_scores(selection)
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata()[1:], selection.gains[-2::-1])
    with pytest.warns(UserWarning, match="at the limit of the search"):
        assert jsntd.select_rank(y, core="diagonal", max_rank=2).rank == (2, 2, 2)


def test_a_batch_takes_the_most_parts_of_any_trial():
    trials = [planted(rank=rank).y for rank in (2, 3)]
    assert jsntd.fit_batch(trials, "auto", core="diagonal")[0].rank == (3, 3, 3)


@pytest.mark.usefixtures("long_running")
def test_the_tables_row_has_cp_ahead_of_its_peer():
    cells = parts.row(next(parts.cases(None))).split(" | ")
    assert float(cells[2]) < float(cells[3]) / 5 and cells[4] == cells[5]
