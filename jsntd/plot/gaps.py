"""What `complete` put in the gaps, and how sure it is."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jsntd.completion.result import Completion
from jsntd.data.labelled import Labelled
from jsntd.io.labels import mode_names
from jsntd.plot import canvas as cv
from jsntd.plot import images

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SERIES_HEIGHT = 2.4  # inches
_DOTTED = 1500  # points, up to which each reading gets a dot
_TICKS = 10


def _parts(done: Completion) -> tuple[Any, list[np.ndarray]]:
    """What has the shape and the labels, and the four tensors. A vector is one column."""
    if (kept := done._kept) is None:
        return done.model, [array.reshape(done.model.shape) for array in done.arrays]
    source, tensors = kept.container.source, [*kept.filled.tensors, kept.gaps]
    if len(source.shape) == 1:
        source = Labelled(tensors[0][:, None], source.dims and done.model.dims, source.coords)
    return source, [tensor.reshape(source.shape) for tensor in tensors]


def _telling(gaps: np.ndarray, count: int) -> np.ndarray:
    """Places along the leading axes, evenly spread over those whose series have gaps and data."""
    some, every = gaps.any(-1), gaps.all(-1)
    places = next(np.argwhere(a) for a in (some & ~every, some, ~some) if a.any())
    return places[np.unique(((np.arange(count) + 0.5) / count * len(places)).astype(int))]


def _draw_series(axes: "Axes", lines: Sequence[np.ndarray], level: float) -> None:
    values, lower, upper, gaps = lines
    x, dot = np.arange(len(values)), 3.5 if len(values) <= _DOTTED else 0
    band = f"{100 * level:g}% interval"
    axes.fill_between(x, lower, upper, color=cv.BAND, linewidth=0, label=band)
    axes.plot(x, values, color=cv.INK, linewidth=0.9, label="filled")
    known = np.where(gaps, np.nan, values)
    axes.plot(x, known, ".-", color="0.1", linewidth=0.9, markersize=dot, label="observed")
    axes.margins(x=0.005)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def series(
    done: Completion,
    *,
    along: int | str | Sequence[int | str] | None = None,
    at: Any = None,
    figure: Any = None,
) -> "Figure":
    """Series of the data, with their gaps filled and a band for the intervals.

    Args:
        done: what `complete` returned.
        along: the name or number of the mode that runs across; by default the longest. Several,
            such as ("day", "hour"), are laid end to end, the last running fastest.
        at: a list of series, each given by its indices in the other modes. By default three that
            have gaps.
        figure: a figure or subfigure to draw in.
    """
    model, arrays = _parts(done)
    shape = model.shape
    across = [int(np.argmax(shape))] if along is None else cv.mode_numbers(model, along)
    if not across or -1 in across or len(set(across)) < len(across):
        names = mode_names(model)
        raise ValueError(f"along is {along!r}; give different ones of {names}, or numbers")
    others = [mode for mode in range(len(shape)) if mode not in across]
    tensors = [array.transpose(*others, *across) for array in arrays]
    if at is None and others:
        gaps = tensors[-1].reshape(*tensors[-1].shape[: len(others)], -1)
        places = _telling(gaps, images.DEFAULT_COUNT)
    else:
        places = images.choose_places(arrays[0], others, at)
    figure = cv.canvas(figure, _SERIES_HEIGHT * len(places) + 0.5)
    panels = figure.subplots(len(places), sharex=True, squeeze=False)[:, 0]
    for axes, place in zip(panels, places):
        _draw_series(axes, [tensor[tuple(place)].ravel() for tensor in tensors], done.level)
        axes.set_title(cv.place_name(model, others, place), loc="left", fontsize=10, **cv.LITERAL)
    ticks = cv.spaced(shape[across[0]], _TICKS)
    stride = np.prod([shape[mode] for mode in across[1:]], dtype=int)
    texts = cv.label_texts(model, across[0], ticks)
    turn = {"rotation": 30, "ha": "right"} if max(map(len, texts)) > _TICKS else {}
    panels[-1].set_xticks(ticks * stride, texts, **turn, **cv.LITERAL)
    panels[-1].set_xlabel(", ".join(cv.mode_name(model, mode) for mode in across), **cv.LITERAL)
    legend = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    panels[0].legend(ncols=3, frameon=False, fontsize=8, **legend)
    return cv.whole(figure)


def _colour_images(done: Completion) -> list[np.ndarray]:
    """The data, the filling and the intervals' mean width, of an image with three channels."""
    values, lower, upper, gaps = _parts(done)[1]
    gaps = gaps | np.isnan(values)
    low, high = min(values[~gaps].min(), 0), values[~gaps].max()
    shown = np.nan_to_num((values - low) / (high - low or 1)).clip(0, 1)
    width = (upper - lower).sum(2) / gaps.sum(2).clip(1)
    # A missing channel is dark, so that a pixel shows the ones it has; one with none is grey.
    seen = np.where(
        gaps.all(2, keepdims=True), cv.matplotlib("colors").to_rgb(cv.GAP), ~gaps * shown
    )
    return [seen, shown, width]


def filling(
    done: Completion,
    *,
    modes: Sequence[int | str] | None = None,
    at: Any = None,
    figure: Any = None,
) -> "Figure":
    """Slices of the data with gaps in grey, of the filling, and of the intervals' width.

    `modes` and `at` choose the slices as in `slices`. Without them, a tensor of shape
    (height, width, 3) is shown as one colour image.
    """
    model, (values, lower, upper, gaps) = _parts(done)
    plane = images.choose_plane(model, modes)
    others = [mode for mode in range(values.ndim) if mode not in plane]
    rows: dict[tuple[int, ...], list[np.ndarray]]
    if modes is None and at is None and others == [2] and model.shape[2] == 3:
        rows = {(): _colour_images(done)}
    else:
        layers = (values, ~gaps), (values, None), (upper - lower, None)
        rows = {
            tuple(place): [images.binned_slice(a, m, plane, others, place) for a, m in layers]
            for place in images.choose_places(values, others, at)
        }
    height, width = (model.shape[mode] for mode in plane)
    figure = cv.canvas(figure, images.ROW_HEIGHT * len(rows), 1.25 * cv.WIDTH)
    colours = cv.matplotlib().colormaps["viridis"].with_extremes(bad=cv.GAP)
    style = {
        "aspect": "equal" if 0.5 <= height / width <= 2 else "auto",
        "interpolation": "nearest",
        "extent": (-0.5, width - 0.5, height - 0.5, -0.5),
    }
    grid = figure.subplots(len(rows), 3, squeeze=False)
    for panels, (place, (seen, filled, widths)) in zip(grid, rows.items()):
        norm = cv.matplotlib("colors").Normalize()
        norm.autoscale(np.ma.masked_invalid(filled))
        panels[0].imshow(seen, colours, norm, **style)
        shown = panels[1].imshow(filled, colours, norm, **style)
        if filled.ndim == 2:
            figure.colorbar(shown, ax=panels[1], pad=0.02)
        # A few very wide intervals would leave the rest in the dark.
        top = np.quantile(widths[widths > 0], 0.99) if (widths > 0).any() else 1
        shown = panels[2].imshow(widths, "magma", vmin=0, vmax=top, **style)
        figure.colorbar(shown, ax=panels[2], pad=0.02, extend="max")
        where = cv.place_name(model, others, np.array(place)) if place else ""
        first = f"observed at {where}" if where else "observed"
        for axes, title in zip(
            panels, (first, "filled", f"width of the {100 * done.level:g}% interval")
        ):
            axes.set_title(title, loc="left", fontsize=10, **cv.LITERAL)
            cv.label_axis(axes.xaxis, model, plane[1], 16)
            axes.set_yticks([])
        cv.label_axis(panels[0].yaxis, model, plane[0], 16)
    return cv.whole(figure)
