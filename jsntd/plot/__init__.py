"""Pictures of a fit. Each function returns a Matplotlib `Figure` and changes no global setting.

Each also takes `figure=`, a figure or subfigure to draw in; pass `pyplot.figure()` for a window.
"""

from jsntd.plot.blocks import core, factors
from jsntd.plot.curves import convergence, rank_scores
from jsntd.plot.gaps import filling, series
from jsntd.plot.images import slices
from jsntd.plot.page import overview
from jsntd.plot.parts import components

__all__ = [
    "components",
    "convergence",
    "core",
    "factors",
    "filling",
    "overview",
    "rank_scores",
    "series",
    "slices",
]
