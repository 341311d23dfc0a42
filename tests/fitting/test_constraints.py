"""`constraints=` in whole fits, and the requests that are refused."""

import jax.numpy as jnp
import numpy as np
import pytest

import jsntd
from jsntd.running.runner import HostRunner
from tests.cases import cosines, distance, planted, product

PLACE = np.linspace(0, 1, 16)[:, None]
RISING = 1 / (1 + np.exp(-14 * (PLACE - [0.25, 0.5, 0.75])))
DRAW = np.random.default_rng(0)


@jsntd.register_constraint
class Pairs:
    def prox(self, factor, step):
        return jnp.repeat(factor.reshape(-1, 2, factor.shape[1]).mean(1), 2, 0).clip(0)


@jsntd.register_constraint
class Capped:
    top: float

    def prox(self, factor, step):
        return factor.clip(0, self.top)


def has_one_peak(a):
    falls = np.maximum.accumulate(np.diff(a, axis=0) < 0)
    return not (falls & (np.diff(a, axis=0) > 0)).any()


# A first factor that meets each constraint, and the check of one that comes back.
KINDS = {
    "signed": (DRAW.normal(size=(16, 3)), lambda a: (a < 0).any()),
    "simplex": (DRAW.dirichlet([0.3] * 3, 16), lambda a: np.abs(a.sum(1) - 1).max() < 1e-6),
    "unimodal": (np.exp(-(((PLACE - [0.3, 0.5, 0.7]) / 0.15) ** 2)), has_one_peak),
    "increasing": (RISING, lambda a: (np.diff(a, axis=0) >= 0).all()),
    "decreasing": (RISING[::-1], lambda a: (np.diff(a, axis=0) <= 0).all()),
    "orthogonal": (np.eye(3)[np.arange(16) % 3], lambda a: distance(a.T @ a, np.eye(3)) < 1e-6),
    Pairs(): (np.repeat(DRAW.random((8, 3)) ** 2, 2, 0), lambda a: (a[::2] == a[1::2]).all()),
}
FITS = {
    "cp": jsntd.cp,
    "tucker": jsntd.fit,
    "admm": lambda *data, **options: jsntd.cp(*data, method=jsntd.ADMM(), **options),
}


def with_first(factor):
    case = planted(shape=(16, 15, 14), density=0.7)
    truth = product(case.core, [factor, *case.factors[1:]])
    return case.y - case.truth + truth, truth


@pytest.mark.parametrize("how", FITS)
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_factor_meets_its_constraint_exactly(kind, how, tmp_path):
    (factor, holds), signed = KINDS[kind], kind == "signed"
    y, truth = with_first(factor)
    found = FITS[how](y, 3, constraints={0: kind})
    assert holds(found.matrices[0])
    assert all(a.min() >= 0 for a in (found.core, *found.matrices[signed:]))
    assert distance(found.reconstruct(), truth) < 0.3 * np.nanstd(y - truth) / np.sqrt(
        np.mean(truth**2)
    )
    if how != "tucker":
        assert cosines(factor, found.matrices[0]).min() > 0.995
    if how == "cp":
        found.save(tmp_path / "model.npz")
        loaded, rows = jsntd.load(tmp_path / "model.npz"), found.transform(y)
        assert loaded.constraints == found.constraints and loaded.is_cp
        np.testing.assert_array_equal(loaded.transform(y), rows)
        assert distance(rows, found.matrices[0]) < 0.05
        assert holds(rows) if kind == "simplex" else signed or rows.min() >= 0


def test_a_slice_with_no_observation_meets_the_constraint_too():
    y = with_first(RISING)[0]
    y[[0, 7]] = np.nan
    with pytest.warns(UserWarning, match="no observation"):
        found = jsntd.cp(y, 3, constraints={0: "increasing"})
    assert (np.diff(found.matrices[0], axis=0) >= 0).all()
    assert cosines(RISING, found.matrices[0]).min() > 0.98


def test_centred_data_needs_signed_blocks_and_the_warning_says_so():
    rng, shape, rank = np.random.default_rng(0), (16, 15, 14), (3, 2, 2)
    truth = product(rng.normal(size=rank), [rng.normal(size=own) for own in zip(shape, rank)])
    y = np.where(rng.random(shape) < 0.6, truth + 0.1 * rng.normal(size=shape), np.nan)
    found = jsntd.fit(y, "auto", constraints="signed")
    assert found.rank == rank and distance(found.reconstruct(), truth) < 0.02
    assert distance(found.transform(y), found.matrices[0]) < 0.01
    split = jsntd.fit(y, rank, constraints="signed", method=jsntd.ADMM())
    assert distance(split.reconstruct(), truth) < 0.02
    with pytest.warns(UserWarning, match="constraints='signed'"):
        jsntd.fit(y - 3 * truth.std(), rank)


def test_signed_factors_can_be_sparse():
    factor = KINDS["signed"][0]
    factor = np.where(np.abs(factor) > 0.6, factor, 0)
    found = jsntd.cp(with_first(factor)[0], 3, constraints={0: "signed"}, sparsity=6).matrices[0]
    assert np.count_nonzero(found) == np.count_nonzero(factor)


def test_a_users_constraint_on_the_core_is_in_the_datas_units():
    y, truth = with_first(1000 * RISING)
    top = float(jsntd.fit(y, 3).core.max()) / 2
    found = jsntd.fit(y, 3, constraints={"core": Capped(top)})
    assert found.core.max() == pytest.approx(top, rel=1e-5)
    assert distance(found.reconstruct(), truth) < 0.05


def test_a_mode_may_be_named():
    y = jsntd.Labelled(with_first(RISING)[0], ("time", "site", "band"))
    assert jsntd.cp(y, 3, constraints={"time": "increasing"}).constraints[0] == "increasing"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": "positive"}, "unknown constraint 'positive'; use one of 'nonnegative'"),
        ({"constraints": {3: "signed"}}, "constraints names 3"),
        ({"constraints": {"time": "signed"}}, "constraints names 'time'"),
        ({"constraints": {0: Pairs}}, "pass an instance"),
        ({"constraints": {0: 5}}, "register_constraint"),
        ({"constraints": {1: Pairs()}}, r"prox of Pairs fails on the factor of mode 1, of shape"),
        ({"constraints": {2: "orthogonal"}, "rank": 15}, r"fewer rows \(14\) than columns \(15\)"),
        ({"constraints": {"core": "signed"}}, "weights are sizes"),
        ({"constraints": {"core": "simplex"}, "call": jsntd.fit}, "core cannot be 'simplex'"),
        ({"constraints": "signed", "bounds": {"factors": 1}}, "nonnegative blocks only"),
        ({"constraints": "signed", "penalty": "l1", "sparsity": 1}, "use 'l0' for signed"),
        ({"constraints": {0: "unimodal"}, "sparsity": (1, 1, 1)}, "mode 0 is 'unimodal'"),
        ({"constraints": {0: "decreasing"}, "fixed": {0: RISING}}, "cannot be 'decreasing'"),
        ({"constraints": {0: "simplex"}, "fixed": {0: RISING * [np.nan, 1, 1]}}, "be 'simplex'"),
        ({"constraints": "signed", "method": jsntd.Paper(), "call": jsntd.fit}, "its own boxes"),
        ({"method": jsntd.Paper()}, "Paper fits a full core"),
        ({"rank": (2, 3, 3)}, "one rank for all modes"),
        ({"init": (np.ones((3, 3, 3)), None)}, "not diagonal"),
        ({"fixed": {"core": [1, np.nan, 1]}}, "only in a fixed factor"),
        ({"core_sparsity": 1}, "Tucker core"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_at_once(options, message, monkeypatch):
    monkeypatch.setattr(HostRunner, "__call__", lambda *_: pytest.fail("the solver was reached"))
    options = {"rank": 3, **options}
    with pytest.raises(ValueError, match=message):
        options.pop("call", jsntd.cp)(with_first(RISING)[0], **options)
