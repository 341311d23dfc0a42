import gc
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

# A worker keeps to one core, or XLA's threads spend a quarter of the time looking for work.
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
if CORES and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
    os.sched_setaffinity(0, [CORES[int(worker.removeprefix("gw")) % len(CORES)]])

# Compiling is most of the suite's time, so workers, subprocesses and later runs share programs.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).resolve().parents[1] / ".jax_cache")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
if "XLA_FLAGS" not in os.environ:
    # The quickest compiler. XLA aborts at a flag that it lacks, so another process tries it first.
    flags = (
        "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops "
        "--xla_cpu_parallel_codegen_split_count=1"  # the workers keep the cores busy
    )
    trial = [sys.executable, "-c", "import jax; jax.devices()"]
    failed = subprocess.run(
        trial, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True
    ).returncode
    os.environ["XLA_FLAGS"] = flags.split()[0] if failed else flags
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and starve the workers
os.environ.setdefault("JSNTD_CACHE", str(Path(os.environ["JAX_COMPILATION_CACHE_DIR"], "programs")))
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "1")  # pytest's stacks are deep
gc.set_threshold(50_000, 20, 20)  # tracing makes millions of objects, and few cycles


def pytest_collection_finish():
    gc.freeze()  # the modules, which each full collection would go through again


@pytest.fixture(scope="session", autouse=True)
def _shared_programs():
    from jsntd.running import batches, programs

    options = programs._CPU_OPTIONS
    options["shipped"], options["optimised"] = options["optimised"], options["quick"]
    batches.cores = lambda: 2  # chunks of trials still run in threads


@pytest.fixture(scope="module", autouse=True)
def _room_for_programs():
    """One process may lack room for all that the tests compile under their own `jax.jit`."""
    import jax

    from jsntd.running import programs

    if programs.is_crowded():
        jax.clear_caches()


@pytest.fixture
def long_running(monkeypatch):
    """Optimises the solver's loops, which then compile in twice the time and run in a fifth."""
    from jsntd.running.programs import Recipe

    def program(recipe, *arguments, plain=Recipe.program):
        loops = recipe.function.__name__ in ("run_block", "solve", "_train")
        return plain(replace(recipe, effort="shipped") if loops else recipe, *arguments)

    monkeypatch.setattr(Recipe, "program", program)


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets beside the checkout; tests that need it skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are not beside the checkout")
    return folder
