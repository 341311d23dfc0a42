"""From a file to components: the command's flags, its files and its picture."""

import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jsntd
from jsntd.admm.state import History
from jsntd.cli import main
from jsntd.data.scenes import by_pixel

_rng = np.random.default_rng(0)
WAVES, SAMPLES = np.arange(300, 420, 5), ["=1+1", "007", *(f"s{k}" for k in range(18))]
SPECTRA = np.exp(-(((WAVES[:, None] - [330, 385]) / 18) ** 2))
AMOUNTS = _rng.random((20, 2)) * (_rng.random((20, 2)) < 0.8) * [3, 1]
SIGMAS = np.where(_rng.random((20, 24)) < 0.1, 2, 0.01)
TABLE, ERRORS = (
    pd.DataFrame(own, pd.Index(SAMPLES, name="sample"), WAVES)
    for own in (_rng.normal(AMOUNTS @ SPECTRA.T, SIGMAS), SIGMAS)
)
MODEL = jsntd.Result(
    np.array([2.0, 1.0]), (AMOUNTS, SPECTRA), jsntd.Status.CONVERGED, History(*np.ones((3, 4))),
    jsntd.Gaussian(0.5), (1.0, 2.0), 0.25,
    dims=("sample", "column"), coords={"sample": np.array(SAMPLES), "column": WAVES},
)  # fmt: skip


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.rename(columns="{}nm".format).to_csv("named.csv")
    TABLE.rename_axis(index=None).to_csv("y.csv")
    ERRORS.rename_axis(index=None).iloc[::-1, ::-1].to_csv("sd.csv")
    Path("k.csv").write_text("nm,dye\n310,0.5\n300,0.25\n")
    MODEL.save("saved.npz")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def calls(monkeypatch):
    seen = []
    monkeypatch.setitem(vars(jsntd), "cp", lambda data, **given: seen.append(given) or MODEL)
    return seen


def test_one_command_finds_the_parts_and_another_goes_on_with_what_was_known(run):
    pd.Series(SPECTRA[:, 1], WAVES, name="dye").to_csv("dye.csv")
    line = "fit y.csv --cp --rank 2 --uncertainty sd.csv --known column=dye.csv --out m.npz"
    status, out, _ = run(f"{line} --factors parts/a --plot parts.png")
    assert status == 0 and "2 (CP)" in out and Path("parts.png").stat().st_size > 5000
    rows, columns, weights = (
        pd.read_csv(f"parts/a/{name}.csv", index_col=0) for name in ("row", "column", "weights")
    )
    assert rows.index[:3].tolist() == ["'=1+1", "'007", "s0"]
    assert_array_equal(columns.index, WAVES)
    assert_allclose(columns["component_0"], SPECTRA[:, 1], atol=1e-6)
    estimate = rows.to_numpy() * weights["weight"].to_numpy() @ columns.to_numpy().T
    assert np.abs(estimate - AMOUNTS @ SPECTRA.T).max() < 0.05
    assert run("fit y.csv --init m.npz --uncertainty sd.csv --out n.npz")[0] == 0
    assert_allclose(jsntd.load("n.npz").matrices[1][:, 0], SPECTRA[:, 1], atol=1e-6)


def test_flags_become_arguments_matched_by_label(run, calls):
    run("fit y.csv --cp --rank 2 --constraint Row=Simplex --constraint 1=unimodal --known 1=k.csv")
    run("fit y.csv --cp --uncertainty sd.csv")
    first, second = calls
    assert first["constraints"] == {0: "simplex", 1: "unimodal"} and "rank" not in second
    expected = np.full((24, 2), np.nan)
    expected[[0, 2], 0] = 0.25, 0.5
    assert_array_equal(first["fixed"][1], expected)
    assert_array_equal(second["noise"].sigma, SIGMAS)


def test_written_factors_read_back_as_known_ones_also_when_turned(run, calls):
    assert run("show saved.npz --factors f")[0] == run("show saved.npz --factors f")[0] == 0
    pd.DataFrame(SPECTRA.T, ["a", "b"], WAVES).to_csv("across.csv")
    run("fit y.csv --cp --known row=f/sample.csv --known column=across.csv")
    assert_allclose(calls[0]["fixed"][0], AMOUNTS)
    assert_allclose(calls[0]["fixed"][1], SPECTRA)


def test_a_tucker_core_is_written_as_a_table_and_mode_names_never_leave_the_folder(run):
    core = np.array([[1.0, 2], [3, 4]])
    replace(MODEL, coefficients=core, dims=("../up", "Core"), coords={}).save("t.npz")
    assert run("show t.npz --factors f")[0] == 0
    assert sorted(own.name for own in Path("f").iterdir()) == [
        "core.csv", "mode_0.csv", "mode_1.csv",
    ]  # fmt: skip
    assert_array_equal(jsntd.read("f/core.csv"), core)
    assert run("show t.npz --factors f")[0] == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--constraint time=simplex", "the modes are row, column"),
        ("--constraint row=simplex --constraint 0=signed", "twice"),
        ("--known row=k.csv", "does not match the mode row"),
        ("--uncertainty named.csv", "other labels"),
        ("--uncertainty sd.csv --noise poisson", "Gaussian"),
        ("--uncertainty sd.csv --completed sd.csv", "same file"),
        ("--factors y.csv", "is a file"),
        ("--factors .", "would replace row.csv"),
        ("--pixels", "a third mode"),
    ],
)
def test_mistakes_are_refused_before_the_fit(run, calls, flags, message):
    Path("row.csv").write_text("my,own\n1,2\n")
    status, _, error = run(f"fit y.csv --cp {flags}")
    assert status and message in error and not calls
    assert Path("row.csv").read_text() == "my,own\n1,2\n"


def test_each_component_has_a_row_with_curves_over_their_coordinates():
    axes = np.reshape(jsntd.plot.components(MODEL).axes, (2, 2))
    for at, (bars, curve) in enumerate(axes):
        assert_allclose([bar.get_height() for bar in bars.patches], AMOUNTS[:, at])
        assert_allclose(curve.lines[0].get_xydata(), np.c_[WAVES, SPECTRA[:, at]])
    with pytest.raises(ValueError, match="Tucker"):
        jsntd.plot.components(replace(MODEL, coefficients=np.eye(2)))


def test_pixels_are_drawn_as_the_scene_that_they_came_from():
    cube = (AMOUNTS @ SPECTRA.T).reshape(4, 5, 24)
    pixels = by_pixel(jsntd.Labelled(cube, ("row", "column", "band"), {"band": WAVES}))
    assert_array_equal(pixels, AMOUNTS @ SPECTRA.T)
    unmixed = replace(MODEL, dims=pixels.dims, coords=pixels.coords)
    for figure in (jsntd.plot.components(unmixed), jsntd.plot.components(MODEL, scene=(4, 5))):
        assert_array_equal(figure.axes[2].images[0].get_array(), AMOUNTS[:, 1].reshape(4, 5))
    image = jsntd.Result(
        MODEL.weights, (AMOUNTS, SPECTRA, SPECTRA), MODEL.status, MODEL.history, MODEL.noise,
        (0, 0, 0), 0, dims=("row", "column", "band"),
    )  # fmt: skip
    shown = jsntd.plot.components(image).axes[0].images[0].get_array()
    assert_allclose(shown, np.outer(AMOUNTS[:, 0], SPECTRA[:, 0]))
