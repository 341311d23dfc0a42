"""The factors and the core."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jsntd.fitting.errors import StandardErrors
from jsntd.fitting.result import Result
from jsntd.plot import canvas as cv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BARS = 800  # about one per pixel
_BAR, _STRIP = 0.74, 0.14  # the heights of the tallest bar and of the mark of a zero, in rows
_ERROR_BAR = 1.645  # standard errors to each side, for 90%
CORE_HEIGHT = 3.2


def _panel_heights(result: Result) -> list[float]:
    return [min(0.5 + 0.3 * rank, 5.0) for rank in result.rank]


def factors_height(result: Result) -> float:
    return sum(_panel_heights(result)) + 0.9 * len(result.rank)


def _draw_factor(axes: Any, matrix: np.ndarray, errors: np.ndarray | None) -> None:
    edges, rank = cv.bin_edges(len(matrix), _BARS), matrix.shape[1]
    peaks = np.abs(matrix).max(0)
    reach = 0 * matrix if errors is None else _ERROR_BAR * errors
    # An error bar may take as much room again as the tallest bar, and is cut off there.
    unit = np.where(peaks > 0, np.minimum((np.abs(matrix) + reach).max(0), 2 * peaks), 1)
    scaled, floor = matrix / unit, -1 * (matrix < 0).any()
    tops = np.maximum.reduceat((matrix + reach) / unit, edges[:-1]).clip(floor, 1).T
    bottoms = np.maximum.reduceat((matrix - reach) / unit, edges[:-1]).clip(floor).T
    # A bar that stands for several entries shows their extremes, so that no spike is lost.
    highs = np.maximum.reduceat(scaled, edges[:-1]).clip(0).T
    lows = np.minimum.reduceat(scaled, edges[:-1]).clip(None, 0).T
    x = np.repeat(edges - 0.5, 2)[1:-1]
    for row, (high, low) in enumerate(zip(np.repeat(highs, 2, 1), np.repeat(lows, 2, 1))):
        size = _BAR / (max(tops[row].max(), 0) - low.min() or 1)
        base = row + 0.3 + size * low.min()
        colour = cv.INK if errors is None else cv.BAND
        axes.fill_between(x, base - size * high, base - size * low, color=colour, linewidth=0.4)
        if errors is not None:
            ends = (base - size * bottoms[row], base - size * tops[row])
            width = min(1.2, 200 / len(edges))
            axes.vlines((edges[:-1] + edges[1:] - 1) / 2, *ends, color="0.1", linewidth=width)
        zero = (high == 0) & (low == 0)
        axes.fill_between(x, base, base + _STRIP, where=zero, color=cv.ZERO, linewidth=0)
        if peaks[row] == 0:
            axes.text(x.mean(), row, "all zero", ha="center", va="center", fontsize=8, color="0.4")
    axes.set(xlim=(x[0], x[-1]), ylim=(rank - 0.5, -0.5), ylabel="component")
    axes.set_yticks(cv.spaced(rank, 20))
    axes.tick_params(axis="y", length=0, labelsize=8)
    axes.spines[["top", "right", "left"]].set_visible(False)


def factors(
    result: Result, errors: StandardErrors | None = None, *, figure: Any = None
) -> "Figure":
    """One panel per mode, and in it one row of bars per component, scaled to its own peak.

    Exact zeros are marked in orange. `errors`, from `result.standard_errors`, adds 90% error bars.
    """
    if errors is not None and (errors.model.shape, errors.model.rank) != (
        result.shape,
        result.rank,
    ):
        raise ValueError("errors belongs to another model; give result.standard_errors(data)")
    figure = cv.canvas(figure, factors_height(result))
    panels = figure.subplots(len(result.rank), height_ratios=_panel_heights(result))
    for mode, (axes, matrix) in enumerate(zip(panels, result.matrices)):
        _draw_factor(axes, np.asarray(matrix), None if errors is None else errors.matrices[mode])
        cv.label_axis(axes.xaxis, result, mode, 48)
        axes.set_xlabel("")
        axes.set_title(cv.mode_name(result, mode), loc="left", fontsize=11, **cv.LITERAL)
        zeros = f"{np.mean(matrix == 0):.0%} exact zeros (orange)"
        zeros += "" if errors is None else "; 90% error bars"
        axes.set_title(zeros, loc="right", fontsize=9, color="0.35", **cv.LITERAL)
    return cv.whole(figure)


def _draw_weights(axes: Any, weights: np.ndarray) -> None:
    axes.bar(range(len(weights)), weights, color=cv.INK)
    axes.scatter(np.flatnonzero(weights == 0), weights[weights == 0], color=cv.ZERO, clip_on=False)
    axes.set_xticks(cv.spaced(len(weights), 20))
    axes.set_xlabel("component", fontsize=9)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title("weights", loc="left", fontsize=11)


def core(result: Result, *, figure: Any = None) -> "Figure":
    """The core, with the first mode's components as rows and its slices side by side.

    A CP model's is a bar for each weight. Exact zeros are marked in orange.
    """
    figure, rank = cv.canvas(figure, CORE_HEIGHT), result.rank
    if result.is_cp:
        _draw_weights(figure.subplots(), result.weights)
        return cv.whole(figure)
    axes, unfolded = figure.subplots(), result.core.reshape(rank[0], -1, order="F")
    top, signed = float(np.abs(unfolded).max()) or 1.0, bool((unfolded < 0).any())
    colours = cv.matplotlib().colormaps["RdBu" if signed else "Blues"].with_extremes(bad="white")
    # One entry often holds most of the weight, and a linear scale would show only that one.
    scales = cv.matplotlib("colors")
    norm = scales.Normalize(-top, top) if signed else scales.PowerNorm(0.5, 0, top)
    shown = np.ma.masked_equal(unfolded, 0)
    image = axes.imshow(shown, colours, norm, aspect="auto", interpolation="nearest")
    figure.colorbar(image, ax=axes, pad=0.02)
    cell = min(500 / unfolded.shape[1], 150 / rank[0])  # in points
    down, across = np.nonzero(unfolded == 0)
    axes.scatter(across, down, min(0.7 * cell, 7) ** 2, cv.ZERO, linewidths=0, rasterized=cell < 5)
    if (count := math.prod(rank[2:])) <= 40:
        for edge in range(1, count):
            axes.axvline(edge * rank[1] - 0.5, color="0.2", linewidth=0.8)
    columns = np.arange(unfolded.shape[1])
    if len(columns) > 16:
        columns = cv.spaced(count, 8) * rank[1] if count > 1 else cv.spaced(rank[1], 16)
    places = zip(*np.unravel_index(columns, rank[1:], order="F"))
    axes.set_xticks(columns, [",".join(map(str, place)) for place in places], fontsize=8)
    axes.set_yticks(cv.spaced(rank[0], 12))
    axes.tick_params(labelsize=8)
    names = [cv.mode_name(result, mode) for mode in range(len(rank))]
    axes.set_xlabel(f"component of {', '.join(names[1:])}", fontsize=9, **cv.LITERAL)
    axes.set_ylabel(f"component of {names[0]}", fontsize=9, **cv.LITERAL)
    title = f"core: {np.mean(unfolded == 0):.0%} exact zeros (orange)"
    axes.set_title(title, loc="left", fontsize=11, **cv.LITERAL)
    return cv.whole(figure)
