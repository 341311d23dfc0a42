"""Score variants of the solver against the first. A run goes on from the rows that it finds."""

import argparse
import json
import re
import time
import warnings
from pathlib import Path

import numpy as np

import jsntd
from experiments.ablation import variants
from experiments.ablation.cases import Case, cases
from experiments.ablation.report import Row, table
from experiments.scores import support_f1
from jsntd.running import programs


def score(case: Case, seed: int) -> Row:
    """One fit's error, steps and time, and the F1 of its zeros if the true ones are known."""
    draw, steps, start = case.draw(seed), [0], time.perf_counter()
    result = jsntd.fit(draw.y, draw.rank, progress=lambda _, n: steps.append(n), **draw.options)
    row: Row = {"seconds": round(time.perf_counter() - start, 2), "steps": sum(steps)}
    row |= {"error": draw.error(np.asarray(result.reconstruct(), float)), "rank": result.rank}
    row |= {"ridge": result.ridge, "converged": bool(result.converged)}
    return row | ({"f1": support_f1(result.factors, draw.factors)} if draw.factors else {})


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments.ablation", description=__doc__)
    parser.add_argument("variants", nargs="+", help="see experiments/README.md")
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of real data sets")
    parser.add_argument("--only", default="", metavar="PATTERN", help="of the cases' names")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rows", type=Path, default=Path("out/ablation.jsonl"), metavar="FILE")
    parser.add_argument("--no-run", action="store_true", help="only show the rows so far")
    return parser


def main(arguments: list[str] | None = None) -> None:
    given = (parser := _parser()).parse_args(arguments)
    if not (chosen := [case for case in cases(given.data) if re.search(given.only, case.name)]):
        parser.error(f"no case matches; they are {', '.join(c.name for c in cases(given.data))}")
    given.rows.parent.mkdir(parents=True, exist_ok=True)
    given.rows.touch()

    def rows() -> list[Row]:
        return [json.loads(line) for line in given.rows.read_text().splitlines()]

    programs._CPU_OPTIONS["quick"] = programs._CPU_OPTIONS["optimised"]  # so many fits repay it
    done = {(row["variant"], row["case"], row["seed"]) for row in rows()}
    for variant in () if given.no_run else given.variants:
        draws = ((case, seed) for case in chosen for seed in range(given.seeds))
        with variants.applied(variants.parse(variant)), warnings.catch_warnings(action="ignore"):
            for case, seed in (own for own in draws if (variant, own[0].name, own[1]) not in done):
                row = {"variant": variant, "case": case.name, "seed": seed} | score(case, seed)
                with given.rows.open("a") as file:
                    file.write(json.dumps(row) + "\n")
    print(table(rows(), given.variants, [case.name for case in chosen]))


if __name__ == "__main__":
    main()
