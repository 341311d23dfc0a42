import functools
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import jsntd
from jsntd import Gaussian
from jsntd.datasets import synthetic
from jsntd.sweeping.fingerprint import fingerprint

SHAPE = (12, 10, 8)
TRUTH = np.full(SHAPE, 2.0, np.float32)
CALLS = []


def filled(data, rank, noise, fill=0.0):
    """A method whose error is known: the observations, with a constant in the gaps."""
    CALLS.append(SimpleNamespace(data=data, rank=rank, noise=noise))
    return [
        SimpleNamespace(reconstruct=functools.partial(np.nan_to_num, y, nan=fill)) for y in data
    ]


def run(truth=TRUTH, rank=2, **changes):
    CALLS.clear()
    grid = {"ratios": [0.3, 0.6], "noises": Gaussian(0.5), "methods": {"fill": filled}, "trials": 3}
    return jsntd.sweep(truth, rank, **grid | changes)


def untimed(rows):
    return [row | {"seconds": None} for row in rows]


def test_rows_are_tidy_and_hold_the_errors(tmp_path):
    reports = []
    rows = run(
        noises=[Gaussian(0.5), Gaussian(1.0)],
        settings={"fill": [0.0, 2.0]},
        path=tmp_path / "new" / "rows.csv",
        progress=lambda *report: reports.append(report),
    )
    table = pd.read_csv(tmp_path / "new" / "rows.csv")
    assert reports == [("fill", 3)] * 8
    assert len(table.drop_duplicates(["scale", "ratio", "fill", "trial"])) == len(rows) == 24
    np.testing.assert_allclose(table.mse, pd.DataFrame(rows).mse)
    seen = table.n_observed / TRUTH.size
    np.testing.assert_allclose(seen, table.ratio, atol=0.05)
    expected = seen * table.scale**2 + (1 - seen) * (2 - table.fill) ** 2
    np.testing.assert_allclose(table.mse, expected, rtol=0.2)
    np.testing.assert_allclose(table.relative_error, np.sqrt(table.mse) / 2)


def test_methods_share_observations_and_are_told_the_scale_only_on_request():
    run(ratios=0.5, methods={"a": filled, "b": filled})
    np.testing.assert_array_equal(CALLS[0].data, CALLS[1].data)
    assert not np.array_equal(*CALLS[0].data[:2], equal_nan=True)
    assert CALLS[0].noise == Gaussian()
    run(known_scale=True, settings={"rank": [3]})
    assert (CALLS[0].noise, CALLS[0].rank) == (Gaussian(0.5), 3)


def test_the_default_method_denoises_each_trials_own_tensor():
    draw = functools.partial(synthetic, shape=SHAPE, rank=2, density=0.8)
    rows = run(draw, noises=Gaussian(0.01), ratios=[0.5, 0.9], methods=None, trials=1)
    assert [(row["method"], row["converged"]) for row in rows] == [("default", True)] * 2
    for row in rows:  # least squares on 68 unknowns, with room for chance
        assert row["mse"] < 2 * 0.01**2 * 68 / row["n_observed"]
    rows = run(draw, ratios=1.0, noises=Gaussian(1e-6))
    assert [row["mse"] for row in rows] == pytest.approx([1e-12] * 3, rel=0.2, abs=0)
    assert np.abs(CALLS[0].data[0] - CALLS[0].data[1]).max() > 0.1


def test_cells_that_differ_only_in_numbers_compile_nothing():
    lowered, after_each_cell = [], []

    def listen(event, *_, **__):
        lowered.append("jaxpr_to_mlir" in event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jax.jit(lambda x: x + 1)(0)
        assert any(lowered)
        run(
            drawn,
            ratios=[0.5, 0.9],
            noises=[Gaussian(0.01), Gaussian(0.1)],
            methods={"matrix": jsntd.baselines.fit_matrix_batch},
            settings={"sparsity": [1.0, 3.0]},
            trials=2,
            progress=lambda *_: after_each_cell.append(sum(lowered)),
        )
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert after_each_cell == after_each_cell[:1] * 8


def test_a_file_saved_by_a_spreadsheet_resumes(tmp_path):
    def settled(data, rank, noise):
        return [SimpleNamespace(**vars(r), converged=True) for r in filled(data, rank, noise)]

    path = tmp_path / "rows.csv"
    rows = run(methods={"a": settled}, path=path)
    path.write_text(path.read_text().replace("True", "TRUE"), "utf-8-sig", newline="\r\n")
    assert run(methods={"a": settled}, path=path) == rows
    path.write_bytes(path.read_bytes().replace(b"TRUE", b"WAHR"))
    with pytest.raises(ValueError, match=r"line 2 .* damaged"):
        run(methods={"a": settled}, path=path)


def test_a_kill_at_any_point_loses_and_repeats_nothing(tmp_path):
    path = tmp_path / "rows.csv"
    whole, content = run(path=path), path.read_bytes()
    ends = [at + 1 for at, byte in enumerate(content) if byte == ord("\n")]
    for cut in [0, *(end - back for end in ends for back in (0, 1, 30))]:
        path.write_bytes(content[:cut])
        kept = max(content[:cut].count(b"\n") - 1, 0)
        rows = run(path=path)
        assert sum(len(call.data) for call in CALLS) == 6 - kept
        assert rows[:kept] == whole[:kept]
        assert untimed(rows) == untimed(whole)
        assert list(pd.read_csv(path).fingerprint) == [row["fingerprint"] for row in whole]


def test_each_cell_is_on_disk_as_it_ends_and_the_grid_can_grow(tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(path=tmp_path / "rows.csv", progress=stop)
    assert list(pd.read_csv(tmp_path / "rows.csv").ratio) == [0.3] * 3
    rows = run(path=tmp_path / "rows.csv", trials=4)
    assert [len(call.data) for call in CALLS] == [1, 4]
    assert untimed(rows) == untimed(run(trials=4))


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"rank": 3},
        {"truth": TRUTH + 1},
        {"noises": Gaussian(0.4)},
        {"known_scale": True},
        {"trials": 2},
        {"settings": {"fill": [1.0]}},
        {"methods": {"fill": functools.partial(filled, fill=1.0)}},
    ],
)
def test_rows_made_with_other_settings_are_refused_and_kept(tmp_path, change):
    run(path=tmp_path / "rows.csv")
    before = (tmp_path / "rows.csv").read_bytes()
    with pytest.raises(ValueError, match="other settings"):
        run(path=tmp_path / "rows.csv", **change)
    assert (tmp_path / "rows.csv").read_bytes() == before


def drawn(key):
    return np.asarray(synthetic(key, SHAPE, 2, density=0.8).tensor)


def test_a_drawn_truth_may_differ_by_rounding_and_no_more(tmp_path):
    rows = run(drawn, path=tmp_path / "rows.csv")
    assert run(lambda key: np.nextafter(drawn(key), 9), path=tmp_path / "rows.csv") == rows
    assert not CALLS
    for change in (np.flip, lambda x: 1.01 * x, lambda x: np.where(x == x.min(), np.nan, x)):
        with pytest.raises(ValueError, match="other settings"):
            run(lambda key, change=change: change(drawn(key)), path=tmp_path / "rows.csv")


STORED = {
    "noises": [Gaussian(0.1), jsntd.Laplace(0.1), jsntd.Poisson()],
    "methods": {
        "default": {},
        "paper": {"method": jsntd.Paper(50), "bounds": jsntd.Bounds(9, 1, 1)},
        "matrix": jsntd.baselines.fit_matrix_batch,
    },
    "ratios": 0.6,
    "trials": 1,
}


@pytest.mark.parametrize(("name", "truth"), [("drawn", drawn), ("given", TRUTH)])
def test_a_stored_sweep_resumes_whole(tmp_path, name, truth):
    """These files stand for users' own: never write them anew."""
    stored = Path(__file__).with_name("sweeps_v1") / f"{name}.csv"
    path = shutil.copy(stored, tmp_path)
    with warnings.catch_warnings(action="ignore", category=jsntd.ConvergenceWarning):
        rows = run(truth, **STORED, path=path)
    np.testing.assert_allclose([row["mse"] for row in rows], pd.read_csv(stored).mse)
    assert Path(path).read_bytes() == stored.read_bytes()


def test_fingerprints_follow_values_and_not_the_process():
    source = "{'method': jsntd.Paper(50), 'f': lambda y: y + 1, 'fixed': {'core', 0}}"
    script = f"import jsntd, jsntd.sweeping.fingerprint as f; print(f.fingerprint({source}))"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert printed.stdout.decode().strip() == fingerprint(eval(source))
    for other in (source.replace("50", "70"), source.replace("+ 1", "+ 2")):
        assert fingerprint(eval(other)) != fingerprint(eval(source))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ratios": []}, "ratios is empty"),
        ({"ratios": [0.5, 30]}, "share of entries"),
        ({"ratios": [0.5, 0.5]}, "list each once"),
        ({"noises": "gaussian"}, "needs its scale"),
        ({"methods": [filled]}, "methods must map"),
        ({"settings": {"noise": ["poisson"]}}, "names a column"),
        ({"settings": {"fill": [np.nan]}}, "finite values"),
        ({"trials": 0}, "trials must be"),
        ({"truth": 0 * TRUTH}, "not all zero"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        run(**change)
