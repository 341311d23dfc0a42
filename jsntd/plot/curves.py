"""The course of a fit, and of the search for a rank."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jsntd.fitting.result import Result
from jsntd.fitting.selection import RankSelection
from jsntd.plot import canvas as cv
from jsntd.tuning.parts import LEAST_REACH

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


def _rank_panel(axes: Any, selection: RankSelection, values: Any, errors: Any, label: str) -> None:
    ranks, values = selection.ranks[::-1], np.asarray(values)[::-1]
    chosen, values = ranks.index(selection.rank), np.where(np.isfinite(values), values, np.nan)
    errors = None if errors is None else np.asarray(errors)[::-1]
    axes.errorbar(range(len(ranks)), values, errors, color=cv.INK, marker=".", elinewidth=0.8)
    axes.plot(chosen, values[chosen], "o", color=cv.ZERO, markersize=11, zorder=1)
    _scale(axes, values)
    step, tucker = (
        -(-len(ranks) // (30 if selection.gains is None else 12)),
        selection.gains is None,
    )
    ticks = range(chosen % step, len(ranks), step)
    texts = [",".join(map(str, ranks[at] if tucker else ranks[at][:1])) for at in ticks]
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if tucker else {}
    axes.set_xticks(ticks, texts, **slant)
    axes.set(xlabel="rank", ylabel=label)


def rank_scores(selection: RankSelection, *, figure: Any = None) -> "Figure":
    """The held-out loss of each rank that `select_rank` tried, with its choice marked.

    For CP also each component's gain and reach, with lines at noise and at the usual misfit.
    """
    loss = selection.scores, selection.errors, "held-out loss / the least"
    if selection.gains is None:
        figure = cv.canvas(figure, 4.0, 8.0)
        first = figure.subplots()
    else:
        figure = cv.canvas(figure, 3.2)
        first, gains, reaches = figure.subplots(1, 3)
        _rank_panel(gains, selection, selection.gains, None, "gain / that of noise")
        _rank_panel(reaches, selection, selection.reaches, None, "change of the slices")
        for axes, level in ((gains, 1), (reaches, LEAST_REACH)):
            axes.axhline(level, color="0.6", linestyle="--", linewidth=0.8)
    _rank_panel(first, selection, *loss)
    rank = selection.rank if selection.gains is None else selection.rank[0]
    first.set_title(f"chosen rank (orange): {rank}", loc="left", fontsize=11)
    return cv.whole(figure)
