"""`jsntd.read` against `pandas.read_csv` on a long table: time and peak memory, as ratios.

python -m experiments.benchmark.reading [--rows N] [--cpu]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jsntd
from experiments.benchmark.probes import peak_bytes

ROWS = 2_000_000


def write_table(path: Path, rows: int) -> None:
    """Readings by site, date and hour, in a random order, with a sixth of the cells absent."""
    rng, days = np.random.default_rng(0), max(rows // 4000, 1)
    shape = (200, days, 24)
    site, day, hour = np.unravel_index(rng.permutation(np.prod(shape))[:rows], shape)
    table = {
        "site": np.array([f"site {number}" for number in range(200)])[site],
        "date": (np.datetime64("2020-01-01") + np.arange(days)).astype(str)[day],
        "hour": hour,
        "value": rng.gamma(2, 20, len(hour)).round(3),
    }
    pd.DataFrame(table).to_csv(path, index=False)


def measure(reader: str, path: Path, cpu: bool) -> dict[str, float]:
    """One reading's seconds, and the bytes by which it raises the peak of this process."""
    read = jsntd.read if reader == "jsntd" else pd.read_csv
    clock = time.process_time if cpu else time.perf_counter
    before, start = peak_bytes(), clock()
    read(path)
    return {"seconds": clock() - start, "bytes": peak_bytes() - before}


def compare(rows: int, cpu: bool = False) -> Iterator[tuple[str, str]]:
    """The benchmark's line, from the best of three new processes for each reader."""
    least = {}
    with tempfile.TemporaryDirectory() as folder:
        write_table(path := Path(folder, "long.csv"), rows)
        for reader in ("pandas", "jsntd"):
            command = [sys.executable, "-m", __spec__.name, "--measure", reader, str(path)]
            runs = [
                json.loads(subprocess.check_output(command + ["--cpu"] * cpu)) for _ in range(3)
            ]
            least[reader] = np.min([(run["seconds"], run["bytes"]) for run in runs], axis=0)
    (seconds, peak), (slower, larger) = least["jsntd"], least["jsntd"] / least["pandas"]
    yield (
        f"`read`, long CSV of {rows:,} rows",
        f"{seconds:.2f} s and {peak / 1e6:.0f} MB: {slower:.1f} times the time of "
        f"`pandas.read_csv`, and {larger:.1f} times its memory",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=ROWS)
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        print(json.dumps(measure(given.measure[0], Path(given.measure[1]), given.cpu)))
    else:
        print(*next(compare(given.rows, given.cpu)), sep=": ")


if __name__ == "__main__":
    main()
