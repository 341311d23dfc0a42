import inspect
import os
import shlex
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jsntd
from jsntd.admm.state import History
from jsntd.cli import commands, main
from jsntd.completion.result import Arrays
from jsntd.fitting.rank import RankSelection
from jsntd.noise import NAMED
from jsntd.noise.saved import SavedNoise

SIGMA = 0.02
_rng = np.random.default_rng(0)
CORE, *FACTORS = (_rng.random(shape) for shape in [(2, 2, 2), (12, 2), (10, 2), (8, 2)])
TRUTH = np.einsum("abc,ia,jb,kc->ijk", CORE, *FACTORS)
Y = np.where(_rng.random(TRUTH.shape) < 0.7, _rng.normal(TRUTH, SIGMA), np.nan)
MODEL = jsntd.Result(
    CORE, tuple(FACTORS), jsntd.Status.CONVERGED, History(*np.ones((3, 4))), jsntd.Laplace(0.5),
    (1.0, 2.0, 3.0), 0.25,
)  # fmt: skip
ARRAYS = Arrays(*(np.where(np.isnan(Y), TRUTH + side, Y) for side in (0, -1, 2)), np.isnan(Y))
DONE = jsntd.Completion(*ARRAYS, MODEL, 0.125, 0.9, ARRAYS)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line beside y.npy and saved.npz; gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", Y)
    MODEL.save("saved.npz")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def calls(monkeypatch):
    """The settings of each fit or completion, which returns MODEL or DONE at once."""
    seen = []
    monkeypatch.setitem(vars(jsntd), "complete", lambda data, **given: seen.append(given) or DONE)
    monkeypatch.setitem(vars(jsntd), "fit", lambda data, **given: seen.append(given) or MODEL)
    return seen


def fields(out):
    return dict(map(str.strip, line.split("  ", 1)) for line in out.splitlines() if "  " in line)


def error_of(estimate):
    return np.sqrt(np.mean((estimate - TRUTH) ** 2))


def test_info_prints_what_was_read(run):
    Path("t.csv").write_text(
        "shop;when;n\nSüd;01/02/2024 09:00;1,5\nSüd;01/02/2024 10:00;2\n"
        "Nord;02/02/2024 09:00;-1\nNord;01/02/2024 09:00;-999\n",
        "cp1252",
    )
    flags = "--modes shop,when:date --value n --missing -999 --duplicates sum --date-order dmy"
    status, out, err = run(f"info t.csv {flags} --decimal , --encoding cp1252")
    assert (status, err) == (0, "")
    assert fields(out) == {
        "shape": "2 x 2",
        "mode 0": "shop (2): Nord, Süd",
        "mode 1": "when:date (2): 2024-02-01, 2024-02-02",
        "observed": "2 of 4 (50%)",
        "range": "-1 to 3.5",
        "sum": "2.5",
        "zeros": "0",
        "negative": "1",
    }
    status, _, err = run(f"info t.csv {flags}")
    assert status == 0 and err.startswith("warning: ") and err.count("\n") == 1


def test_info_does_not_densify(run, real_data):
    found = fields(run(f"info '{real_data}/openflight_rectangle.txt'")[1])
    assert (found["shape"], found["range"]) == ("539 x 3478 x 3478", "0 to 1")
    assert (found["sum"], found["listed"]) == ("51982", "51,982; the rest are zero")


def test_every_option_of_read_is_a_flag():
    options = set(inspect.signature(jsntd.read).parameters) - {"path"}
    for command in (commands.info, commands.complete, commands.fit, commands.rank):
        assert options <= {flag.name for flag in command.params}


def test_help_and_info_do_not_import_jax(run):
    code = (
        "import sys; from jsntd.cli import main\n"
        "for line in ('', '--help', '--version', 'fit --help', 'info y.npy'):\n"
        "    assert main(line.split()) == 0\n"
        "assert not {'jax', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "12 x 10 x 8" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("module", "line", "extra"),
    [("click", "--help", "cli"), ("matplotlib", "fit y.npy --rank 2 --plot p.png", "plot")],
)
def test_a_missing_extra_gives_the_line_that_installs_it(run, monkeypatch, module, line, extra):
    monkeypatch.setitem(sys.modules, module, None)
    status, _, err = run(line)
    assert status == 1 and f'pip install "jsntd[{extra}]"' in err and err.count("\n") == 1


def test_fit_writes_the_model_and_the_tensors(run):
    status, out, err = run("fit y.npy --rank 2 --out m.npz --completed c.csv --reconstructed r.mat")
    assert (status, err, fields(out)["rank"]) == (0, "", "2,2,2")
    estimate = jsntd.load("m.npz").reconstruct()
    assert error_of(estimate) < SIGMA / 2
    np.testing.assert_array_equal(jsntd.read("r.mat").data, estimate)
    np.testing.assert_array_equal(jsntd.read("c.csv").data, np.where(np.isnan(Y), estimate, Y))


def test_complete_writes_the_filling_its_marks_and_its_intervals(run):
    status, out, err = run("complete y.npy --rank 2 --out c.csv --intervals --model m.npz")
    assert (status, err, jsntd.load("m.npz").rank) == (0, "", (2, 2, 2))
    assert fields(out)["filled"] == f"{np.isnan(Y).sum()} of 960"
    table, gaps = (
        pd.read_csv("c.csv", converters=dict.fromkeys(["value", "lower", "upper"], float)),
        np.isnan(Y).ravel(),
    )
    assert list(table)[3:] == ["value", "filled", "lower", "upper"]
    np.testing.assert_array_equal(table.filled, gaps)
    np.testing.assert_array_equal(table.value[~gaps], Y.ravel()[~gaps])
    assert error_of(np.where(gaps, table.value, TRUTH.ravel()).reshape(Y.shape)) < SIGMA / 2
    assert ((table.lower < TRUTH.ravel()) & (TRUTH.ravel() < table.upper))[gaps].mean() > 0.95


@pytest.mark.parametrize("suffix", [".mat", ".nc"])
def test_complete_takes_its_flags_and_writes_variables(run, calls, suffix):
    flags = "--level 0.8 --init saved.npz --seed 3 --progress --plot p.svg"
    assert run(f"complete y.npy --out c{suffix} --intervals {flags}")[0] == 0
    assert calls[0].pop("init").rank == (2, 2, 2) and "90% interval" in Path("p.svg").read_text()
    assert calls == [dict(level=0.8, rank=(2, 2, 2), noise=jsntd.Laplace(), seed=3, progress=True)]
    for name, wanted in zip(
        ["tensor" if suffix == ".mat" else "value", *ARRAYS._fields[1:]], ARRAYS
    ):
        np.testing.assert_array_equal(jsntd.read(f"c{suffix}", variable=name).data, wanted)


def test_an_interrupted_completion_saves_its_model(run, monkeypatch):
    def interrupted(*_, **__):
        raise jsntd.Interrupted(MODEL)

    monkeypatch.setitem(vars(jsntd), "complete", interrupted)
    status, _, err = run("complete y.npy --out c.csv --model m.npz")
    assert status == 130 and "--init m.npz" in err and not os.path.exists("c.csv")
    np.testing.assert_array_equal(jsntd.load("m.npz").core, CORE)


def test_a_fit_that_stops_early_warns_in_one_line(run):
    status, out, err = run("fit y.npy --rank 2,2,2 --max-iter 1 --tol 0")
    assert status == 0 and "not saved" in out and err.count("\n") == 1
    assert err.startswith("warning: ") and "raise --max-iter or --tol" in err


def test_flags_reach_fit(run, calls):
    run(
        "fit y.npy --rank auto --noise Laplace --noise-scale 2 --sparsity 1,0,2.5 --ridge 0 "
        "--seed 3 --restarts 2 --max-memory 1.5GiB --penalty l1 --core-sparsity 1 --no-progress "
        "--method admm"
    )
    assert calls.pop() == dict(
        rank="auto", noise=jsntd.Laplace(2), sparsity=(1, 0, 2.5), ridge=0, seed=3, restarts=2,
        max_memory=1.5 * 2**30, penalty="l1", core_sparsity=1, progress=False, init=None,
        method=jsntd.ADMM(),
    )  # fmt: skip
    assert run("fit y.npy --init saved.npz --out saved.npz")[0] == 0
    assert (calls[0]["rank"], calls[0]["noise"]) == ((2, 2, 2), jsntd.Laplace())
    np.testing.assert_array_equal(calls[0]["init"].core, CORE)


def test_noise_takes_every_name_that_the_library_has(run, calls, monkeypatch):
    monkeypatch.setitem(NAMED, "double_exponential", jsntd.Laplace)
    for name in [*NAMED, "Double-Exponential", "auto"]:
        assert run(f"fit y.npy --rank 2 --noise {name}")[0] == 0
    wanted = [*(kind() for kind in NAMED.values()), jsntd.Laplace(), "auto"]
    assert [call["noise"] for call in calls] == wanted


@pytest.mark.parametrize("suffix", [".csv", ".mat", ".nc"])
def test_a_completed_file_has_the_labels_of_its_model(run, monkeypatch, suffix):
    coords = {
        "site": np.array(["010", "007", "=A1", "1.10", "1.1", *"zyxwvut"]),
        "day": np.datetime64("2024-01-10") - np.arange(10),
        "depth": np.arange(8, 0, -1) / 2,
    }
    model = replace(MODEL, dims=tuple(coords), coords=coords)
    monkeypatch.setitem(vars(jsntd), "fit", lambda *_, **__: model)
    assert run(f"fit y.npy --rank 2 --completed c{suffix}")[0] == 0
    found = jsntd.read(f"c{suffix}")
    assert found.dims == model.dims
    np.testing.assert_equal(dict(found.coords), coords)
    np.testing.assert_allclose(found.data, np.where(np.isnan(Y), TRUTH, Y))


@pytest.mark.parametrize(
    ("line", "wanted", "message"),
    [
        ("fits y.npy", 2, "No such command"),
        ("fit y.npy", 2, "Give --rank"),
        ("fit y.npy --rank 2,0", 2, "as in 5,5,5"),
        ("fit y.npy --rank 2 --noise cauchy", 2, "'poisson'"),
        ("fit y.npy --rank 2 --tol nan", 2, "a number from 0 up"),
        ("fit y.npy --rank 2 --max-memory lots", 2, "such as 4GB"),
        ("fit y.npy --rank 2 --noise poisson --noise-scale 1", 1, "has no scale"),
        ("fit y.npy --rank 2 --noise auto --noise-scale 1", 1, "estimates the scale"),
        ("fit absent.npy --rank 2", 1, "does not exist"),
        ("fit y.npy --rank 2 --modes a,b", 1, "does not apply"),
        ("fit y.npy --rank 2 --out absent/m.npz", 1, "folder of absent/m.npz does not exist"),
        ("fit y.npy --rank 2 --out .", 1, "names a folder"),
        ("fit y.npy --rank 2 --out m.mat", 1, "end it in .npz"),
        ("fit y.npy --rank 2 --completed c.xlsx", 1, "end it in .npy, .mat, .csv"),
        ("fit y.npy --rank 2 --completed ./y.npy", 1, "same file as the input"),
        ("fit y.npy --rank 2 --completed link.npy", 1, "same file as the input"),
        ("fit y.npy --rank 2 --completed c.csv --reconstructed c.csv", 1, "as --completed"),
        ("fit . --rank 2 --plot p.png", 1, "one of the input's images"),
        ("fit huge.tns --rank 2 --completed c.npy", 1, "--completed, a whole tensor"),
        ("fit huge.tns --init saved.npz", 1, "model of shape (12, 10, 8)"),
        ("fit y.npy --init own.npz", 1, "own Huber"),
        ("fit y.npy --init y.npy", 1, "not a saved model"),
        ("complete y.npy", 2, "--out"),
        ("complete y.npy --out c.csv --level 90", 2, "between 0 and 1"),
        ("complete y.npy --out link.npy", 1, "--out link.npy is the same file as the input"),
        ("complete y.npy --out c.npy --intervals", 1, "no place for --intervals"),
        ("complete y.npy --out c.csv --model m.mat", 1, "--model m.mat has an unknown suffix"),
        ("complete huge.tns --out c.csv", 1, "with jsntd fit, and use its predict"),
        ("rank y.npy --plot p.txt", 1, "end it in .png"),
        ("rank y.npy --max-rank 2,2", 1, "one rank per mode"),
        ("rank y.npy --max-memory 1kB", 1, "with --max-memory or"),
        ("info saved.npz", 1, "jsntd show"),
        ("show y.npy", 1, "jsntd info"),
    ],
)
def test_a_mistake_gives_one_line_before_any_fit(run, calls, line, wanted, message):
    os.symlink("y.npy", "link.npy")
    Path("huge.tns").write_text("1 1 1 1\n90000 90000 90000 1\n")
    replace(MODEL, noise=SavedNoise("Huber", {})).save("own.npz")
    before = sorted(os.listdir())
    status, out, err = run(line)
    assert (status, out, err.count("\n"), calls) == (wanted, "", 1, [])
    assert err.startswith("error: ") and message in err and sorted(os.listdir()) == before


def test_an_unwritable_folder_is_refused_before_the_fit(run, calls, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "touch", refuse)
    status, _, err = run("fit y.npy --rank 2 --out m.npz")
    assert (status, calls) == (1, []) and "m.npz cannot be written (Permission denied)" in err


@pytest.mark.parametrize("outputs", ["--out m.npz --completed gone/c.npy", "--out gone/m.npz"])
def test_the_model_outlives_a_folder_that_vanishes_during_the_fit(run, monkeypatch, outputs):
    os.mkdir("gone")
    monkeypatch.setitem(vars(jsntd), "fit", lambda *_, **__: os.rmdir("gone") or MODEL)
    status, _, err = run(f"fit y.npy --rank 2 {outputs}")
    (kept,) = set(os.listdir()) - {"y.npy", "saved.npz"}
    assert status == 1 and (kept == "m.npz" or f"saved as {kept}" in err)
    np.testing.assert_array_equal(jsntd.load(kept).core, CORE)


def test_show_prints_and_draws_a_model(run):
    status, out, _ = run("show saved.npz --plot p.svg --reconstructed r.npy")
    found = fields(out)
    assert (status, found["noise"], found["sparsity"]) == (0, "laplace, scale 0.5", "1,2,3 (l0)")
    assert found["status"] == "converged after 4 steps" and "<svg" in Path("p.svg").read_text()
    np.testing.assert_allclose(np.load("r.npy"), TRUTH)


def test_rank_prints_the_scores_and_the_choice(run, monkeypatch):
    def select(data, **given):
        assert data.shape == Y.shape and given == {"max_rank": 3, "noise": "poisson"}
        return RankSelection((2, 2, 2), ((3, 2, 2), (2, 2, 2)), np.array([1, 1.01]), np.ones(2) / 8)

    monkeypatch.setitem(vars(jsntd), "select_rank", select)
    status, out, _ = run("rank y.npy --max-rank 3 --noise poisson --plot p.png")
    assert status == 0 and fields(out)["2,2,2"] == "1.0100 +- 0.1250  <- chosen"
    assert "chosen: --rank 2,2,2" in out and Path("p.png").read_bytes().startswith(b"\x89PNG")


# `python -m jsntd`, after some set-up that makes it call `wait` at the moment under test. The
# handler is set because a background job inherits an ignored SIGINT.
COMMAND = """
import functools, runpy, signal, sys, time, jsntd

def wait():
    print("waiting", file=sys.stderr, flush=True)
    time.sleep(240)

signal.signal(signal.SIGINT, signal.default_int_handler)
{}
runpy.run_module("jsntd", run_name="__main__")
"""
IN_THE_FINAL_STAGE = """
jsntd.fit = functools.partial(jsntd.fit, progress=lambda stage, _: stage == "fitting" and wait())
"""
IN_AN_IMPORT_THAT_SWALLOWS_ERRORS = """
class Finder:
    def find_spec(name, *_):
        try:
            name == "jax" and wait()
        except BaseException:
            pass
sys.meta_path.insert(0, Finder)
"""
IN_A_FINALISER = """
class Garbage:
    def __del__(self):
        print("waiting", file=sys.stderr, flush=True)
        while not sys.modules["jsntd.cli.stopping"].received():
            time.sleep(0.01)
jsntd.fit = lambda *_, **__: (bool(Garbage()), time.sleep(240))
"""
WHILE_WRITING = """
from jsntd.io.writing import export
export._WRITERS[".npy"] = lambda *_: wait()
jsntd.fit = lambda *_, **__: jsntd.load("saved.npz")
"""
WHILE_SAVING = """
import os
result, os.fsync = jsntd.load("saved.npz"), lambda _: wait()
jsntd.fit = lambda *_, **__: result
"""
SIGNALS = [(signal.SIGINT, 130), (signal.SIGTERM, 143)]


def stop(moment, number, again=False):
    """Signal a fit at `moment`; gives its status, its stderr from then on and its new files."""
    line = "fit y.npy --rank 2 --out m.npz --completed c.npy"
    command, before = [sys.executable, "-c", COMMAND.format(moment), *line.split()], os.listdir()
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(200, process.kill)
        watchdog.start()
        try:
            assert "waiting\n" in process.stderr
            process.send_signal(number)
            if again:
                with pytest.raises(subprocess.TimeoutExpired):
                    process.wait(0.5)
                process.send_signal(number)
            err = process.stderr.read().strip()
            return process.wait(), err, set(os.listdir()) - set(before)
        finally:
            watchdog.cancel()
            process.kill()


@pytest.mark.parametrize(("number", "wanted"), SIGNALS)
def test_a_signal_saves_the_model_and_init_goes_on(run, number, wanted):
    status, err, files = stop(IN_THE_FINAL_STAGE, number)
    assert (status, files) == (wanted, {"m.npz"})
    assert "go on with --init m.npz" in err and "Traceback" not in err
    stopped = jsntd.load("m.npz")
    assert stopped.status == jsntd.Status.INTERRUPTED and error_of(stopped.reconstruct()) < SIGMA
    assert run("fit y.npy --init m.npz --out m.npz")[0] == 0
    finished = jsntd.load("m.npz")
    assert finished.converged and error_of(finished.reconstruct()) < SIGMA / 2


@pytest.mark.parametrize(("number", "wanted"), SIGNALS)
def test_a_signal_is_not_lost_in_an_import(run, number, wanted):
    found = stop(IN_AN_IMPORT_THAT_SWALLOWS_ERRORS, number)
    assert found == (wanted, "error: interrupted", set())


def test_ctrl_c_is_not_lost_in_a_finaliser(run):
    assert stop(IN_A_FINALISER, signal.SIGINT) == (130, "error: interrupted", set())


def test_a_signal_while_writing_keeps_the_model_and_leaves_no_part_of_a_file(run):
    assert stop(WHILE_WRITING, signal.SIGTERM) == (143, "error: interrupted", {"m.npz"})
    np.testing.assert_array_equal(jsntd.load("m.npz").core, CORE)


def test_a_second_signal_ends_a_save_that_hangs_and_leaves_no_part_of_it(run):
    message = "error: interrupted again, before the model was saved"
    assert stop(WHILE_SAVING, signal.SIGINT, again=True) == (130, message, set())
