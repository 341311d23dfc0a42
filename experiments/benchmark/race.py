"""Error against time, beside other libraries."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jsntd
from experiments import peers
from experiments.benchmark.tools import dense, timed
from experiments.scores import relative_error
from jsntd.extras import require


class Race(NamedTuple):
    """A case, and a peer with the iteration limits to give it."""

    shape: tuple[int, ...]
    noise: str
    ratio: float
    peer: str
    solver: Callable[..., np.ndarray]
    limits: tuple[int, ...]


_MASKED = functools.partial(peers.tensorly_masked, tol=peers.PATIENT["tol"])
RACES = (
    Race((100,) * 3, "gaussian", 0.1, "TensorLy tucker", _MASKED, (30, 100, 600)),
    Race((50,) * 4, "gaussian", 0.1, "TensorLy tucker", _MASKED, (30, 600)),
    Race((100,) * 3, "poisson", 0.3, "TensorLy tucker", _MASKED, (10, 100, 600)),
    Race((100,) * 3, "gaussian", 1.0, "TensorLy HALS", peers.tensorly_hals, (3, 10, 100)),
    Race((100,) * 3, "poisson", 1.0, "pyttb cp_apr", peers.pyttb_counts, (1, 3, 10)),
)


def run(shrink: int) -> Iterator[dict[str, Any]]:
    """One row per race, with each mode `shrink` times shorter."""
    compiling: dict[Any, float] = {}
    for race in RACES:
        shape, rank = tuple(n // shrink for n in race.shape), (5,) * len(race.shape)
        y, truth = dense(shape, race.noise, race.ratio)
        fit = functools.partial(jsntd.fit, y, rank, noise=race.noise)
        first, (seconds, result) = timed(fit)[0], timed(fit, 3)
        race.solver(y[(slice(12),) * y.ndim], rank, n_iter_max=1)  # so that importing is not timed
        tries = [timed(functools.partial(race.solver, y, rank, n_iter_max=n)) for n in race.limits]
        yield {
            "case": f"{shape[0]}^{len(shape)}, {race.noise}, {race.ratio:.0%}",
            "compile": compiling.setdefault((shape, race.noise), first - seconds),
            "own": (seconds, relative_error(result.reconstruct(), truth)),
            "peer": race.peer,
            "curve": [(n, t, relative_error(x, truth)) for n, (t, x) in zip(race.limits, tries)],
        }


def table(rows: list[dict[str, Any]]) -> str:
    lines = [
        "| Case | Compile | Fit | Error | Peer (steps) | Its time | Its error | Speed-up |",
        "|---" * 8 + "|",
    ]
    for row in rows:
        (seconds, error), (limit, slow, worse) = row["own"], row["curve"][-1]
        lines.append(
            f"| {row['case']} | {row['compile']:.1f} s | {seconds:.2f} s | {error:.3g} | "
            f"{row['peer']} ({limit}) | {slow:.1f} s | {worse:.3g} | {slow / seconds:.1f} |"
        )
    return "\n".join(lines)


def draw(rows: list[dict[str, Any]], path: Path) -> None:
    figure = require("matplotlib.figure", "plot").Figure(
        (3.1 * len(rows), 3.2), layout="constrained"
    )
    for axes, row in zip(figure.subplots(1, len(rows), sharex=True), rows):
        (seconds, error), (_, times, errors) = row["own"], zip(*row["curve"])
        axes.plot(seconds, error, "o", color="C0", label="jsntd")
        axes.plot(
            seconds + row["compile"], error, "o", color="C0", mfc="none", label="with compiling"
        )
        axes.plot(times, errors, "s-", color="C1", label=row["peer"])
        axes.set(
            xscale="log", title=row["case"], xlabel="seconds", ylim=(0, 1.5 * max(*errors, error))
        )
        axes.tick_params(which="minor", labelbottom=False)
        axes.legend(fontsize="small")
    figure.supylabel("relative error", fontsize="medium")
    figure.savefig(path, dpi=90)
