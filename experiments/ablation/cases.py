"""The cases: the small hard ones, those of the accuracy table, and real data with nothing given."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments import accuracy
from experiments.ablation.hard import KINDS, Draw, Generator
from experiments.field import cases as field
from experiments.scores import relative_error


class Case(NamedTuple):
    """A name, and the draw of each seed."""

    name: str
    draw: Callable[[int], Draw]


def _hard(kind: Callable[[Generator], Draw], seed: int) -> Draw:
    return kind(np.random.default_rng(seed))


def _paper(case: accuracy.Case, data: Path | None, seed: int) -> Draw:
    y, truth, scored, known = accuracy.draw(case, seed, data)
    return Draw(
        y,
        case.figure.rank if case.figure else case.rank,
        lambda estimate: relative_error(estimate, truth, scored),
        {"noise": case.noise},
        known and [np.asarray(factor) for factor in known.factors],
    )


def _real(case: field.Case, data: Path, seed: int) -> Draw:
    task = case.load(data, seed)
    return Draw(task.y, "auto", lambda estimate: case.score(estimate, task)[-1], {"noise": "auto"})


def cases(data: Path | None) -> Iterator[Case]:
    """All that can be made from the folder `data`, or without one."""
    for kind in KINDS:
        yield Case(f"hard/{kind.__name__}", functools.partial(_hard, kind))
    for own in accuracy.cases(data):
        name = own.name.lower().replace("³", "^3").replace("⁴", "^4").replace(",", "")
        yield Case(f"paper/{name.replace(' ', '_')}", functools.partial(_paper, own, data))
    for real in field.CASES if data else ():
        if not isinstance(real, field.RealGaps):  # those have one mask only
            name = real.name.replace(" ", "_")
            yield Case(f"real/{name}", functools.partial(_real, real, data))  # type: ignore[arg-type]
