"""The cost of a step, of a batch and of a first fit; memory; and growth with size."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jsntd
from experiments.benchmark.probes import sampled_entries
from experiments.benchmark.tools import dense, in_new_process, paper_noise, timed
from jsntd.running.runner import HostRunner
from jsntd.tuning.stages import run_start

Lines = Iterator[tuple[str, str]]


def _step_seconds(data: Any, steps: int) -> float:
    problem = jsntd.make_problem(data, 5, noise=paper_noise("gaussian"), sparsity=3.0)
    state = run_start(HostRunner(), problem.with_settings(tol=0.02), jax.numpy.uint32(0))

    @jax.jit
    def loop(problem: Any, state: Any) -> Any:
        return jax.lax.fori_loop(0, steps, lambda _, now: jsntd.admm_step(problem, now), state)

    return timed(lambda: loop(problem, state), 3)[0] / steps


def _pass_seconds(y: np.ndarray) -> float:
    loop = jax.jit(lambda y: jax.lax.fori_loop(0, 200, lambda _, t: 0.5 * t + y, y))
    return timed(functools.partial(loop, jax.device_put(np.nan_to_num(y))), 4)[0] / 200


def steps(shrink: int) -> Lines:
    seconds = []
    for length, order in ((100 // shrink, 3), (50 // shrink, 4), (216 // shrink, 3)):
        y = dense((length,) * order, "gaussian", 0.1)[0]
        seconds.append(_step_seconds(y, 20))
        passes = seconds[-1] / _pass_seconds(y)
        yield (
            f"One dense step, {length}^{order}",
            f"{1e3 * seconds[-1]:.1f} ms, {passes:.0f} passes",
        )
    yield "Step time at ten times the entries, dense", f"{seconds[2] / seconds[0]:.1f} times"
    sizes = [(length // shrink, count // shrink) for length, count in ((500, 10**5), (5000, 10**6))]
    small, large = (_step_seconds(sampled_entries(*size)[0], 4) for size in sizes)
    yield f"The same for `Entries`, to {sizes[1][1]:,}", f"{large / small:.1f} times"


def batches(shrink: int) -> Lines:
    for count, length, rank, ratio in ((64, 20, 3, 0.5), (10, 100 // shrink, 5, 0.3)):
        shape = (length,) * 3
        stack = np.stack([dense(shape, "gaussian", ratio, seed, rank)[0] for seed in range(count)])

        def loop(stack: np.ndarray = stack, rank: int = rank) -> list[Any]:
            return [jsntd.fit(y, rank) for y in stack]

        together = timed(functools.partial(jsntd.fit_batch, stack, rank), 3)[0]
        gain = timed(loop, 3)[0] / together
        yield f"`fit_batch` against a loop, {count} of {length}^3", f"{gain:.2f} times as fast"


def first_fits(shrink: int) -> Lines:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "y.npy")
        np.save(path, dense((100 // shrink,) * 3, "gaussian", 0.1)[0])
        runs = [
            [in_new_process("first_fit", name, path)[0] for name in ("jsntd", "tensorly")]
            for _ in range(2)
        ]
        own, peer = np.min(runs, 0)
        yield (
            f"First fit in a new process, {100 // shrink}^3, with imports and compiling",
            f"{own:.1f} s, against TensorLy's {peer:.1f} s",
        )


def memory(shrink: int, data: Path | None) -> Lines:
    for noise, length in (("gaussian", 250 // shrink), ("laplace", 250 // shrink)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "y.npy")
            np.save(path, dense((length,) * 3, "gaussian", 0.1)[0].astype(np.float32))
            inputs = in_new_process("dense_memory", path, noise)[1]["inputs"]
        yield f"Peak memory, {length}^3, {noise}", f"{inputs:.1f} times the input"
    length, count = 5000 // shrink, 2_000_000 // shrink
    found = in_new_process("huge_entries", length, count)[1]
    yield (
        f"`Entries`: {count:,} of {length}^3, rank 5",
        f"{found['peak'] / 1e9:.2f} GB, {found['error']:.2f} times the floor",
    )
    if data is not None:
        found = in_new_process("event_file", data / "openflight_rectangle.txt")[1]
        yield "OpenFlights, Poisson, rank 8", f"{found['peak'] / 1e9:.2f} GB"
