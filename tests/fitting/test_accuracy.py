"""Small seeded versions of what the defaults promise."""

import jax.numpy as jnp
import numpy as np
import pytest
from tensorly.decomposition import tucker

import jsntd
from tests.cases import MID, MID_RANK, distance, draw, error, floor, mid, product, support_f1

pytestmark = pytest.mark.usefixtures("long_running")


@pytest.mark.parametrize(
    ("noise", "level", "limit"), [("gaussian", 0.05, 1.15), ("laplace", 0.01, 1.5)]
)
def test_additive_noise_reaches_the_floor_and_finds_the_zeros(noise, level, limit):
    cases = [mid(seed, noise=noise, level=level) for seed in range(5)]
    results = [jsntd.fit(case.y, 3, noise=noise) for case in cases]
    assert np.median([error(r, c) / floor(c, level) for r, c in zip(results, cases)]) < limit
    assert np.median([support_f1(r.factors, c.factors) for r, c in zip(results, cases)]) > 0.97
    for result in results:
        assert [*vars(result.noise).values()] == pytest.approx([level], rel=0.05)
        assert result.held_out_loss == pytest.approx(0.5 if noise == "gaussian" else 1, rel=0.15)


def test_counts_beat_a_gaussian_fit_and_give_their_zeros():
    cases = [mid(seed, noise="poisson", level=2) for seed in range(3)]
    for case in cases:
        result = jsntd.fit(case.y, 3, noise="poisson")
        assert error(result, case) < error(jsntd.fit(case.y, 3), case)
        assert support_f1(result.factors, case.factors) > 0.9


def test_given_settings_are_used_and_skip_the_search():
    stages = []
    result = jsntd.fit(
        mid().y, 3, noise=jsntd.Gaussian(0.03), sparsity=(0, 2, 9), ridge=0.5,
        progress=lambda stage, _: stages.append(stage),
    )  # fmt: skip
    assert (result.noise.sigma, result.sparsity, result.ridge) == (0.03, (0, 2, 9), 0.5)
    assert result.held_out_loss is None
    assert set(stages) == {"start", "fitting"}
    assert jsntd.fit(mid().y, 3, ridge=0.1).ridge == pytest.approx(0.1)
    assert jsntd.fit(mid().y, 3, sparsity=1).sparsity == (1, 1, 1)


def test_dense_smooth_data_is_not_hurt_by_the_search_for_zeros():
    rng = np.random.default_rng(0)
    bumps = [np.exp(-((np.linspace(0, 1, n)[:, None] - [0.1, 0.5, 0.9]) ** 2) / 0.1) for n in MID]
    truth = product(rng.random(MID_RANK) ** 3, bumps)
    y = np.where(rng.random(MID) < 0.3, truth + rng.normal(0, 0.1, MID), np.nan)
    tuned, plain = (distance(jsntd.fit(y, 3, sparsity=s).reconstruct(), truth) for s in ("auto", 0))
    assert tuned < 1.03 * plain


def test_shrinkage_beats_maximum_likelihood_in_heavy_noise():
    case = mid(level=0.6, density=1)
    assert error(jsntd.fit(case.y, 3), case) < 0.85 * error(
        jsntd.fit(case.y, 3, ridge=0, sparsity=0, tol=1e-3), case
    )


def masks(rng):
    blocks = np.ones(MID, bool)
    for corner in rng.integers(0, 20, (12, 3)):
        blocks[tuple(slice(at, at + 12) for at in corner)] = False
    rates = np.geomspace(0.02, 1, MID[0])[:, None, None] * np.geomspace(0.1, 1, MID[1])[:, None]
    fibres = np.broadcast_to(rng.random((*MID[:2], 1)) < 0.35, MID)
    return {"fibres": fibres, "blocks": blocks, "uneven": rng.random(MID) < rates}


@pytest.mark.parametrize("kind", ["fibres", "blocks", "uneven"])
def test_structured_gaps_are_filled_at_least_as_well_as_by_tensorly(kind):
    case, mask = mid(level=0.05, ratio=1), masks(np.random.default_rng(0))[kind]
    result = jsntd.fit(case.y, 3, mask=mask)
    peer = tucker(case.y * mask, MID_RANK, mask=mask, n_iter_max=300, tol=1e-7, random_state=0)
    assert error(result, case) < distance(product(*peer), case.truth)
    with pytest.warns(jsntd.ConvergenceWarning):
        longer = jsntd.fit(case.y, 3, mask=mask, tol=0, max_iter=500)
    assert error(longer, case) < 1.2 * error(result, case)


@pytest.mark.parametrize("size", [1, 10, 1e4])
def test_laplace_bears_gross_outliers(size):
    case, rng = mid(noise="laplace", level=0.01), np.random.default_rng(1)
    gross = size * case.truth.max() * rng.random(MID)
    spoiled = np.where((rng.random(MID) < 0.05) & ~np.isnan(case.y), gross, case.y)
    clean = error(jsntd.fit(case.y, 3, noise="laplace"), case)
    assert error(jsntd.fit(spoiled, 3, noise="laplace"), case) < 3 * clean


def test_unequal_ranks_are_found_by_pruning():
    cases = [draw(seed, MID, (2, 4, 3), level=0.03, ratio=0.4) for seed in range(4)]
    found = [jsntd.select_rank(case.y, max_rank=6) for case in cases]
    assert [selection.rank for selection in found] == [(2, 4, 3)] * 4
    assert found[0].ranks[0] == (6, 6, 6)
    assert len(found[0].scores) == len(found[0].ranks) < 15
    assert found[0].scores[-1] > 1.02


def test_a_rank_too_high_by_three_costs_little():
    ratios = [error(jsntd.fit(c.y, 6), c) / error(jsntd.fit(c.y, 3), c) for c in map(mid, range(3))]
    assert np.median(ratios) < 1.3


def test_spare_columns_mostly_fade_and_leave_the_others_sparse():
    def nonzeros(model):
        return sum(map(np.count_nonzero, model.factors))

    ratios = [nonzeros(jsntd.fit(case.y, 5)) / nonzeros(case) for case in map(mid, range(12))]
    assert np.median(ratios) < 1.5


def test_fit_can_choose_its_rank():
    assert jsntd.fit(mid().y, "auto").rank == MID_RANK


def test_a_rank_at_the_limit_of_the_search_is_flagged():
    with pytest.warns(UserWarning, match="higher max_rank"):
        assert jsntd.select_rank(mid().y, max_rank=3).rank == MID_RANK


@jsntd.register_noise
class NegativeBinomial:
    size: float

    def loss(self, x, y):
        return (y + self.size) * jnp.log(x + self.size) - y * jnp.log(x)


def test_a_users_model_needs_only_a_loss():
    case, rng = mid(noise="poisson", level=3), np.random.default_rng(0)
    counts = rng.poisson(case.truth * rng.gamma(2, 1 / 2, MID))
    y = np.where(np.isnan(case.y), np.nan, counts)
    result = jsntd.fit(y, 3, noise=NegativeBinomial(2.0))
    assert result.noise == NegativeBinomial(2.0)
    assert error(result, case) < 0.85 * error(jsntd.fit(y, 3), case)
