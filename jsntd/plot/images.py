"""Slices of the data beside the same slices of the estimate. The tensor is never formed."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jsntd.cores import multiply_out
from jsntd.data.entries import Entries, check_indices
from jsntd.data.inputs import as_labelled, checked_mask
from jsntd.data.labelled import check_same_labels
from jsntd.fitting.result import Result
from jsntd.io.labels import mode_names
from jsntd.plot import canvas as cv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROW_HEIGHT = 3.4
_PIXELS = 256  # along each side; a longer mode is shown as means over runs of indices
_PICTURE = 16  # first two modes at least this long are taken for the sides of a picture
DEFAULT_COUNT = 3


def choose_plane(result: Result, modes: Sequence[int | str] | None) -> list[int]:
    """The modes that run down and across."""
    shape, names = result.shape, mode_names(result)
    if modes is None:
        longest = sorted(range(len(shape)), key=lambda mode: -shape[mode])[:2]
        return [0, 1] if min(shape[:2]) >= _PICTURE else sorted(longest)
    plane = cv.mode_numbers(result, modes)
    if len(plane) != 2 or -1 in plane or plane[0] == plane[1]:
        raise ValueError(f"modes is {modes!r}; give two different ones of {names}, or numbers")
    return plane


def choose_places(data: Any, others: list[int], at: Any) -> np.ndarray:
    """One row per slice, of its indices in the other modes."""
    lengths = tuple(data.shape[mode] for mode in others)
    if not others:
        if at is not None:
            raise ValueError("a matrix has only one slice; leave out at=")
        return np.zeros((1, 0), int)
    if at is not None:
        rows = np.array([at] if isinstance(at, numbers.Integral) else at)
        if not rows.size or (rows.size != len(rows) * len(others) and rows.shape != (len(others),)):
            raise ValueError(f"at is {at!r}; give each slice's indices in the modes {others}")
        return check_indices(rows.reshape(-1, len(others)), lengths)
    if isinstance(data, Entries) and len(data.values):
        places, counts = np.unique(data.indices[:, others], axis=0, return_counts=True)
        return places[np.sort(np.argsort(-counts, kind="stable")[:DEFAULT_COUNT])]
    shares = (np.arange(DEFAULT_COUNT) + 0.5) / DEFAULT_COUNT
    return np.unique(np.outer(shares, lengths).astype(int), axis=0)


def binned_slice(
    data: Any, mask: Any, plane: list[int], others: list[int], place: np.ndarray
) -> np.ndarray:
    """The mean of what is observed in each pixel, and NaN where nothing is."""
    edges = [cv.bin_edges(data.shape[mode], _PIXELS) for mode in plane]
    if isinstance(data, Entries):
        inside = (data.indices[:, others] == place).all(1)
        where, values = data.indices[inside][:, plane], data.values[inside].astype(float)
        known = ~np.isnan(values)
        totals = np.histogramdd(where[known], edges, weights=values[known])[0]
        counts = np.histogramdd(where[known], edges)[0]
        if data.unlisted == "zero":
            cells = np.outer(*map(np.diff, edges))
            counts = cells - np.histogramdd(where[~known], edges)[0]
    else:
        order, index = (*others, *plane), tuple(place)
        values = np.ma.filled(np.asanyarray(data).transpose(order)[index].astype(float), np.nan)
        counts = ~np.isnan(values) & (True if mask is None else mask.transpose(order)[index])
        totals = np.where(counts, values, 0)
        for axis, edge in enumerate(edges):
            totals, counts = (np.add.reduceat(a, edge[:-1], axis, float) for a in (totals, counts))
    return totals / np.where(counts > 0, counts, np.nan)


def _restored(result: Result, plane: list[int], others: list[int], place: np.ndarray) -> np.ndarray:
    """The estimate's mean in each pixel, which is the product of the factors' mean rows."""
    rows = [result.matrices[mode][[index]] for mode, index in zip(others, place)]
    for mode in plane:
        edges = cv.bin_edges(result.shape[mode], _PIXELS)
        rows.append(np.add.reduceat(result.matrices[mode], edges[:-1]) / np.diff(edges)[:, None])
    core = result.weights if result.is_cp else result.core.transpose(*others, *plane)
    return multiply_out(core, rows)[(0,) * len(others)]


def slices(
    result: Result,
    data: Any,
    *,
    mask: Any = None,
    modes: Sequence[int | str] | None = None,
    at: Any = None,
    figure: Any = None,
) -> "Figure":
    """Slices of the data, with gaps in grey, each beside the estimate on the same colour scale.

    Args:
        result: the model.
        data, mask: as given to `fit`.
        modes: the names or numbers of the modes that run down and across. By default the first
            two, or the two longest if either of those is shorter than 16.
        at: a list of slices, each given by its index in the other mode, or a tuple of indices if
            there are several. By default three: evenly spread, or for `Entries` the fullest.
        figure: a figure or subfigure to draw in.
    """
    source = as_labelled(data)
    if source.shape != result.shape:
        raise ValueError(f"data has shape {source.shape}, but the model has shape {result.shape}")
    check_same_labels(source, result.dims, result.coords)
    if mask is not None and isinstance(source.data, Entries):
        raise ValueError("mask= does not go with coordinate data; set those values to NaN instead")
    mask = None if mask is None else checked_mask(mask, result.shape)
    plane = choose_plane(result, modes)
    others = [mode for mode in range(len(result.shape)) if mode not in plane]
    places = choose_places(source.data, others, at)
    figure = cv.canvas(figure, ROW_HEIGHT * len(places))
    colours = cv.matplotlib().colormaps["viridis"].with_extremes(bad=cv.GAP)
    height, width = (result.shape[mode] for mode in plane)
    extent = (-0.5, width - 0.5, height - 0.5, -0.5)
    for pair, place in zip(figure.subplots(len(places), 2, squeeze=False), places):
        observed = binned_slice(source.data, mask, plane, others, place)
        images = observed, _restored(result, plane, others, place)
        both = np.concatenate([image[np.isfinite(image)] for image in images])
        low, high = (both.min(), both.max()) if both.size else (0, 1)
        norm = cv.matplotlib("colors").Normalize(low, high if high > low else low + 1)
        where = cv.place_name(result, others, place)
        titles = f"observed at {where}" if where else "observed", "restored"
        for axes, image, title in zip(pair, images, titles):
            aspect = "equal" if height == width else "auto"
            shown = axes.imshow(
                image, colours, norm, aspect=aspect, interpolation="nearest", extent=extent
            )
            axes.set_title(title, loc="left", fontsize=10, **cv.LITERAL)
            cv.label_axis(axes.xaxis, result, plane[1], 20)
        cv.label_axis(pair[0].yaxis, result, plane[0], 16)
        pair[1].set_yticks([])
        binned = "mean over a block of entries" if max(height, width) > _PIXELS else ""
        figure.colorbar(shown, ax=pair, pad=0.02, label=binned)
    return cv.whole(figure)
