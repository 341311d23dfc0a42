"""Unmix and fill the Indian Pines hyperspectral image, with entries hidden, and draw both."""

import argparse
import os
import time
from typing import TYPE_CHECKING, Any

import numpy as np

import jsntd
from experiments.field.peers import interpolate_image
from experiments.field.scores import relative_error
from jsntd.atomic import check_writable, replacing
from jsntd.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HIDDEN = 0.8
SIDE, EVERY = 96, 10  # to keep the demo short, it takes a corner, and every tenth of 200 bands
PARTS, UNMIXED_EVERY, UNMIXED_HIDDEN = 3, 4, 0.5
BANDS = (3, 12)  # of those taken, in the picture
BLURS = [(space, space, band) for space in (0.5, 0.75, 1, 1.5) for band in (0, 0.5, 1, 2)]
CREDIT = (
    "Data: AVIRIS Indian Pine Test Site 3, by Baumgardner, Biehl and Landgrebe (2015), "
    "doi:10.4231/R7RX991C, CC BY 3.0; from TensorLy."
)


def picture(tensors: dict[str, np.ndarray], done: jsntd.Completion) -> "Figure":
    """Two bands of each tensor and of the intervals' width; below, two pixels' spectra."""
    figure = require("matplotlib.figure", "demo").Figure((16, 11), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(3, 2))
    colours = require("matplotlib", "demo").colormaps["viridis"].with_extremes(bad="0.85")
    for (*row, last), band in zip(top.subplots(len(BANDS), len(tensors) + 1), BANDS):
        low, high = np.percentile(tensors["truth"][..., band], (1, 99))
        for axes, (name, tensor) in zip(row, tensors.items()):
            axes.imshow(tensor[..., band], colours, vmin=low, vmax=high, interpolation="nearest")
            axes.set(title=name, xticks=[], yticks=[])
        row[0].set_ylabel(f"band {EVERY * band}")
        width = (done.upper - done.lower)[..., band]
        shown = last.imshow(width, "magma", vmax=np.percentile(width, 99), interpolation="nearest")
        last.set(title="width of the 90% interval", xticks=[], yticks=[])
        top.colorbar(shown, ax=last, shrink=0.85)
    jsntd.plot.series(done, along="band", at=[(40, 70), (80, 30)], figure=bottom)
    figure.suptitle(f"Indian Pines with {HIDDEN:.0%} hidden", fontsize=15)
    figure.supxlabel(CREDIT, fontsize=9, color="0.35")
    return figure


def unmixed(scene: Any) -> "Figure":
    """Each material's share of each pixel, beside its spectrum."""
    cube = np.array(scene.tensor[:SIDE, :SIDE, ::UNMIXED_EVERY], np.float32)
    cube[np.random.default_rng(0).random(cube.shape) < UNMIXED_HIDDEN] = np.nan
    print(f"Unmixing a {cube.shape} image from {1 - UNMIXED_HIDDEN:.0%} of its entries.")
    name, began = "wavelength (nm)", time.perf_counter()
    coords = {name: np.array(scene.ticks[1])[::UNMIXED_EVERY]}
    pixels = jsntd.Labelled(cube.reshape(SIDE * SIDE, -1), ("pixel", name), coords)
    result = jsntd.cp(pixels, PARTS, constraints={"pixel": "simplex"}, progress=True)
    print(f"{result}, in {time.perf_counter() - began:.0f} s")
    figure = require("matplotlib.figure", "demo").Figure((7.5, 4.6), layout="constrained")
    figure.supxlabel(CREDIT, fontsize=6.5, color="0.35")
    return jsntd.plot.components(result, scene=(SIDE, SIDE), figure=figure)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.demo", description=__doc__)
    parser.add_argument("--out", default="demo.png", help="the filled image (default: demo.png)")
    parser.add_argument("--parts", help="the components (default: beside it, as demo_parts.png)")
    given = parser.parse_args()
    out, parts = given.out, given.parts or f"{os.path.splitext(given.out)[0]}_parts.png"
    try:
        check_writable(out)
        check_writable(parts)
        require("matplotlib", "demo")
        require("tqdm", "demo")
        scene = require("tensorly.datasets", "demo").load_indian_pines()
    except (ImportError, OSError) as problem:
        raise SystemExit(f"error: {problem}") from None

    print(CREDIT)
    with replacing(parts) as stream:
        unmixed(scene).savefig(stream, format="png")
    print(f"Wrote {parts}")

    truth = np.ascontiguousarray(scene.tensor[:SIDE, :SIDE, ::EVERY], np.float32)
    hidden = np.random.default_rng(0).random(truth.shape) < HIDDEN
    observed = np.where(hidden, np.nan, truth)
    print(f"Filling a {truth.shape} image from {1 - HIDDEN:.0%} of its entries.")
    began, bands = time.perf_counter(), {"band": EVERY * np.arange(truth.shape[2])}
    data = jsntd.Labelled(observed, ("row", "column", "band"), bands)
    done = jsntd.complete(data, progress=True)
    print(f"{done}, in {time.perf_counter() - began:.0f} s")

    def error(estimate: np.ndarray) -> float:
        return relative_error(estimate, truth, hidden)

    blurred = min((interpolate_image(observed, widths) for widths in BLURS), key=error)
    fillings = {"interpolation": np.where(hidden, blurred, truth), "jsntd.complete": done.values}
    print("Relative error in the gaps:")
    print(f"  {error(done.values):.4f}  jsntd.complete")
    print(f"  {error(done.model.reconstruct()):.4f}  its Tucker model alone")
    print(f"  {error(blurred):.4f}  band means times an interpolation, at its best width")
    covered = np.mean(((done.lower <= truth) & (truth <= done.upper))[hidden])
    print(f"The 90% intervals hold {covered:.1%} of the hidden readings.")
    named = {f"{name}: error {error(tensor):.3f}": tensor for name, tensor in fillings.items()}
    with replacing(out) as stream:
        picture({"truth": truth, "observed": observed, **named}, done).savefig(stream, format="png")
    print(f"Wrote {out}")


if __name__ == "__main__":
    main()
