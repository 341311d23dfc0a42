"""What the field learns, against covariances that are known."""

import numpy as np
import pytest
from scipy.linalg import subspace_angles

import jsntd
from tests.cases import MID
from tests.completion.test_filling import hide


def learned(y, *rank):
    return jsntd.complete(y, *rank)._kept.memory.posterior.field


@pytest.fixture(scope="module")
def loadings():
    """A mode with three common factors, white noise, and the field that was learned from them."""
    rng = np.random.default_rng(0)
    common = np.linalg.qr(rng.normal(size=(MID[0], 3)))[0]
    y = 10 + np.tensordot(common * [6, 5, 4], rng.normal(size=(3, *MID[1:])), 1)
    return common, learned(hide(y + 0.2 * rng.normal(size=MID), rng)[0], 4), y.std()


def test_the_leading_vectors_of_a_mode_span_its_common_factors(loadings):
    common, field, _ = loadings
    assert subspace_angles(field.model.bases[0][:, :3], common).max() < 0.15


def test_the_variance_left_beside_those_is_that_of_the_noise(loadings):
    _, field, spread = loadings
    spectrum = field.model.spectrum
    beside = np.median(np.asarray(spectrum.signal())[8:]) + spectrum.noise
    assert beside == pytest.approx(0.2**2 / (spread**2 + 0.2**2), rel=0.3)


def test_a_long_mode_gets_no_matrix_and_a_peak_at_its_period():
    rng, length, period = np.random.default_rng(1), 1024, 16
    y = np.sin(2 * np.pi * np.arange(length) / period) + rng.normal(size=length)
    field = learned(np.where(rng.random(length) < 0.2, np.nan, y)).model
    assert field.bases == (None,)
    peak = np.argmax(np.asarray(field.spectrum.signal())[8:]) + 8
    assert abs(peak - 2 * length / period) <= 1
