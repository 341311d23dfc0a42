import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import jsntd
from tests.cases import distance
from tests.fitting.on_devices import STACK, Y


def launch(*arguments):
    command = [sys.executable, "-m", "tests.fitting.on_devices", *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True
    )


def findings(*processes):
    try:
        with ThreadPoolExecutor() as pool:  # a full pipe would stop its process, and so both
            outputs = list(pool.map(lambda own: own.communicate(timeout=400)[0], processes))
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def gap(estimate, y):
    return distance(estimate, jsntd.fit(y, 2).reconstruct())


def test_four_devices_fill_as_one_does():
    (found,) = findings(launch("complete"))
    assert max(found["gaps"]) < 0.02 and found["share"] < 0.26


def test_four_devices_give_the_one_device_result_and_hold_only_their_share():
    (found,) = findings(launch("fit"))
    assert max(found["dense"], *map(gap, found["trials"], STACK)) < 1e-3
    assert found["admm"] < 1e-3
    assert all(pure["gap"] < 1e-3 and pure["share"] == 0.25 for pure in found["sharded"])
    for layout in found["layouts"]:
        assert layout["large"] >= 2
        assert layout["share"] == pytest.approx(0.25)
        assert layout["moved"] <= 15 * 2 * 3  # one factor's normal equations, of 2,310 entries


def test_four_devices_give_the_one_device_cp_model():
    assert max(findings(launch("cp"))[0]) < 1e-3


def test_a_likelihoods_arrays_are_sharded_with_dense_and_listed_data():
    assert max(findings(launch("fields"))[0]) < 1e-3


def test_two_processes_each_with_its_own_part():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    first, second = findings(launch(0, port), launch(1, port))
    for kind in ("dense", "entries"):
        assert max(gap(first[kind], Y), gap(second[kind], Y)) < 1e-3
    assert "process 1 refused" in first["error"]
    assert "infinite" in second["error"]
