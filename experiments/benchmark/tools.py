"""Timers and data for the benchmarks."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from experiments.paper.figures import figures
from jsntd.datasets import observe, synthetic

paper_noise = figures("full")[0].noise


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time of `repeats` calls, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def dense(shape: tuple[int, ...], noise: str, ratio: float, seed: int = 0, rank: int = 5) -> Any:
    """Observations of one of the paper's synthetic tensors, and that tensor."""
    tensor = synthetic(seed, shape, rank).tensor
    return np.asarray(observe(seed, tensor, paper_noise(noise), ratio)), np.asarray(tensor)


def in_new_process(*arguments: Any) -> tuple[float, Any]:
    """The wall time and the findings of one of the probes."""
    command = [sys.executable, "-m", "experiments.benchmark.probes", *map(str, arguments)]
    seconds, done = timed(lambda: subprocess.run(command, check=True, stdout=subprocess.PIPE))
    return seconds, json.loads(done.stdout.splitlines()[-1])
