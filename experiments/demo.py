"""Hide 80% of the Indian Pines hyperspectral image, restore it, and draw the outcome."""

import argparse
import time
from typing import Any

import numpy as np

import jsntd
from jsntd.atomic import check_writable, replacing
from jsntd.extras import require

RANK = (16, 16, 4)
HIDDEN = 0.8
BANDS = (30, 120)
CREDIT = (
    "Data: AVIRIS Indian Pine Test Site 3, by Baumgardner, Biehl and Landgrebe (2015), "
    "doi:10.4231/R7RX991C, CC BY 3.0; from TensorLy."
)


def relative_error(estimate: np.ndarray, truth: np.ndarray, where: np.ndarray) -> float:
    """||estimate - truth|| / ||truth|| over the entries that `where` marks."""
    wanted = truth[where].astype(float)
    return float(np.linalg.norm(estimate[where] - wanted) / np.linalg.norm(wanted))


def picture(truth: np.ndarray, observed: np.ndarray, result: jsntd.Result, title: str) -> Any:
    """Two bands as they are, as they were seen and as restored, beside the factors."""
    figure = require("matplotlib.figure", "demo").Figure((18, 9), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(3, 2))
    tensors = {"truth": truth, "observed": observed, "restored": result.reconstruct()}
    colours = require("matplotlib", "demo").colormaps["viridis"].with_extremes(bad="0.85")
    for row, band in zip(left.subplots(len(BANDS), 3), BANDS):
        low, high = np.percentile(truth[..., band], (1, 99))
        for axes, (name, tensor) in zip(row, tensors.items()):
            axes.imshow(tensor[..., band], colours, vmin=low, vmax=high, interpolation="nearest")
            axes.set(title=f"{name}, band {band}", xticks=[], yticks=[])
    jsntd.plot.factors(result, figure=right)
    figure.suptitle(title, fontsize=15)
    figure.supxlabel(CREDIT, fontsize=9, color="0.35")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.demo", description=__doc__)
    parser.add_argument("--out", default="demo.png", help="the PNG to write (default: demo.png)")
    out = parser.parse_args().out
    try:
        check_writable(out)
        require("matplotlib", "demo")
        require("tqdm", "demo")
        scene = require("tensorly.datasets", "demo").load_indian_pines()
    except (ImportError, OSError) as problem:
        raise SystemExit(f"error: {problem}") from None

    truth = np.ascontiguousarray(scene.tensor, np.float32)
    hidden = np.random.default_rng(0).random(truth.shape) < HIDDEN
    observed = np.where(hidden, np.nan, truth)
    print(CREDIT)
    print(f"Restoring a {truth.shape} image from {1 - HIDDEN:.0%} of its entries, at rank {RANK}.")
    began = time.perf_counter()
    result = jsntd.fit(jsntd.Labelled(observed, ("row", "column", "band")), RANK, progress=True)
    print(f"{result}, in {time.perf_counter() - began:.0f} s")

    error = relative_error(result.reconstruct(), truth, hidden)
    band_means = np.broadcast_to(np.nanmean(observed, (0, 1), float), truth.shape)
    print(
        f"Held-out relative error: {error:.4f} "
        f"(filling each band with its mean gives {relative_error(band_means, truth, hidden):.4f})"
    )
    title = f"Indian Pines with {HIDDEN:.0%} hidden: held-out relative error {error:.3f}"
    with replacing(out) as stream:
        picture(truth, observed, result, title).savefig(stream, format="png")
    print(f"Wrote {out}")


if __name__ == "__main__":
    main()
