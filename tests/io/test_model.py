import dataclasses
import errno
import os
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jsntd
from jsntd.admm.state import History

VERSION_1 = Path(__file__).with_name("model_v1.npz")
VERSION_2 = VERSION_1.with_name("model_v2.npz")
VERSION_3 = VERSION_1.with_name("model_v3.npz")
DAYS = np.array(["2024-02-28", "2024-02-29"], "datetime64[D]")


@jsntd.register_noise
class Huber:
    width: float
    link: object = dataclasses.field(default=abs, metadata={"static": True})

    def loss(self, x, y):
        return (self.width**2 + (x - y) ** 2) ** 0.5


def model(**changes):
    matrices = [[1, 0], [0.5, 2], [0, 0.25]], [[1], [3]], [[2, 0], [1, 1]]
    result = jsntd.Result(
        coefficients=np.float32([[[1, 0]], [[2, 4]]]),
        matrices=tuple(map(np.float32, matrices)),
        status=jsntd.Status.MAX_ITER,
        history=History(*np.float32([[9, 8], [0.5, 0.25], [0.125, 0.0625]])),
        noise=jsntd.Gaussian(0.5),
        sparsity=(1.0, 0.0, 2.5),
        ridge=0.25,
        penalty="l1",
        core_sparsity=1.5,
        held_out_loss=0.75,
        agreement=0.875,
        infeasibility=0.125,
        smoothness=(0.0, 0.5, 0.0),
        slice_scales=(np.array([0.5, 1, 2]), np.ones(2), np.ones(2)),
        row_priors=tuple(np.full((2, r, r), 0.25) for r in (2, 1, 2)),
        dispersion=1.5,
        dims=("shop", "day", "hour"),
        coords={"shop": np.array(["Nord", "Süd", "007"]), "day": DAYS, "hour": np.array([9, 10])},
    )
    return replace(result, **changes)


def assert_same(found, wanted):
    for field in dataclasses.fields(wanted):
        a, b = getattr(found, field.name), getattr(wanted, field.name)
        assert type(a) is type(b), field.name
        if field.name == "coords":
            assert list(a) == list(b)
            a, b = a.values(), b.values()
        if (
            field.name
            in (
                "coefficients",
                "fixed",
                "matrices",
                "history",
                "coords",
                "slice_scales",
                "row_priors",
            )
            and b is not None
        ):
            for x, y in zip(a, b, strict=True):
                np.testing.assert_array_equal(x, y, strict=True)
        else:
            assert a == b, field.name


@pytest.fixture
def path(tmp_path):
    model().save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def rewrite(path, **changes):
    with np.load(path) as file:
        arrays = {**file, **changes}
    np.savez(path, **{key: array for key, array in arrays.items() if array is not None})


PLAIN = {"smoothness": (), "slice_scales": (), "row_priors": None, "dispersion": 1.0}
CP = {
    "coefficients": np.float32([4, 2]),
    "matrices": tuple(np.float32(np.eye(n, 2) - 0.5) for n in (3, 2, 2)),
    "row_priors": (np.full((2, 2, 2), 0.25),) * 3,
    "constraints": ("signed", "custom:Pairs", "signed"),
    "fixed": (np.eye(3, 2, dtype=bool), None, None),
    "core_fixed": True,
}
BARE = dict.fromkeys(["core_sparsity", "held_out_loss", "agreement", "infeasibility", "dims"])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {**BARE, "coords": {}, "noise": jsntd.Poisson(), "history": History(*np.zeros((3, 0)))},
        {"noise": jsntd.Laplace(2.0), "from_xarray": True, "coords": {"hour": np.array([0.1, 2])}},
        {"noise": jsntd.Gaussian(), "coords": {"day": DAYS.astype("datetime64[ns]")}},
        {"coefficients": np.full((2, 1, 2), 1e300), "status": jsntd.Status.INTERRUPTED},
        CP,
    ],
)
def test_every_field_comes_back(path, changes):
    model(**changes).save(path)
    assert_same(jsntd.load(path), model(**changes))


@pytest.mark.parametrize(
    ("file", "changes"), [(VERSION_1, PLAIN), (VERSION_2, {}), (VERSION_3, {})]
)
def test_a_file_of_each_version_opens_and_survives_saving(file, changes, path):
    jsntd.load(file).save(path)
    assert_same(jsntd.load(path), model(**changes))
    result = jsntd.load(file)
    assert_same(result, model(**changes))
    assert result.predict([[0, 0, 0], [1, 1, 1], [2, 0, 1]]).tolist() == [2, 37.5, 1.5]
    assert result.coords["shop"].tolist() == ["Nord", "Süd", "007"]
    assert (result.noise.sigma, result.ridge, result.n_iter) == (0.5, 0.25, 2)


def test_numpy_alone_reads_what_version_3_holds(path):
    with np.load(path) as new, np.load(VERSION_3) as old:
        assert sorted(new) == sorted(old)
        for key in old:
            np.testing.assert_array_equal(new[key], old[key], strict=True)
        assert (new["jsntd_format"], new["noise"], new["status"]) == (3, "gaussian", "max_iter")
        assert new["factor_1"].tolist() == [[1], [3]]


def test_a_model_of_version_1_still_transforms():
    result = replace(jsntd.load(VERSION_1), infeasibility=None, noise=jsntd.Gaussian(0.01))
    np.testing.assert_allclose(result.transform(result.reconstruct()), result.factors[0], atol=0.05)


def test_labels_that_are_objects_are_not_pickled(path):
    shop, hour = np.array(["a", None, 3], object), np.array([9, 10.5], object)
    model(coords={"shop": shop, "day": [(1, 2), (3, 4)], "hour": hour}).save(path)
    assert {name: labels.tolist() for name, labels in jsntd.load(path).coords.items()} == {
        "shop": ["a", "None", "3"],
        "day": ["(1, 2)", "(3, 4)"],
        "hour": [9, 10.5],
    }


def test_a_users_noise_keeps_its_name_and_numbers(path):
    model(noise=Huber(1.5), infeasibility=None).save(path)
    jsntd.load(path).save(path)
    result = jsntd.load(path)
    assert (result.noise.name, result.noise.parameters) == ("Huber", {"width": 1.5})
    assert result.reconstruct()[1, 1, 1] == 37.5
    with pytest.raises(ValueError, match=r"jsntd.load\(path, noise=Huber\(width=1.5\)\)"):
        result.transform(np.ones((1, 2, 2)))
    assert jsntd.load(path, noise=Huber(1.5)).noise == Huber(1.5)


def test_a_model_from_xarray_works_without_it(path, monkeypatch):
    model(from_xarray=True).save(path)
    monkeypatch.setitem(sys.modules, "xarray", None)
    result = jsntd.load(path)
    assert result.reconstruct()[1, 1, 1] == 37.5 and type(result.factors[0]) is np.ndarray
    assert result.dims == ("shop", "day", "hour")


def test_the_path_is_taken_exactly_and_links_and_permissions_stay(path):
    plain, link = path.with_name("plain"), path.with_name("link")
    model().save(plain)
    plain.chmod(0o640)
    link.symlink_to(plain)
    model(ridge=4.0).save(link)
    assert jsntd.load(plain).ridge == 4 and plain.stat().st_mode & 0o777 == 0o640
    assert sorted(os.listdir(path.parent)) == ["link", "model.npz", "plain"]


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_older_file(path, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        model(ridge=4.0).save(path)
    assert jsntd.load(path).ridge == 0.25 and os.listdir(path.parent) == ["model.npz"]


def test_paths_that_are_not_files(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in {"": "names a folder", "no/m": "does not exist", "pipe": "a pipe"}.items():
        with pytest.raises(OSError, match=cause):
            model().save(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="check the name"):
        jsntd.load(tmp_path / "absent.npz")
    with pytest.raises(ValueError, match="not a saved model"):
        jsntd.load(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jsntd_format": 4, "core": None}, "format version 4.*upgrade"),
        ({"jsntd_format": None}, "not a saved model"),
        ({"jsntd_format": "one"}, "damaged"),
        ({"factor_2": None}, "damaged.*no factor_2"),
        ({"factor_0": np.ones((3, 3))}, "damaged.*factor_0"),
        ({"labels_0": np.arange(2)}, "damaged.*labels_0"),
        ({"labels_0": np.array([{}, 1, 2], object)}, "damaged.*allow_pickle"),
        ({"dims": ["a", "a", "b"]}, "damaged.*repeat"),
        ({"status": "done"}, "damaged.*'done'"),
        ({"noise": "cauchy"}, "damaged.*'cauchy'"),
        ({"noise_sigma": -1.0}, "damaged.*sigma"),
    ],
)
def test_wrong_contents_are_named(path, changes, message):
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=f"model.npz: .*{message}"):
        jsntd.load(path)


def test_no_cut_or_flipped_byte_gives_another_model(path):
    whole = path.read_bytes()
    for at in range(0, len(whole), 37):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="damaged or cut short"):
            jsntd.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            result = jsntd.load(path)
        except ValueError as error:
            assert "damaged" in str(error) or "not a saved model" in str(error)
        else:
            assert_same(result, model())


def test_an_absurd_header_is_refused(path):
    rewrite(path, core=None)
    with zipfile.ZipFile(path, "a") as archive, archive.open("core.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="damaged"):
        jsntd.load(path)


def test_models_and_data_are_not_mistaken_for_each_other(path):
    with pytest.raises(ValueError, match="fitted model, not data"):
        jsntd.read(path)
    np.save(path.with_name("data.npy"), np.ones((2, 2)))
    with pytest.raises(ValueError, match=r"not a saved model.*jsntd.read"):
        jsntd.load(path.with_name("data.npy"))
