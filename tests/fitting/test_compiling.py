"""Padding, shared programs, and the cache on disk."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jsntd
from jsntd import limits
from jsntd.fitting import jobs
from jsntd.running import programs, store
from jsntd.running.buckets import Room, room_after_search
from tests.cases import distance, draw

LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"  # of a program that JAX itself keeps


def test_nearby_lengths_and_ranks_share_their_programs():
    y, stages = draw(shape=(14, 10, 9)).y, []
    jsntd.fit(y, 2)
    for rows, rank in ((13, 2), (12, 3), (11, (6, 4, 5))):
        result = jsntd.fit(y[:rows], rank, progress=lambda stage, _: stages.append(stage))
        assert result.shape == (rows, 10, 9) and max(result.rank) == np.max(rank)
    assert "fitting" in stages and "compiling" not in stages


def test_the_fit_after_a_rank_search_runs_the_searchs_loop(monkeypatch):
    rooms, placed = [], jobs.Job.placed
    monkeypatch.setattr(jobs.Job, "placed", lambda j, run: rooms.append(j.room) or placed(j, run))
    assert jsntd.fit(draw(1).y, "auto").rank == (2, 2, 2)
    assert len(rooms) == 2 and rooms[0] == rooms[1]
    assert room_after_search((80, 90, 30), (5, 5, 5), (24, 24, 24), None).rank == (24, 24, 24)
    assert room_after_search((400,) * 3, (2, 2, 2), (32, 32, 32), None) is None


def test_a_fit_compiles_with_the_shipped_options(tmp_path):
    """The other tests replace them with the quickest. Here each effort runs as for a user."""
    case = draw(shape=(16, 16), rank=(2, 2))
    np.save(tmp_path / "y.npy", case.y)
    program = (
        "import jax, jsntd, numpy as np\n"
        "from jsntd.running.runner import HostRunner\n"
        "y = np.load('y.npy')\n"
        "np.save('quick.npy', (result := jsntd.fit(y, 2)).reconstruct())\n"
        "problem = jsntd.make_problem(y, 2, init=result, sparsity=result.sparsity)\n"
        "start = jax.jit(jsntd.init_state)(problem)\n"
        "end = HostRunner(effort='optimised').stage('fitting', problem, start)\n"
        "np.save('optimised.npy', end.reconstruct())\n"
    )
    ours = ("XLA_FLAGS", "JSNTD_CACHE", "JAX_COMPILATION_CACHE_DIR")
    plain = {name: value for name, value in os.environ.items() if name not in ours}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=plain, check=True)
    wanted = jsntd.fit(case.y, 2).reconstruct()
    for effort in ("quick", "optimised"):
        assert distance(np.load(tmp_path / f"{effort}.npy"), wanted) < 0.01


def test_padding_changes_no_result(monkeypatch):
    y = draw(2, noise="poisson", level=30, density=0.8).y
    padded = jsntd.fit(y, 2, noise="poisson")
    monkeypatch.setattr(jobs, "room_for", lambda shape, rank, *_: Room(shape, rank, "quick"))
    stages = []
    exact = jsntd.fit(y, 2, noise="poisson", progress=lambda stage, _: stages.append(stage))
    assert stages[:2] == ["start", "compiling"]  # the survey before the first step runs in NumPy
    assert distance(padded.reconstruct(), exact.reconstruct()) < 1e-4
    assert (padded.n_iter, padded.ridge) == (exact.n_iter, exact.ridge)


def factorised(matrix):
    import jax.numpy as jnp

    return jnp.linalg.cholesky(matrix)


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """Calls a small program as a new process would; gives its result and whether it was traced."""
    monkeypatch.setattr(store, "_folder", None)
    jsntd.cache_programs(tmp_path / "cache")
    traced, jitted = [], programs.Recipe._jitted
    monkeypatch.setattr(programs.Recipe, "_jitted", lambda self: traced.append(1) or jitted(self))

    def call(size=2):
        monkeypatch.setattr(programs, "_programs", type(programs._programs)())
        traced.clear()
        found = programs.compiled(factorised)(9 * np.eye(size))
        assert jax.typeof(found) == jax.typeof(jax.numpy.eye(size))
        return float(found[0, 0]), bool(traced)

    least = getattr(jax.config, LEAST_TIME)
    jax.config.update(LEAST_TIME, np.inf)
    yield call
    jax.config.update(LEAST_TIME, least)


def test_the_cache_skips_tracing_and_outlives_damage(cached, tmp_path):
    assert [cached(), cached()] == [(3, True), (3, False)]
    (file,) = (tmp_path / "cache").iterdir()
    for damage in (file.read_bytes()[:-9], b"", file.read_bytes()[:-1] + b"?"):
        file.write_bytes(damage)
        assert [cached(), cached()] == [(3, True), (3, False)]


def test_the_cache_is_bounded_and_may_be_unwritable_or_off(cached, tmp_path, monkeypatch):
    cached()
    (old,) = (tmp_path / "cache").iterdir()
    os.utime(old, (0, 0))
    monkeypatch.setattr(store, "_LIMIT", 1.5 * old.stat().st_size)
    cached(3)
    assert not old.exists() and cached(3) == (3, False)
    (tmp_path / "file").touch()
    for folder in (tmp_path / "file" / "below", False):
        jsntd.cache_programs(folder)
        assert [cached(), cached()] == [(3, True)] * 2


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_the_cache_reads_nothing_that_others_could_have_written(cached, tmp_path, monkeypatch):
    cached()
    (file,) = (folder := tmp_path / "cache").iterdir()
    file.chmod(0o666)
    assert cached() == (3, True) and file.stat().st_mode & 0o777 == 0o600
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write to it.*chmod"):
        assert cached() == (3, True)
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="another user's"):
        jsntd.cache_programs(folder)
    assert cached() == (3, True)


UPDATED = """
import pathlib, sys, jsntd, jsntd.tensor
from jsntd.running.programs import compiled

file = pathlib.Path(jsntd.tensor.__file__)
file.write_text(file.read_text().replace("xp.where(empty, 0, top", "xp.where(empty, 7, top"))
jsntd.cache_programs("cache")
print(compiled(jsntd.tensor.divide)(1.0, 0.0))
"""


def test_a_process_that_outlives_an_update_leaves_no_old_program_to_the_next(tmp_path):
    shutil.copytree(Path(jsntd.__file__).parent, tmp_path / "jsntd")
    line, own = [sys.executable, "-c", UPDATED], {"PYTHONPATH": str(tmp_path)}
    found = [subprocess.check_output(line, cwd=tmp_path, env=os.environ | own) for _ in range(2)]
    assert list(map(float, found)) == [0, 7]


def test_a_compilation_that_failed_is_tried_again(monkeypatch):
    def out_of_memory(*_):
        raise MemoryError

    program = programs.compiled(lambda x: x + 1)
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(store, "_folder", None)
        patch.setattr(store, "compile_into", out_of_memory)
        program(np.int32(1))
    assert program(np.int32(1)) == 2


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/jobs/7/step", "jobs/7/memory.max"),
        ("4:memory:/jobs/7", "memory/jobs/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_is_the_least_of_the_nested_control_groups(line, file, tmp_path):
    texts = {"proc/self/cgroup": f"3:cpu:/other\n{line}\n", f"sys/fs/cgroup/{file}": "5000\n"}
    for group, limit in (("", "9000"), ("jobs/7/step", "max"), ("other", "1")):
        texts[f"sys/fs/cgroup/{group}/memory.max"] = limit
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert limits.cgroup_limit(tmp_path) == 5000


def test_a_program_from_the_cache_of_jax_is_not_kept_without_its_code(cached, tmp_path):
    jax.config.update(LEAST_TIME, 0)
    cached(5)
    jsntd.cache_programs(tmp_path / "second")
    assert [cached(5), cached(5)] == [(3, True)] * 2


def test_two_commands_share_a_cache_and_a_third_compiles_nothing(tmp_path):
    np.save(tmp_path / "y.npy", draw().y)
    line = [sys.executable, "-m", "jsntd", "fit", tmp_path / "y.npy", "--rank", "2", "--progress"]
    own = {"JSNTD_CACHE": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}
    own["JAX_ENABLE_COMPILATION_CACHE"] = "false"

    def start(*flags):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([*line, *flags], env=os.environ | own, text=True, **pipes)

    first, second = (process.communicate() for process in [start(), start()])
    third, fourth = (start(*flags).communicate() for flags in ((), ("--no-cache",)))
    assert "12 x 10 x 8" in first[0] and first[0] == second[0] == third[0] == fourth[0]
    assert "run_block" in fourth[1] and "run_block" not in third[1]
