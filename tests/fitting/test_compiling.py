"""Padding, shared programs, and the cache on disk."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jsntd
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


def test_padding_changes_no_result(monkeypatch):
    y = draw(2, noise="poisson", level=30, density=0.8).y
    padded = jsntd.fit(y, 2, noise="poisson")
    monkeypatch.setattr(jobs, "room_for", lambda shape, rank, *_: Room(shape, rank, "quick"))
    stages = []
    exact = jsntd.fit(y, 2, noise="poisson", progress=lambda stage, _: stages.append(stage))
    assert stages[0] == "compiling"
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
