"""Mode names and labels, in the forms that files, pictures and the command show."""

from typing import Protocol

import numpy as np

from jsntd.data.labelled import own_labels as own_labels


class Shaped(Protocol):
    """A result, or labelled data."""

    @property
    def dims(self) -> tuple[str, ...] | None: ...
    @property
    def shape(self) -> tuple[int, ...]: ...


def mode_names(source: Shaped) -> tuple[str, ...]:
    """The `dims` of a result or of labelled data, or else mode_0, mode_1 and so on."""
    return tuple(source.dims or (f"mode_{mode}" for mode in range(len(source.shape))))


def as_text(labels: np.ndarray) -> list[str]:
    """Each label in full. Times share the coarsest unit that loses nothing."""
    if labels.dtype.kind == "M":
        for unit in ("D", "m", "s", "ms", "us"):
            coarse = labels.astype(f"datetime64[{unit}]")
            if ((coarse == labels) | np.isnat(labels)).all():
                return [str(time).replace("T", " ") if time == time else "NaT" for time in coarse]
    if labels.dtype.kind == "S":
        return [label.decode(errors="replace") for label in labels.tolist()]
    return [str(label) for label in labels]


def brief(labels: np.ndarray, width: int = 24) -> list[str]:
    """Each label on one line of at most `width` printable characters."""
    texts = [f"{x:.7g}" for x in labels] if labels.dtype.kind == "f" else as_text(labels)
    lines = ["".join(c if c.isprintable() else " " for c in text) for text in texts]
    # Long names tend to differ at one end or the other, so the middle goes.
    half = (width - 3) // 2
    return [line if len(line) <= width else f"{line[:half]}...{line[-half:]}" for line in lines]
