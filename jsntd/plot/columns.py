"""Each column of a table over time, with its fills and their intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jsntd.io.labels import brief
from jsntd.io.writing.protocol import Series
from jsntd.plot import canvas as cv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST = 16  # columns; those with the most fills
_HEIGHT, _WIDTH = 1.35, 15.0  # inches
_DOTTED = 400  # rows, up to which each reading gets a dot, and no close view is needed
_CLOSE = 170  # rows of the close view: a week of hours
_FILL, _BAND, _READING = "#d95f02", "#f7c59f", "0.35"


def _draw(axes: "Axes", x: np.ndarray, lines: list[np.ndarray], level: float) -> None:
    values, lower, upper, filled = lines
    close = len(x) <= _DOTTED
    # Each run of fills is drawn from the reading before it to the one after.
    joined = filled | np.append(filled[1:], False) | np.append(False, filled[:-1])
    band: dict[str, Any] = {"color": _BAND, "linewidth": 0, "label": f"{100 * level:g}% interval"}
    axes.fill_between(x, lower, upper, joined, **band)
    style: dict[str, Any] = {"linewidth": 0.9 if close else 0.35, "markersize": 2.5 if close else 0}
    axes.plot(x, np.where(filled, np.nan, values), ".-", color=_READING, label="observed", **style)
    axes.plot(x, np.where(joined, values, np.nan), color=_FILL, linewidth=style["linewidth"])
    axes.plot(
        x[filled], values[filled], ".", color=_FILL, markersize=3 if close else 1, label="filled"
    )
    axes.margins(x=0.005)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    if x.dtype.kind == "M":
        dates = cv.matplotlib("dates")
        axes.xaxis.set_major_locator(ticks := dates.AutoDateLocator(minticks=3, maxticks=12))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
        axes.xaxis.get_offset_text().set_fontsize(8)


def _telling_rows(filled: np.ndarray) -> slice:
    """The stretch that is nearest to having a third of its rows filled."""
    counts = np.convolve(filled, np.ones(_CLOSE), "valid")
    near = np.flatnonzero((apart := np.abs(counts - _CLOSE / 3)) == apart.min())
    start = int(near[np.argmin(np.abs(near - near[0] - _CLOSE / 3))])
    return slice(start, start + _CLOSE)


def columns(series: Series, level: float) -> "Figure":
    """A panel for each column and, if the table is long, a close view of some fills beside it."""
    order = np.argsort(series.places, kind="stable")
    x, counts = series.places[order], series.fills.filled.sum(0)
    counts = np.where(np.isnan(series.fills.values).all(0), -1, counts)
    shown = np.sort(np.argsort(-counts, kind="stable")[: min(_MOST, np.sum(counts >= 0))])
    long = len(x) > _DOTTED
    figure = cv.canvas(None, _HEIGHT * len(shown) + 0.9, _WIDTH if long else cv.WIDTH)
    grid = figure.subplots(len(shown), 1 + long, squeeze=False, width_ratios=[3, 1][: 1 + long])
    for panels, at in zip(grid, shown):
        lines = [own[order, at] for own in series.fills[:4]]
        _draw(panels[0], x, lines, level)
        name = brief(np.array([series.names[at]]), 60)[0]
        panels[0].set_title(f"{name}: {counts[at]:,} filled", loc="left", fontsize=9, **cv.LITERAL)
        if long:
            rows = _telling_rows(lines[3])
            _draw(panels[1], x[rows], [own[rows] for own in lines], level)
            panels[0].axvspan(x[rows][0], x[rows][-1], color=cv.BAND, alpha=0.4, linewidth=0)
    if long:
        grid[0, 1].set_title("the shaded stretch", loc="left", fontsize=9)
    grid[-1, 0].set_xlabel(series.axis, **cv.LITERAL)
    title = f"the {len(shown)} of {len(counts):,} series with the most fills" * (
        len(counts) > _MOST
    )
    handles = grid[0, 0].get_legend_handles_labels()
    figure.legend(
        *handles,
        loc="outside upper right",
        ncols=3,
        frameon=False,
        title=title or None,
        markerscale=3,
    )
    return figure
