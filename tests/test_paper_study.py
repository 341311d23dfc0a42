import numpy as np
import pandas as pd
import pytest

from experiments.paper import methods
from experiments.paper.__main__ import main
from experiments.paper.claims import verdicts
from experiments.paper.figures import figures, truth
from experiments.paper.folder import Results


def test_the_tiny_study_runs_in_parts_resumes_and_redraws(tmp_path, capsys):
    shared = ["--tiny", "--noises", "gaussian", "--out", str(tmp_path)]
    main([*shared, "--figures", "1,3", "--methods", "default,admm,paper"])
    assert "Figure 3 is skipped" in capsys.readouterr().out
    main([*shared, "--figures", "1,2", "--methods", "tproduct,matrix"])
    rows = {path: path.read_bytes() for path in (tmp_path / "rows").iterdir()}
    main([*shared, "--figures", "1"])
    assert rows == {path: path.read_bytes() for path in (tmp_path / "rows").iterdir()}

    (tmp_path / "figure1.png").unlink()
    main(["--redraw", "--out", str(tmp_path)])
    assert (tmp_path / "figure1.png").read_bytes().startswith(b"\x89PNG")
    means = pd.read_csv(tmp_path / "figure1.csv").set_index(["method", "ratio"])
    raw = pd.read_csv(tmp_path / "rows" / "figure1-matrix-gaussian.csv")
    assert len(means) == 15
    np.testing.assert_allclose(means.mse["matrix"], raw.mse, rtol=1e-4)
    for method in ("default", "admm"):
        assert means.mse[method, 0.6] < 0.01 / 3  # well below the noise's variance

    bounds = pd.read_csv(tmp_path / "rows" / "figure2-bounds.csv")
    assert list(bounds.applies) == list(bounds.noise != "poisson")
    summary = (tmp_path / "summary.md").read_text()
    search = pd.read_csv(tmp_path / "rows" / "figure1-paper-gaussian-search.csv")
    chosen = search.loc[search.held_out_error.idxmin()]
    assert list(search.nunique()[:3]) == [7, 3, 3]  # every value of each axis
    point = " | ".join(f"{value:g}" for value in chosen[:3])
    assert f"| 1 | gaussian | {point} | 11 |" in summary
    assert "no bound applies" in summary
    with pytest.raises(SystemExit, match="holds the tiny study"):
        main(["--quick", "--out", str(tmp_path)])


def test_verdicts_follow_the_rows_and_a_single_miss_fails_a_claim():
    errors = {"default": [3, 1.5, 1], "paper": [4, 4.5, 4], "matrix": [9, 4.2, 4.1]}
    rows = {
        (method, "gaussian"): {
            ratio: [{"mse": mse, "n_observed": 1000 * ratio}]
            for ratio, mse in zip((0.2, 0.4, 0.6), curve)
        }
        for method, curve in errors.items()
    }
    bounds = [{"noise": "gaussian", "ratio": 0.2, "applies": "True", "tucker": 3.5, "matrix": 10}]
    found = verdicts([Results(figures("tiny")[1], rows, bounds)])
    assert {(v.claim[:11], v.subject) for v in found if v.verdict == "failed"} == {
        ("Error falls", "paper"),
        ("Tucker beat", "paper"),
        ("Errors lie ", "paper"),
        ("MSE scales ", "paper"),
    }
    assert sum(v.verdict == "held" for v in found) == 7
    assert {"2 of 3; not at gaussian 0.4", "1 of 1: gaussian -1.00"} <= {v.evidence for v in found}


def test_methods_are_compared_on_the_trials_they_share():
    rows = {
        ("default", "gaussian"): {0.2: [{"mse": 1}, {"mse": 9}]},
        ("matrix", "gaussian"): {0.2: [{"mse": 2}], 0.4: [{"mse": 1}]},
    }
    results = Results(figures("tiny")[1], rows, [])
    assert results.paired("default", "matrix", "gaussian") == ({0.2: 1}, {0.2: 2})
    assert results.caption.endswith("2 trials, 1 for matrix")


def test_colour_images_come_back_unstacked():
    rng = np.random.default_rng(0)
    images = np.einsum("i,j,ck->ijck", 1 + rng.random(12), 1 + rng.random(10), rng.random((2, 4)))
    noisy = rng.normal(images, 0.01).astype(np.float32)
    (result,) = methods.tproduct([noisy], (2, 2, 2, 2), noise="gaussian")
    np.testing.assert_allclose(result.reconstruct(), images, atol=0.05)


def test_the_images_have_the_papers_shapes_and_scales(real_data):
    swimmer, coil = figures("full")[2:]
    assert set(np.unique(truth(swimmer, "gaussian", real_data))) == {0, 1}
    assert set(np.unique(truth(swimmer, "poisson", real_data))) == {1, 39}
    image = pytest.importorskip("PIL.Image").open(real_data / "coil100_obj56" / "obj56__245.png")
    with image:
        last = np.asarray(image.convert("RGB").reduce(2))
    poses = truth(coil, "laplace", real_data)
    assert poses.shape == (64, 64, 3, 50)
    np.testing.assert_allclose(poses[..., -1] * 255, last, atol=0.51)


@pytest.mark.parametrize("arguments", ["--figures 5", "--trials 0", "--data missing", "--redraw"])
def test_bad_arguments_end_with_a_message(tmp_path, arguments):
    with pytest.raises(SystemExit) as stop:
        main([*arguments.split(), "--out", str(tmp_path)])
    assert stop.value.code and not list(tmp_path.iterdir())
