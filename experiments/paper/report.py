"""Tables, plots and the summary, drawn from whatever rows the folder holds."""

import io
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from experiments.paper import methods
from experiments.paper.claims import Verdict, verdicts
from experiments.paper.figures import NOISES
from experiments.paper.folder import (
    Results,
    read_results,
    read_search,
    size_of,
    write_table,
    write_whole,
)
from jsntd.extras import require

_LINES = {
    "default": ("Tucker, default method", "#0072B2", "o"),
    "admm": ("Tucker, ADMM", "#CC79A7", "v"),
    "paper": ("Tucker, Algorithm 1", "#009E73", "D"),
    "tproduct": ("SNTFTP, reimplemented", "#E69F00", "s"),
    "matrix": ("Matrix, reimplemented", "#D55E00", "^"),
}


def plot(results: Results) -> bytes:
    """One panel per noise model, as a PNG."""
    canvas = require("matplotlib.figure", "plot").Figure((11, 4), layout="constrained")
    panels, handles = canvas.subplots(1, len(NOISES)), {}
    for axes, noise in zip(panels, NOISES):
        for method, (label, colour, marker) in _LINES.items():
            if curve := results.curve(method, noise):
                (handles[label],) = axes.plot(*zip(*curve.items()), color=colour, marker=marker)
        applies = results.bound_applies(noise)
        for model, method in (("tucker", "default"), ("matrix", "matrix")):
            if bound := results.bound(model, noise):
                style = "--" if applies else ":"
                (line,) = axes.plot(*zip(*bound.items()), style, color=_LINES[method][1])
                handles.setdefault(f"{model.capitalize()} bound", line)
        note = "" if applies else " (dotted: not valid bounds)"
        axes.set_title(noise.capitalize() + note, fontsize=10)
        axes.set(xlabel="Sampling ratio", xticks=results.figure.ratios, yscale="log")
        if results.figure.measure != "mse":
            ticker = require("matplotlib.ticker", "plot")
            axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(
        "Mean squared error" if results.figure.measure == "mse" else "Relative error"
    )
    canvas.suptitle(results.caption)
    canvas.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles))
    picture = io.BytesIO()
    canvas.savefig(picture, format="png", dpi=110, metadata={"Software": None})
    return picture.getvalue()


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    lines = [header, ["---"] * len(header), *rows]
    return [*(f"| {' | '.join(map(str, line))} |" for line in lines), ""]


def _summary(out: Path, study: Sequence[Results], found: Sequence[Verdict]) -> str:
    lines = [f"# Verdicts of the {size_of(out)} study", ""]
    lines += [
        "A claim holds only if every comparison of mean errors does.",
        "Two methods are compared on the trials that both have run.",
        "",
    ]
    covered, searched = [], []
    for results in study:
        figure, cells = results.figure, results.table()
        planned = len(figure.methods) * len(NOISES) * len(figure.ratios)
        fits, converged = (sum(cell[name] for cell in cells) for name in ("trials", "converged"))
        counts = f"{len(cells)} of {planned}", f"{converged} of {fits}"
        covered.append((figure.number, results.caption, *counts))
        for noise in NOISES:
            if tried := read_search(out, figure, noise):
                chosen = (f"{value:g}" for value in methods.best(tried)[:3])
                searched.append((figure.number, noise, *chosen, len(tried)))
    lines += _table(("Figure", "Data", "Cells run", "Fits that converged"), covered)
    for claim, group in groupby(found, lambda verdict: verdict.claim):
        lines += [f"## {claim}", ""]
        lines += _table(("Figure", "For", "Verdict", "Comparisons"), [v[1:] for v in group])
    if searched:
        lines += ["## Settings of Algorithm 1", ""]
        lines += [
            "Chosen from the paper's grid of 63 points by squared error on a held-out tenth of one "
            f"draw of observations, at ratio {methods.SEARCH_RATIO}.",
            "",
        ]
        lines += _table(("Figure", "Noise", "beta", "rho = alpha", "lambda", "Tried"), searched)
    return "\n".join(lines)


def redraw(out: Path) -> str:
    """Write each figure's table and plot, and the verdicts; return the summary."""
    study = read_results(out)
    if not study:
        raise ValueError(f"{out} holds no rows; run the study first, or give another --out")
    for results in study:
        write_table(out / f"figure{results.figure.number}.csv", results.table())
        write_whole(out / f"figure{results.figure.number}.png", plot(results))
    if found := verdicts(study):
        write_table(out / "claims.csv", [verdict._asdict() for verdict in found])
    summary = _summary(out, study, found)
    write_whole(out / "summary.md", summary)
    return summary
