"""`jsntd.read` against `pandas.read_csv` on a long table: time and peak memory, as ratios.

python -m experiments.benchmark.reading [--rows N] [--cpu]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jsntd
from experiments.benchmark.probes import peak_bytes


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        print(json.dumps(measure(given.measure[0], Path(given.measure[1]), given.cpu)))
        return
    least = {}
    with tempfile.TemporaryDirectory() as folder:
        write_table(path := Path(folder, "long.csv"), given.rows)
        for reader in ("pandas", "jsntd"):
            command = [sys.executable, "-m", __spec__.name, "--measure", reader, str(path)]
            runs = [
                json.loads(subprocess.check_output(command + ["--cpu"] * given.cpu))
                for _ in range(3)
            ]
            least[reader] = np.min([(run["seconds"], run["bytes"]) for run in runs], axis=0)
            print(f"{reader:6}  {least[reader][0]:.2f} s  {least[reader][1] / 1e6:.0f} MB")
    time_ratio, memory_ratio = least["jsntd"] / least["pandas"]
    print(f"read takes {time_ratio:.1f} times the time and {memory_ratio:.1f} times the memory")


if __name__ == "__main__":
    main()
