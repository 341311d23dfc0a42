"""How the time and the memory of `complete` grow with the data."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from experiments.benchmark.scaling import Lines
from experiments.benchmark.tools import in_new_process

_CUBES, _HUGE, _ROWS, _COLUMNS = (93, 200), 342, (20_000, 200_000), 12  # tenfold steps


def _drift(rng: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    shocks = rng.standard_normal(shape, np.float32)
    return lfilter([math.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0).astype(np.float32)


def cube(length: int) -> np.ndarray:
    """Twelve smooth components, local drift and noise, with 30% missing at random."""
    rng, shape = np.random.default_rng(0), (length,) * 3
    factors = [_drift(rng, (length, 12), 0.9) for _ in shape]
    y = 20 + np.einsum("ia,ja,ka->ijk", *factors, optimize=True) + 0.5 * _drift(rng, shape, 0.8)
    y += 0.3 * rng.standard_normal(shape, np.float32)
    return np.where(rng.random(shape, np.float32) < 0.3, np.float32("nan"), y)


def table(rows: int) -> np.ndarray:
    """Sensors with a shared drift and their own, and a fifth missing in runs of eight."""
    rng = np.random.default_rng(0)
    y = 20 + _drift(rng, (rows, 1), 0.98) + 0.5 * _drift(rng, (rows, _COLUMNS), 0.9)
    out = (rng.random((math.ceil(rows / 8), _COLUMNS)) < 0.2).repeat(8, 0)[:rows]
    return np.where(out, np.float32("nan"), y)


def _measured(make: Callable[[int], np.ndarray], size: int, calls: int) -> tuple[int, list, int]:
    """The entries, the seconds of each call in a new process, and the first one's peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "y.npy"), y := make(size))
        seconds, peak = in_new_process("fillings", path, calls)[1]
    return y.size, seconds, peak


def growth(shrink: int) -> Lines:
    for make, sizes in ((cube, _CUBES), (table, _ROWS)):
        small, large = (_measured(make, size // shrink, 2) for size in sizes)
        first, again = (f"{a:.1f} s, {b:.1f} s ({b / a:.1f}x)" for a, b in zip(small[1], large[1]))
        each = (large[2] - small[2]) / (large[0] - small[0])
        yield (
            f"`complete`, a {make.__name__} of {small[0]:,} and of {large[0]:,} entries",
            f"first call {first}; next {again}; {each:.0f} bytes for each further entry",
        )


def huge(shrink: int) -> Lines:
    entries, (seconds,), peak = _measured(cube, _HUGE // shrink, 1)
    yield f"`complete`, a cube of {entries:,} entries", f"{seconds:.0f} s, {peak / 1e9:.1f} GB"
