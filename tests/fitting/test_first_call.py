"""What a first call compiles. Unlike its time, that is the same on every run."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jsntd
from jsntd.fitting.jobs import Job
from tests.cases import distance, draw, entries_of

CALLS = {
    "fit": ("jsntd.fit(y, 3)", 2, 3700),
    "cp": ("jsntd.cp(y, 3)", 2, 2900),
    "complete": ("jsntd.complete(y.reshape(-1, 20)[:480, :8])", 18, 6300),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_programs_and_their_lines_are_bounded(name, tmp_path):
    call, most_programs, most_lines = CALLS[name]
    np.save(tmp_path / "y.npy", draw(0, (30, 24, 20), (3, 3, 3), ratio=0.8).y)
    code = f"import jsntd, numpy; y = numpy.load('y.npy'); {call}"
    dumping = {"JAX_DUMP_IR_TO": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | dumping, check=True)
    programs = [file.read_text().splitlines() for file in tmp_path.glob("*.mlir")]
    lines = [line for program in programs for line in program if not line.startswith("#loc")]
    assert 1 <= len(programs) <= most_programs
    assert most_lines / 2 < len(lines) <= most_lines


@pytest.mark.parametrize(
    ("noise", "level", "stored", "censored"),
    [
        ("laplace", 0.02, np.asarray, None),
        ("poisson", 30, np.asarray, None),
        ("gaussian", 0.02, entries_of, (0.03, None)),
    ],
)
def test_the_tuning_in_numpy_is_the_compiled_one(noise, level, stored, censored, monkeypatch):
    y = stored(draw(2, noise=noise, level=level, density=0.8).y)
    on_host = jsntd.fit(y, 2, noise=noise, censored=censored)
    monkeypatch.setattr(Job, "runs_on_host", False)
    compiled = jsntd.fit(y, 2, noise=noise, censored=censored)
    assert distance(on_host.reconstruct(), compiled.reconstruct()) < 1e-3
    assert on_host.ridge == compiled.ridge
