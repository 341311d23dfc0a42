"""Masks and weights with labels, and containers that could lose their gaps."""

import numpy as np
import pytest
import xarray as xr

import jsntd
from tests.cases import SMALL, distance, draw

Y = draw().y
SEEN = ~np.isnan(Y)
DATA = xr.DataArray(
    np.nan_to_num(Y, nan=9), {"site": list("lkjihgfedcba")}, ("site", "day", "hour")
)


@pytest.fixture(scope="module")
def wanted():
    return jsntd.fit(Y, 2).reconstruct()


def test_a_mask_is_matched_by_names_and_labels(wanted):
    mask = DATA.copy(data=SEEN).sortby("site").transpose("hour", "site", "day")
    result = jsntd.fit(DATA, 2, mask=mask)
    assert distance(result.reconstruct(), wanted) < 1e-5
    np.testing.assert_allclose(result.impute(DATA, mask=mask), np.where(SEEN, Y, wanted), atol=1e-5)
    with pytest.raises(ValueError, match="mask lacks 'a' along 'site'"):
        jsntd.fit(DATA, 2, mask=mask.isel(site=slice(1, None)))
    with pytest.raises(ValueError, match="weights has a mode 'week'"):
        jsntd.fit(DATA, 2, weights=mask.rename(day="week"))


def test_a_list_of_masked_arrays_keeps_its_gaps(wanted):
    slices = [np.ma.masked_equal(part, 9) for part in DATA.values]
    assert distance(jsntd.fit(slices, 2).reconstruct(), wanted) < 1e-5


def test_a_stacked_data_array(wanted):
    grid = xr.DataArray(Y.reshape(3, 4, *SMALL[1:]), dims=("lat", "lon", "day", "hour"))
    stacked = grid.stack(cell=("lat", "lon")).transpose("cell", ...)
    result = jsntd.fit(stacked, 2)
    assert distance(result.reconstruct(), wanted) < 1e-5
    assert result.impute(stacked).unstack().sizes["lon"] == 4
