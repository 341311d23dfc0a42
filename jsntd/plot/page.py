"""The pictures of one model, or of one completion, on one page."""

from typing import TYPE_CHECKING, Any

from jsntd.completion.result import Completion
from jsntd.fitting.result import Result
from jsntd.plot import blocks, curves, gaps, images
from jsntd.plot import canvas as cv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def overview(result: Result, data: Any = None, *, mask: Any = None, figure: Any = None) -> "Figure":
    """The factors, the core and the convergence; with `data`, slices beside them."""
    heights = [blocks.factors_height(result), blocks.CORE_HEIGHT, curves.CONVERGENCE_HEIGHT]
    if data is None:
        figure = cv.canvas(figure, sum(heights))
        parts = list(figure.subfigures(3, height_ratios=heights))
    else:
        rows = images.ROW_HEIGHT * (images.DEFAULT_COUNT if len(result.shape) > 2 else 1)
        height = max(heights[0] + heights[1], rows + heights[2])
        figure = cv.canvas(figure, height, 2 * cv.WIDTH)
        left, right = figure.subfigures(1, 2)
        parts = list(left.subfigures(2, height_ratios=heights[:2]))
        top, bottom = right.subfigures(2, height_ratios=[rows, heights[2]])
        images.slices(result, data, mask=mask, figure=top)
        parts.append(bottom)
    for draw, part in zip((blocks.factors, blocks.core, curves.convergence), parts):
        draw(result, figure=part)
    return cv.whole(figure)


def completion_page(done: Completion) -> "Figure":
    """Series with their bands, beside slices of the data, the filling and its uncertainty."""
    figure = cv.canvas(None, images.ROW_HEIGHT * images.DEFAULT_COUNT, 2 * cv.WIDTH)
    left, right = figure.subfigures(1, 2, width_ratios=(2, 3))
    gaps.series(done, figure=left)
    gaps.filling(done, figure=right)
    return cv.whole(figure)
