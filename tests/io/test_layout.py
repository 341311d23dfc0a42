import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import jsntd
from jsntd.admm.state import History
from jsntd.data.labelled import Layout

AXES = (pd.Index(["b", "a"], name="site"), pd.Index([3, 4, 5], name="day"))
FACTORS = (np.array([[1.0], [2.0]]), np.array([[1.0], [10.0], [100.0]]))
LONG = pd.DataFrame({"site": [*"bbbaaa"], "day": [3, 4, 5] * 2, "n": [1.0, 10, 100, 2, 20, 200]})


def model(layout):
    fields = (jsntd.Status.CONVERGED, History(*np.ones((3, 1))), jsntd.Gaussian(1.0), (0, 0), 0)
    return jsntd.Result(np.ones((1, 1)), FACTORS, *fields, dims=("site", "day"), layout=layout)


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        (Layout(AXES, name="n", indexed=False), LONG),
        (Layout(AXES, name="n"), LONG.set_index(["site", "day"])),
        (Layout(AXES, across=1), LONG.pivot(index="site", columns="day", values="n")[::-1]),
    ],
)
def test_the_estimate_is_laid_out_as_the_frame_was(layout, expected):
    assert_frame_equal(model(layout).reconstruct(), expected)


def test_a_series_and_its_factors():
    result = model(Layout(AXES, name="n", series=True))
    assert_series_equal(result.reconstruct(), LONG.set_index(["site", "day"]).n)
    assert result.factors[1].loc[5, 0] == 100
