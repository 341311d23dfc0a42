import io
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import jsntd
from jsntd import plot
from jsntd.admm.state import History
from jsntd.completion.result import Arrays
from jsntd.fitting.rank import RankSelection

HISTORY = History(*np.array([[9, 8, 7], [0.5, 0.2, 0.1], [0.1, 0.001, 0]]))


def model(shape=(12, 10, 8), **changes):
    rng = np.random.default_rng(0)
    matrices = tuple(rng.random((length, 2)) for length in shape)
    core, status = rng.random((2,) * len(shape)), jsntd.Status.CONVERGED
    result = jsntd.Result(core, matrices, status, HISTORY, jsntd.Gaussian(1), (0,) * len(shape), 0)
    return replace(result, **changes)


def completion(shape, **changes):
    result = model(shape, **changes)
    values, gaps = result.reconstruct(), np.random.default_rng(2).random(shape) < 0.4
    arrays = Arrays(values, values - gaps, values + 2 * gaps, gaps)
    return jsntd.Completion(*arrays, result, 0.1, 0.8, arrays)


def images(figure):
    return [image.get_array().filled(np.nan) for axes in figure.axes for image in axes.images]


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def test_labels_are_literal_and_no_setting_changes():
    days = (np.datetime64("2024-03-01") + np.arange(10)).astype("datetime64[ns]")
    odd = np.array([rf"$\bad{{{i}$" for i in range(12)])
    result = model(dims=("$^$", "day", "$_$"), coords={"$^$": odd, "day": days, "$_$": odd[:8]})
    before = matplotlib.rcParams.copy()
    figure = render(plot.overview(result, result.reconstruct()))
    assert {*odd, "$^$", "2024-03-01", r"observed at $_$ = $\bad{4$"} <= texts(figure)
    assert type(figure) is Figure and dict.__eq__(before, matplotlib.rcParams)


def test_factors_mark_exactly_the_zeros():
    matrix = np.array([[2, 0], [0, 0], [1e-9, 0], [0, 0], [0, 0]])
    axes = plot.factors(model((5, 3), matrices=(matrix, np.ones((3, 2))))).axes[0]
    _, first, _, dead = (
        [tuple(path.get_extents().intervalx) for path in marks.get_paths()]
        for marks in axes.collections
    )
    assert (first, dead) == ([(0.5, 1.5), (2.5, 4.5)], [(-0.5, 4.5)])
    assert {"all zero", "80% exact zeros (orange)"} <= texts(axes)


def test_the_core_is_unfolded_with_its_zeros_marked():
    figure = plot.core(model(coefficients=np.arange(8.0).reshape(2, 2, 2)))
    np.testing.assert_array_equal(images(figure)[0], [[np.nan, 2, 1, 3], [4, 6, 5, 7]])
    assert figure.axes[0].collections[0].get_offsets().tolist() == [[0, 0]]
    assert [t.get_text() for t in figure.axes[0].get_xticklabels()] == ["0,0", "1,0", "0,1", "1,1"]


def test_convergence_draws_the_history():
    figure = plot.convergence(model())
    np.testing.assert_array_equal([axes.lines[0].get_ydata() for axes in figure.axes], HISTORY)
    assert [axes.get_yscale() for axes in figure.axes] == ["linear", "linear", "log"]


def test_rank_scores_mark_the_choice():
    ranks, scores = ((3, 2), (2, 2), (1, 2)), np.array([1, 1.01, 40])
    figure = plot.rank_scores(RankSelection((2, 2), ranks, scores, np.array([0, 0.1, 50])))
    line, chosen = figure.axes[0].lines
    assert list(line.get_ydata()) == [40, 1.01, 1] and chosen.get_xydata().tolist() == [[1, 1.01]]
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", ["nan", "mask", "masked", "entries"])
def test_slices_show_the_data_beside_the_estimate(kind):
    result = model((5, 4, 3, 6), dims=tuple("abcd"))
    estimate = result.reconstruct()
    full, seen = estimate + 1, np.random.default_rng(1).random(result.shape) < 0.5
    data = {
        "nan": np.where(seen, full, np.nan),
        "mask": full,
        "masked": np.ma.array(full, mask=~seen),
        "entries": jsntd.Entries(np.argwhere(seen), full[seen], full.shape),
    }[kind]
    mask = seen if kind == "mask" else None
    figure = plot.slices(result, data, mask=mask, modes=("d", 1), at=[(4, 2)])
    observed, restored = images(figure)
    np.testing.assert_allclose(observed, np.where(seen, full, np.nan)[4, :, 2].T)
    np.testing.assert_allclose(restored, estimate[4, :, 2].T)
    assert figure.axes[0].images[0].get_clim() == figure.axes[1].images[0].get_clim()


def test_entries_too_large_to_densify_are_shown_as_block_means():
    result = model((25_600, 256_000, 10**5))
    entries = jsntd.Entries([[0, 1, 7], [99, 999, 7]], [2e5, 3e5], result.shape, "zero")
    observed, restored = images(plot.slices(result, entries))
    assert observed.shape == (256, 256) and observed[0, 0] == observed.sum() == 5
    block = np.argwhere(np.ones((100, 1000, 1))) + np.array([0, 0, 7])
    assert restored[0, 0] == pytest.approx(result.predict(block).mean())
    assert len(plot.factors(result).axes[1].collections[0].get_paths()[0]) < 4000


def test_a_matrix_with_nothing_in_it_still_draws():
    dead = (np.zeros((1, 2)), -np.ones((3, 2)))
    result = model(
        (1, 3), coefficients=np.zeros((2, 2)), matrices=dead, history=History([], [], [])
    )
    figure = render(plot.overview(result, np.full((1, 3), np.nan)))
    assert {"all zero", "observed", "converged after 0 steps"} <= texts(figure)


def test_factors_carry_their_error_bars():
    result = model()
    errors = result.standard_errors(np.random.default_rng(1).normal(result.reconstruct(), 0.05))
    bars = plot.factors(result, errors).axes[0].collections[1].get_segments()
    lengths, own = np.array([np.ptp(bar[:, 1]) for bar in bars]), errors.factors[0][:, 0]
    whole = result.factors[0][:, 0] > 2 * own
    np.testing.assert_allclose((lengths / own)[whole], (lengths / own)[whole][0])
    with pytest.raises(ValueError, match="another model"):
        plot.factors(model((5, 3)), errors)


def test_a_series_shows_its_readings_its_filling_and_its_band():
    done = completion((3, 4, 5), dims=("site", "day", "hour"))
    (axes,) = render(plot.series(done, along=("day", "hour"), at=[2])).axes
    values, lower, upper, gaps = (array[2].ravel() for array in done.arrays)
    filled, known = (line.get_ydata() for line in axes.lines)
    np.testing.assert_array_equal([filled, known], [values, np.where(gaps, np.nan, values)])
    assert set(axes.collections[0].get_paths()[0].vertices[:, 1]) == {*lower, *upper}
    assert {"site = 2", "80% interval", "day, hour"} <= texts(axes)
    with pytest.raises(ValueError, match="different ones of"):
        plot.series(done, along="week")


def test_a_filling_shows_the_data_the_values_and_the_widths():
    done = completion((5, 4, 3, 2))
    seen, filled, widths = images(plot.filling(done, modes=(0, 1), at=[(2, 1)]))
    values, gaps = done.values[..., 2, 1], done.filled[..., 2, 1]
    np.testing.assert_allclose(
        [seen, filled, widths], [np.where(gaps, np.nan, values), values, 3 * gaps]
    )


def test_a_vector_with_gaps_left_open_is_drawn():
    result, gaps = model((9, 1)), np.arange(9) % 3 == 1
    values = np.where(np.arange(9) == 5, np.nan, result.reconstruct()[:, 0])
    arrays = Arrays(values, values - gaps, values + gaps, gaps)
    done = jsntd.Completion(*arrays, result, 0.1, 0.8, arrays)
    np.testing.assert_array_equal(plot.series(done).axes[0].lines[0].get_ydata(), values)
    shown = render(plot.filling(done)).axes[1].images[0]
    assert shown.get_clim() == pytest.approx((np.nanmin(values), np.nanmax(values)))


def test_three_channels_are_shown_in_colour():
    done = completion((20, 16, 3))
    _, filled, widths = images(render(plot.filling(done)))
    np.testing.assert_allclose(filled, (done.values / done.values[~done.filled].max()).clip(0, 1))
    np.testing.assert_allclose(widths, 3 * done.filled.any(2))


def test_a_given_figure_is_drawn_in():
    figure = Figure()
    assert plot.convergence(model(), figure=figure.subfigures(2)[0]) is figure
    assert len(figure.axes) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": (0, -3)}, "two different"),
        ({"modes": ("day", 1)}, "two different"),
        ({"at": 8}, "out of range"),
        ({"at": [(1, 2)]}, r"indices in the modes \[2\]"),
        ({"data": np.ones((12, 10))}, "the model has shape"),
    ],
)
def test_wrong_slices_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        plot.slices(model(), **{"data": np.ones((12, 10, 8)), **options})


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"jsntd\[plot\]"):
        plot.factors(model())
