"""The peers, the scores and the command that make the manual's table of real cases."""

import functools

import numpy as np
import pytest

from experiments.field import __main__ as command
from experiments.field import peers, runs, scores
from experiments.field.cases import CASES
from experiments.field.tables import BEGIN, END
from tests.cases import distance, draw


def test_each_peer_restores_what_it_assumes():
    case = draw(level=0, density=1)
    gaps, line = np.isnan(case.y), np.einsum("i,j,k->ijk", *(a[:, 0] for a in case.factors))
    assert distance(peers.main_effects(np.where(gaps, np.nan, line)), line) < 1e-6
    assert distance(peers.lrtc_tnn(2000 * case.y), 2000 * case.truth) < 0.02
    rows = np.array([[1, np.nan, np.nan, 7], [np.nan, 2, np.nan, 4]])
    assert peers.interpolate_along(rows, 1).tolist() == [[1, 3, 5, 7], [2, 2, 3, 4]]


def test_the_scores_of_a_case_done_by_hand():
    estimate, truth, hidden = np.array([3.0, 2, 1, 9]), np.array([1.0, 0, 1, 5]), np.arange(4) < 3
    assert scores.rmse(estimate, truth, hidden) == pytest.approx(np.sqrt(8 / 3))
    assert scores.missed_precision(estimate, truth, hidden) == pytest.approx(1 - (1 + 2 / 3) / 2)
    assert scores.deviance(estimate, truth, hidden) == pytest.approx(2 * (4 - np.log(3)) / 3)


def test_lrtc_tnn_gives_its_published_figures(real_data):
    task = CASES[0].load(real_data)
    found = CASES[0].score(peers.lrtc_tnn(task.y), task)
    assert found == pytest.approx([18.63, 24.95], abs=0.01)


@pytest.mark.parametrize(("name", "wanted"), [("pm25 outages", 14.7), ("land clouds", 1.41)])
def test_the_plain_methods_give_their_known_figures(real_data, name, wanted):
    case = next(case for case in CASES if case.name == name)
    best = min(command.run_peers(case, case.load(real_data))["peers"].values())
    assert best[0] == pytest.approx([wanted], rel=0.01)


def test_a_run_goes_on_from_its_results_and_rewrites_the_page(tmp_path, monkeypatch):
    (tmp_path / "field").mkdir()
    np.savez(tmp_path / "field/sugar.npz", x=draw(density=1).truth)
    page, calls, complete = (
        tmp_path / "page.md",
        [],
        functools.cache(lambda: runs._completed(*given)),
    )
    given = CASES[12], CASES[12].load(tmp_path)
    page.write_text(f"before\n{BEGIN}\nstale\n{END}\nafter\n")
    monkeypatch.setattr(peers, "lrtc_tnn", lambda y, _: calls.append("peer") or np.ones(y.shape))
    monkeypatch.setattr(command, "run_complete", lambda *a: calls.append("ours") or complete())
    line = [str(tmp_path), "sugar", "--out", str(tmp_path / "out"), "--manual", str(page)]
    command.main(line)
    text = page.read_text()
    assert "| sugar random 90 |" in text and "stale" not in text and text.endswith("\nafter\n")
    command.main(line)
    (tmp_path / "out/complete-0.json").unlink()
    command.main(line)
    assert calls == 3 * ["peer"] + 2 * ["ours"] and page.read_text() == text
