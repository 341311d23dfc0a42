"""Padding, shared programs, and the cache on disk."""

import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest

import jsntd
from jsntd import limits
from jsntd.fitting import jobs
from jsntd.running import cache, programs
from jsntd.running.buckets import Room, room_after_search
from tests.cases import distance, draw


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


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """Calls a small program as a new process would; gives its result, and if it was compiled."""
    events = []

    def listener(event, **_):
        events.append(event)

    def call(size=2):
        events.clear()
        found = programs.compiled(lambda matrix: jax.numpy.linalg.cholesky(matrix))(
            9 * np.eye(size)
        )
        return float(np.asarray(found)[0, 0]), "/jax/compilation_cache/cache_hits" not in events

    programs.compiled(lambda x: x)(np.int32(0))  # the compiler's options are tried first
    jax.monitoring.register_event_listener(listener)
    monkeypatch.setenv("JSNTD_CACHE", str(tmp_path / "cache"))
    with cache.caching(True):
        yield call
    jax.monitoring.unregister_event_listener(listener)


def test_the_cache_skips_compiling_and_outlives_damage(cached, tmp_path):
    assert [cached(), cached()] == [(3, True), (3, False)]
    (file,) = (tmp_path / "cache").glob("*-cache")
    for damage in (file.read_bytes()[:-9], b""):
        file.write_bytes(damage)
        with warnings.catch_warnings(action="ignore"):
            assert cached() == (3, True)


def test_the_cache_is_bounded_and_may_be_unwritable_or_off(cached, tmp_path, monkeypatch):
    cached()
    (old,) = (tmp_path / "cache").glob("*-cache")
    monkeypatch.setitem(cache._ON, "jax_compilation_cache_max_size", 3 * old.stat().st_size // 2)
    jsntd.cache_programs()
    cached(3)
    assert not old.exists() and cached(3) == (3, False)
    (tmp_path / "file").touch()
    for folder in (tmp_path / "file" / "below", False):
        jsntd.cache_programs(folder)
        assert [cached(), cached()] == [(3, True)] * 2


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_the_cache_reads_nothing_that_others_could_have_written(cached, tmp_path, monkeypatch):
    cached()
    (folder := tmp_path / "cache").chmod(0o777)
    with pytest.warns(UserWarning, match="others can write to it.*chmod"):
        jsntd.cache_programs(folder)
    assert cached() == (3, True)
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="another user's"):
        jsntd.cache_programs(folder)
    assert cached() == (3, True)


def test_a_compilation_that_failed_is_tried_again(monkeypatch):
    def out_of_memory(*_):
        raise MemoryError

    program = programs.compiled(lambda x: x + 1)
    assert program(np.float32(1)) == 2
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(jax.stages.Lowered, "compile", out_of_memory)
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


def test_two_commands_share_a_cache_and_a_third_compiles_nothing(tmp_path):
    np.save(tmp_path / "y.npy", draw().y)
    line = [sys.executable, "-m", "jsntd", "fit", tmp_path / "y.npy", "--rank", "2", "--progress"]
    own = {"JSNTD_CACHE": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}

    def start(*flags):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([*line, *flags], env=os.environ | own, text=True, **pipes)

    first, second = (process.communicate() for process in [start(), start()])
    third, fourth = (start(*flags).communicate() for flags in ((), ("--no-cache",)))
    assert "12 x 10 x 8" in first[0] and first[0] == second[0] == third[0] == fourth[0]
    hit = "cache hit for 'jit_run_block'"
    assert hit in third[1] and "run_block" in fourth[1] and hit not in fourth[1]
