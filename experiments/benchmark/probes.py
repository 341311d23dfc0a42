"""Measurements that need a new process: first fits, and peak memory. Each prints JSON.

Libraries are imported inside the probes, so that each pays for its own.
"""

import json
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np


def peak_bytes() -> int:
    """The process's peak resident memory. Linux's `getrusage` would include its parent's."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def first_fit(library: str, path: str) -> None:
    if library == "tensorly":
        from experiments import peers

        peers.tensorly_masked(np.load(path), (5, 5, 5), **peers.PATIENT)
    else:
        import jsntd

        jsntd.fit(np.load(path), 5)


def fits(path: str, noise: str, calls: str) -> list[float]:
    """The time of each fit in a JSON list of [rows, rank], the first with its compiling."""
    import jsntd

    warnings.simplefilter("ignore")
    y, fit, seconds = np.load(path), jsntd.fit, []
    for rows, rank in json.loads(calls):
        start = time.perf_counter()
        fit(y[:rows], rank, noise=noise)
        seconds.append(time.perf_counter() - start)
    return seconds


def dense_memory(path: str, noise: str) -> dict[str, float]:
    """The peak, input included, above that of a tiny fit. A few steps a stage reach it."""
    import jax

    import jsntd

    warnings.simplefilter("ignore", jsntd.ConvergenceWarning)
    jsntd.fit(np.ones((6, 6, 6), np.float32), 5, noise=noise)
    before, y = peak_bytes(), np.load(path)
    jsntd.fit(y, 5, noise=noise, max_iter=2, tol=0.3)
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return {"inputs": (on_device or peak_bytes() - before) / y.nbytes}


def cp_memory(path: str, rank: str, noise: str) -> int:
    """The peak, input included, above that of a tiny fit."""
    from scipy import sparse

    import jsntd

    jsntd.cp(np.ones((6, 6), np.float32), 1, noise=noise)
    before = peak_bytes()
    jsntd.cp(sparse.load_npz(path) if path.endswith("z") else np.load(path), int(rank), noise=noise)
    return peak_bytes() - before


def fillings(path: str, calls: str) -> tuple[list[float], int]:
    """The time of each call of `complete`, and the peak memory after the first."""
    import jsntd

    y, complete, seconds, peaks = np.load(path), jsntd.complete, [], []
    for _ in range(int(calls)):
        start = time.perf_counter()
        complete(y)
        seconds.append(time.perf_counter() - start)
        peaks.append(peak_bytes())
    return seconds, peaks[0]


def sampled_entries(length: int, count: int, spare: int = 0) -> tuple[Any, Any, Any, float]:
    """Noisy entries of a rank-5 cube, `spare` further indices with their truth, and the floor."""
    import jsntd
    from experiments.scores import free_parameters

    rng, shape = np.random.default_rng(0), (length,) * 3
    core = rng.random((5, 5, 5))
    factors = [rng.random((n, 5)) * (rng.random((n, 5)) < 0.3) for n in shape]
    index = np.stack(np.unravel_index(rng.choice(length**3, count + spare, False), shape), 1)
    truth = np.concatenate(
        [
            np.einsum(
                "abc,ma,mb,mc->m", core, *map(np.take, factors, part.T, [0] * 3), optimize=True
            )
            for part in np.array_split(index, 100)
        ]
    )
    entries = jsntd.Entries(index[:count], truth[:count] + rng.normal(0, 0.1, count), shape)
    least = 0.1 * np.sqrt(free_parameters(core, factors) / count)
    return entries, index[count:], truth[count:], least


def huge_entries(length: str, count: str) -> dict[str, float]:
    import jsntd

    entries, index, truth, least = sampled_entries(int(length), int(count), 100_000)
    error = np.sqrt(np.mean((jsntd.fit(entries, 5).predict(index) - truth) ** 2))
    return {"peak": peak_bytes(), "error": error / least}


def event_file(path: str) -> dict[str, float]:
    import jsntd

    jsntd.fit(jsntd.read(path), 8, noise="poisson")
    return {"peak": peak_bytes()}


if __name__ == "__main__":
    probes: dict[str, Any] = {
        p.__name__: p
        for p in (first_fit, fits, dense_memory, cp_memory, fillings, huge_entries, event_file)
    }
    print(json.dumps(probes[sys.argv[1]](*sys.argv[2:])))
