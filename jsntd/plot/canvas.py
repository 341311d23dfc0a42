"""What the pictures share: a figure, colours, and axes that show a mode's labels."""

import functools
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jsntd.extras import require
from jsntd.io.labels import brief, mode_names, own_labels

INK, BAND, ZERO, GAP = "#27608f", "#9cc3e0", "#f2a541", "#d9d9d9"
WIDTH = 10.0  # inches
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # for all of a user's text


def matplotlib(module: str = "") -> Any:
    return require(f"matplotlib.{module}".rstrip("."), "plot")


def _png(figure: Any) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png")
    return stream.getvalue()


def canvas(figure: Any, height: float, width: float = WIDTH) -> Any:
    """`figure`, or a new one that pyplot does not hold, so that nothing needs closing."""
    if figure is None:
        figure = matplotlib("figure").Figure((width, height), layout="constrained")
        # A notebook learns to show figures only when pyplot makes one.
        figure._repr_png_ = functools.partial(_png, figure)
    elif figure is whole(figure) and figure.get_layout_engine() is None:
        figure.set_layout_engine("constrained")
    return figure


def whole(figure: Any) -> Any:
    """The figure itself, or the one that holds a subfigure."""
    return figure.figure


def mode_name(result: Any, mode: int) -> str:
    return brief(np.array([mode_names(result)[mode]]), 40)[0]


def label_texts(result: Any, mode: int, positions: np.ndarray) -> list[str]:
    labels = own_labels(result, mode)
    return brief(positions if labels is None else labels[positions], 20)


def spaced(length: int, most: int) -> np.ndarray:
    """At most `most` indices from 0, at a round step."""
    power = 10 ** max(0, math.floor(math.log10(length / most)))
    step = next(k * power for k in (1, 2, 5, 10) if k * power * most >= length)
    return np.arange(0, length, step)


def label_axis(axis: Any, result: Any, mode: int, most: int) -> None:
    """Name an axis that runs over a mode's indices, with up to `most` of the mode's labels."""
    labels = own_labels(result, mode)
    # A name cannot be guessed from its neighbours, as a number or a date can.
    named = labels is not None and labels.dtype.kind in "US"
    positions = spaced(result.shape[mode], most if named else max(most // 4, 6))
    texts = label_texts(result, mode, positions)
    crowded = axis.axis_name == "x" and len(texts) * (max(map(len, texts)) + 2) > 2.4 * most
    turn = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(positions, texts, fontsize=8, **turn, **LITERAL)
    axis.set_label_text(mode_name(result, mode), **LITERAL)


def bin_edges(length: int, most: int) -> np.ndarray:
    """The edges of at most `most` runs of indices, of nearly equal length."""
    return np.linspace(0, length, min(length, most) + 1).round().astype(int)


def place_name(result: Any, modes: Sequence[int], place: np.ndarray) -> str:
    """Such as "shop = north, day = 3", for one index in each of `modes`."""
    return ", ".join(
        f"{mode_name(result, mode)} = {label_texts(result, mode, np.array([index]))[0]}"
        for mode, index in zip(modes, place)
    )


def mode_numbers(result: Any, modes: object) -> list[int]:
    """The number of each mode that is given by name or number, and -1 for an unknown one."""
    order = len(result.shape)
    known: dict[object, int] = {name: mode for mode, name in enumerate(mode_names(result))}
    known |= {mode: mode % order for mode in range(-order, order)}
    listed = modes if isinstance(modes, Iterable) and not isinstance(modes, str) else [modes]
    return [known.get(mode, -1) for mode in listed]
