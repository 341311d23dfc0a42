"""The accuracy table: `fit`'s defaults, `ADMM`, TensorLy and the floor, over several seeds.

`fit` is told the rank and the noise's name. A run that is stopped resumes from its rows.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import jsntd
from experiments import peers
from experiments.paper.figures import NOISES, Figure, figures, truth
from experiments.scores import floor, relative_error, support_f1
from jsntd.datasets import Synthetic, observe, synthetic


@dataclass(frozen=True)
class Case:
    """A figure's tensor under drawn noise, or a file of measurements scored on hidden entries."""

    label: str
    noise: str
    ratio: float
    seeds: int
    peer_seeds: int
    figure: Figure | None = None
    file: str | None = None
    rank: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.label}, {self.noise}, {self.ratio:.0%}"


def cases(data: Path | None) -> Iterator[Case]:
    order3, order4, *images = figures("full")
    for noise in NOISES:
        yield from (Case("100³", noise, ratio, 10, 3, order3) for ratio in (0.1, 0.3))
    yield from (Case("50⁴", noise, 0.1, 3, 1, order4) for noise in NOISES)
    if data is not None:
        yield from (Case(f.name, noise, 0.3, 3, 1, f) for f in images for noise in NOISES)
        yield Case("Hangzhou", "poisson", 0.3, 3, 3, file="Hangzhou_tensor.mat", rank=(12, 5, 12))
        yield Case("Amino acids", "gaussian", 0.1, 3, 3, file="claus.mat", rank=(3, 3, 3))


def draw(case: Case, seed: int, data: Any) -> tuple[np.ndarray, np.ndarray, Any, Synthetic | None]:
    """The observations, the truth, the entries that are scored, and the true blocks if any."""
    if case.figure is None:
        measured = np.asarray(jsntd.read(data / case.file))
        kept = np.random.default_rng(seed).random(measured.shape) < case.ratio
        return np.where(kept, measured, np.nan), measured, ~kept & ~np.isnan(measured), None
    figure = case.figure
    known = None if figure.source else synthetic(seed, figure.shape, figure.rank)
    tensor = np.asarray(known.tensor if known else truth(figure, case.noise, data))
    return (
        np.asarray(observe(seed, tensor, figure.noise(case.noise), case.ratio)),
        tensor,
        ...,
        known,
    )


def score(case: Case, method: str, seed: int, data: Path | None) -> dict[str, Any]:
    """One row: one method on one draw of one case."""
    y, tensor, scored, known = draw(case, seed, data)
    rank = case.figure.rank if case.figure else case.rank
    row: dict[str, Any] = {"case": case.name, "method": method, "seed": seed}
    if method == "tensorly":  # it is given the better of two settings, by the truth
        tries = (peers.tensorly_masked(y, rank, **options) for options in ({}, peers.PATIENT))
        return row | {"error": min(relative_error(found, tensor, scored) for found in tries)}
    result = jsntd.fit(y, rank, noise=case.noise, method=jsntd.ADMM() if method == "admm" else None)
    row["error"] = relative_error(result.reconstruct(), tensor, scored)
    row["infeasibility"] = result.infeasibility
    if known and case.figure:
        least = floor(known.core, known.factors, case.figure.noise(case.noise), case.ratio)
        f1 = support_f1(result.factors, [np.asarray(a) for a in known.factors])
        row |= {"floor": least, "over_floor": row["error"] / least, "f1": f1}
    return row


def table(chosen: list[Case], rows: list[dict[str, Any]]) -> str:
    """Medians over the seeds, as Markdown."""

    def cell(case: Case, method: str, key: str, form: str, summary: Any = np.median) -> str:
        own = [row for row in rows if (row["case"], row["method"]) == (case.name, method)]
        values = [row[key] for row in own if key in row]
        return format(summary(values), form) if values else ""

    lines = [
        "| Case | Seeds | jsntd | Over floor | Worst seed | Support F1 | `ADMM` | Support F1 |"
        " TensorLy |",
        "|---" * 9 + "|",
    ]
    for case in chosen:
        cells = [
            case.name,
            cell(case, "jsntd", "seed", "d", len),
            cell(case, "jsntd", "error", "#.3g"),
            cell(case, "jsntd", "over_floor", ".2f"),
            cell(case, "jsntd", "over_floor", ".2f", max),
            cell(case, "jsntd", "f1", ".2f"),
            cell(case, "admm", "error", "#.3g"),
            cell(case, "admm", "f1", ".2f"),
            cell(case, "tensorly", "error", "#.3g"),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.accuracy", description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of real data sets")
    parser.add_argument("--rows", type=Path, default=Path("out/accuracy.jsonl"), metavar="FILE")
    parser.add_argument("--only", default="", help="the cases whose name holds this text")
    parser.add_argument("--method", choices=("jsntd", "admm", "tensorly"), help="default: all")
    args = parser.parse_args()
    if args.data is None:
        print("The real data sets are skipped: they need --data DIR; see experiments/README.md.")
    args.rows.parent.mkdir(parents=True, exist_ok=True)
    args.rows.touch()
    rows = [json.loads(line) for line in args.rows.read_text().splitlines()]
    done = {(row["case"], row["method"], row["seed"]) for row in rows}
    chosen = [case for case in cases(args.data) if args.only.lower() in case.name.lower()]
    for case in chosen:
        for method in ("jsntd", "admm", "tensorly"):
            seeds = case.peer_seeds if method == "tensorly" else case.seeds
            for seed in range(seeds * (args.method in (None, method))):
                if (case.name, method, seed) not in done:
                    rows.append(score(case, method, seed, args.data))
                    with args.rows.open("a") as file:
                        file.write(json.dumps(rows[-1]) + "\n")
                    print(
                        f"{case.name}, {method}, seed {seed}: {rows[-1]['error']:.4g}", flush=True
                    )
    print(table(chosen, rows))


if __name__ == "__main__":
    main()
