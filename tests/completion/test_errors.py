"""Standard errors and the summary, against dense Jacobians, plain sums and known truths."""

from dataclasses import replace

import numpy as np
import pytest

import jsntd
from jsntd.admm.state import History
from tests.cases import MID, MID_RANK, SMALL, draw, mid, product


def true_model(case, noise, **labels):
    rest = jsntd.Status.CONVERGED, History([], [], []), noise, (0, 0, 0), 0
    return jsntd.Result(case.core, tuple(case.factors), *rest, **labels)


def test_bars_hold_the_true_tensor_nine_times_in_ten():
    inside = []
    for case in (mid(seed, density=0.6) for seed in range(4)):  # one fit's errors go together
        result = jsntd.fit(case.y, MID_RANK)
        bars = 1.645 * result.standard_errors(case.y).at(np.argwhere(np.ones(MID)))
        inside.append(np.abs(result.reconstruct() - case.truth).ravel() <= bars)
    assert 0.85 <= np.mean(inside) <= 0.95


@pytest.mark.parametrize(("noise", "level"), [("gaussian", 0.02), ("poisson", 500)])
def test_a_rows_errors_are_those_of_weighted_least_squares(noise, level):
    case = draw(shape=MID, noise=noise, level=level, density=1)
    model = true_model(case, jsntd.Poisson() if noise == "poisson" else jsntd.Gaussian(1.0))
    found = model.standard_errors(case.y).factors[1]
    design = product(case.core, [case.factors[0], np.eye(2), case.factors[2]])
    for row in (0, 17):
        seen = ~np.isnan(case.y[:, row])
        slopes = design.swapaxes(1, 2)[seen]
        variance = case.truth[:, row][seen] if noise == "poisson" else level**2
        wanted = np.sqrt(np.diag(np.linalg.inv(slopes.T / variance @ slopes)))
        np.testing.assert_allclose(found[row], wanted, rtol=0.05)


def test_a_slice_with_no_entry_is_as_uncertain_as_its_column_is_large():
    case = draw(density=1)
    case.y[3] = np.nan
    found = true_model(case, jsntd.Gaussian(0.02)).standard_errors(case.y).factors[0]
    np.testing.assert_allclose(found[3], case.factors[0].mean(0))


def test_a_list_with_unlisted_zeros_gives_what_its_dense_tensor_does():
    case = draw(noise="poisson", level=2, ratio=1)
    model, where = true_model(case, jsntd.Poisson()), np.argwhere(np.ones(SMALL))
    entries = jsntd.Entries(np.argwhere(case.y), case.y[case.y > 0], SMALL, "zero")
    dense, listed = (model.standard_errors(data).at(where) for data in (case.y, entries))
    np.testing.assert_allclose(listed, dense, rtol=1e-6)
    assert repr(model.summary(entries)) == repr(model.summary(case.y))


def test_the_shares_explained_are_plain_sums_of_squares():
    case = draw()
    found, y = true_model(case, jsntd.Gaussian(0.02)).summary(case.y), case.y
    left = np.nansum((y - case.truth) ** 2)
    assert found.explained == pytest.approx(1 - left / np.nansum(y**2))
    assert found.explained_variance == pytest.approx(1 - left / np.nansum((y - np.nanmean(y)) ** 2))
    first = product(case.core, [case.factors[0] * [1, 0], *case.factors[1:]])
    assert found.components["mode_0"][0] == pytest.approx(
        np.nansum(first * y) / np.nansum(y**2), abs=0.002
    )
    for shares in found.components.values():
        assert shares.sum() == pytest.approx(found.explained)
    assert not found.bad_slices and "No slice fits badly" in repr(found)


def test_a_broken_slice_is_named_by_its_label():
    case, days = mid(density=1), np.datetime64("2024-03-01", "ns") + 86400 * 10**9 * np.arange(32)
    case.y[:, 4] *= 1.3
    model = true_model(case, jsntd.Gaussian(0.02), dims=("a", "day", "c"), coords={"day": days})
    found = model.summary(case.y)
    assert [bad[:3] for bad in found.bad_slices] == [("day", 4, "2024-03-05")]
    assert "2024-03-05" in repr(found)


@pytest.mark.parametrize("method", ["summary", "standard_errors"])
def test_other_data_is_refused(method):
    case = draw()
    ask = getattr(replace(true_model(case, jsntd.Gaussian(0.02)), dims=tuple("abc")), method)
    for data, given, message in [
        (case.y[1:], {}, "the model has shape"),
        (np.full(SMALL, np.nan), {}, "no observed entry"),
        (jsntd.Labelled(case.y, tuple("cba")), {}, "match them"),
        (case.y, {"weights": -1}, "weights must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask(data, **given)
