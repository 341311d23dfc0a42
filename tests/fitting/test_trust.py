"""What tells a user whether to believe the components: `match`, `stability` and `summary`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jsntd
from experiments.mixtures import mixture
from tests.cases import distance, draw, entries_of, kron, planted

CASE = planted(ratio=1)


@pytest.fixture(scope="module")
def model():
    return jsntd.cp(CASE.y, 3)


def test_match_finds_the_order_and_the_congruences(model):
    order, congruences = jsntd.match(model, CASE.factors)
    columns = [
        (a * b[:, order]).sum(0) / np.linalg.norm(b[:, order], axis=0)
        for a, b in zip(model.matrices, CASE.factors)
    ]
    np.testing.assert_allclose(congruences, np.prod(columns, 0), rtol=1e-5)
    assert congruences.min() > 0.99
    turned = replace(model, matrices=tuple(a[:, [2, 0, 1]] for a in model.matrices))
    assert jsntd.match(model, turned).order.tolist() == [1, 2, 0]
    for reference in (CASE.factors[1], {1: CASE.factors[1]}, [None, CASE.factors[1], None]):
        assert np.array_equal(jsntd.match(model, reference).order, order)
        assert np.array_equal(jsntd.match(reference, model).order, np.argsort(order))
    fewer = jsntd.match(model, model.matrices[0][:, 1:])
    assert fewer.order.tolist() == [-1, 0, 1] and fewer.congruences[0] == 0


def test_match_goes_by_labels_and_skips_other_samples():
    case = mixture("plain", 0, samples=60)
    table = pd.DataFrame(case.y, columns=[f"band {k}" for k in range(60)])
    found = jsntd.cp(table, 4)
    reference = pd.DataFrame(case.spectra, table.columns).iloc[::-1]
    assert jsntd.match(found, reference, modes=1).congruences.min() > 0.999
    assert jsntd.match(found, jsntd.cp(table[:50], 4)).congruences.min() > 0.999
    assert found.rescaled(0)[1].index.equals(table.columns)
    with pytest.raises(ValueError, match="name one with modes="):
        jsntd.match(found, case.spectra)


def test_tucker_models_are_matched_one_mode_at_a_time():
    case = draw()
    found = jsntd.fit(case.y, 2)
    assert jsntd.match(found, case.factors, 1).congruences.min() > 0.99
    with pytest.raises(ValueError, match="one mode at a time"):
        jsntd.match(found, found)
    with pytest.raises(ValueError, match="sizes are in its core"):
        found.rescaled(0)
    assert found.stability(case.y).min() > 0.95


@pytest.mark.parametrize(("norm", "size"), [(1, np.sum), (2, np.linalg.norm), ("max", np.max)])
def test_rescaled_factors_are_the_same_model(model, norm, size):
    factors = model.rescaled(-1, norm)
    assert distance(np.einsum("ia,ja,ka->ijk", *factors), model.reconstruct()) < 1e-6
    np.testing.assert_allclose([size(a, axis=0) for a in factors[:2]], 1, rtol=1e-5)


def test_halves_agree_on_a_part_unless_only_one_has_it(model):
    assert model.stability(entries_of(CASE.y), 1).min() > 0.98
    rng, y = np.random.default_rng(0), CASE.y.copy()
    y[3] += np.outer(rng.gamma(0.5, 0.5, 15), rng.gamma(0.5, 0.5, 14))
    found = jsntd.cp(y, 4)
    lone, halves = found.matrices[0][3].argmax(), found.stability(y)
    assert halves[lone] < 0.7 and np.delete(halves, lone).min() > 0.95
    summary = found.summary(y)
    assert summary.influential_slices[0][:2] == ("mode_0", 3)
    assert "outlying leverage:\n  mode_0  3 (" in repr(summary)
    with pytest.raises(ValueError, match="split a longer mode"):
        jsntd.cp(y[:5], 3).stability(y[:5])


def test_the_core_consistency_is_that_of_the_least_squares_core(model):
    y = draw(0, CASE.y.shape, (3, 3, 3), ratio=1).y
    found = jsntd.cp(y, 3)
    design = kron([a * found.weights.astype(float) ** (1 / 3) for a in found.matrices])
    core = np.linalg.lstsq(design, y.ravel())[0].reshape(3, 3, 3)
    wanted = 1 - np.sum((core - np.eye(3)[:, :, None] * np.eye(3)) ** 2) / 3
    assert found.summary(y).core_consistency == pytest.approx(wanted, abs=1e-3)
    summary = model.summary(CASE.y)
    assert wanted < 0.99 < summary.core_consistency and not summary.unidentified
    assert summary.shares.sum() == pytest.approx(summary.explained)


def test_the_summary_names_the_components_that_the_data_leave_open():
    for kind, count in (("plain", 0), ("no zeros", 4)):
        y = mixture(kind, 0).y
        summary = jsntd.cp(y, 4).summary(y)
        assert len(summary.unidentified) == count
    assert "do not identify component 0: a mix with" in repr(summary)
    known = jsntd.cp(y, fixed={1: mixture(kind, 0).spectra})
    assert not known.summary(y).unidentified
    spare = jsntd.cp(CASE.y, 4).summary(CASE.y).unidentified
    assert [doubt.component for doubt in spare] == [3]


def test_two_components_of_a_tensor_with_one_profile_are_not_identified():
    rng = np.random.default_rng(0)
    factors = [rng.uniform(0.3, 1, (n, 3)) for n in CASE.y.shape]
    factors[2][:, 1] = factors[2][:, 0]
    y = rng.normal(np.einsum("ia,ja,ka->ijk", *factors), 0.002)
    found = jsntd.cp(y, 3)
    alone = jsntd.match({2: factors[2]}, found).order[2]
    assert {doubt.component for doubt in found.summary(y).unidentified} == {0, 1, 2} - {alone}
