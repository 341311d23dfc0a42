"""Data whose parts are known: how near `cp` and its peers come, at the worst of three seeds."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jsntd
from experiments import peers
from experiments.mixtures import KINDS, mixture
from jsntd.fitting.matching import cosines, paired

_SEEDS, _FOUND = range(3), 0.95


class Case(NamedTuple):
    """The data, the true rank, the options of `cp`, and a score of the factors."""

    name: str
    measure: str
    y: np.ndarray
    rank: int
    score: Callable[[list[np.ndarray]], float]
    options: dict[str, Any] | None = None


def _alike(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    return paired(np.abs(cosines(truth, found))).congruences


def _angle(truth: np.ndarray, mode: int) -> Callable[[list[np.ndarray]], float]:
    return lambda factors: np.arccos(_alike(truth, factors[mode])).mean()


def _amounts(truth: np.ndarray) -> Callable[[list[np.ndarray]], float]:
    return lambda own: 1 - _alike(truth - truth.mean(0), own[0] - own[0].mean(0)).mean()


def _real_cases(folder: Path) -> Iterator[Case]:
    def load(name: str) -> Any:
        return np.load(folder / "parts" / f"{name}.npz")

    def halved(y: np.ndarray) -> np.ndarray:
        return np.where(rng.random(y.shape) < 0.5, np.nan, y)

    rng, data = np.random.default_rng(0), load("samson")
    y = (data["x"] * data["scale"]).reshape(-1, data["x"].shape[2]).astype(np.float32)
    for name, own in (("Samson", y), ("Samson, half hidden", halved(y))):
        yield Case(name, "Angle", own, 3, _angle(data["endmembers"], 1))
    data = load("swimmer")
    y, parts = (data["x"] > 1).reshape(1024, -1) * 1.0, data["parts"].reshape(17, -1).T
    for name, own in (("Swimmer", y), ("Swimmer, noisy, half hidden", halved(rng.normal(y, 0.1)))):
        yield Case(name, "Parts missed", own, 17, lambda a: sum(_alike(parts, a[0]) < _FOUND))
    data = load("pancreas")
    score = _angle(data["signatures"], 0)
    yield Case("Pancreas, Poisson", "Angle", data["x"] * 1.0, 11, score, {"noise": "poisson"})
    data = load("amino")
    yield Case("Amino acids", "1 - correlation", data["x"], 3, _amounts(data["conc"]))
    data = load("dorrit")
    y, score = (
        data["x"][np.ix_(*(data[f"keep{k}"] for k in range(3)))],
        _amounts(data["conc"][data["keep0"]]),
    )
    yield Case(
        "Dorrit with its scatter, Laplace", "1 - correlation", y, 4, score, {"noise": "laplace"}
    )
    for name, rank in (("St Louis", 7), ("Baton Rouge", 6)):
        data = load(name.lower().replace(" ", "_"))
        y, weights = data["x"], data["unc"] ** -2.0

        def misfit(own: list[np.ndarray], y: np.ndarray = y, weights: Any = weights) -> float:
            return np.mean(weights * (y - own[0] @ own[1].T) ** 2)

        yield Case(f"{name}, weighted", "Q for each reading", y, rank, misfit, {"weights": weights})


def cases(folder: Path | None) -> Iterator[Case]:
    """The real ones, if there is a folder, and the planted ones."""
    yield from _real_cases(folder) if folder else ()
    for kind in KINDS:
        own = mixture(kind, 100)
        yield Case(f"Planted, {kind}", "Angle", own.y, 4, _angle(own.spectra, 1))


def _peer(case: Case) -> str:
    """scikit-learn's NMF for a whole matrix, and else TensorLy's nonnegative CP."""
    whole = case.y.ndim == 2 and not np.isnan(case.y).any()
    solver, noise = (
        peers.sklearn_nmf if whole else peers.tensorly_cp,
        (case.options or {}).get("noise", ""),
    )
    return f"{case.score(solver(case.y.clip(0).astype(float), case.rank, noise)):.3g}"


def row(case: Case) -> str:
    """One line of the table."""
    options = case.options or {}
    fits = [jsntd.cp(case.y, case.rank, seed=seed, **options) for seed in _SEEDS]
    worst = max(case.score(fit.rescaled(0, 2)) for fit in fits)
    doubts = fits[0].summary(case.y, weights=options.get("weights")).unidentified
    chosen = jsntd.select_rank(case.y, core="diagonal", **options).rank[0]
    cells = case.name, case.measure, f"{worst:.3g}", _peer(case), case.rank, chosen, len(doubts)
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.parts", description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of real data sets")
    warnings.simplefilter("ignore")
    print('| Data | Score | `cp` | Peer | Rank | `"auto"` | In doubt |\n' + "|---" * 7 + "|")
    for case in cases(parser.parse_args().data):
        print(row(case), flush=True)


if __name__ == "__main__":
    main()
