"""Timers and data for the benchmarks."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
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


def run_python(*arguments: object, checkout: Path | None = None) -> tuple[float, bytes]:
    """The wall time and the output of a new process, with the jsntd of `checkout` if given."""
    paths = [checkout, Path(__file__).parents[2]]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(p) for p in paths if p)}
    command = [sys.executable, "-P", *map(str, arguments)]
    seconds, done = timed(
        lambda: subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment)
    )
    return seconds, done.stdout


def in_new_process(*arguments: object, checkout: Path | None = None) -> tuple[float, Any]:
    """The wall time and the findings of one of the probes."""
    probes = Path(__file__).with_name("probes.py")
    seconds, output = run_python(probes, *arguments, checkout=checkout)
    return seconds, json.loads(output.splitlines()[-1])
