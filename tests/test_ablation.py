import json

import numpy as np

from experiments.ablation import __main__ as command
from experiments.ablation.report import table
from jsntd.running import programs
from jsntd.tuning import search


def test_a_variant_changes_the_fit_and_a_second_run_fits_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(programs, "_CPU_OPTIONS", dict(programs._CPU_OPTIONS))
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    rows, before = tmp_path / "rows.jsonl", search._MAX_SPARSITY
    line = [
        "now",
        "tuning.search._MAX_SPARSITY=0",
        "--only",
        "plain",
        "--seeds",
        "2",
        "--rows",
        str(rows),
    ]
    command.main(line)
    found = [json.loads(row)["f1"] for row in rows.read_text().splitlines()]
    assert min(found[:2]) > 0.9 > max(found[2:]) and before == search._MAX_SPARSITY
    shown = capsys.readouterr().out
    monkeypatch.setattr(command, "score", None)
    command.main(line)
    assert capsys.readouterr().out == shown


def test_only_a_difference_beyond_the_seeds_spread_is_starred():
    logs = {"first": [0, 0, 0], "worse": [0.09, 0.1, 0.11], "unclear": [-0.2, 0.1, 0.4]}
    rows = [
        {"variant": variant, "case": "one", "seed": seed, "error": np.exp(log), "steps": 5}
        for variant, own in logs.items()
        for seed, log in enumerate(own)
    ]
    last = table(rows, list(logs), ["one"]).splitlines()[-1]
    assert last == "| one | 1, 5 steps | +10.0%*, 5 steps | +10.0%, 5 steps |"
