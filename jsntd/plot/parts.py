"""Each component of a CP model in a row of its own."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jsntd.data.scenes import scene_of
from jsntd.fitting.result import Result
from jsntd.io.labels import mode_names, own_labels
from jsntd.plot import canvas as cv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST = 24  # components
_NAMED = 100  # names, up to which each has a bar and the axis shows them
_DOTTED = 40  # points of a curve, up to which each has a dot
_TOP = 3  # of more names, those that are written out
_ROW, _MAP_ROW = 1.15, 1.6  # inches


def _maps(result: Result, scene: tuple[int, int] | None) -> tuple[tuple[int, ...], np.ndarray]:
    """The modes that span a scene, if any do, and an image for each component."""
    if scene is not None and math.prod(scene) not in result.shape:
        raise ValueError(f"scene is {scene}, but no mode of {result.shape} has that many pixels")
    for mode, matrix in enumerate(result.matrices):
        if (shape := scene or scene_of(result, mode)) and math.prod(shape) == len(matrix):
            return (mode,), matrix.T.reshape(-1, *shape)
    if len(result.shape) > 2 and mode_names(result)[:2] == ("row", "column"):
        rows, columns = (matrix[:, :_MOST] for matrix in result.matrices[:2])
        if own_labels(result, 0) is None:  # labelled rows are a table's
            return (0, 1), np.einsum("ir,jr->rij", rows, columns)
    return (), np.empty(0)


def _draw_map(axes: "Axes", image: np.ndarray) -> None:
    top, signed = float(np.abs(image).max()) or 1.0, bool((image < 0).any())
    axes.imshow(image, "RdBu_r" if signed else "viridis", vmin=-top * signed, vmax=top)
    axes.set(xticks=[], yticks=[])


def _has_long_break(places: np.ndarray) -> bool:
    """Whether one step, as between two campaigns, would leave the rest too little room."""
    return len(places) > _DOTTED and bool(4 * np.diff(places).max() > places[-1] - places[0])


def _draw_column(axes: "Axes", result: Result, mode: int, column: np.ndarray) -> None:
    """A curve over numbers or times, and a bar for each name."""
    labels = own_labels(result, mode)
    x = np.arange(len(column))
    if labels is None or labels.dtype.kind in "iufM":
        order = x if labels is None else np.argsort(labels, kind="stable")
        if labels is not None and _has_long_break(labels[order]):
            order = x
            cv.label_axis(axes.xaxis, result, mode, 24)
        elif labels is not None:
            x = labels
        axes.plot(x[order], column[order], ".-" if len(x) <= _DOTTED else "-", color=cv.INK, lw=1.1)
        if x.dtype.kind == "M":
            dates = cv.matplotlib("dates")
            axes.xaxis.set_major_locator(ticks := dates.AutoDateLocator(maxticks=8))
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
    elif len(x) <= _NAMED:
        axes.bar(x, column, color=cv.INK)
        cv.label_axis(axes.xaxis, result, mode, 24)
    else:
        axes.vlines(x[column != 0], 0, column[column != 0], color=cv.INK, linewidth=0.7)
        top = np.argsort(-np.abs(column))[: min(_TOP, np.count_nonzero(column))]
        names = ", ".join(cv.label_texts(result, mode, top))
        axes.text(1, 1, names, ha="right", size=7, transform=axes.transAxes, **cv.LITERAL)
        axes.set_xlim(-1, len(x))
    axes.set_ylim(bottom=0 if column.min() >= 0 else None)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def components(
    result: Result, *, scene: tuple[int, int] | None = None, figure: Any = None
) -> "Figure":
    """A row for each component of a CP model, up to 24, and in it a panel for each mode.

    An image's rows and columns share one map. `scene`, a height and a width, also makes a map of
    the mode with that many pixels, which run row by row.
    """
    if not result.is_cp:
        raise ValueError("a Tucker model's columns do not pair up; draw it with plot.factors")
    mapped, images = _maps(result, scene)
    modes, count = [k for k in range(len(result.shape)) if k not in mapped], len(result.weights)
    shown, widths = min(count, _MOST), [1] * bool(mapped) + [2.5] * len(modes)
    figure = cv.canvas(figure, (_MAP_ROW if mapped else _ROW) * shown + 0.9)
    grid = figure.subplots(shown, len(widths), squeeze=False, width_ratios=widths)
    for at, row in enumerate(grid):
        if mapped:
            _draw_map(row[0], images[at])
        for axes, mode in zip(row[bool(mapped) :], modes):
            _draw_column(axes, result, mode, result.matrices[mode][:, at])
            last = at == shown - 1
            axes.set_xlabel(cv.mode_name(result, mode) * last, **cv.LITERAL)
            axes.tick_params(labelbottom=last)
            axes.xaxis.get_offset_text().set_visible(last)
        row[0].set_ylabel(f"component {at}\nweight {result.weights[at]:.3g}", fontsize=9)
    if shown < count:
        figure.suptitle(f"the first {shown} of {count} components", fontsize=10)
    return cv.whole(figure)
