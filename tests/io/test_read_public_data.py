import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from jsntd import read


@pytest.mark.parametrize(
    ("name", "source", "variable"),
    [
        ("swimmer.mat", "swimmer.mat", "Y"),
        ("Hangzhou_tensor.mat", "Hangzhou_tensor.mat", "tensor"),
        ("claus.mat", "claus.mat", "X"),
        ("formats/aminoacid_data.txt", "claus.mat", "X"),
        ("formats/aminoacid_data_dense.txt", "claus.mat", "X"),
    ],
)
def test_dense_tensors(real_data, name, source, variable):
    expected = scipy.io.loadmat(real_data / source)[variable]
    assert_allclose(read(real_data / name).data, expected, atol=1e-9)


def test_small_formats(real_data):
    expected = np.arange(1, 25).reshape((3, 1, 4, 2), order="F")
    assert_array_equal(read(real_data / "formats/testfile14.mat"), expected)
    sparse = read(real_data / "formats/pyttb_sptensor.tns").data
    assert (sparse.shape, np.count_nonzero(sparse), sparse[0, 2, 2]) == ((5, 4, 3), 18, 2)
    dorrit = read(real_data / "formats/dorrit.mat").data
    assert (dorrit.shape, round(np.isnan(dorrit).mean(), 3)) == ((27, 121, 24), 0.018)


def test_coil(real_data):
    found = read(real_data / "coil100_obj56")
    assert found.coords["image"].tolist() == [f"obj56__{angle}.png" for angle in range(0, 360, 5)]
    with Image.open(real_data / "coil100_obj56/obj56__10.png") as image:
        assert_array_equal(found.data[..., 2], image)


def test_chicago(real_data):
    found = read(real_data / "chicago.tensor", modes="hour,community,type", unlisted="zero")
    rows = np.loadtxt(real_data / "chicago.tensor", int, skiprows=1, usecols=range(4))
    expected = np.zeros((24, 77, 32))
    expected[tuple(rows[:, :3].T)] = rows[:, 3]
    assert_array_equal(found.data, expected)


def test_large_lists_stay_sparse(real_data):
    flights = read(real_data / "openflight_rectangle.txt").data
    assert (flights.shape, flights.unlisted) == ((539, 3478, 3478), "zero")
    assert flights.values.sum() == 51_982
    path = real_data / "formats/KG_JF17K_3_ids_1based.tns"
    with pytest.raises(ValueError, match="--value none"):
        read(path)
    facts = read(path, value="none").data
    assert_array_equal(facts.indices + 1, np.unique(np.loadtxt(path, int), axis=0))


def test_birmingham(real_data):
    path = real_data / "birmingham_parking_dataset.csv"
    modes = "SystemCodeNumber,LastUpdated:date,LastUpdated:hour"
    found = read(path, modes=modes, value="Occupancy", duplicates="mean")
    table = pd.read_csv(path, parse_dates=["LastUpdated"])
    when = table.LastUpdated.dt
    means = table.groupby([table.SystemCodeNumber, when.date, when.hour]).Occupancy.mean()
    cells = pd.MultiIndex.from_product([labels.tolist() for labels in found.coords.values()])
    assert found.shape == (30, 73, 10)
    assert np.isfinite(found.data).sum() == len(means)
    assert_allclose(found.data.ravel(), means.reindex(cells))
