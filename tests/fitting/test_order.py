"""Ordered modes, and gaps that come in blocks."""

import jax
import numpy as np
import pytest

import jsntd
from jsntd.data import gaps
from jsntd.fitting.fit import Fitter
from jsntd.priors import rows
from jsntd.priors.slices import even_slices
from tests.cases import MID, distance, entries_of, mid, product

CASE = mid(density=0.7)
BUMPS = np.exp(-(((np.arange(MID[0])[:, None] - [6, 17, 29]) / 8) ** 2))
TRUTH = product(CASE.core, [BUMPS, *CASE.factors[1:]])
RNG = np.random.default_rng(3)
Y = np.where(RNG.random(MID) < 0.15, TRUTH + 0.3 * RNG.normal(size=MID), np.nan)


def test_an_ordered_mode_is_found_and_helps_and_a_shuffled_one_costs_nothing():
    thin = np.where(np.random.default_rng(4).random(MID) < 0.4, Y, np.nan)
    smooth, plain = jsntd.fit(thin, 3), jsntd.fit(thin, 3, smooth=False)
    assert smooth.smoothness[0] > 0.8 and smooth.smoothness[1:] == plain.smoothness[1:] == (0, 0)
    assert distance(smooth.reconstruct(), TRUTH) < 0.96 * distance(plain.reconstruct(), TRUTH)
    order = np.random.default_rng(0).permutation(MID[0])
    shuffled, without = (jsntd.fit(Y[order], 3, smooth=given) for given in ("auto", False))
    assert shuffled.smoothness == (0, 0, 0)
    assert distance(shuffled.reconstruct(), without.reconstruct()) < 0.01


def test_a_strong_rough_component_of_an_ordered_mode_is_not_taken_for_a_weak_one():
    rough = np.random.default_rng(0).random((MID[0], 1)) * 3
    y = product(CASE.core, [np.hstack([BUMPS[:, :2] + 2, rough]), *CASE.factors[1:]])
    y += np.random.default_rng(1).normal(0, 0.05, MID)
    assert jsntd.select_rank(y, smooth=[0]).rank == (3, 3, 3)


def test_missing_slices_come_from_their_neighbours():
    y, lost = TRUTH + 0.02 * RNG.normal(size=MID), [4, 12, 13, 25]
    y[lost] = np.nan
    with pytest.warns(UserWarning, match="no observation"):
        named = jsntd.fit(jsntd.Labelled(y, ("time", "site", "kind")), 3, smooth="time")
        plain = jsntd.fit(y, 3, smooth=False)
    assert distance(named.reconstruct()[lost], TRUTH[lost]) < 0.04
    assert distance(plain.reconstruct()[lost], TRUTH[lost]) > 4 * distance(
        named.reconstruct()[lost], TRUTH[lost]
    )


@pytest.mark.parametrize("smooth", ["time", [3], 1.5])
def test_unknown_modes_are_refused(smooth):
    with pytest.raises(ValueError, match="smooth holds"):
        jsntd.fit(Y, 3, smooth=smooth)


def test_the_row_prior_learns_an_autoregression_from_noisy_rows():
    """Each row is solved exactly under the prior, by a dense solve of its tridiagonal system."""
    rng, length, rho, noise = np.random.default_rng(0), 1500, 0.8, 0.7
    chain = np.zeros(length)
    for i in range(1, length):
        chain[i] = rho * chain[i - 1] + np.sqrt(1 - rho**2) * rng.normal()
    seen = 2 + chain + noise * rng.normal(size=length)
    slices = even_slices(np.float32(1), 1, np.int32([length]), length)
    prior, found = rows.flat_rows(np.zeros((1, length, 1), np.float32)), seen
    update = jax.jit(rows.update_rows)
    for _ in range(30):
        stacked, one = np.float32(found)[None, :, None], np.ones((1, 1), np.float32)
        given = one / noise**2, np.ones((1, length), np.float32), slices
        prior, _ = update(prior, stacked, *given, temperature=1.0, smooth=np.int32([1]))
        r, stiffness = float(prior.correlation[0, 0]), float(prior.ridge[0, 0, 0])
        band = (1 + r**2) * np.eye(length) - r * (np.eye(length, k=1) + np.eye(length, k=-1))
        matrix = stiffness * band + np.eye(length) / noise**2
        found = found.mean() + np.linalg.solve(matrix, (seen - found.mean()) / noise**2)
    assert r == pytest.approx(rho, abs=0.04)
    assert 1 / stiffness / (1 - r**2) == pytest.approx(1, rel=0.2)


def test_a_thinly_observed_row_is_shrunk_towards_the_others():
    rng = np.random.default_rng(0)
    truth = product(np.ones((1, 1, 1)), [1 + 0.1 * rng.random((n, 1)) for n in MID])
    y = truth + rng.normal(size=MID)
    y[:6] = np.where(rng.random((6, *MID[1:])) < 0.004, y[:6], np.nan)
    y[:6, 0, 0] = 0.0
    assert distance(jsntd.fit(y, 1).reconstruct()[:6], truth[:6]) < 0.1


@pytest.mark.parametrize("block", [(1, 1, 1), (1, 32, 1), (36, 1, 5), (4, 4, 1)])
def test_the_shape_of_the_gaps_is_read_from_the_mask(block):
    coarse = np.random.default_rng(0).random(np.array(MID) // block) < 0.7
    observed = np.kron(coarse, np.ones(block, bool))
    observed[:, :, -1] = False
    seen = [np.moveaxis(observed, mode, 0).any((1, 2)) for mode in range(3)]
    changes = gaps.dense_changes(observed, seen)
    np.testing.assert_array_equal(gaps.listed_changes(np.argwhere(observed).T, seen), changes)
    found = gaps.gap_shape(changes, observed.sum(), seen)
    assert np.abs(np.minimum(found.extent, MID) - block).max() <= 1
    assert found.share == (max(block) > 1)


@pytest.mark.parametrize("form", [np.asarray, entries_of])
def test_whole_fibres_are_held_out_where_whole_fibres_are_missing(form, monkeypatch):
    rng = np.random.default_rng(0)
    y = np.where(rng.random((MID[0], 1, MID[2])) < 0.4, mid(ratio=1.0).y, np.nan)
    fits, fit = [], Fitter.preview
    monkeypatch.setattr(Fitter, "preview", lambda *a: fits.append(fit(*a)) or fits[-1])
    jsntd.fit(form(y), 3, noise="auto")
    held = fits[0].held
    if form is entries_of:
        held, listed = np.zeros(MID, bool), held
        held[~np.isnan(y)] = listed
    assert (held.all(1) == held.any(1)).all()
    assert 0.05 < held.sum() / np.sum(~np.isnan(y)) < 0.15
