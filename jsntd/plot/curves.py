"""The course of a fit, and of the search for a rank."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jsntd.fitting.rank import RankSelection
from jsntd.fitting.result import Result
from jsntd.plot import canvas as cv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONVERGENCE_HEIGHT = 2.6
_TITLES = ("objective (nats)", "relative residual", "relative change", "constraints' residuals")


def _scale(axes: Any, values: np.ndarray) -> None:
    """Logarithmic where the values span a decade and none is negative."""
    positive = values[np.isfinite(values) & (values > 0)]
    if positive.size and positive.max() > 10 * positive.min() and not (values < 0).any():
        axes.set_yscale("log", nonpositive="mask")
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.tick_params(which="both", labelsize=8)
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)


def convergence(result: Result, *, figure: Any = None) -> "Figure":
    """The objective, the residual and the relative change at each step of the final stage.

    For `ADMM` a fourth panel has the primal and dual residuals.
    """
    figure, steps = cv.canvas(figure, CONVERGENCE_HEIGHT), np.arange(1, result.n_iter + 1)
    panels = [[values] for values in result.history[:3]] + [list(result.history[3:])]
    panels, marker = [curves for curves in panels if curves], "." if len(steps) < 50 else ""
    for axes, title, curves in zip(figure.subplots(1, len(panels)), _TITLES, panels):
        for values, colour in zip(curves, (cv.INK, cv.ZERO)):
            axes.plot(steps, values, color=colour, marker=marker)
        if len(curves) > 1:
            axes.legend(["primal", "dual"], frameon=False, fontsize=8)
        _scale(axes, np.asarray(curves))
        axes.set(xlabel="step", xlim=(0, len(steps) + 1))
        axes.locator_params(axis="x", integer=True, nbins=5)
        axes.set_title(title, loc="left", fontsize=10)
    figure.suptitle(f"{result.status.name.lower()} after {result.n_iter} steps", **cv.LITERAL)
    return cv.whole(figure)


def rank_scores(selection: RankSelection, *, figure: Any = None) -> "Figure":
    """The held-out loss of each rank that `select_rank` tried, with its choice marked."""
    figure = cv.canvas(figure, 4.0, 8.0)
    axes, ranks = figure.subplots(), selection.ranks[::-1]
    scores, chosen = np.asarray(selection.scores)[::-1], ranks.index(selection.rank)
    errors = np.asarray(selection.errors)[::-1]
    axes.errorbar(range(len(ranks)), scores, errors, color=cv.INK, marker=".", elinewidth=0.8)
    axes.plot(chosen, scores[chosen], "o", color=cv.ZERO, markersize=11, zorder=1)
    _scale(axes, scores)
    step = -(-len(ranks) // 30)
    ticks = range(chosen % step, len(ranks), step)
    texts = [",".join(map(str, ranks[at])) for at in ticks]
    axes.set_xticks(ticks, texts, rotation=45, ha="right", rotation_mode="anchor")
    axes.set(xlabel="rank", ylabel="held-out loss / the least")
    axes.set_title(f"chosen rank (orange): {selection.rank}", loc="left", fontsize=11)
    return cv.whole(figure)
